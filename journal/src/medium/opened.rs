//! A medium that has been opened, and is not yet a journal's.

use super::Medium;
use crate::Error;
use crate::buffer::Buffer;
use crate::format::{Geometry, SECTOR_BYTES};

pub(super) const CHUNK_BYTES: usize = 1 << 20;

/// A medium on its way to a [`Journal`](crate::Journal).
///
/// Mapped memory is sound only under the journal's rules, so a real medium is never handed out.
pub struct Opened(pub(crate) Box<dyn Medium>);

impl<M: Medium + 'static> From<M> for Opened {
    fn from(medium: M) -> Self {
        Self(Box::new(medium))
    }
}

impl Opened {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.0.size()
    }

    /// Whether it starts with zeros, as a device must to become a journal.
    ///
    /// # Errors
    /// It cannot be read.
    pub fn is_blank(&self) -> Result<bool, Error> {
        is_blank(&*self.0)
    }

    /// Zeroes all but the superblocks, so that it can be formatted with an id that it has had before.
    ///
    /// # Errors
    /// It cannot be written.
    pub fn erase_records(&mut self) -> Result<(), Error> {
        // What lies behind the last segment may hold a device's lease.
        let geometry = Geometry::for_size(self.size().max(2 * SECTOR_BYTES));
        let end = geometry.segment_offset(geometry.segments());
        let zeros = Buffer::zeroed(CHUNK_BYTES);
        let mut offsets = (2 * SECTOR_BYTES..end).step_by(CHUNK_BYTES);
        let chunk = |at: u64| &zeros[..(end - at).min(CHUNK_BYTES as u64) as usize];
        offsets
            .try_for_each(|at| self.0.write_durably(&[(at, chunk(at))]))
            .map_err(Error::io("erase it"))
    }
}

/// Whether the device starts with zeros, but for the superblock copy that formatting writes first.
fn is_blank(device: &dyn Medium) -> Result<bool, Error> {
    const SECTOR: usize = SECTOR_BYTES as usize;
    let mut start = Buffer::zeroed(CHUNK_BYTES.min(device.size() as usize).max(2 * SECTOR));
    if device.first_bad_block().is_some() {
        return Ok(false);
    }
    crate::region::read_at(device, 0, &mut start)?;
    Ok(start[..SECTOR]
        .iter()
        .chain(&start[2 * SECTOR..])
        .all(|byte| *byte == 0))
}

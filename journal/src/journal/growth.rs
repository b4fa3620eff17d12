//! Makes a journal larger while it is in use.
//!
//! The medium is extended with durable zeros, a superblock takes the new size, and only then are the new
//! segments handed out. Recovery ignores whatever lies past the size in the superblock, so a crash leaves
//! the old size or the new.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Journal;
use crate::Error;
use crate::format::{Geometry, SECTOR_BYTES};

impl Journal {
    /// The most that [`Journal::grow`] takes: at least 16 times the size that it was formatted with.
    pub fn most_bytes(&self) -> u64 {
        self.region.geometry.most_bytes()
    }

    /// Adds space, while appends, reads and edits go on. A size that it has already changes nothing.
    ///
    /// # Errors
    /// [`Error::Size`] past [`Journal::most_bytes`], [`Error::DiskTooSmall`] or [`Error::Io`], which
    /// leave it as it was; or it is closed or has failed.
    pub fn grow(&self, size_bytes: u64) -> Result<(), Error> {
        let _growth = self.growth.lock();
        let (old, size_bytes) = (self.region.whole(), size_bytes - size_bytes % SECTOR_BYTES);
        let new = Geometry { size_bytes, ..old };
        self.check_writable()?;
        if size_bytes <= old.size_bytes {
            return Ok(());
        } else if !new.is_valid() {
            return Err(Error::Size { bytes: size_bytes });
        }
        let is_wanted = || self.check_writable().is_ok();
        let grown = (self.region.medium).grow(old.size_bytes..size_bytes, &is_wanted);
        self.check_writable()?;
        grown.map_err(|cause| self.growth_failure(size_bytes, cause))?;

        let mut edit = self.edit();
        edit.next.geometry = new;
        edit.commit(&self.state())?;
        (self.region.segments.lock()).grow(old.segments()..new.segments());
        self.region.size_bytes.store(size_bytes, Ordering::Relaxed);
        Ok(())
    }

    fn growth_failure(&self, bytes: u64, cause: io::Error) -> Error {
        match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                let cause = Arc::new(cause);
                Error::DiskTooSmall { bytes, cause }
            }
            ErrorKind::Unsupported => Error::io("grow it")(cause),
            // The system may have told only this call of a write that it has lost.
            _ => self.fail(cause),
        }
    }
}

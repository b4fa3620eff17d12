//! A file as a medium: direct I/O and io_uring where the system has them, and plain calls where not.

use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::file_system::{Caching, bypass_page_cache, extend};
use super::lock::Locked;
use super::{Medium, MediumKind};

/// From this size on, a group starts while another is in flight. A smaller one gains more by
/// waiting and growing.
const OVERLAP_BYTES: usize = 64 << 10;

pub(super) struct FileMedium {
    file: Locked,
    size: u64,
    caching: Caching,
    /// The kernel reports a failed write-back of the page cache to just one sync. So unless I/O is
    /// known to be direct, syncs take turns, and this remembers whether one has failed.
    has_sync_failed: Mutex<bool>,
    #[cfg(target_os = "linux")]
    rings: super::ring::Rings,
}

impl FileMedium {
    pub fn new(file: Locked, size: u64) -> Self {
        let caching = bypass_page_cache(&file);
        Self::with(file, size, caching)
    }

    fn with(file: Locked, size: u64, caching: Caching) -> Self {
        Self {
            file,
            size,
            caching,
            has_sync_failed: Mutex::new(false),
            #[cfg(target_os = "linux")]
            rings: super::ring::Rings::default(),
        }
    }

    fn write_then_sync(&self, extents: &[(u64, &[u8])]) -> io::Result<()> {
        extents
            .iter()
            .try_for_each(|(offset, bytes)| self.write(*offset, bytes))?;
        self.persist()
    }
}

impl Medium for FileMedium {
    fn kind(&self) -> MediumKind {
        MediumKind::Ssd
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn persist(&self) -> io::Result<()> {
        if self.caching == Caching::Direct {
            return self.file.sync_data();
        }
        let mut has_failed = self.has_sync_failed.lock();
        if *has_failed {
            return Err(io::Error::other("an earlier sync failed"));
        }
        self.file.sync_data().inspect_err(|_| *has_failed = true)
    }

    fn write_durably(&self, extents: &[(u64, &[u8])]) -> io::Result<()> {
        // For a single write, or into the page cache, a ring is slower than the plain call.
        #[cfg(target_os = "linux")]
        if extents.len() > 1
            && self.caching != Caching::Buffered
            && let Some(written) = self.rings.write_all(&self.file, extents)
        {
            return written.and_then(|()| self.persist());
        }
        self.write_then_sync(extents)
    }

    /// Opening has synced the whole file already.
    fn adopt(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn grow(&self, added: std::ops::Range<u64>, wanted: &dyn Fn() -> bool) -> io::Result<()> {
        extend(&self.file, added, wanted, || self.persist())
    }

    fn is_in_place(&self) -> bool {
        self.file.is_in_place()
    }

    fn overlap_bytes(&self) -> usize {
        if self.caching == Caching::Buffered {
            usize::MAX
        } else {
            OVERLAP_BYTES
        }
    }

    fn unlock(&self) {
        self.file.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::Buffer;

    fn round_trip(make: impl Fn(Locked) -> FileMedium) {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let medium = make(Locked::exclusive(file).unwrap());
        let mut bytes = Buffer::zeroed(100 * 4096);
        bytes
            .iter_mut()
            .enumerate()
            .for_each(|(at, byte)| *byte = (at % 251) as u8);
        let extents: Vec<_> = (0..)
            .map(|index| index * 8192)
            .zip(bytes.chunks(4096))
            .collect();
        medium.write_durably(&extents).unwrap();
        for (offset, expected) in extents {
            let mut found = Buffer::zeroed(4096);
            medium.read(offset, &mut found).unwrap();
            assert_eq!(&found[..], expected);
        }
    }

    #[test]
    fn scattered_writes_land_with_whatever_the_system_offers() {
        round_trip(|file| FileMedium::new(file, 1 << 20));
    }

    #[test]
    fn scattered_writes_land_without_direct_io() {
        round_trip(|file| FileMedium::with(file, 1 << 20, Caching::Buffered));
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_failed_sync_fails_all_later_ones_unless_io_is_known_to_be_direct() {
        for caching in [Caching::Unknown, Caching::Buffered] {
            let pipe = std::os::fd::OwnedFd::from(io::pipe().unwrap().1);
            let mut medium = FileMedium::with(Locked::exclusive(pipe.into()).unwrap(), 0, caching);
            assert!(medium.persist().is_err());
            medium.file = Locked::exclusive(tempfile::tempfile().unwrap()).unwrap();
            assert!(medium.persist().is_err());
            assert!(medium.write_durably(&[(0, b"later")]).is_err());
        }
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn scattered_writes_land_without_io_uring() {
        round_trip(|file| {
            let medium = FileMedium::new(file, 1 << 20);
            medium.rings.disable();
            medium
        });
    }
}

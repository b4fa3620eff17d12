//! A file as a medium: direct I/O and io_uring where the system has them, and plain calls where not.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::path::Locked;
use super::{Medium, MediumKind};

/// From this size on, a group starts while another is in flight. A smaller one gains more by
/// waiting and growing.
const OVERLAP_BYTES: usize = 64 << 10;

pub(super) struct FileMedium {
    file: Locked,
    size: u64,
    /// Present without direct I/O. The kernel then reports a failed write-back to just one sync, so
    /// syncs take turns, and this remembers whether one has failed.
    buffered_failure: Option<Mutex<bool>>,
    #[cfg(target_os = "linux")]
    rings: super::ring::Rings,
}

impl FileMedium {
    pub fn new(file: Locked, size: u64) -> Self {
        let is_direct = enable_direct_io(&file);
        Self::with(file, size, is_direct)
    }

    fn with(file: Locked, size: u64, is_direct: bool) -> Self {
        Self {
            file,
            size,
            buffered_failure: (!is_direct).then(Mutex::default),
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
        self.file.sync_data()
    }

    fn write_durably(&self, extents: &[(u64, &[u8])]) -> io::Result<()> {
        if let Some(has_failed) = &self.buffered_failure {
            let mut has_failed = has_failed.lock();
            if *has_failed {
                return Err(io::Error::other("an earlier sync failed"));
            }
            return self
                .write_then_sync(extents)
                .inspect_err(|_| *has_failed = true);
        }
        // For a single write, a ring is slower than the plain call.
        #[cfg(target_os = "linux")]
        if extents.len() > 1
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

    fn overlap_bytes(&self) -> usize {
        if self.buffered_failure.is_some() {
            usize::MAX
        } else {
            OVERLAP_BYTES
        }
    }

    fn unlock(&self) {
        self.file.unlock();
    }
}

/// Switches to direct I/O if a sector-sized read then works.
#[cfg(target_os = "linux")]
fn enable_direct_io(file: &File) -> bool {
    use std::os::fd::AsRawFd;

    // SAFETY: the descriptor is open, and this call takes no pointer.
    let set_flags =
        |flags: i32| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, flags) } == 0;
    let mut sector = crate::buffer::Buffer::zeroed(crate::format::SECTOR_BYTES as usize);
    if set_flags(libc::O_DIRECT)
        && file
            .read_at(&mut sector, crate::format::SECTOR_BYTES)
            .is_ok()
    {
        return true;
    }
    set_flags(0);
    // After a failed sync the page cache may hold bytes that the disk never got.
    // SAFETY: as above.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
    false
}

#[cfg(not(target_os = "linux"))]
fn enable_direct_io(_: &File) -> bool {
    false
}

/// Whether the file's bytes live only in memory.
#[cfg(target_os = "linux")]
pub(super) fn is_on_tmpfs(file: &File) -> bool {
    use std::os::fd::AsRawFd;

    let mut status = std::mem::MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: the descriptor is open, and `status` is read only after the call has filled it.
    unsafe {
        libc::fstatfs(file.as_raw_fd(), status.as_mut_ptr()) == 0
            && status.assume_init().f_type == libc::TMPFS_MAGIC
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn is_on_tmpfs(_: &File) -> bool {
    false
}

/// How many bytes the file's disk has left, if it tells.
pub(super) fn free_disk_bytes(file: &File) -> Option<u64> {
    use std::os::fd::AsRawFd;

    let mut status = std::mem::MaybeUninit::<libc::statvfs>::uninit();
    // SAFETY: the descriptor is open, and `status` is read only after the call has filled it.
    let status = unsafe {
        (libc::fstatvfs(file.as_raw_fd(), status.as_mut_ptr()) == 0).then(|| status.assume_init())
    }?;
    let bytes = u128::from(status.f_bfree) * u128::from(status.f_frsize);
    (status.f_blocks > 0).then(|| bytes.try_into().unwrap_or(u64::MAX))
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
        round_trip(|file| FileMedium::with(file, 1 << 20, false));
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

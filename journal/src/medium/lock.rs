//! The locks that keep a file to one opener.

use std::fs::{File, TryLockError};
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Place;
use crate::Error;

/// A killed process keeps its lock until its io_uring writes have ended, which can be after its
/// parent has seen it exit. The lock must cover those writes, so the next opener waits.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// A file and its lock.
pub(super) struct Locked {
    file: File,
    /// Known for a journal that is opened to be written.
    pub place: Option<Place>,
    _lender: Option<Arc<Self>>,
}

impl Locked {
    pub fn exclusive(file: File) -> Result<Self, Error> {
        Self::acquire(file, File::try_lock)
    }

    pub fn shared(file: File) -> Result<Self, Error> {
        Self::acquire(file, File::try_lock_shared)
    }

    /// A second description of the lender's file. It keeps that locked until it is dropped, and has no
    /// lock of its own to give up.
    pub fn borrowed(file: File, lender: &Arc<Self>) -> Self {
        Self {
            file,
            place: None,
            _lender: Some(Arc::clone(lender)),
        }
    }

    fn acquire(
        file: File,
        mut try_lock: impl FnMut(&File) -> Result<(), TryLockError>,
    ) -> Result<Self, Error> {
        let started = Instant::now();
        loop {
            match try_lock(&file) {
                Ok(()) => {
                    return Ok(Self {
                        file,
                        place: None,
                        _lender: None,
                    });
                }
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(LOCK_RETRY);
                }
                Err(TryLockError::WouldBlock) => return Err(Error::Locked),
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock it")(cause)),
            }
        }
    }

    pub fn is_in_place(&self) -> bool {
        self.place.as_ref().is_none_or(|place| place.has(self))
    }

    /// Closing the file is not enough: a forked child may share it for a while.
    pub fn unlock(&self) {
        let _ = self.file.unlock();
    }
}

impl Deref for Locked {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.unlock();
    }
}

/// Locks all of a file against programs that lock ranges, as QEMU does. They do not see `flock`.
///
/// # Errors
/// [`io::ErrorKind::WouldBlock`] if another has a part of it. A file system without such locks is no error.
pub fn lock_ranges(file: &File) -> io::Result<()> {
    match set_range_lock(file, libc::F_WRLCK as libc::c_short) {
        Err(cause) if matches!(cause.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
            Err(io::ErrorKind::WouldBlock.into())
        }
        _ => Ok(()),
    }
}

/// Ends [`lock_ranges`], even if a forked child still has the file open.
pub fn unlock_ranges(file: &File) {
    let _ = set_range_lock(file, libc::F_UNLCK as libc::c_short);
}

#[cfg(target_os = "linux")]
#[allow(
    unsafe_code,
    reason = "rustix has only the locks that belong to a process"
)]
fn set_range_lock(file: &File, kind: libc::c_short) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    // SAFETY: the struct has only integers. With zeros it covers the whole file.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    lock.l_type = kind;
    // SAFETY: the call only reads the struct, which outlives it.
    match unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

#[cfg(not(target_os = "linux"))]
fn set_range_lock(_: &File, _: libc::c_short) -> io::Result<()> {
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opener_waits_for_a_lock_that_is_about_to_go() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut dying = Some(Locked::exclusive(file.reopen().unwrap()).unwrap());
        let mut tries = 0;
        let locked = Locked::acquire(file.reopen().unwrap(), |file| {
            let outcome = file.try_lock();
            dying = None;
            tries += 1;
            outcome
        });
        assert!(locked.is_ok());
        assert_eq!(tries, 2);
    }
}

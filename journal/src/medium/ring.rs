//! Overlaps the writes of one group through io_uring.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;

const DEPTH: usize = 32;
/// How often a ring that cannot be waited on is looked at.
const POLL: Duration = Duration::from_millis(1);

/// Writes many runs of bytes to a file at once. It keeps a ring for each thread that is writing.
#[derive(Default)]
pub struct Rings {
    idle: Mutex<Vec<IoUring>>,
    is_unavailable: AtomicBool,
}

impl Rings {
    /// Makes every later [`Rings::write_all`] leave the writes to its caller.
    pub fn disable(&self) {
        self.is_unavailable.store(true, Ordering::Relaxed);
    }

    /// Writes every extent, without a sync. Returns `None` where io_uring is missing or blocked, and
    /// the caller must then write them all. No write is under way once this has returned.
    pub fn write_all(&self, file: &File, extents: &[(u64, &[u8])]) -> Option<io::Result<()>> {
        if self.is_unavailable.load(Ordering::Relaxed) {
            return None;
        }
        let idle = self.idle.lock().pop();
        let mut ring = idle.or_else(|| {
            IoUring::new(DEPTH as u32)
                .inspect_err(|_| self.disable())
                .ok()
        })?;
        for extents in extents.chunks(DEPTH) {
            let Some(results) = submit(&mut ring, file, extents, IoUring::submit_and_wait) else {
                self.disable();
                return None;
            };
            for ((offset, bytes), result) in extents.iter().zip(results) {
                if let Err(cause) = complete(file, *offset, bytes, result) {
                    return Some(Err(cause));
                }
            }
        }
        self.idle.lock().push(ring);
        Some(Ok(()))
    }
}

/// Writes what a request that ended with `result` has left unwritten.
fn complete(file: &File, offset: u64, bytes: &[u8], result: i32) -> io::Result<()> {
    // An old kernel lacks the opcode, and any may cancel a request or ask to be called again.
    const NOT_TRIED: [i32; 4] = [libc::EINVAL, libc::EAGAIN, libc::EINTR, libc::ECANCELED];
    let written = match usize::try_from(result) {
        Ok(written) => written,
        Err(_) if NOT_TRIED.contains(&-result) => 0,
        Err(_) => return Err(io::Error::from_raw_os_error(-result)),
    };
    file.write_all_at(&bytes[written..], offset + written as u64)
}

/// Returns each write's result, or `None` if the ring has failed and must be dropped.
fn submit(
    ring: &mut IoUring,
    file: &File,
    extents: &[(u64, &[u8])],
    mut enter: impl FnMut(&IoUring, usize) -> io::Result<usize>,
) -> Option<Vec<i32>> {
    for (index, (offset, bytes)) in extents.iter().enumerate() {
        let write = opcode::Write::new(
            types::Fd(file.as_raw_fd()),
            bytes.as_ptr(),
            bytes.len() as u32,
        );
        // SAFETY: `file` and `bytes` outlive the request. This function returns only when every
        // request that the kernel has taken has completed, and it never takes the others.
        unsafe {
            ring.submission()
                .push(&write.offset(*offset).build().user_data(index as u64))
        }
        .ok()?;
    }
    let mut results = vec![0; extents.len()];
    let mut missing = extents.len();
    while missing > 0 {
        if enter(ring, missing).is_err_and(|cause| cause.kind() != io::ErrorKind::Interrupted) {
            // What the kernel has taken still reads the buffers, and completes without being asked.
            let taken = missing - ring.submission().len();
            while ring.completion().len() < taken {
                std::thread::sleep(POLL);
            }
            return None;
        }
        for completion in ring.completion() {
            results[completion.user_data() as usize] = completion.result();
            missing -= 1;
        }
    }
    Some(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cancelled_or_short_write_is_completed_and_a_failed_one_is_not() {
        let (file, mut bytes) = (tempfile::tempfile().unwrap(), [0; 4]);
        complete(&file, 0, b"ab", -libc::ECANCELED).unwrap();
        complete(&file, 2, b"cd", 1).unwrap();
        complete(&file, 0, b"xy", -libc::EIO).unwrap_err();
        file.read_exact_at(&mut bytes, 0).unwrap();
        assert_eq!(&bytes, b"ab\0d");
    }

    #[test]
    #[ignore = "needs io_uring, which many containers block; tests/run runs it"]
    fn a_ring_that_fails_after_taking_some_writes_is_given_up_once_those_have_ended() {
        let (file, mut ring) = (tempfile::tempfile().unwrap(), IoUring::new(4).unwrap());
        let mut calls = 0;
        let results = submit(&mut ring, &file, &[(0, b"a"), (1, b"b")], |ring, _| {
            calls += 1;
            match calls {
                // SAFETY: the call has no argument to point to.
                1 => unsafe { ring.submitter().enter::<libc::sigset_t>(1, 0, 0, None) },
                _ => Err(io::Error::from_raw_os_error(libc::ENOMEM)),
            }
        });
        assert_eq!(
            (results, calls, file.metadata().unwrap().len()),
            (None, 2, 1)
        );
    }
}

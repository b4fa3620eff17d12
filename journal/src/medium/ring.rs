//! Overlaps the writes of one group through io_uring.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use io_uring::{IoUring, opcode, types};
use parking_lot::Mutex;

const DEPTH: usize = 32;

/// Writes many runs of bytes to a file at once. It keeps a ring for each thread that is writing.
#[derive(Default)]
pub struct Rings {
    idle: Mutex<Vec<IoUring>>,
    is_unavailable: AtomicBool,
}

impl Rings {
    pub(super) fn disable(&self) {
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
            let Some(results) = submit(&mut ring, file, extents) else {
                self.disable();
                return None;
            };
            for ((offset, bytes), result) in extents.iter().zip(results) {
                let written = match usize::try_from(result) {
                    Ok(written) => written,
                    // An old kernel lacks the opcode, and any may ask to be called again.
                    Err(_) if [libc::EINVAL, libc::EAGAIN, libc::EINTR].contains(&-result) => 0,
                    Err(_) => return Some(Err(io::Error::from_raw_os_error(-result))),
                };
                if let Err(cause) = file.write_all_at(&bytes[written..], offset + written as u64) {
                    return Some(Err(cause));
                }
            }
        }
        self.idle.lock().push(ring);
        Some(Ok(()))
    }
}

/// Returns each write's result, or `None` if the ring took none of them and must be dropped.
fn submit(ring: &mut IoUring, file: &File, extents: &[(u64, &[u8])]) -> Option<Vec<i32>> {
    for (index, (offset, bytes)) in extents.iter().enumerate() {
        let write = opcode::Write::new(
            types::Fd(file.as_raw_fd()),
            bytes.as_ptr(),
            bytes.len() as u32,
        );
        // SAFETY: `file` and `bytes` outlive the request. This function returns only when every
        // request has completed, or when the kernel has taken none and never will.
        unsafe {
            ring.submission()
                .push(&write.offset(*offset).build().user_data(index as u64))
        }
        .ok()?;
    }
    let mut results = vec![0; extents.len()];
    let mut missing = extents.len();
    while missing > 0 {
        if ring.submit_and_wait(missing).is_err() && ring.submission().len() == extents.len() {
            return None;
        }
        for completion in ring.completion() {
            results[completion.user_data() as usize] = completion.result();
            missing -= 1;
        }
    }
    Some(results)
}

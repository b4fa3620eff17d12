//! Hints that let cache misses overlap each other, or a fence.

use std::ptr;
use std::sync::Arc;

use crate::{LINE_BYTES, cpu};

#[inline]
fn prefetch_range(start: *const u8, len: usize) {
    let lines = start.addr() & !(LINE_BYTES - 1)..start.addr() + len;
    for line in lines.step_by(LINE_BYTES) {
        cpu::prefetch_line(start.with_addr(line));
    }
}

/// Starts to bring `value` into the CPU's cache to be written, and does not wait for it.
#[inline]
pub fn prefetch<T>(value: &T) {
    prefetch_range(ptr::from_ref(value).cast(), size_of::<T>());
}

/// Like [`prefetch`], for shared bytes together with their counts and the allocator's header.
#[inline]
pub fn prefetch_shared(bytes: &Arc<[u8]>) {
    const HEADER_BYTES: usize = 3 * size_of::<usize>();
    prefetch_range(
        bytes.as_ptr().wrapping_sub(HEADER_BYTES),
        HEADER_BYTES + bytes.len(),
    );
}

/// Where the counts of shared bytes are. It is only ever prefetched, so it may outlive them.
#[derive(Clone, Copy, Default)]
pub struct SharedHint(usize);

impl SharedHint {
    /// The hint for `bytes`.
    #[inline]
    pub fn of(bytes: &Arc<[u8]>) -> Self {
        Self(bytes.as_ptr().addr().wrapping_sub(2 * size_of::<usize>()))
    }

    /// Like [`prefetch`], for a clone or a drop of the bytes.
    #[inline]
    pub fn prefetch(self) {
        cpu::prefetch_line(ptr::without_provenance(self.0));
    }

    /// Like [`prefetch`], for overwriting the bytes, if there are `len` of them.
    #[inline]
    pub fn prefetch_with(self, len: usize) {
        let len = 2 * size_of::<usize>() + len;
        prefetch_range(ptr::without_provenance(self.0), len);
    }
}

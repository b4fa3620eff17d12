//! Hints that let a writer's cache misses overlap its fence.

use std::ptr;
use std::sync::Arc;

use crate::cpu;

/// Starts to bring `value` into the CPU's cache to be written, and does not wait for it.
#[inline]
pub fn prefetch<T>(value: &T) {
    cpu::prefetch(ptr::from_ref(value).cast(), size_of::<T>());
}

/// Like [`prefetch`], for shared bytes together with their counts and the allocator's header.
#[inline]
pub fn prefetch_shared(bytes: &Arc<[u8]>) {
    const HEADER_BYTES: usize = 3 * size_of::<usize>();
    cpu::prefetch(
        bytes.as_ptr().wrapping_sub(HEADER_BYTES),
        HEADER_BYTES + bytes.len(),
    );
}

//! The calls for hosts with a cache of their own.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use holdback::{Scanned, Sequence};

use crate::arguments::{array, key_at, required, tell};
use crate::cache::{cache_of, holdback_cache_t, with_cache};
use crate::error::{call_back, guard};
use crate::status::{HOLDBACK_OK, holdback_status_t};
use crate::value::holdback_value_t;

/// Tells whether a scan's read of a key has been overtaken. It lasts for one call of the callback.
pub struct holdback_watch_t(holdback::Watch);

/// Takes one key and its value, which last for the call. Any status but `HOLDBACK_OK` ends the scan, which
/// then returns it.
pub type holdback_scanned_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        key: *const c_void,
        key_len: usize,
        value: *const holdback_value_t,
        watch: *const holdback_watch_t,
    ) -> holdback_status_t,
>;

/// Shows `visit` each key that starts with `prefix` and has a value, once, as a read would see it. Those
/// with pending writes come first, and then the store's. A key that gets or loses its value meanwhile may
/// be left out.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_scan(
    cache: Option<&holdback_cache_t>,
    prefix: *const c_void,
    prefix_len: usize,
    visit: holdback_scanned_fn,
    context: *mut c_void,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let visit = required(visit, "visit")?;
        // SAFETY: the header's rule for buffers.
        for scanned in cache.scan(unsafe { array::<u8>(prefix.cast(), prefix_len, "prefix") }?) {
            let Scanned {
                key, value, watch, ..
            } = scanned?;
            let (mut value, watch) = (holdback_value_t::new(value), holdback_watch_t(watch));
            // SAFETY: the callback is valid for this call, and its arguments outlive it.
            let status = call_back("visit", || unsafe {
                visit(
                    context,
                    key.as_ptr().cast(),
                    key.len(),
                    &raw const value,
                    &raw const watch,
                )
            });
            // SAFETY: the callback has only borrowed it.
            drop(unsafe { value.take() });
            if !matches!(status, Ok(HOLDBACK_OK)) {
                return status;
            }
        }
        Ok(HOLDBACK_OK)
    })
}

/// Tells whether the key has been written, cleared or invalidated since the scan read it. Ask under the
/// lock that guards your own entry.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_watch_is_overtaken(
    watch: Option<&holdback_watch_t>,
    is_overtaken: Option<&mut MaybeUninit<bool>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(is_overtaken, "is_overtaken")?.write(true);
        *out = required(watch, "watch")?.0.is_overtaken();
        Ok(())
    })
}

/// Tells whether the write at `sequence` is known to be the key's newest, so that a host may cache its
/// value. That is no longer known once the store has the write.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_is_newest(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    sequence: u64,
    is_newest: Option<&mut MaybeUninit<bool>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(is_newest, "is_newest")?.write(false);
        // SAFETY: the header's rule for buffers.
        *out = cache_of(cache)?.is_newest(unsafe { key_at(key, key_len) }?, Sequence(sequence));
        Ok(())
    })
}

/// Gives the sequence of the newest write, and that up to which the store has every write but for dead
/// letters. Either may be NULL. It starts no checkpoint.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_sequences(
    cache: Option<&holdback_cache_t>,
    last: Option<&mut MaybeUninit<u64>>,
    checkpointed: Option<&mut MaybeUninit<u64>>,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        tell(checkpointed, cache.checkpointed().0);
        tell(last, cache.last_sequence().0);
        Ok(())
    })
}

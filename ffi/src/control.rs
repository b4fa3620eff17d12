//! The calls that steer a cache: checkpoints, queues, preloading and closing.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use holdback::{Cache, Closed, Queue};

use crate::arguments::{array, c_array, give, keys_at, required, tell, text_at};
use crate::cache::{cache_of, holdback_cache_t, with_cache};
use crate::error::{Result, call_back, free, guard};
use crate::sized::{Growing, SizedOut};
use crate::status::{HOLDBACK_OK, holdback_status_t};
use crate::value::holdback_bytes_t;

/// The room for a cause in a struct, its NUL included. A longer one is cut.
pub const HOLDBACK_CAUSE_BYTES: usize = 512;

/// A named queue of one cache. Queues drain in parallel and fail apart.
pub struct holdback_queue_t(pub Queue);

/// What a closed cache has left in its journal. The next opening takes it up. A sized struct.
#[repr(C)]
pub struct holdback_closed_t {
    pub size: usize,
    /// The writes and sessions that have not reached the store.
    pub pending_writes: u64,
    /// Those that the store has rejected.
    pub dead_letters: u64,
    /// What held the pending ones up, or "" if only the time limit is known to have.
    pub cause: [c_char; HOLDBACK_CAUSE_BYTES],
    /// The submitted writes that have failed, and that nobody has been told of.
    pub failed_writes: u64,
}

// SAFETY: it starts with its size, and has only integers.
unsafe impl Growing for holdback_closed_t {
    const FIRST_SIZE: usize = 536;
}

/// Takes one key, which lasts for the call. Any status but `HOLDBACK_OK` ends the listing, which
/// then returns it.
pub type holdback_key_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        key: *const c_void,
        key_len: usize,
    ) -> holdback_status_t,
>;

/// Shows C one item after another, until it returns anything but `HOLDBACK_OK`.
pub fn visit_each<T>(
    items: impl IntoIterator<Item = T>,
    mut visit: impl FnMut(T) -> holdback_status_t,
) -> Result<holdback_status_t> {
    let mut statuses = items
        .into_iter()
        .map(|item| call_back("visit", || visit(item)));
    let stop = statuses.find(|status| !matches!(status, Ok(HOLDBACK_OK)));
    stop.unwrap_or(Ok(HOLDBACK_OK))
}

/// Runs the body of a call that closes something.
///
/// # Safety
/// `out` is null or keeps the header's rule for sized structs.
pub unsafe fn give_closed(
    out: *mut holdback_closed_t,
    close: impl FnOnce() -> Result<Closed>,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the caller vouches for it.
        let out = unsafe { SizedOut::optional(out, "closed") }?;
        let closed = close()?;
        if let Some(out) = out {
            out.fill(holdback_closed_t {
                size: size_of::<holdback_closed_t>(),
                pending_writes: closed.pending_writes,
                dead_letters: closed.dead_letters,
                cause: c_array(closed.cause.as_deref()),
                failed_writes: closed.failed_writes,
            });
        }
        Ok(())
    })
}

/// Returns once every write so far is durable in the journal, deferred and submitted ones included.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_sync(cache: Option<&holdback_cache_t>) -> holdback_status_t {
    with_cache(cache, |cache| Ok(cache.sync()?))
}

/// Returns once every write so far is in the store, submitted ones included. With consistency points, that
/// is every write before the last point. If it fails, the writes stay in the journal.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_checkpoint(
    cache: Option<&holdback_cache_t>,
    timeout_ms: u64,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        Ok(cache.checkpoint(Duration::from_millis(timeout_ms))?)
    })
}

/// Declares that the writes so far leave the data consistent, and makes them durable.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_consistency_point(
    cache: Option<&holdback_cache_t>,
) -> holdback_status_t {
    with_cache(cache, |cache| Ok(cache.consistency_point()?))
}

/// Waits for the submitted writes, refuses further ones, delivers those that are pending, and stops the
/// cache, in up to `timeout_ms`. That some are left is no error: `closed` tells, and may be NULL.
///
/// Ownership: borrows, so the handle must still be freed. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_close(
    cache: Option<&holdback_cache_t>,
    timeout_ms: u64,
    closed: *mut holdback_closed_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for sized structs.
    unsafe {
        give_closed(closed, || {
            let close = || Ok(cache_of(cache)?.close(Duration::from_millis(timeout_ms))?);
            required(cache, "cache")?.1.stop_after(close)
        })
    }
}

/// Starts no more batches until the cache is resumed or closed.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_pause(cache: Option<&holdback_cache_t>) -> holdback_status_t {
    guard(|| cache_of(cache).map(Cache::pause))
}

/// Ends a pause.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_resume(cache: Option<&holdback_cache_t>) -> holdback_status_t {
    guard(|| cache_of(cache).map(Cache::resume))
}

/// Changes the memory for cached entries.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_set_memory(
    cache: Option<&holdback_cache_t>,
    bytes: u64,
) -> holdback_status_t {
    guard(|| cache_of(cache).map(|cache| cache.set_memory(bytes)))
}

/// Makes the journal larger while writes go on, to at least 16 times the size that it was made with. It
/// takes as long as writing the added bytes. A crash leaves the old size or the new.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_grow_journal(
    cache: Option<&holdback_cache_t>,
    bytes: u64,
) -> holdback_status_t {
    with_cache(cache, |cache| Ok(cache.grow_journal(bytes)?))
}

/// Gives the queue called `name`, which is added to the journal for good if it is new.
///
/// Ownership: gives `queue`, which any threads may share. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_queue(
    cache: Option<&holdback_cache_t>,
    name: *const c_char,
    queue: Option<&mut MaybeUninit<*mut holdback_queue_t>>,
) -> holdback_status_t {
    let find = || {
        // SAFETY: the header's rule for strings.
        let name = unsafe { text_at(name, "name") }?;
        Ok(holdback_queue_t(cache_of(cache)?.queue(name)?))
    };
    guard(|| give(queue, "queue", find))
}

/// Frees the handle. The queue and its writes stay.
///
/// Ownership: takes `queue`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_queue_free(queue: Option<Box<holdback_queue_t>>) {
    free(queue);
}

/// Lists up to `limit` cached keys, those most worth keeping first, to preload after a restart.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_hot_keys(
    cache: Option<&holdback_cache_t>,
    limit: usize,
    visit: holdback_key_fn,
    context: *mut c_void,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let visit = required(visit, "visit")?;
        // SAFETY: the callback is valid for this call, and the key outlives it.
        visit_each(cache.hot_keys(limit), |key| unsafe {
            visit(context, key.as_ptr().cast(), key.len())
        })
    })
}

/// Loads keys into the cache. `loaded` counts those that have a value, and may be NULL.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_preload(
    cache: Option<&holdback_cache_t>,
    keys: *const holdback_bytes_t,
    count: usize,
    loaded: Option<&mut MaybeUninit<usize>>,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        // SAFETY: the header's rule for buffers.
        tell(loaded, cache.preload(&unsafe { keys_at(keys, count) }?)?);
        Ok(())
    })
}

/// Preloads the store's keys that start with `prefix`, until it has loaded as much as the cache holds.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_preload_prefix(
    cache: Option<&holdback_cache_t>,
    prefix: *const c_void,
    prefix_len: usize,
    loaded: Option<&mut MaybeUninit<usize>>,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        // SAFETY: the header's rule for buffers.
        let prefix = unsafe { array::<u8>(prefix.cast(), prefix_len, "prefix") }?;
        tell(loaded, cache.preload_prefix(prefix)?);
        Ok(())
    })
}

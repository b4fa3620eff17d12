//! Acknowledged writes that the store has rejected.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, UNIX_EPOCH};

use holdback::{DeadLetter, Error, Sequence};

use crate::arguments::{c_string, give, milliseconds, required};
use crate::cache::{cache_of, holdback_cache_t, with_cache};
use crate::control::visit_each;
use crate::error::{Result, free, guard};
use crate::fork::Local;
use crate::status::{HOLDBACK_EMPTY, holdback_status_t};

/// An acknowledged write that the store has rejected. It stays in the journal. A lent struct.
#[repr(C)]
pub struct holdback_dead_letter_t {
    pub size: usize,
    /// Names it for a retry or a discard.
    pub sequence: u64,
    /// Its first key, or NULL.
    pub key: *const c_void,
    pub key_len: usize,
    /// How many changes it has.
    pub changes: usize,
    /// Whether its queue has stopped for it.
    pub halts_queue: bool,
    /// Its queue's name, which is "" for the default queue.
    pub queue: *const c_char,
    /// When it was committed, in Unix time.
    pub committed_ms: u64,
    /// What the store said.
    pub reason: *const c_char,
}

/// Takes one dead letter, which lasts for the call. It may retry or discard it. Any status but
/// `HOLDBACK_OK` ends the listing, which then returns it.
pub type holdback_dead_letter_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        letter: *const holdback_dead_letter_t,
    ) -> holdback_status_t,
>;

/// Takes the sequence of one write. Any status but `HOLDBACK_OK` ends the listing, which then returns it.
pub type holdback_sequence_fn =
    Option<unsafe extern "C" fn(context: *mut c_void, sequence: u64) -> holdback_status_t>;

/// The dead letters that arise from now on.
pub struct holdback_subscription_t(Local<Receiver<DeadLetter>>);

/// # Safety
/// `visit` may be called with `context`.
pub unsafe fn show(
    letters: impl IntoIterator<Item = DeadLetter>,
    visit: holdback_dead_letter_fn,
    context: *mut c_void,
) -> Result<holdback_status_t> {
    let visit = required(visit, "visit")?;
    visit_each(letters, |letter| {
        let (queue, reason) = (c_string(&letter.queue), c_string(&letter.reason));
        let shown = holdback_dead_letter_t {
            size: size_of::<holdback_dead_letter_t>(),
            sequence: letter.sequence.0,
            key: letter
                .key
                .as_ref()
                .map_or(ptr::null(), |key| key.as_ptr().cast()),
            key_len: letter.key.as_ref().map_or(0, |key| key.len()),
            changes: letter.changes,
            halts_queue: letter.halts_queue,
            queue: queue.as_ptr(),
            committed_ms: letter
                .committed
                .duration_since(UNIX_EPOCH)
                .map_or(0, milliseconds),
            reason: reason.as_ptr(),
        };
        // SAFETY: the caller vouches for the callback, and what the letter points to outlives the call.
        unsafe { visit(context, &raw const shown) }
    })
}

/// Lists the dead letters, oldest first.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_dead_letters(
    cache: Option<&holdback_cache_t>,
    visit: holdback_dead_letter_fn,
    context: *mut c_void,
) -> holdback_status_t {
    // SAFETY: the header's rule for callbacks.
    with_cache(cache, |cache| unsafe {
        show(cache.dead_letters(), visit, context)
    })
}

/// Has a dead letter sent again, and after it those that wait behind it. `holdback_cache_checkpoint`
/// waits for the outcome.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_retry_dead_letter(
    cache: Option<&holdback_cache_t>,
    sequence: u64,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        Ok(cache.retry_dead_letter(Sequence(sequence))?)
    })
}

/// Drops a dead letter for good, so that this acknowledged write is lost.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_discard_dead_letter(
    cache: Option<&holdback_cache_t>,
    sequence: u64,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        Ok(cache.discard_dead_letter(Sequence(sequence))?)
    })
}

/// Drops a dead letter for good, and then lists the later writes that may have read what that takes back.
/// The letter is gone whatever `visit` returns.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_discard_dead_letter_with_readers(
    cache: Option<&holdback_cache_t>,
    sequence: u64,
    visit: holdback_sequence_fn,
    context: *mut c_void,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let visit = required(visit, "visit")?;
        let readers = cache
            .discard_dead_letter_with_readers(Sequence(sequence))?
            .readers;
        // SAFETY: the header's rule for callbacks.
        visit_each(readers, |reader| unsafe { visit(context, reader.0) })
    })
}

/// Subscribes to each write that becomes a dead letter, or is rejected again. A subscriber that falls
/// 1,024 behind misses some, which `holdback_cache_dead_letters` still lists.
///
/// Ownership: gives `subscription`. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_subscribe_to_dead_letters(
    cache: Option<&holdback_cache_t>,
    subscription: Option<&mut MaybeUninit<*mut holdback_subscription_t>>,
) -> holdback_status_t {
    let subscribe = || {
        Ok(holdback_subscription_t(Local::new(
            cache_of(cache)?.subscribe_to_dead_letters(),
        )))
    };
    guard(|| give(subscription, "subscription", subscribe))
}

/// Shows `visit` the next dead letter, or returns `HOLDBACK_EMPTY` if none comes within `timeout_ms`.
/// Once the cache has stopped, it fails with `HOLDBACK_ERROR_CLOSED`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_subscription_next(
    subscription: Option<&mut holdback_subscription_t>,
    timeout_ms: u64,
    visit: holdback_dead_letter_fn,
    context: *mut c_void,
) -> holdback_status_t {
    guard(|| {
        required(visit, "visit")?;
        let letters = required(subscription, "subscription")?.0.get()?;
        match letters.recv_timeout(Duration::from_millis(timeout_ms)) {
            // SAFETY: the header's rule for callbacks.
            Ok(letter) => unsafe { show([letter], visit, context) },
            Err(RecvTimeoutError::Timeout) => Ok(HOLDBACK_EMPTY),
            Err(RecvTimeoutError::Disconnected) => Err(Error::Closed.into()),
        }
    })
}

/// Ends a subscription.
///
/// Ownership: takes `subscription`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_subscription_free(subscription: Option<Box<holdback_subscription_t>>) {
    free(subscription);
}

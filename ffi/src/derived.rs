//! Entries that the host computes, and the mappings that keep them fresh.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ptr;

use holdback::{Entry, FillLease, Value};

use crate::arguments::{key_at, required};
use crate::cache::{Anchor, cache_of, holdback_cache_t};
use crate::choices::{Choice, holdback_on_miss_t};
use crate::error::{Result, free, guard};
use crate::fork::Local;
use crate::operator::{holdback_merge_t, merge_at};
use crate::session::{holdback_session_t, session_of, with_session};
use crate::status::*;
use crate::value::{ask_for_value, give_found, give_value, holdback_value_t};

/// The right to fill one missing entry.
// The anchor comes last, and so is dropped last.
pub struct holdback_fill_lease_t(Local<(FillLease<'static>, Anchor)>);

/// Fills `value` with a derived entry, usually from a query of the store's database, or returns
/// `HOLDBACK_NOT_FOUND`. It runs on the caller's thread, and must not use the caller's session.
pub type holdback_compute_fn = Option<
    unsafe extern "C" fn(context: *mut c_void, value: *mut holdback_value_t) -> holdback_status_t,
>;

/// # Safety
/// `compute` may be called with `context` while the result lives.
unsafe fn computer(
    compute: holdback_compute_fn,
    context: *mut c_void,
) -> Result<impl FnMut() -> Result<Option<Value>>> {
    let compute = required(compute, "compute")?;
    // SAFETY: the caller vouches for the callback, which keeps the header's rule for values.
    Ok(move || unsafe { ask_for_value("compute", |value| compute(context, value)) })
}

/// Reads a derived entry, and on a miss gets it from `compute`. One caller computes while the others
/// wait. Give derived entries keys that the store does not hold, and read them only this way.
///
/// Ownership: gives `value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_query(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    on_miss: holdback_on_miss_t,
    compute: holdback_compute_fn,
    context: *mut c_void,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rules for buffers and callbacks.
        let (key, compute) = unsafe { (key_at(key, key_len)?, computer(compute, context)?) };
        cache_of(cache)?.query(key, Choice::from_code(on_miss)?, compute)
    })
}

/// `holdback_cache_query` in two halves. If the entry is not cached, this returns `HOLDBACK_UNKNOWN`
/// and a lease, and you are the one to compute it. The store then has every write that touches the key.
///
/// Ownership: gives `value` or `lease`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_get_or_lease(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
    lease: Option<&mut MaybeUninit<*mut holdback_fill_lease_t>>,
) -> holdback_status_t {
    let lease = lease.map(|lease| lease.write(ptr::null_mut()));
    give_value(value, || {
        let (out, cache) = (required(lease, "lease")?, cache_of(cache)?);
        // SAFETY: the header's rule for buffers.
        let key = unsafe { key_at(key, key_len) }?;
        // A hit needs no anchor, which would cost an allocation.
        if let holdback::Lookup::Hit(value) = cache.try_get(key) {
            return Ok(Ok(value));
        }
        let anchor = Anchor::new(cache);
        // SAFETY: the lease is kept with the anchor, and dropped before it.
        Ok(match unsafe { anchor.cache() }.get_or_lease(key)? {
            Entry::Cached(value) => value.ok_or(HOLDBACK_NOT_FOUND),
            Entry::Vacant(lease) => {
                *out = Box::into_raw(Box::new(holdback_fill_lease_t(Local::new((lease, anchor)))));
                Err(HOLDBACK_UNKNOWN)
            }
        })
    })
}

/// Caches `value`, or that there is none if the struct is empty. It returns `HOLDBACK_EXISTS` and
/// caches nothing if the key has been written or invalidated since, or the lease has expired.
///
/// Ownership: takes `lease` and the reference in `value`, also if it fails. Threads: alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_fill_lease_fill(
    lease: Option<Box<holdback_fill_lease_t>>,
    value: Option<&mut holdback_value_t>,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the header's rule for values.
        let value = unsafe { required(value, "value")?.take() };
        let (lease, _anchor) = required(lease, "lease")?.0.into_inner()?;
        Ok(if lease.fill(value)? {
            HOLDBACK_OK
        } else {
            HOLDBACK_EXISTS
        })
    })
}

/// Passes a lease on to the next caller, unfilled.
///
/// Ownership: takes `lease`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_fill_lease_free(lease: Option<Box<holdback_fill_lease_t>>) {
    free(lease);
}

/// Reads a derived entry as `holdback_cache_query` does, under a shared lease.
///
/// Ownership: gives `value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_query(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    on_miss: holdback_on_miss_t,
    compute: holdback_compute_fn,
    context: *mut c_void,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rules for buffers and callbacks.
        let (key, compute) = unsafe { (key_at(key, key_len)?, computer(compute, context)?) };
        session_of(session)?.query(key, Choice::from_code(on_miss)?, compute)
    })
}

/// Like `holdback_session_query`, under an exclusive lease.
///
/// Ownership: gives `value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_query_for_update(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    on_miss: holdback_on_miss_t,
    compute: holdback_compute_fn,
    context: *mut c_void,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rules for buffers and callbacks.
        let (key, compute) = unsafe { (key_at(key, key_len)?, computer(compute, context)?) };
        session_of(session)?.query_for_update(key, Choice::from_code(on_miss)?, compute)
    })
}

/// Declares that the session's changes affect the entry at `key`, and drops its cached copy. Until the
/// session is in the store, a miss on the entry waits for that.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_invalidate(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    with_session(session, |session| {
        // SAFETY: the header's rule for buffers.
        Ok(session.invalidate(unsafe { key_at(key, key_len) }?)?)
    })
}

/// Like `holdback_session_invalidate`, but caches what the entry's query will give afterwards: `value`,
/// or that there is none if the struct is empty.
///
/// Ownership: takes the reference in `value`, also if it fails. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_set_derived(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut holdback_value_t>,
) -> holdback_status_t {
    // SAFETY: the header's rules for values and buffers.
    guard(|| unsafe {
        let value = required(value, "value")?.take();
        Ok(session_of(session)?.set_derived(key_at(key, key_len)?, value)?)
    })
}

/// Like `holdback_session_invalidate`, but edits the cached copy, if there is one, as the session's
/// changes will the query's result. `HOLDBACK_ON_MISS_OVERLAY` makes the same edit after a miss.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_merge_derived(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    merge: *const holdback_merge_t,
) -> holdback_status_t {
    // SAFETY: the header's rules for buffers and sized structs.
    with_session(session, |session| unsafe {
        Ok(session.merge_derived(key_at(key, key_len)?, merge_at(merge)?)?)
    })
}

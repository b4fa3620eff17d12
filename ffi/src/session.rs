//! Sessions: reads and writes of many keys that take effect together.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use holdback::Session;

use crate::arguments::{give, key_at, keys_at, required, value_at};
use crate::cache::{Anchor, cache_of, holdback_cache_t, with_cache};
use crate::choices::{Choice, holdback_durability_t};
use crate::control::holdback_queue_t;
use crate::error::{Answer, Failure, Result, call_back, guard};
use crate::fork::Local;
use crate::operator::{holdback_merge_t, merge_at};
use crate::status::holdback_status_t;
use crate::value::{give_found, give_many, holdback_bytes_t, holdback_value_t};
use crate::write::{Given, give_outcome, holdback_outcome_t, holdback_write_t};

/// Reads and writes that take effect together or not at all.
///
/// Any call can fail with `HOLDBACK_ERROR_CONFLICT`, after which the session cannot commit. After
/// another error it can go on, unless it has become too large. A plain write of a key waits for a
/// session's lease on it, so make none from inside one.
pub struct holdback_session_t(Local<Held>);

enum Held {
    /// From `holdback_cache_begin`. The anchor comes last, and so is dropped last.
    Begun(Box<Session<'static>>, Anchor),
    /// For one run of a body.
    Lent(*mut Session<'static>),
}

/// The header lets a session move between threads.
const _: fn(Session<'static>) -> Box<dyn Send> = |session| Box::new(session);

/// The body of a session. It may run several times, so it should have no other effects. An error
/// aborts the session, and any other status commits it.
pub type holdback_session_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        session: *mut holdback_session_t,
    ) -> holdback_status_t,
>;

pub fn session_of(handle: Option<&mut holdback_session_t>) -> Result<&mut Session<'static>> {
    Ok(match required(handle, "session")?.0.get_mut()? {
        Held::Begun(session, _) => session,
        // SAFETY: the handle lasts only as long as the body, which has the session to itself.
        Held::Lent(session) => unsafe { &mut **session },
    })
}

pub fn with_session<A: Answer>(
    handle: Option<&mut holdback_session_t>,
    body: impl FnOnce(&mut Session<'static>) -> Result<A>,
) -> holdback_status_t {
    guard(|| body(session_of(handle)?))
}

/// # Safety
/// `handle` is null, or a session that nothing else uses.
pub unsafe fn end(
    handle: *mut holdback_session_t,
    end: impl FnOnce(Session<'_>) -> Result<()>,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the caller vouches for it.
        if let Held::Begun(..) = required(unsafe { handle.as_ref() }, "session")?.0.get()?
            // SAFETY: a session that was begun is in a box, which the caller gives up.
            && let Held::Begun(session, _anchor) = unsafe { Box::from_raw(handle) }.0.into_inner()?
        {
            return end(*session);
        }
        Err(Failure::invalid("a session's body ends it by returning"))
    })
}

/// Runs `body` in a session, commits that, and returns the body's status. After a conflict it runs the
/// body again, up to the cache's timeout. The body may read a write whose sync is under way, and this
/// returns only once that is durable.
///
/// Ownership: lends the session to `body`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_session(
    cache: Option<&holdback_cache_t>,
    body: holdback_session_fn,
    context: *mut c_void,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let body = required(body, "body")?;
        cache.try_session(|session| {
            let mut lent = holdback_session_t(Local::new(Held::Lent((&raw mut *session).cast())));
            // SAFETY: the callback is valid for this call, and does not keep the session.
            call_back("body", || unsafe { body(context, &raw mut lent) })
        })
    })
}

/// Begins a session that you commit, and begin again after a conflict. It never waits for another
/// session's lease.
///
/// Ownership: gives `session`. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_begin(
    cache: Option<&holdback_cache_t>,
    session: Option<&mut MaybeUninit<*mut holdback_session_t>>,
) -> holdback_status_t {
    let begin = || {
        let anchor = Anchor::new(cache_of(cache)?);
        // SAFETY: the session is kept with the anchor, and dropped before it.
        let session = Box::new(unsafe { anchor.cache() }.begin());
        Ok(holdback_session_t(Local::new(Held::Begun(session, anchor))))
    };
    guard(|| give(session, "session", begin))
}

/// Sends the session to the store through `queue`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_session_set_queue(
    session: Option<&mut holdback_session_t>,
    queue: Option<&holdback_queue_t>,
) -> holdback_status_t {
    with_session(session, |session| {
        required(queue, "queue").map(|queue| session.set_queue(queue.0))
    })
}

/// The default is `HOLDBACK_DURABILITY_DURABLE`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_session_set_durability(
    session: Option<&mut holdback_session_t>,
    durability: holdback_durability_t,
) -> holdback_status_t {
    with_session(session, |session| {
        Choice::from_code(durability).map(|durability| session.set_durability(durability))
    })
}

/// Reads a key as this session has left it, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: gives `value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_get(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rule for buffers.
        Ok(session_of(session)?.get(unsafe { key_at(key, key_len) }?)?)
    })
}

/// Like `holdback_session_get`, but takes the exclusive lease at once, which spares a conflict later.
///
/// Ownership: gives `value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_get_for_update(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rule for buffers.
        Ok(session_of(session)?.get_for_update(unsafe { key_at(key, key_len) }?)?)
    })
}

/// Like `holdback_cache_get_many`, but the values are of one instant.
///
/// Ownership: gives each of `values`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_get_many(
    session: Option<&mut holdback_session_t>,
    keys: *const holdback_bytes_t,
    count: usize,
    values: *mut holdback_value_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    unsafe {
        give_many(values, count, || {
            Ok(session_of(session)?.get_many(&keys_at(keys, count)?)?)
        })
    }
}

/// Like `holdback_session_get_many`, under exclusive leases.
///
/// Ownership: gives each of `values`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_get_many_for_update(
    session: Option<&mut holdback_session_t>,
    keys: *const holdback_bytes_t,
    count: usize,
    values: *mut holdback_value_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    unsafe {
        give_many(values, count, || {
            Ok(session_of(session)?.get_many_for_update(&keys_at(keys, count)?)?)
        })
    }
}

/// Adds any write to the session, and answers as `holdback_cache_write` does.
///
/// Ownership: gives `outcome->value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_write(
    session: Option<&mut holdback_session_t>,
    write: *const holdback_write_t,
    outcome: *mut holdback_outcome_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for sized structs.
    unsafe {
        give_outcome(outcome, || {
            Ok((
                session_of(session)?.write(Given::at(write)?.owned()?)?,
                None,
            ))
        })
    }
}

/// Sets a key's value.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_put(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    with_session(session, |session| unsafe {
        Ok(session.put(key_at(key, key_len)?, value_at(value, value_len, "value")?)?)
    })
}

/// Deletes a key.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_delete(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    with_session(session, |session| {
        // SAFETY: the header's rule for buffers.
        Ok(session.delete(unsafe { key_at(key, key_len) }?)?)
    })
}

/// Edits a key's value without reading the store.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_merge(
    session: Option<&mut holdback_session_t>,
    key: *const c_void,
    key_len: usize,
    merge: *const holdback_merge_t,
) -> holdback_status_t {
    // SAFETY: the header's rules for buffers and sized structs.
    with_session(session, |session| unsafe {
        Ok(session.merge(key_at(key, key_len)?, merge_at(merge)?)?)
    })
}

/// Checks that what was read still holds, and keeps writers from voiding it until the commit.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_session_validate(
    session: Option<&mut holdback_session_t>,
) -> holdback_status_t {
    with_session(session, |session| Ok(session.validate()?))
}

/// Commits a session from `holdback_cache_begin` with one record, and returns once that is durable.
///
/// Ownership: takes `session`, also if it fails. Threads: alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_commit(
    session: *mut holdback_session_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for handles.
    unsafe { end(session, |session| Ok(session.commit()?)) }
}

/// Ends a session from `holdback_cache_begin`, and changes nothing.
///
/// Ownership: takes `session`. Threads: alone.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_abort(
    session: *mut holdback_session_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for handles.
    unsafe { end(session, |_| Ok(())) }
}

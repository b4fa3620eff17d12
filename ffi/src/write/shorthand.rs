//! The common writes, each as one call.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Duration;

use holdback::{Outcome, Version, Write};

use crate::arguments::{key_at, nonzero, tell, value_at};
use crate::cache::{holdback_cache_t, with_cache};
use crate::error::{Answer, Result};
use crate::operator::{holdback_merge_t, merge_at};
use crate::status::holdback_status_t;

#[inline(always)]
fn run(
    cache: Option<&holdback_cache_t>,
    counter: Option<&mut MaybeUninit<u64>>,
    write: impl FnOnce() -> Result<Write>,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let outcome = cache.write(write()?)?;
        if let Outcome::Counter(count) = outcome {
            tell(counter, count);
        }
        Ok(outcome.status())
    })
}

/// Sets a key's value, and returns once that is durable. For flags, an expiry or deferred durability,
/// use `holdback_cache_write`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_put(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    with_cache(cache, |cache| unsafe {
        Ok(cache.put(key_at(key, key_len)?, value_at(value, value_len, "value")?)?)
    })
}

/// Sets a key's value if it has none, or returns `HOLDBACK_EXISTS`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_add(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::add(
            key_at(key, key_len)?,
            value_at(value, value_len, "value")?,
        ))
    })
}

/// Sets a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_replace(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::replace(
            key_at(key, key_len)?,
            value_at(value, value_len, "value")?,
        ))
    })
}

/// Sets a key's value if that still has `version`, or returns `HOLDBACK_EXISTS` or `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_compare_and_swap(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    version: u64,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::compare_and_swap(
            key_at(key, key_len)?,
            Version(version),
            value_at(value, value_len, "value")?,
        ))
    })
}

/// Adds bytes behind a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_append(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::append(
            key_at(key, key_len)?,
            value_at(value, value_len, "value")?,
        ))
    })
}

/// Adds bytes before a key's value if it has one, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_prepend(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: *const c_void,
    value_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::prepend(
            key_at(key, key_len)?,
            value_at(value, value_len, "value")?,
        ))
    })
}

/// Deletes a key, without reading whether it has a value.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_delete(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::delete(key_at(key, key_len)?))
    })
}

/// Deletes a key if it has a value, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_remove(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(Write::remove(key_at(key, key_len)?))
    })
}

/// Makes a key's value expire after `ttl_ms`, or never for 0, or returns `HOLDBACK_NOT_FOUND`.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_touch(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    ttl_ms: u64,
) -> holdback_status_t {
    let ttl = nonzero(ttl_ms).map(Duration::from_millis);
    // SAFETY: the header's rule for buffers.
    run(cache, None, || unsafe {
        Ok(ttl
            .into_iter()
            .fold(Write::touch(key_at(key, key_len)?), Write::ttl))
    })
}

/// Adds to an unsigned decimal, or returns `HOLDBACK_NOT_FOUND`. `counter` gets the sum, and may be NULL.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_increment(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    amount: u64,
    counter: Option<&mut MaybeUninit<u64>>,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, counter, || unsafe {
        Ok(Write::increment(key_at(key, key_len)?, amount))
    })
}

/// Like `holdback_cache_increment`, but subtracts, and stops at 0.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_decrement(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    amount: u64,
    counter: Option<&mut MaybeUninit<u64>>,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    run(cache, counter, || unsafe {
        Ok(Write::decrement(key_at(key, key_len)?, amount))
    })
}

/// Edits a key's value without reading the store. If the value is not in memory and the edit later turns
/// out not to apply, it becomes a dead letter.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_merge(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    merge: *const holdback_merge_t,
) -> holdback_status_t {
    // SAFETY: the header's rules for buffers and sized structs.
    run(cache, None, || unsafe {
        Ok(Write::merge(key_at(key, key_len)?, merge_at(merge)?))
    })
}

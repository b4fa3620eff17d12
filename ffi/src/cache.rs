//! The cache's handle, and its reads.

use std::ffi::c_void;
use std::mem::{self, MaybeUninit};
use std::sync::Arc;

use holdback::{Cache, Lookup};

use crate::arguments::{key_at, keys_at, required};
use crate::error::{Answer, Result, free, guard};
use crate::fork::Local;
use crate::monitor::Running;
use crate::status::{HOLDBACK_NOT_FOUND, HOLDBACK_UNKNOWN, holdback_status_t};
use crate::value::{give_found, give_many, give_value, holdback_bytes_t, holdback_value_t};

/// A write-back cache. Any number of threads may share the handle.
pub struct holdback_cache_t(pub Local<Cache>, pub Running);

#[inline]
pub fn cache_of(handle: Option<&holdback_cache_t>) -> Result<&Cache> {
    required(handle, "cache")?.0.get()
}

#[inline(always)]
pub fn with_cache<A: Answer>(
    handle: Option<&holdback_cache_t>,
    body: impl FnOnce(&Cache) -> Result<A>,
) -> holdback_status_t {
    guard(|| body(cache_of(handle)?))
}

/// Keeps a cache for what borrows it, so that C may free its handles in any order.
pub struct Anchor(Arc<Cache>);

impl Anchor {
    pub fn new(cache: &Cache) -> Self {
        Self(Arc::new(cache.clone()))
    }

    /// # Safety
    /// The result, and all that borrows from it, is dropped before the anchor.
    pub unsafe fn cache(&self) -> &'static Cache {
        // SAFETY: the `Arc` keeps it in place for as long as the caller uses it.
        unsafe { mem::transmute::<&Cache, &'static Cache>(&self.0) }
    }
}

/// Reads a key, or returns `HOLDBACK_NOT_FOUND`. A hit copies and allocates nothing, and a miss loads
/// once however many readers wait for it.
///
/// Ownership: gives `value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_get(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rule for buffers.
        Ok(cache_of(cache)?.get(unsafe { key_at(key, key_len) }?)?)
    })
}

/// Reads a key from DRAM alone, and so never waits. It returns `HOLDBACK_NOT_FOUND` if the key has
/// no value, and `HOLDBACK_UNKNOWN` if only the journal or the store can tell.
///
/// Ownership: gives `value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_try_get(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_value(value, || {
        // SAFETY: the header's rule for buffers.
        let key = unsafe { key_at(key, key_len) }?;
        Ok(match cache_of(cache)?.try_get(key) {
            Lookup::Hit(value) => Ok(value),
            Lookup::Absent => Err(HOLDBACK_NOT_FOUND),
            Lookup::Unknown => Err(HOLDBACK_UNKNOWN),
        })
    })
}

/// Reads `count` keys, with one store call for those that need a load. The value of a key that has
/// none is empty.
///
/// Ownership: gives each of `values`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_get_many(
    cache: Option<&holdback_cache_t>,
    keys: *const holdback_bytes_t,
    count: usize,
    values: *mut holdback_value_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for buffers.
    unsafe {
        give_many(values, count, || {
            Ok(cache_of(cache)?.get_many(&keys_at(keys, count)?)?)
        })
    }
}

/// Drops a key's cached copy, as after a change to the store behind the cache. A pending write of
/// the key stays, and still wins.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_invalidate(
    cache: Option<&holdback_cache_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        // SAFETY: the header's rule for buffers.
        unsafe { key_at(key, key_len) }.map(|key| cache.invalidate(key))
    })
}

/// Drops every cached copy. Nothing is lost.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_invalidate_all(
    cache: Option<&holdback_cache_t>,
) -> holdback_status_t {
    guard(|| cache_of(cache).map(Cache::invalidate_all))
}

/// Frees the handle. Once its sessions, fill leases and completions are freed too, the cache stops and
/// unlocks its journal, without waiting for the store: pending writes are delivered at the next
/// opening. `holdback_cache_close` delivers them first.
///
/// Ownership: takes `cache`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_free(cache: Option<Box<holdback_cache_t>>) {
    free(cache);
}

//! A store made of C callbacks.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::Arc;

use holdback::store::StoreErrorKind::{Ambiguous, Rejected, Transient};
use holdback::store::{Batch, Change};
use holdback::{Key, Shape, Store, StoreError, Value};

use super::batch::*;
use super::holdback_store_t;
use crate::arguments::{c_string, give, key_at, optional_text_at, required};
use crate::context::Context;
use crate::error::{call_back_ok, guard};
use crate::sized::{Growing, read_sized};
use crate::status::holdback_status_t;
use crate::value::{ask_for_value, holdback_bytes_t, holdback_value_t};

/// The keys that a scan has found so far. It lasts for one call of `scan`.
pub struct holdback_scan_t(Vec<Key>);

/// A store of your own. It needs `load` and `apply`. A sized struct.
///
/// Holdback calls it from several threads at once and cannot interrupt it, so give each call a time
/// limit. A callback fails with a `HOLDBACK_ERROR_STORE_*`, which decides what Holdback does next. Any
/// other error counts as ambiguous from `apply`, rejected from the two that admit, and else transient.
#[repr(C)]
pub struct holdback_store_callbacks_t {
    pub size: usize,
    /// The first argument of each callback.
    pub context: *mut c_void,
    /// Names the store for people. It goes into logs and the journal, so leave out passwords.
    pub description: *const c_char,
    /// Fills `value` with the committed value of `key`, expired or not, or returns
    /// `HOLDBACK_NOT_FOUND`. It must not see the changes of an `apply` that is running.
    pub load: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            key: *const c_void,
            key_len: usize,
            value: *mut holdback_value_t,
        ) -> holdback_status_t,
    >,
    /// Applies every change of `batch`, and returns once that is durable. A store that keeps marks
    /// does it in one transaction with the batch's mark moves, and fails with
    /// `HOLDBACK_ERROR_STORE_FENCED` if a mark does not hold what its move starts from.
    pub apply: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            batch: *mut holdback_batch_t,
        ) -> holdback_status_t,
    >,
    /// Loads several keys in one round trip, such as misses that come at the same time. It
    /// leaves empty the values of those that have none.
    pub load_many: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            keys: *const holdback_bytes_t,
            count: usize,
            values: *mut holdback_value_t,
        ) -> holdback_status_t,
    >,
    /// Fills `mark` with the committed progress mark called `name`, or returns `HOLDBACK_NOT_FOUND`.
    /// With this the store keeps marks, and each change takes effect exactly once. Without it, the
    /// store may see a change again. A name has at most 100 bytes and a mark 200, of printable ASCII.
    pub mark: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            name: *const c_char,
            mark: *mut holdback_value_t,
        ) -> holdback_status_t,
    >,
    /// Refuses, before it is acknowledged, a put or a delete that the store certainly cannot hold.
    /// It runs on every write, so it must not wait.
    pub admit: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            change: *const holdback_change_t,
        ) -> holdback_status_t,
    >,
    /// The same for SQL and commands. Without this the store takes none.
    pub admit_command: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            change: *const holdback_change_t,
        ) -> holdback_status_t,
    >,
    /// Lists with `holdback_scan_push`, for preloading and scans, up to `limit` keys that start with
    /// `prefix`. They come in a fixed order of your choice, from behind `after`, which is NULL at the start.
    pub scan: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            prefix: *const holdback_bytes_t,
            after: *const holdback_bytes_t,
            limit: usize,
            scan: *mut holdback_scan_t,
        ) -> holdback_status_t,
    >,
    /// Deletes up to `limit` rows whose expiry is `unix_seconds` or earlier, and counts them.
    pub sweep: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            unix_seconds: u64,
            limit: usize,
            count: *mut usize,
        ) -> holdback_status_t,
    >,
    /// Runs once, after the last other callback. That is when the store's last handle and cache are
    /// freed, or later, on Holdback's thread, if a call was stuck then.
    pub destroy: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// Whether the merges, increments, appends and touches of `key` are to come as `HOLDBACK_CHANGE_MERGE`.
    /// Another program's change to the value then survives them. Without this or without `mark`, their result
    /// comes as a put. It must not wait, and its answer must not change.
    pub takes_deltas: Option<
        unsafe extern "C" fn(context: *mut c_void, key: *const c_void, key_len: usize) -> bool,
    >,
}

// SAFETY: it starts with its size, and has only integers and pointers that may be null.
unsafe impl Growing for holdback_store_callbacks_t {
    const FIRST_SIZE: usize = 96;
}

/// Its callbacks are valid until `context` is dropped, which is why each call below is sound.
struct CallbackStore {
    callbacks: holdback_store_callbacks_t,
    description: String,
    context: Context,
}

// SAFETY: the header says that the callbacks run on any thread, and at the same time.
unsafe impl Send for CallbackStore {}
// SAFETY: likewise.
unsafe impl Sync for CallbackStore {}

fn lacks(what: &str) -> StoreError {
    StoreError::misconfigured(format_args!("this store has no callback `{what}`"))
}

impl Store for CallbackStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let (load, context) = (
            self.callbacks.load.ok_or_else(|| lacks("load"))?,
            self.context.pointer(),
        );
        // SAFETY: the callback is valid, and keeps the header's rule for values.
        unsafe {
            ask_for_value("load", |value| {
                load(context, key.as_ptr().cast(), key.len(), value)
            })
        }
        .map_err(|failure| failure.into_store_error(Transient))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let apply = self.callbacks.apply.ok_or_else(|| lacks("apply"))?;
        let mut batch = holdback_batch_t::new(batch);
        // SAFETY: the callback is valid, and the batch outlives the call.
        let applied = call_back_ok("apply", || unsafe {
            apply(self.context.pointer(), &raw mut batch)
        });
        batch.conclude(applied.map_err(|failure| failure.into_store_error(Ambiguous)))
    }

    fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>, StoreError> {
        let Some(load_many) = self.callbacks.load_many else {
            return holdback::store::load_each(self, keys);
        };
        let keys: Vec<_> = keys.iter().map(|key| holdback_bytes_t::new(key)).collect();
        let mut held: Vec<_> = keys.iter().map(|_| holdback_value_t::empty()).collect();
        // SAFETY: the callback is valid, and both arrays have `keys.len()` items.
        let loaded = call_back_ok("load_many", || unsafe {
            load_many(
                self.context.pointer(),
                keys.as_ptr(),
                keys.len(),
                held.as_mut_ptr(),
            )
        });
        // SAFETY: the callback has kept the header's rule for values.
        let values = held.iter_mut().map(|held| unsafe { held.take() }).collect();
        loaded
            .map(|()| values)
            .map_err(|failure| failure.into_store_error(Transient))
    }

    fn keeps_marks(&self) -> bool {
        self.callbacks.mark.is_some()
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        let Some(mark) = self.callbacks.mark else {
            return Ok(None);
        };
        let (name, context) = (c_string(name), self.context.pointer());
        // SAFETY: the callback is valid, and keeps the header's rule for values.
        let found = unsafe { ask_for_value("mark", |value| mark(context, name.as_ptr(), value)) };
        let found = found.map_err(|failure| failure.into_store_error(Transient))?;
        Ok(found.map(|mark| String::from_utf8_lossy(&mark).into()))
    }

    fn describe(&self) -> String {
        self.description.clone()
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        let Some(admit) = self.callbacks.admit else {
            return Ok(());
        };
        let kind = value.map_or(HOLDBACK_CHANGE_DELETE, |_| HOLDBACK_CHANGE_PUT);
        let change = holdback_change_t::new(kind, Some(key), value.map(|value| &**value), value);
        // SAFETY: the callback is valid, and what the change points to outlives the call.
        call_back_ok("admit", || unsafe {
            admit(self.context.pointer(), &raw const change)
        })
        .map_err(|failure| failure.into_store_error(Rejected))
    }

    fn admits_unseen(&self, _: &[u8], _: Shape) -> bool {
        self.callbacks.admit.is_none()
    }

    fn admit_command(&self, command: &Change) -> Result<(), StoreError> {
        let admit = self.callbacks.admit_command;
        let admit = admit.ok_or_else(|| StoreError::rejected("it takes no commands"))?;
        let shown = Shown::new(command, 0)?;
        // SAFETY: the callback is valid, and what the change points to outlives the call.
        call_back_ok("admit_command", || unsafe {
            admit(self.context.pointer(), &raw const shown.change)
        })
        .map_err(|failure| failure.into_store_error(Rejected))
    }

    fn takes_deltas(&self, key: &[u8]) -> bool {
        // SAFETY: the callback is valid, and the key outlives the call.
        (self.callbacks.takes_deltas).is_some_and(|takes| unsafe {
            takes(self.context.pointer(), key.as_ptr().cast(), key.len())
        })
    }

    fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, StoreError> {
        let scan = self.callbacks.scan.ok_or_else(|| lacks("scan"))?;
        let (prefix, after) = (
            holdback_bytes_t::new(prefix),
            after.map(holdback_bytes_t::new),
        );
        let after = after.as_ref().map_or(ptr::null(), ptr::from_ref);
        let mut found = holdback_scan_t(Vec::new());
        // SAFETY: the callback is valid, and its arguments outlive the call.
        call_back_ok("scan", || unsafe {
            scan(
                self.context.pointer(),
                &raw const prefix,
                after,
                limit,
                &raw mut found,
            )
        })
        .map_err(|failure| failure.into_store_error(Transient))?;
        Ok(found.0)
    }

    fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        let Some(sweep) = self.callbacks.sweep else {
            return Ok(0);
        };
        let mut count = 0;
        // SAFETY: the callback is valid, and `count` outlives the call.
        call_back_ok("sweep", || unsafe {
            sweep(self.context.pointer(), unix_seconds, limit, &raw mut count)
        })
        .map_err(|failure| failure.into_store_error(Transient))?;
        Ok(count)
    }
}

/// Makes a store from callbacks.
///
/// Ownership: copies `callbacks`, takes their context if it succeeds, and gives `store`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_store_new(
    callbacks: *const holdback_store_callbacks_t,
    store: Option<&mut MaybeUninit<*mut holdback_store_t>>,
) -> holdback_status_t {
    // SAFETY: the header's rules for sized structs, strings and contexts.
    let make = || unsafe {
        let callbacks = read_sized(callbacks, "callbacks")?;
        required(callbacks.load, "load")?;
        required(callbacks.apply, "apply")?;
        let description = optional_text_at(callbacks.description, "description")?;
        Ok(holdback_store_t::new(Arc::new(CallbackStore {
            description: description.unwrap_or("a custom store").into(),
            context: Context::new(callbacks.context, callbacks.destroy),
            callbacks,
        })))
    };
    guard(|| give(store, "store", make))
}

/// Adds a key to those that a scan has found.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_scan_push(
    scan: Option<&mut holdback_scan_t>,
    key: *const c_void,
    key_len: usize,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the header's rule for buffers.
        let key = unsafe { key_at(key, key_len) }?;
        required(scan, "scan")?.0.push(Key::new(key));
        Ok(())
    })
}

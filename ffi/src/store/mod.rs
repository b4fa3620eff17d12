//! The handle of a store, and the stores that come with Holdback.

mod batch;
mod callbacks;

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::time::Duration;

use holdback::Store;
use holdback_stores::{MemoryStore, Options, Table, conformance};

use crate::arguments::{give, nonzero, optional_text_at, path_at, required, text_at};
use crate::error::{Failure, Result, free, guard};
use crate::fork::Local;
use crate::sized::{Growing, read_sized};
use crate::status::{HOLDBACK_ERROR_STORE_MISCONFIGURED, holdback_status_t};

/// The database behind a cache.
pub struct holdback_store_t(pub Local<Arc<dyn Store>>);

impl holdback_store_t {
    fn new(store: Arc<dyn Store>) -> Self {
        Self(Local::new(store))
    }
}

/// How to open a SQL store. A sized struct.
#[repr(C)]
pub struct holdback_store_options_t {
    pub size: usize,
    /// The default is "holdback_kv". A missing table is created if it has the default columns.
    pub table: *const c_char,
    /// The default is "k".
    pub key_column: *const c_char,
    /// The default is "v".
    pub value_column: *const c_char,
    /// The default is "flags". "" means that there is none.
    pub flags_column: *const c_char,
    /// The default is "expires_at". "" means that there is none.
    pub expiry_column: *const c_char,
    /// A file whose first line is the password. It is read for each new connection.
    pub password_file: *const c_char,
    /// The longest wait for a connection, a lock or an answer. The default is 10 s.
    pub timeout_ms: u64,
    /// The most connections for loads, and as many again for writes. The default is 16.
    pub pool_size: usize,
    /// Row patterns such as "user:{id}=users", which make keys rows of tables of yours.
    pub rows: *const *const c_char,
    pub row_count: usize,
}

// SAFETY: it starts with its size, and has only integers and raw pointers.
unsafe impl Growing for holdback_store_options_t {
    const FIRST_SIZE: usize = 72;
}

/// # Safety
/// `given` keeps the header's rules for sized structs and strings.
unsafe fn read_options(given: *const holdback_store_options_t) -> Result<Options> {
    let mut options = Options::default();
    if given.is_null() {
        return Ok(options);
    }
    // SAFETY: the caller vouches for the struct and its strings.
    unsafe {
        let given = read_sized(given, "options")?;
        let mut table =
            optional_text_at(given.table, "table")?.map_or_else(Table::default, Table::new);
        if let Some(name) = optional_text_at(given.key_column, "key_column")? {
            table = table.key_column(name);
        }
        if let Some(name) = optional_text_at(given.value_column, "value_column")? {
            table = table.value_column(name);
        }
        if let Some(name) = optional_text_at(given.flags_column, "flags_column")? {
            table = table.flags_column(nonzero(name));
        }
        if let Some(name) = optional_text_at(given.expiry_column, "expiry_column")? {
            table = table.expiry_column(nonzero(name));
        }
        if !given.password_file.is_null() {
            options = options.password_file(path_at(given.password_file, "password_file")?);
        }
        if let Some(timeout_ms) = nonzero(given.timeout_ms) {
            options = options.timeout(Duration::from_millis(timeout_ms));
        }
        if let Some(connections) = nonzero(given.pool_size) {
            options = options.pool_size(connections);
        }
        if given.row_count > 0 {
            required(given.rows.as_ref(), "rows")?;
            for pattern in std::slice::from_raw_parts(given.rows, given.row_count) {
                options = options.rows(text_at(*pattern, "rows")?);
            }
        }
        Ok(options.table(table))
    }
}

/// Opens the store that `url` names: "sqlite:PATH", "postgres://USER@HOST/DATABASE",
/// "mysql://USER@HOST/DATABASE" or "mongodb://USER@HOST/DATABASE". A server need not be up yet.
/// `options` may be NULL.
///
/// Ownership: gives `store`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_store_open(
    url: *const c_char,
    options: *const holdback_store_options_t,
    store: Option<&mut MaybeUninit<*mut holdback_store_t>>,
) -> holdback_status_t {
    let open = || {
        // SAFETY: the header's rules for strings and sized structs.
        let (url, options) = unsafe { (text_at(url, "url")?, read_options(options)?) };
        Ok(holdback_store_t::new(
            holdback_stores::open(url, &options)?.into(),
        ))
    };
    guard(|| give(store, "store", open))
}

/// Makes a store that lives in memory, for tests.
///
/// Ownership: gives `store`. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_store_new_in_memory(
    store: Option<&mut MaybeUninit<*mut holdback_store_t>>,
) -> holdback_status_t {
    guard(|| {
        give(store, "store", || {
            Ok(holdback_store_t::new(Arc::new(MemoryStore::new())))
        })
    })
}

/// Makes a second handle of the same store, such as to open a cache on it again.
///
/// Ownership: gives `clone`. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_store_clone(
    store: Option<&holdback_store_t>,
    clone: Option<&mut MaybeUninit<*mut holdback_store_t>>,
) -> holdback_status_t {
    let share = || {
        Ok(holdback_store_t::new(Arc::clone(
            required(store, "store")?.0.get()?,
        )))
    };
    guard(|| give(clone, "clone", share))
}

/// Checks that a store does what Holdback relies on. **This clears the store**, so give it an empty
/// one. It fails with `HOLDBACK_ERROR_STORE_MISCONFIGURED`, and names the first rule that is broken.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_store_run_conformance(
    store: Option<&holdback_store_t>,
) -> holdback_status_t {
    guard(|| {
        conformance::run(required(store, "store")?.0.get()?)
            .map(drop)
            .map_err(|failure| Failure::new(HOLDBACK_ERROR_STORE_MISCONFIGURED, failure))
    })
}

/// Frees a handle that no cache has taken.
///
/// Ownership: takes `store`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_store_free(store: Option<Box<holdback_store_t>>) {
    free(store);
}

//! The system's RocksDB, through its C interface.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;

use anyhow::{Result, bail};

use super::Table;

type Handle = *mut c_void;
const NO_COMPRESSION: c_int = 0;

#[link(name = "rocksdb")]
unsafe extern "C" {
    safe fn rocksdb_options_create() -> Handle;
    safe fn rocksdb_readoptions_create() -> Handle;
    safe fn rocksdb_writeoptions_create() -> Handle;
    fn rocksdb_options_destroy(options: Handle);
    fn rocksdb_readoptions_destroy(options: Handle);
    fn rocksdb_writeoptions_destroy(options: Handle);
    fn rocksdb_options_set_create_if_missing(options: Handle, create: u8);
    fn rocksdb_options_set_compression(options: Handle, kind: c_int);
    fn rocksdb_writeoptions_set_sync(options: Handle, sync: u8);
    fn rocksdb_open(options: Handle, path: *const c_char, error: *mut *mut c_char) -> Handle;
    fn rocksdb_close(database: Handle);
    fn rocksdb_put(
        database: Handle,
        options: Handle,
        key: *const u8,
        key_bytes: usize,
        value: *const u8,
        value_bytes: usize,
        error: *mut *mut c_char,
    );
    fn rocksdb_get(
        database: Handle,
        options: Handle,
        key: *const u8,
        key_bytes: usize,
        value_bytes: *mut usize,
        error: *mut *mut c_char,
    ) -> *mut u8;
    fn rocksdb_free(block: *mut c_void);
}

/// At its defaults, but it syncs every put and spends no time on compression.
pub struct RocksDb {
    database: Handle,
    reads: Handle,
    writes: Handle,
}

// SAFETY: a database takes calls from any thread, and the options are only read.
unsafe impl Sync for RocksDb {}

/// Makes a call that reports failure by setting its last argument to a message.
fn checked<T>(call: impl FnOnce(*mut *mut c_char) -> T) -> Result<T> {
    let mut error = null_mut();
    let result = call(&raw mut error);
    if error.is_null() {
        return Ok(result);
    }
    // SAFETY: the message is a C string, and ours to free.
    let message = unsafe {
        let message = CStr::from_ptr(error).to_string_lossy().into_owned();
        rocksdb_free(error.cast());
        message
    };
    bail!("RocksDB: {message}")
}

impl RocksDb {
    pub fn open(folder: &Path) -> Result<Self> {
        let path = CString::new(folder.as_os_str().as_bytes())?;
        let options = rocksdb_options_create();
        // SAFETY: each handle is live and of the kind that the call takes. Opening copies the options.
        unsafe {
            rocksdb_options_set_create_if_missing(options, 1);
            rocksdb_options_set_compression(options, NO_COMPRESSION);
            let database = checked(|error| rocksdb_open(options, path.as_ptr(), error));
            rocksdb_options_destroy(options);
            let opened = Self {
                database: database?,
                reads: rocksdb_readoptions_create(),
                writes: rocksdb_writeoptions_create(),
            };
            rocksdb_writeoptions_set_sync(opened.writes, 1);
            Ok(opened)
        }
    }
}

impl Table for RocksDb {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let (k, v) = (key.as_ptr(), value.as_ptr());
        // SAFETY: the handles are live, and each pointer comes with its slice's length.
        checked(|error| unsafe {
            rocksdb_put(
                self.database,
                self.writes,
                k,
                key.len(),
                v,
                value.len(),
                error,
            );
        })
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (k, mut bytes) = (key.as_ptr(), 0);
        // SAFETY: as for a put. A value that is found has `bytes` bytes, and is ours to free.
        checked(|error| unsafe {
            let found = rocksdb_get(
                self.database,
                self.reads,
                k,
                key.len(),
                &raw mut bytes,
                error,
            );
            (!found.is_null()).then(|| {
                let value = std::slice::from_raw_parts(found, bytes).to_vec();
                rocksdb_free(found.cast());
                value
            })
        })
    }
}

impl Drop for RocksDb {
    fn drop(&mut self) {
        // SAFETY: the handles are live, and nothing uses them again.
        unsafe {
            rocksdb_close(self.database);
            rocksdb_readoptions_destroy(self.reads);
            rocksdb_writeoptions_destroy(self.writes);
        }
    }
}

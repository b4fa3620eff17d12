//! The system's libpmemlog and libpmemobj.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::{null, null_mut};

use anyhow::{Context, Result, ensure};
use holdback_cli::workload::record_of;
use parking_lot::Mutex;

use super::Table;
use crate::bench::MIB;

type Pool = *mut c_void;
type Visit = unsafe extern "C" fn(*const u8, usize, *mut c_void) -> c_int;

const MODE: u32 = 0o600;
const TX_PARAM_NONE: c_int = 0;

#[repr(C)]
struct ObjectId([u64; 2]);

#[link(name = "pmem")]
unsafe extern "C" {
    fn pmem_is_pmem(address: *const c_void, bytes: usize) -> c_int;
}

#[link(name = "pmemlog")]
unsafe extern "C" {
    fn pmemlog_create(path: *const c_char, bytes: usize, mode: u32) -> Pool;
    fn pmemlog_append(pool: Pool, record: *const u8, bytes: usize) -> c_int;
    fn pmemlog_walk(pool: Pool, chunk_bytes: usize, visit: Visit, argument: *mut c_void);
    fn pmemlog_rewind(pool: Pool);
    fn pmemlog_close(pool: Pool);
    fn pmemlog_errormsg() -> *const c_char;
}

#[link(name = "pmemobj")]
unsafe extern "C" {
    fn pmemobj_create(path: *const c_char, layout: *const c_char, bytes: usize, mode: u32) -> Pool;
    fn pmemobj_root(pool: Pool, bytes: usize) -> ObjectId;
    fn pmemobj_direct(object: ObjectId) -> *mut u8;
    fn pmemobj_tx_begin(pool: Pool, on_abort: *mut c_void, ...) -> c_int;
    fn pmemobj_tx_add_range_direct(start: *const u8, bytes: usize) -> c_int;
    fn pmemobj_tx_commit();
    fn pmemobj_tx_end() -> c_int;
    fn pmemobj_close(pool: Pool);
    fn pmemobj_errormsg() -> *const c_char;
}

/// Has PMDK treat tmpfs as Holdback's emulated pmem does. Otherwise it calls `msync`, which is slower.
///
/// # Safety
/// No other thread may be running, since this sets the environment.
pub unsafe fn flush_cache_lines() {
    // SAFETY: the caller's duty.
    unsafe {
        std::env::set_var("PMEM_IS_PMEM_FORCE", "1");
        std::env::set_var("PMEM_NO_FLUSH", "0");
    }
}

fn last_error(message: unsafe extern "C" fn() -> *const c_char) -> String {
    // SAFETY: both libraries give a C string that lasts until this thread's next call.
    unsafe { CStr::from_ptr(message()).to_string_lossy().into() }
}

fn ensure_flushed(pool: Pool) -> Result<()> {
    // SAFETY: the address is only looked up.
    let is_flushed = unsafe { pmem_is_pmem(pool, 1) } == 1;
    ensure!(
        is_flushed,
        "PMDK would use msync, and not flush cache lines"
    );
    Ok(())
}

pub struct PmemLog(Pool);

// SAFETY: the library locks a pool in each call.
unsafe impl Sync for PmemLog {}

impl PmemLog {
    pub fn create(path: &Path, bytes: u64) -> Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        // SAFETY: the path is a C string.
        let pool = unsafe { pmemlog_create(path.as_ptr(), bytes as usize, MODE) };
        ensure!(!pool.is_null(), last_error(pmemlog_errormsg));
        let log = Self(pool);
        ensure_flushed(pool).map(|()| log)
    }

    #[inline]
    pub fn append(&self, record: &[u8]) -> Result<()> {
        // SAFETY: the pool is open, and the pointer comes with its slice's length.
        let status = unsafe { pmemlog_append(self.0, record.as_ptr(), record.len()) };
        ensure!(status == 0, last_error(pmemlog_errormsg));
        Ok(())
    }

    /// Shows `read` all that the log holds, and then empties it.
    pub fn take<T>(&mut self, read: impl FnOnce(&[u8]) -> T) -> T {
        unsafe extern "C" fn keep(start: *const u8, bytes: usize, all: *mut c_void) -> c_int {
            // SAFETY: `all` is the variable below.
            unsafe { all.cast::<(*const u8, usize)>().write((start, bytes)) };
            0
        }
        let mut all = (std::ptr::dangling::<u8>(), 0_usize);
        // SAFETY: with a chunk size of 0 there is one visit, to the whole log. That stays mapped, and
        // `&mut self` keeps appends out.
        unsafe {
            pmemlog_walk(self.0, 0, keep, (&raw mut all).cast());
            let result = read(std::slice::from_raw_parts(all.0, all.1));
            pmemlog_rewind(self.0);
            result
        }
    }
}

impl Drop for PmemLog {
    fn drop(&mut self) {
        // SAFETY: the pool is open, and nothing uses it again.
        unsafe { pmemlog_close(self.0) }
    }
}

/// A slot for each record, which a transaction overwrites. The key's number is the slot's, so this
/// pays for no index and no allocation: it is the cheapest put that libpmemobj can make.
pub struct PmemObj {
    pool: Pool,
    /// Each is a byte that says whether it is in use, and a value.
    slots: Mutex<*mut u8>,
    records: u32,
    value_bytes: usize,
}

// SAFETY: a pool takes transactions from any thread, and the mutex guards the slots.
unsafe impl Sync for PmemObj {}

impl PmemObj {
    pub fn create(path: &Path, records: u32, value_bytes: usize) -> Result<Self> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let bytes = records as usize * (1 + value_bytes);
        // SAFETY: the path is a C string, and a layout may be null.
        let pool =
            unsafe { pmemobj_create(path.as_ptr(), null(), bytes + 32 * MIB as usize, MODE) };
        ensure!(!pool.is_null(), last_error(pmemobj_errormsg));
        // SAFETY: the pool is open. A new root is zeroed, and one that failed gives null.
        let slots = unsafe { pmemobj_direct(pmemobj_root(pool, bytes)) };
        let table = Self {
            pool,
            slots: Mutex::new(slots),
            records,
            value_bytes,
        };
        ensure!(!slots.is_null(), last_error(pmemobj_errormsg));
        ensure_flushed(pool).map(|()| table)
    }

    fn offset_of(&self, key: &[u8]) -> Result<usize> {
        let record = record_of(key).filter(|record| *record < self.records);
        Ok(record.context("no such record")? as usize * (1 + self.value_bytes))
    }
}

impl Table for PmemObj {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        ensure!(
            value.len() == self.value_bytes,
            "the value has another size"
        );
        let (offset, slots) = (self.offset_of(key)?, self.slots.lock());
        // SAFETY: the slot is inside the root, and locked. With no jump buffer a failed call aborts the
        // transaction and returns, and the end reports it.
        let status = unsafe {
            let slot = slots.add(offset);
            if pmemobj_tx_begin(self.pool, null_mut(), TX_PARAM_NONE) == 0
                && pmemobj_tx_add_range_direct(slot, 1 + value.len()) == 0
            {
                slot.write(1);
                slot.add(1)
                    .copy_from_nonoverlapping(value.as_ptr(), value.len());
                pmemobj_tx_commit();
            }
            pmemobj_tx_end()
        };
        ensure!(status == 0, last_error(pmemobj_errormsg));
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (offset, slots) = (self.offset_of(key)?, self.slots.lock());
        // SAFETY: the slot is inside the root, and locked.
        let slot = unsafe { std::slice::from_raw_parts(slots.add(offset), 1 + self.value_bytes) };
        Ok((slot[0] == 1).then(|| slot[1..].to_vec()))
    }
}

impl Drop for PmemObj {
    fn drop(&mut self) {
        // SAFETY: the pool is open, and nothing uses it again.
        unsafe { pmemobj_close(self.pool) }
    }
}

//! A cache in the installed `libholdback.so`, called through its exported symbols.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::mem::{MaybeUninit, transmute_copy};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr::null_mut;
use std::slice;

use anyhow::{Result, bail, ensure};
use holdback_benches::drive::DRAIN_TIMEOUT;

type Handle = *mut c_void;

const RTLD_NOW: c_int = 2;
const HOLDBACK_NOT_FOUND: i32 = 1;
const HOLDBACK_MEDIUM_EMULATED: u32 = 3;

unsafe extern "C" {
    fn dlopen(path: *const c_char, flags: c_int) -> Handle;
    fn dlsym(library: Handle, name: *const c_char) -> *mut c_void;
}

/// `holdback_value_t`.
#[repr(C)]
struct Value {
    data: *const u8,
    len: usize,
    rest: [MaybeUninit<u64>; 10],
}

pub struct LibraryCache {
    cache: Handle,
    get: unsafe extern "C" fn(Handle, *const u8, usize, *mut Value) -> i32,
    release: unsafe extern "C" fn(*mut Value),
    put: unsafe extern "C" fn(Handle, *const u8, usize, *const u8, usize) -> i32,
    checkpoint: unsafe extern "C" fn(Handle, u64) -> i32,
    invalidate_all: unsafe extern "C" fn(Handle) -> i32,
    free: unsafe extern "C" fn(Handle),
    message: unsafe extern "C" fn() -> *const c_char,
}

// SAFETY: any threads may share a cache's handle.
unsafe impl Sync for LibraryCache {}

/// # Safety
/// `library` is open, and `F` is the function's type in `holdback.h`.
unsafe fn symbol<F>(library: Handle, name: &CStr) -> Result<F> {
    // SAFETY: the caller's duty.
    unsafe {
        let address = dlsym(library, name.as_ptr());
        ensure!(!address.is_null(), "the library lacks {name:?}");
        Ok(transmute_copy(&address))
    }
}

impl LibraryCache {
    /// Opens a cache on emulated pmem, over a store in memory.
    pub fn open(
        library: &Path,
        journal: &Path,
        journal_bytes: u64,
        memory_bytes: u64,
    ) -> Result<Self> {
        type Make = unsafe extern "C" fn(*mut Handle) -> i32;
        type Start = unsafe extern "C" fn(*const c_char, *mut Handle) -> i32;
        type Set<T> = unsafe extern "C" fn(Handle, T) -> i32;
        type Open = unsafe extern "C" fn(Handle, Handle, *mut Handle) -> i32;

        let [path, journal] =
            [library, journal].map(|path| CString::new(path.as_os_str().as_bytes()));
        // SAFETY: each type is the header's, and each call keeps the header's rules.
        unsafe {
            let library = dlopen(path?.as_ptr(), RTLD_NOW);
            ensure!(!library.is_null(), "cannot load libholdback.so");
            let mut opened = Self {
                cache: null_mut(),
                get: symbol(library, c"holdback_cache_get")?,
                release: symbol(library, c"holdback_value_release")?,
                put: symbol(library, c"holdback_cache_put")?,
                checkpoint: symbol(library, c"holdback_cache_checkpoint")?,
                invalidate_all: symbol(library, c"holdback_cache_invalidate_all")?,
                free: symbol(library, c"holdback_cache_free")?,
                message: symbol(library, c"holdback_error_message")?,
            };
            let (mut store, mut builder, mut cache) = (null_mut(), null_mut(), null_mut());
            let make: Make = symbol(library, c"holdback_store_new_in_memory")?;
            let start: Start = symbol(library, c"holdback_builder_new")?;
            let set_medium: Set<u32> = symbol(library, c"holdback_builder_set_medium")?;
            let set_size: Set<u64> = symbol(library, c"holdback_builder_set_journal_size")?;
            let set_memory: Set<u64> = symbol(library, c"holdback_builder_set_memory")?;
            let open: Open = symbol(library, c"holdback_builder_open")?;
            opened.check(make(&raw mut store))?;
            opened.check(start(journal?.as_ptr(), &raw mut builder))?;
            opened.check(set_medium(builder, HOLDBACK_MEDIUM_EMULATED))?;
            opened.check(set_size(builder, journal_bytes))?;
            opened.check(set_memory(builder, memory_bytes))?;
            opened.check(open(builder, store, &raw mut cache))?;
            opened.cache = cache;
            Ok(opened)
        }
    }

    #[inline]
    fn check(&self, status: i32) -> Result<i32> {
        if status < 0 {
            // SAFETY: the message is a C string, and lasts until this thread's next call.
            let message = unsafe { CStr::from_ptr((self.message)()) };
            bail!("{}", message.to_string_lossy());
        }
        Ok(status)
    }

    #[inline]
    pub fn read<T>(&self, key: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Option<T>> {
        let mut value = MaybeUninit::<Value>::uninit();
        // SAFETY: the cache is open, and a value that was found is valid until it is released.
        unsafe {
            let value = value.as_mut_ptr();
            if self.check((self.get)(self.cache, key.as_ptr(), key.len(), value))?
                == HOLDBACK_NOT_FOUND
            {
                return Ok(None);
            }
            let answer = read(slice::from_raw_parts((*value).data, (*value).len));
            (self.release)(value);
            Ok(Some(answer))
        }
    }

    #[inline]
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        // SAFETY: the cache is open, and each pointer comes with its slice's length.
        let status = unsafe {
            (self.put)(
                self.cache,
                key.as_ptr(),
                key.len(),
                value.as_ptr(),
                value.len(),
            )
        };
        self.check(status).map(drop)
    }

    pub fn checkpoint(&self) -> Result<()> {
        // SAFETY: the cache is open.
        self.check(unsafe { (self.checkpoint)(self.cache, DRAIN_TIMEOUT.as_millis() as u64) })
            .map(drop)
    }

    pub fn invalidate_all(&self) -> Result<()> {
        // SAFETY: the cache is open.
        self.check(unsafe { (self.invalidate_all)(self.cache) })
            .map(drop)
    }
}

impl Drop for LibraryCache {
    fn drop(&mut self) {
        // SAFETY: the handle is null or open, and is not used again.
        unsafe { (self.free)(self.cache) };
    }
}

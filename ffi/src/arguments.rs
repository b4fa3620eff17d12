//! Checks what C passes in, and fills what it gets back.

use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::fmt::Display;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use std::{ptr, slice};

use holdback::Error;
use holdback::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::error::{Failure, Result};
use crate::status::HOLDBACK_ERROR_NULL;
use crate::value::holdback_bytes_t;

/// No struct will grow this far, so a larger size was never set.
const MAX_STRUCT_BYTES: usize = 4096;

#[cold]
fn null(name: &str) -> Failure {
    Failure::new(HOLDBACK_ERROR_NULL, format_args!("`{name}` is NULL"))
}

#[inline]
pub fn required<T>(pointer: Option<T>, name: &str) -> Result<T> {
    pointer.ok_or_else(|| null(name))
}

/// Writes a result that the caller may do without.
#[inline]
pub fn tell<T>(out: Option<&mut MaybeUninit<T>>, answer: T) {
    if let Some(out) = out {
        out.write(answer);
    }
}

/// Gives C the handle that `make` returns, or `NULL` if it fails.
pub fn give<T>(
    out: Option<&mut MaybeUninit<*mut T>>,
    name: &str,
    make: impl FnOnce() -> Result<T>,
) -> Result<()> {
    let out = required(out, name)?.write(ptr::null_mut());
    *out = Box::into_raw(Box::new(make()?));
    Ok(())
}

/// # Safety
/// `start` is null or points to `len` items that stay as they are for `'a`.
#[inline]
pub unsafe fn array<'a, T>(start: *const T, len: usize, name: &str) -> Result<&'a [T]> {
    if start.is_null() {
        return if len == 0 { Ok(&[]) } else { Err(null(name)) };
    }
    check_len::<T>(len, name)?;
    // SAFETY: the caller vouches for it, and it is neither null nor too long.
    Ok(unsafe { slice::from_raw_parts(start, len) })
}

/// # Safety
/// `start` is null or points to room for `len` items, which nothing else uses for `'a`.
pub unsafe fn room<'a, T>(
    start: *mut T,
    len: usize,
    name: &str,
) -> Result<&'a mut [MaybeUninit<T>]> {
    if start.is_null() {
        return if len == 0 {
            Ok(&mut [])
        } else {
            Err(null(name))
        };
    }
    check_len::<T>(len, name)?;
    // SAFETY: the caller vouches for it, and it is neither null nor too long.
    Ok(unsafe { slice::from_raw_parts_mut(start.cast(), len) })
}

#[inline]
fn check_len<T>(len: usize, name: &str) -> Result<()> {
    if len > isize::MAX as usize / size_of::<T>() {
        return Err(Failure::invalid(format_args!(
            "`{name}` cannot have a length of {len}"
        )));
    }
    Ok(())
}

/// # Safety
/// As [`array`]. A key over the limit is not read.
#[inline]
pub unsafe fn key_at<'a>(start: *const c_void, len: usize) -> Result<&'a [u8]> {
    if start.is_null() {
        return Err(null("key"));
    }
    if len > MAX_KEY_BYTES {
        return Err(Error::KeyLength(len).into());
    }
    // SAFETY: the caller vouches for it, and it is neither null nor too long.
    Ok(unsafe { slice::from_raw_parts(start.cast(), len) })
}

/// # Safety
/// As [`array`], for the list and for each key.
pub unsafe fn keys_at<'a>(start: *const holdback_bytes_t, count: usize) -> Result<Vec<&'a [u8]>> {
    // SAFETY: the caller vouches for both.
    unsafe {
        let keys = array(start, count, "keys")?.iter();
        keys.map(|key| key_at(key.data, key.len)).collect()
    }
}

/// # Safety
/// As [`array`]. A value over the limit is not read.
#[inline]
pub unsafe fn value_at<'a>(start: *const c_void, len: usize, name: &str) -> Result<&'a [u8]> {
    if len > MAX_VALUE_BYTES {
        return Err(Error::ValueTooLarge(len).into());
    }
    // SAFETY: the caller vouches for it.
    unsafe { array(start.cast(), len, name) }
}

/// # Safety
/// `start` is null or points to a string that ends in NUL, and stays as it is for `'a`.
pub unsafe fn string_at<'a>(start: *const c_char) -> Option<&'a [u8]> {
    // SAFETY: the caller vouches for it, and it is not null.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }.to_bytes())
}

pub fn utf8<'a>(bytes: &'a [u8], name: &str) -> Result<&'a str> {
    str::from_utf8(bytes).map_err(|_| Failure::invalid(format_args!("`{name}` is not UTF-8")))
}

/// # Safety
/// As [`string_at`].
pub unsafe fn optional_text_at<'a>(start: *const c_char, name: &str) -> Result<Option<&'a str>> {
    // SAFETY: the caller vouches for it.
    let bytes = unsafe { string_at(start) };
    bytes.map(|bytes| utf8(bytes, name)).transpose()
}

/// # Safety
/// As [`string_at`].
pub unsafe fn text_at<'a>(start: *const c_char, name: &str) -> Result<&'a str> {
    // SAFETY: the caller vouches for it.
    required(unsafe { optional_text_at(start, name) }?, name)
}

/// # Safety
/// As [`string_at`].
pub unsafe fn path_at<'a>(start: *const c_char, name: &str) -> Result<&'a Path> {
    // SAFETY: the caller vouches for it.
    let bytes = required(unsafe { string_at(start) }, name)?;
    Ok(OsStr::from_bytes(bytes).as_ref())
}

/// Text for C, to which a NUL would be the end.
pub fn c_string(text: impl Display) -> CString {
    CString::new(text.to_string().replace('\0', "\\0")).unwrap_or_default()
}

/// As much of `text` as fits, cut between characters.
pub fn c_array<const LEN: usize>(text: Option<&str>) -> [c_char; LEN] {
    let text = text.unwrap_or_default();
    let kept = &text.as_bytes()[..text.floor_char_boundary(LEN - 1)];
    std::array::from_fn(|at| kept.get(at).map_or(0, |&byte| byte as c_char))
}

pub fn milliseconds(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}

/// `None` for 0, which asks for the default.
pub fn nonzero<T: Default + PartialEq>(number: T) -> Option<T> {
    (number != T::default()).then_some(number)
}

/// A struct that starts with its size, so that it can grow.
///
/// # Safety
/// It is `repr(C)`, starts with a `usize`, and is valid when all zeros.
pub unsafe trait Growing: Sized {}

/// # Safety
/// `start` is null or points to a `usize`.
#[inline]
unsafe fn declared_size<T: Growing>(start: *const T, name: &str) -> Result<usize> {
    // SAFETY: the caller vouches for it.
    let size = *required(unsafe { start.cast::<usize>().as_ref() }, name)?;
    // The size of a pointer is a common slip, and would leave every field unread or unwritten.
    if size <= size_of::<usize>()
        || size > MAX_STRUCT_BYTES
        || !size.is_multiple_of(size_of::<usize>())
    {
        return Err(Failure::invalid(format_args!(
            "`{name}->size` is {size}: set it to the size of the struct"
        )));
    }
    Ok(size)
}

/// Copies a struct from a caller that may have been built with an older or a newer header.
///
/// # Safety
/// `start` is null or points to as many bytes as its first field says, with valid fields.
#[inline]
pub unsafe fn read_sized<T: Growing>(start: *const T, name: &str) -> Result<T> {
    // SAFETY: no more than `size` bytes are read, and zeros are valid for the fields that they lack.
    unsafe {
        let size = declared_size(start, name)?;
        if size == size_of::<T>() {
            return Ok(start.read());
        }
        let (start, known) = (start.cast::<u8>(), size.min(size_of::<T>()));
        let newer = slice::from_raw_parts(start.add(known), size - known);
        if newer.iter().any(|&byte| byte != 0) {
            return Err(Failure::invalid(format_args!(
                "`{name}` sets a field that this release of libholdback does not have"
            )));
        }
        let mut copy = MaybeUninit::<T>::zeroed();
        ptr::copy_nonoverlapping(start, copy.as_mut_ptr().cast(), known);
        Ok(copy.assume_init())
    }
}

/// A caller's struct to fill. It is checked first, so that a call does not fail after it has acted.
pub struct SizedOut<T> {
    start: *mut T,
    size: usize,
}

impl<T: Growing> SizedOut<T> {
    /// Zeroes all but the size.
    ///
    /// # Safety
    /// `start` is null or points to as many bytes as its first field says, which nothing else uses
    /// while the result lives.
    pub unsafe fn new(start: *mut T, name: &str) -> Result<Self> {
        // SAFETY: no more than `size` bytes are written.
        unsafe {
            let size = declared_size(start, name)?;
            let fields = start.cast::<u8>().add(size_of::<usize>());
            fields.write_bytes(0, size - size_of::<usize>());
            Ok(Self { start, size })
        }
    }

    /// # Safety
    /// As [`SizedOut::new`].
    #[inline]
    pub unsafe fn optional(start: *mut T, name: &str) -> Result<Option<Self>> {
        // SAFETY: the caller vouches for it.
        let out = (!start.is_null()).then(|| unsafe { Self::new(start, name) });
        out.transpose()
    }

    /// For a struct that hands something over, which must not be cut off.
    pub fn at_least(self, size: usize, name: &str) -> Result<Self> {
        if self.size < size {
            return Err(Failure::invalid(format_args!(
                "`{name}->size` is too small: set it to the size of the struct"
            )));
        }
        Ok(self)
    }

    /// Writes the fields that the caller has room for, and how far they go as its size.
    pub fn fill(self, answer: T) {
        let known = self.size.min(size_of::<T>());
        // SAFETY: both have `known` bytes, and start with a `usize`.
        unsafe {
            ptr::copy_nonoverlapping((&raw const answer).cast::<u8>(), self.start.cast(), known);
            self.start.cast::<usize>().write(known);
        }
    }
}

/// The pointer that C wants back in its callbacks.
pub struct Context {
    pointer: *mut c_void,
    destroy: Option<unsafe extern "C" fn(*mut c_void)>,
}

// SAFETY: the header says that these callbacks run on any thread, and at the same time.
unsafe impl Send for Context {}
// SAFETY: likewise.
unsafe impl Sync for Context {}

impl Context {
    /// # Safety
    /// `destroy` may be called once with `pointer`, on any thread.
    pub unsafe fn new(
        pointer: *mut c_void,
        destroy: Option<unsafe extern "C" fn(*mut c_void)>,
    ) -> Self {
        Self { pointer, destroy }
    }

    pub fn pointer(&self) -> *mut c_void {
        self.pointer
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if let Some(destroy) = self.destroy {
            // SAFETY: whoever made the context has allowed this one call.
            unsafe { destroy(self.pointer) };
        }
    }
}

//! Reads and fills structs that may come from an older or a newer header.

use std::mem::MaybeUninit;
use std::{ptr, slice};

use crate::arguments::required;
use crate::error::{Failure, Result};

/// No struct will grow this far, so a larger size was never set.
const MAX_STRUCT_BYTES: usize = 16 << 10;

/// A struct that starts with its size, so that it can grow.
///
/// # Safety
/// It is `repr(C)`, starts with a `usize`, and is valid when all zeros.
pub unsafe trait Growing: Sized {
    /// Its size in the first release, which no header has less than. It never changes.
    const FIRST_SIZE: usize;
}

/// # Safety
/// `start` is null or points to a `usize`.
#[inline]
unsafe fn declared_size<T: Growing>(start: *const T, name: &str) -> Result<usize> {
    // SAFETY: the caller vouches for it.
    let size = *required(unsafe { start.cast::<usize>().as_ref() }, name)?;
    // The size of a pointer, or of another struct, would leave fields unread or unwritten.
    if size < T::FIRST_SIZE.min(size_of::<T>())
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

/// Where each of `count` structs starts. They all have the first one's size.
///
/// # Safety
/// `start` is null or points to that many, each of as many bytes as its first field says.
pub unsafe fn each_sized<T: Growing>(
    start: *const T,
    count: usize,
    name: &str,
) -> Result<impl Iterator<Item = *const T> + use<T>> {
    // SAFETY: the caller vouches for the first. Each of the others is reached only behind one of that size.
    unsafe {
        let size = if count == 0 {
            0
        } else {
            declared_size(start, name)?
        };
        let each = (0..count).map(move |index| start.wrapping_byte_add(index * size));
        match each
            .clone()
            .position(|it| it.cast::<usize>().read() != size)
        {
            None => Ok(each),
            Some(index) => Err(Failure::invalid(format_args!(
                "`{name}[{index}].size` differs from the first one's"
            ))),
        }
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

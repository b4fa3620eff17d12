//! Values that C holds. The reference lives in the caller's struct, so a hit allocates nothing.

use std::ffi::c_void;
use std::mem::{self, MaybeUninit};
use std::ptr;

use holdback::Value;

use crate::arguments::{required, room, value_at};
use crate::error::{Answer, Result, call_back, guard, returned};
use crate::status::*;

/// Bytes that someone else owns, such as one key of a list. This struct never grows.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct holdback_bytes_t {
    pub data: *const c_void,
    pub len: usize,
}

impl holdback_bytes_t {
    pub fn new(bytes: &[u8]) -> Self {
        Self {
            data: bytes.as_ptr().cast(),
            len: bytes.len(),
        }
    }
}

/// A reference to a value, which stays as it is until `holdback_value_release`, even if its key is
/// written or its cache is freed. Move the struct as you like, but release only one copy.
///
/// A call that gives no value leaves the struct empty, which is all zeros. This struct never grows.
#[repr(C)]
pub struct holdback_value_t {
    /// The bytes, with no NUL behind them. It is NULL only if the struct is empty.
    pub data: *const c_void,
    pub len: usize,
    /// What to give to a compare-and-swap.
    pub version: u64,
    /// The Unix time, in seconds, from which the value reads as a miss, or 0 for never.
    pub expires_at: u64,
    /// Bits that Holdback keeps and does not interpret.
    pub flags: u32,
    /// Not for callers.
    pub reserved: u32,
    /// Not for callers.
    pub owner: [MaybeUninit<u64>; 7],
}

const _: () = assert!(
    size_of::<Value>() <= size_of::<[u64; 7]>() && align_of::<Value>() <= align_of::<u64>()
);

impl holdback_value_t {
    pub fn empty() -> Self {
        Self {
            data: ptr::null(),
            len: 0,
            version: 0,
            expires_at: 0,
            flags: 0,
            reserved: 0,
            owner: [MaybeUninit::zeroed(); 7],
        }
    }

    #[inline]
    pub fn new(value: Value) -> Self {
        let mut held = Self {
            data: value.as_ptr().cast(),
            len: value.len(),
            version: value.version().0,
            expires_at: value.expires_at().unwrap_or(0),
            flags: value.flags(),
            reserved: 0,
            owner: [MaybeUninit::uninit(); 7],
        };
        // SAFETY: `owner` has the room and the alignment, as asserted above.
        unsafe { held.owner.as_mut_ptr().cast::<Value>().write(value) };
        held
    }

    pub fn of(value: Option<Value>) -> Self {
        value.map_or_else(Self::empty, Self::new)
    }

    /// A second reference, with the flags and the expiry that the struct has now.
    ///
    /// # Safety
    /// As [`holdback_value_t::take`].
    pub unsafe fn share(&self) -> Option<Value> {
        // SAFETY: unless the struct is empty, `new` has put a value there.
        let value =
            (!self.data.is_null()).then(|| unsafe { &*self.owner.as_ptr().cast::<Value>() })?;
        Some(
            value
                .clone()
                .with_flags(self.flags)
                .with_expiry(Some(self.expires_at)),
        )
    }

    /// Takes the reference back, with the flags and the expiry that the struct has now.
    ///
    /// # Safety
    /// The struct is empty, or has been filled by this library and not released since.
    #[inline]
    pub unsafe fn take(&mut self) -> Option<Value> {
        if self.data.is_null() {
            return None;
        }
        let held = mem::replace(self, Self::empty());
        // SAFETY: `new` has put a value there, and the struct no longer claims it.
        let value = unsafe { held.owner.as_ptr().cast::<Value>().read() };
        Some(
            value
                .with_flags(held.flags)
                .with_expiry(Some(held.expires_at)),
        )
    }
}

/// Runs the body of a call that gives a value, and leaves the struct empty if it gives none.
#[inline(always)]
pub fn give_value<A: Answer>(
    mut out: Option<&mut MaybeUninit<holdback_value_t>>,
    body: impl FnOnce() -> Result<std::result::Result<Value, A>>,
) -> holdback_status_t {
    let status = guard(|| {
        let out = required(out.as_mut(), "value")?;
        Ok(body()?.map_or_else(A::status, |value| {
            out.write(holdback_value_t::new(value));
            HOLDBACK_OK
        }))
    });
    if status != HOLDBACK_OK
        && let Some(out) = out
    {
        out.write(holdback_value_t::empty());
    }
    status
}

/// [`give_value`] for a read.
#[inline(always)]
pub fn give_found(
    out: Option<&mut MaybeUninit<holdback_value_t>>,
    read: impl FnOnce() -> Result<Option<Value>>,
) -> holdback_status_t {
    give_value(out, || Ok(read()?.ok_or(HOLDBACK_NOT_FOUND)))
}

/// [`give_found`] for `count` keys.
///
/// # Safety
/// `out` is null or has room for `count` values.
pub unsafe fn give_many(
    out: *mut holdback_value_t,
    count: usize,
    read: impl FnOnce() -> Result<Vec<Option<Value>>>,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the caller vouches for it.
        let out = unsafe { room(out, count, "values") }?;
        out.fill_with(|| MaybeUninit::new(holdback_value_t::empty()));
        for (out, value) in out.iter_mut().zip(read()?) {
            out.write(holdback_value_t::of(value));
        }
        Ok(())
    })
}

/// Runs a callback that fills a value, or answers `HOLDBACK_NOT_FOUND`.
///
/// # Safety
/// `call` leaves the struct as [`holdback_value_t::take`] needs it.
pub unsafe fn ask_for_value(
    name: &str,
    call: impl FnOnce(*mut holdback_value_t) -> holdback_status_t,
) -> Result<Option<Value>> {
    let mut held = holdback_value_t::empty();
    let status = call_back(name, || call(&raw mut held));
    // SAFETY: the caller vouches for it.
    match (unsafe { held.take() }, status?) {
        (Some(value), HOLDBACK_OK) => Ok(Some(value)),
        (None, HOLDBACK_OK) => Err(crate::error::Failure::invalid(format_args!(
            "the callback `{name}` returned HOLDBACK_OK and no value"
        ))),
        (_, HOLDBACK_NOT_FOUND) => Ok(None),
        (_, status) => Err(returned(name, status)),
    }
}

/// Makes a value from a copy of some bytes, to hand to Holdback. Set its `flags` and `expires_at`
/// afterwards, if it has any.
///
/// Ownership: borrows `data`, and gives `value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_value_init(
    value: Option<&mut MaybeUninit<holdback_value_t>>,
    data: *const c_void,
    len: usize,
) -> holdback_status_t {
    give_found(value, || {
        // SAFETY: the header's rule for buffers.
        Ok(Some(Value::new(unsafe { value_at(data, len, "data") }?)))
    })
}

/// Gives up a reference, and empties the struct. NULL and an empty struct are fine.
///
/// Ownership: takes the reference. Threads: any, not only the one that read it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_value_release(value: Option<&mut holdback_value_t>) {
    if let Some(held) = value.filter(|held| !held.data.is_null()) {
        // SAFETY: by the header's rule for values, `new` has put one there. It is not used again.
        unsafe { held.owner.as_mut_ptr().cast::<Value>().drop_in_place() };
        // Only now, since the count's atomic decrement would wait for these stores.
        *held = holdback_value_t::empty();
    }
}

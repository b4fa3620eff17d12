//! Statements and commands that a session buffers for the store.

use std::ffi::{c_char, c_void};
use std::ptr;

use holdback::limits::MAX_SESSION_BYTES;
use holdback::{Param, Sql, StoreError};

use crate::arguments::{array, text_at, utf8};
use crate::choices::unknown;
use crate::error::{Failure, Result};
use crate::session::{holdback_session_t, with_session};
use crate::status::{HOLDBACK_ERROR_SESSION_TOO_LARGE, holdback_status_t};

/// The type of a statement's parameter: a `HOLDBACK_PARAM_*`.
pub type holdback_param_kind_t = u32;
/// SQL's NULL.
pub const HOLDBACK_PARAM_NULL: holdback_param_kind_t = 0;
/// True unless `integer` is 0.
pub const HOLDBACK_PARAM_BOOL: holdback_param_kind_t = 1;
/// The number in `integer`.
pub const HOLDBACK_PARAM_INT: holdback_param_kind_t = 2;
/// The number in `real`.
pub const HOLDBACK_PARAM_FLOAT: holdback_param_kind_t = 3;
/// The UTF-8 in `data` and `len`. Decimals, dates and the like go as text.
pub const HOLDBACK_PARAM_TEXT: holdback_param_kind_t = 4;
/// The bytes in `data` and `len`.
pub const HOLDBACK_PARAM_BYTES: holdback_param_kind_t = 5;

/// A parameter of a statement. This struct never grows.
#[repr(C)]
pub struct holdback_param_t {
    pub kind: holdback_param_kind_t,
    pub integer: i64,
    pub real: f64,
    pub data: *const c_void,
    pub len: usize,
}

impl holdback_param_t {
    /// It points into `param`.
    pub fn new(param: &Param) -> std::result::Result<Self, StoreError> {
        let (kind, integer, real, bytes) = match param {
            Param::Null => (HOLDBACK_PARAM_NULL, 0, 0.0, None),
            Param::Bool(truth) => (HOLDBACK_PARAM_BOOL, (*truth).into(), 0.0, None),
            Param::Int(integer) => (HOLDBACK_PARAM_INT, *integer, 0.0, None),
            Param::Float(real) => (HOLDBACK_PARAM_FLOAT, 0, *real, None),
            Param::Text(text) => (HOLDBACK_PARAM_TEXT, 0, 0.0, Some(text.as_bytes())),
            Param::Bytes(bytes) => (HOLDBACK_PARAM_BYTES, 0, 0.0, Some(&bytes[..])),
            _ => return Err(StoreError::rejected("C has no such kind of parameter")),
        };
        Ok(Self {
            kind,
            integer,
            real,
            data: bytes.map_or(ptr::null(), |bytes| bytes.as_ptr().cast()),
            len: bytes.map_or(0, <[u8]>::len),
        })
    }

    /// # Safety
    /// `data` and `len` keep the header's rule for buffers, if the kind uses them.
    unsafe fn read(&self) -> Result<Param> {
        // SAFETY: the caller vouches for it.
        let bytes = || unsafe { session_bytes(self.data, self.len, "data") };
        Ok(match self.kind {
            HOLDBACK_PARAM_NULL => Param::Null,
            HOLDBACK_PARAM_BOOL => Param::Bool(self.integer != 0),
            HOLDBACK_PARAM_INT => Param::Int(self.integer),
            HOLDBACK_PARAM_FLOAT => Param::Float(self.real),
            HOLDBACK_PARAM_TEXT => utf8(bytes()?, "data")?.into(),
            HOLDBACK_PARAM_BYTES => bytes()?.into(),
            kind => return Err(unknown(kind, "PARAM")),
        })
    }
}

/// # Safety
/// As [`array`]. Bytes that no session could hold are not read.
unsafe fn session_bytes<'a>(start: *const c_void, len: usize, name: &str) -> Result<&'a [u8]> {
    if len > MAX_SESSION_BYTES {
        return Err(Failure::new(
            HOLDBACK_ERROR_SESSION_TOO_LARGE,
            format_args!("`{name}` has {len} bytes, and a session at most {MAX_SESSION_BYTES}"),
        ));
    }
    // SAFETY: the caller vouches for it.
    unsafe { array(start.cast(), len, name) }
}

/// Buffers a statement, which the store runs once, in commit order. Its parameters are written `$1`,
/// `$2` and so on. Declare each cached entry that it affects with `holdback_session_invalidate`,
/// `holdback_session_set_derived` or `holdback_session_merge_derived`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_execute(
    session: Option<&mut holdback_session_t>,
    statement: *const c_char,
    params: *const holdback_param_t,
    param_count: usize,
) -> holdback_status_t {
    // SAFETY: the header's rules for strings and buffers.
    with_session(session, |session| unsafe {
        let mut sql = Sql::new(text_at(statement, "statement")?);
        for param in array(params, param_count, "params")? {
            sql = sql.bind(param.read()?);
        }
        Ok(session.execute(sql)?)
    })
}

/// Like `holdback_session_execute`, with bytes that mean something to a store of your own.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_session_command(
    session: Option<&mut holdback_session_t>,
    command: *const c_void,
    command_len: usize,
) -> holdback_status_t {
    with_session(session, |session| {
        // SAFETY: the header's rule for buffers.
        Ok(session.command(unsafe { session_bytes(command, command_len, "command") }?)?)
    })
}

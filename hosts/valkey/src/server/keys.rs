//! Keys in the server's memory.

use std::{ffi::c_int, ptr};

use valkey_module::raw;

use super::{Context, Text, bytes_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    None,
    String,
    Hash,
    /// A list, a set or a sorted set.
    Collection,
    /// A stream, or another module's.
    Other,
}

/// No command may run on the key while it is open. Its changes reach neither `WATCH` nor a tracking client.
pub struct OpenKey(*mut raw::RedisModuleKey);

impl Context {
    /// It expires the key if that is due.
    pub fn open(&self, name: &Text) -> OpenKey {
        // A key that is opened for writing counts as no hit and no miss.
        let mode = (raw::REDISMODULE_READ | raw::REDISMODULE_WRITE) as c_int;
        // SAFETY: the context and the name are alive, and in this mode there is always a handle.
        OpenKey(unsafe { api!(RedisModule_OpenKey(self.0, name.0, mode)) }.cast())
    }

    /// Tells `WATCH` and tracking clients that a key has changed.
    pub fn signal_change(&self, name: &Text) {
        // SAFETY: both are alive.
        unsafe { api!(RedisModule_SignalModifiedKey(self.0, name.0)) };
    }
}

impl OpenKey {
    pub fn kind(&self) -> Type {
        // SAFETY: the key is open.
        match unsafe { api!(RedisModule_KeyType(self.0)) } as isize {
            raw::REDISMODULE_KEYTYPE_EMPTY => Type::None,
            raw::REDISMODULE_KEYTYPE_STRING => Type::String,
            raw::REDISMODULE_KEYTYPE_HASH => Type::Hash,
            raw::REDISMODULE_KEYTYPE_LIST
            | raw::REDISMODULE_KEYTYPE_SET
            | raw::REDISMODULE_KEYTYPE_ZSET => Type::Collection,
            _ => Type::Other,
        }
    }

    /// Those of a string, where they lie.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: it gives null for another type, and they last until the key is changed or closed.
        unsafe {
            bytes_of(|len| {
                api!(RedisModule_StringDMA(
                    self.0,
                    len,
                    raw::REDISMODULE_READ as c_int
                ))
                .cast_const()
            })
        }
    }

    /// In Unix milliseconds.
    pub fn expiry(&self) -> Option<u64> {
        if self.kind() == Type::None {
            return None;
        }
        // SAFETY: the key is open, and has the value that Redis 8 takes for granted here.
        unsafe { api!(RedisModule_GetAbsExpire(self.0)) }
            .try_into()
            .ok()
    }

    pub fn set_expiry(&mut self, unix_millis: Option<u64>) {
        if let Some(at) = unix_millis.filter(|_| self.kind() != Type::None) {
            // SAFETY: the key is open for writing.
            unsafe {
                api!(RedisModule_SetAbsExpire(
                    self.0,
                    at.try_into().unwrap_or(i64::MAX)
                ))
            };
        }
    }

    pub fn set_string(&mut self, bytes: &[u8]) {
        // SAFETY: the key is open for writing, and takes a reference of its own.
        unsafe { api!(RedisModule_StringSet(self.0, Text::new(bytes).0)) };
    }

    pub fn set_field(&mut self, field: &[u8], value: &[u8]) {
        let (field, value, end) = (
            Text::new(field),
            Text::new(value),
            ptr::null_mut::<raw::RedisModuleString>(),
        );
        // SAFETY: the key is open for writing, and the pairs end in null. It copies them.
        unsafe { api!(RedisModule_HashSet(self.0, 0, field.0, value.0, end)) };
    }

    pub fn remove(&mut self) {
        // SAFETY: the key is open for writing.
        unsafe { api!(RedisModule_UnlinkKey(self.0)) };
    }
}

impl Drop for OpenKey {
    fn drop(&mut self) {
        // SAFETY: it is open, and not used again.
        unsafe { api!(RedisModule_CloseKey(self.0)) }
    }
}

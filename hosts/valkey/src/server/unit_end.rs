//! A callback at the end of a command, or of its transaction or script, and before any reply leaves.
//!
//! Redis 7.2 and Valkey have jobs for that. Redis 7.0 has none, but at just that point it asks the clients that are
//! blocked on a key that has been signalled. So one of the module's own stays blocked on a key in the last database,
//! which exists only from the signal to the callback.

use std::ffi::{c_int, c_void};
use std::ptr;

use anyhow::Result;
use valkey_module::raw;

use super::entry::with_host;
use super::{Context, Text};

pub struct UnitEnd {
    /// The blocked client's context, and its key.
    waiting: Option<(Context, Text)>,
}

extern "C" fn run_job(_: *mut raw::RedisModuleCtx, _: *mut c_void) {
    with_host(|host| host.unit_has_ended());
}

extern "C" fn ask_blocked(
    _: *mut raw::RedisModuleCtx,
    _: *mut *mut raw::RedisModuleString,
    _: c_int,
) -> c_int {
    with_host(|host| {
        (host.unit_end.waiting.iter()).for_each(|(context, key)| context.open(key).remove());
        host.unit_has_ended();
    });
    // It stays blocked.
    raw::REDISMODULE_ERR as c_int
}

impl UnitEnd {
    pub fn new(context: &Context) -> Result<Self> {
        // SAFETY: nothing writes it after the module's start.
        if unsafe { raw::RedisModule_AddPostNotificationJob }.is_some() {
            return Ok(Self { waiting: None });
        }
        let last = context.setting("databases")?.parse::<c_int>()? - 1;
        let (context, mut key) = (context.detach(), Text::new("holdback:end-of-command"));
        // SAFETY: the context's client has no connection, and neither it nor the callback ever goes.
        unsafe {
            api!(RedisModule_SelectDb(context.0, last));
            api!(RedisModule_BlockClientOnKeys(
                context.0,
                Some(ask_blocked),
                None,
                None,
                0,
                &mut key.0,
                1,
                ptr::null_mut()
            ));
        }
        Ok(Self {
            waiting: Some((context, key)),
        })
    }

    /// Whether it may be armed while the server is going through its keys to expire them.
    pub fn suits_expiry(&self) -> bool {
        self.waiting.is_none()
    }

    /// Takes the context of a keyspace notification.
    pub fn arm(&self, notified: &Context) {
        match &self.waiting {
            None => {
                let (context, data) = (notified.0, ptr::null_mut());
                // SAFETY: the job takes no data.
                unsafe {
                    api!(RedisModule_AddPostNotificationJob(
                        context,
                        Some(run_job),
                        data,
                        None
                    ))
                };
            }
            Some((context, key)) => {
                context.open(key).set_string(b"");
                // SAFETY: both are alive.
                unsafe { api!(RedisModule_SignalKeyAsReady(context.0, key.0)) }
            }
        }
    }
}

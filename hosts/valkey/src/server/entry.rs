//! Where the server calls the module. No panic passes from here into the server.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::{ptr, slice};

use anyhow::{Result, anyhow, ensure};
use valkey_module::raw::{self, RedisModuleCtx, RedisModuleString};

use super::{Context, Text, event_loop, line, log};
use crate::host::Host;
use crate::{info, rules, wrapper};

const OK: c_int = raw::REDISMODULE_OK as c_int;
const ERR: c_int = raw::REDISMODULE_ERR as c_int;

struct UnderLock(Host);

// SAFETY: only the server's callbacks reach it, and the server's lock lets one thread at a time run those.
unsafe impl Send for UnderLock {}
// SAFETY: as for `Send`.
unsafe impl Sync for UnderLock {}

/// A replica has none.
static HOST: OnceLock<UnderLock> = OnceLock::new();

/// Says whether `work` ran to its end.
pub(super) fn with_host(work: impl FnOnce(&Host)) -> bool {
    HOST.get().is_some_and(|UnderLock(host)| {
        let has_ended = catch_unwind(AssertUnwindSafe(|| work(host))).is_ok();
        if !has_ended {
            let _ = catch_unwind(AssertUnwindSafe(|| {
                host.stop("the module has failed: see the server's output")
            }));
        }
        has_ended
    })
}

type Request = (*mut RedisModuleCtx, *mut *mut RedisModuleString, c_int);

/// # Safety
/// The request is one that the server has just given to a callback.
unsafe fn words_of<'a>((_, words, count): Request) -> &'a [Text] {
    if count == 0 {
        return &[];
    }
    // SAFETY: the caller's promise. A `Text` is such a pointer.
    unsafe { slice::from_raw_parts(words.cast(), count as usize) }
}

/// # Safety
/// As [`words_of`].
pub(super) unsafe fn with_request(
    request: Request,
    work: impl FnOnce(&Host, &Context, &[Text]),
) -> c_int {
    // SAFETY: the caller's promise.
    let (context, words) = (Context(request.0), unsafe { words_of(request) });
    if !with_host(|host| work(host, &context, words)) {
        context.reply(Err(anyhow!(
            "the module is idle on a replica, or has failed"
        )));
    }
    OK
}

/// A command that is about to be looked up.
pub struct Filtered {
    filter: *mut raw::RedisModuleCommandFilterCtx,
    words: Vec<ManuallyDrop<Text>>,
}

impl Filtered {
    pub fn words(&self) -> &[Text] {
        // SAFETY: `ManuallyDrop` is transparent, and the strings last until a call that takes `self`.
        unsafe { slice::from_raw_parts(self.words.as_ptr().cast(), self.words.len()) }
    }

    /// Redis 7.0 does not tell.
    pub fn client(&self) -> Option<u64> {
        // SAFETY: the filter is running, and nothing writes the function after the module's start.
        unsafe { raw::RedisModule_CommandFilterGetClientId.map(|id| id(self.filter)) }
    }

    pub fn prepend(self, word: &str) {
        // SAFETY: the filter is running, and takes the string over.
        unsafe {
            api!(RedisModule_CommandFilterArgInsert(
                self.filter,
                0,
                Text::new(word).into_raw()
            ))
        };
    }

    pub fn replace(self, words: &[&str]) {
        // SAFETY: the filter is running, and takes the strings over. It is never left without a word.
        unsafe {
            (1..self.words.len() as c_int)
                .rev()
                .for_each(|at| _ = api!(RedisModule_CommandFilterArgDelete(self.filter, at)));
            api!(RedisModule_CommandFilterArgReplace(
                self.filter,
                0,
                Text::new(words[0]).into_raw()
            ));
            for (at, word) in (1..).zip(&words[1..]) {
                api!(RedisModule_CommandFilterArgInsert(
                    self.filter,
                    at,
                    Text::new(word).into_raw()
                ));
            }
        }
    }
}

unsafe extern "C" fn filter(filter: *mut raw::RedisModuleCommandFilterCtx) {
    let command = || {
        // SAFETY: the filter is running, and each place is one of its words'.
        let words = unsafe {
            let places = 0..api!(RedisModule_CommandFilterArgsCount(filter));
            places
                .map(|at| {
                    ManuallyDrop::new(Text(api!(RedisModule_CommandFilterArgGet(filter, at))))
                })
                .collect()
        };
        Filtered { filter, words }
    };
    if HOST.get().is_none() {
        rules::guard_replica(command());
    } else if !with_host(|host| host.filter(command())) {
        command().replace(&["holdback: the module has failed"]);
    }
}

unsafe extern "C" fn notified(
    context: *mut RedisModuleCtx,
    class: c_int,
    event: *const c_char,
    key: *mut RedisModuleString,
) -> c_int {
    // SAFETY: both last for this call. The key may be on the server's stack, so only its bytes are lent.
    let (context, event, key) = (
        Context(context),
        unsafe { CStr::from_ptr(event) },
        ManuallyDrop::new(Text(key)),
    );
    if class != raw::REDISMODULE_NOTIFY_LOADED {
        with_host(|host| host.notice(&context, event.to_bytes(), &key));
    }
    OK
}

unsafe extern "C" fn happened(
    context: *mut RedisModuleCtx,
    event: raw::RedisModuleEvent,
    part: u64,
    data: *mut c_void,
) {
    let context = Context(context);
    with_host(|host| match (event.id, part) {
        (raw::REDISMODULE_EVENT_EVENTLOOP, raw::REDISMODULE_SUBEVENT_EVENTLOOP_BEFORE_SLEEP) => {
            host.before_sleep(&context)
        }
        (raw::REDISMODULE_EVENT_EVENTLOOP, _) => host.after_sleep(),
        (raw::REDISMODULE_EVENT_CRON_LOOP, _) => host.tick(),
        (
            raw::REDISMODULE_EVENT_LOADING,
            raw::REDISMODULE_SUBEVENT_LOADING_ENDED | raw::REDISMODULE_SUBEVENT_LOADING_FAILED,
        ) => host.has_loaded(),
        (raw::REDISMODULE_EVENT_LOADING, _) => host.is_loading.set(true),
        (raw::REDISMODULE_EVENT_FLUSHDB, raw::REDISMODULE_SUBEVENT_FLUSHDB_END) => {
            // SAFETY: that is this event's data.
            host.has_flushed(&context, unsafe {
                (*data.cast::<raw::RedisModuleFlushInfoV1>()).dbnum
            });
        }
        (raw::REDISMODULE_EVENT_SHUTDOWN, _) => host.shut_down(),
        _ => {}
    });
}

/// The section `holdback` of `INFO`.
pub struct Info(*mut raw::RedisModuleInfoCtx);

impl Info {
    pub fn add(&self, name: &str, value: impl std::fmt::Display) {
        // SAFETY: the callback is running, and both texts are copied.
        unsafe {
            api!(RedisModule_InfoAddFieldCString(
                self.0,
                line(name).as_ptr(),
                line(value).as_ptr()
            ))
        };
    }
}

unsafe extern "C" fn inform(info: *mut raw::RedisModuleInfoCtx, is_crashing: c_int) {
    // SAFETY: the callback is running.
    if is_crashing == 0 && unsafe { api!(RedisModule_InfoAddSection(info, c"".as_ptr())) } == OK {
        let info = Info(info);
        info.add("active", u8::from(HOST.get().is_some()));
        with_host(|host| host.inform(&info));
    }
}

macro_rules! command {
    ($work:expr) => {{
        unsafe extern "C" fn run(
            context: *mut RedisModuleCtx,
            words: *mut *mut RedisModuleString,
            count: c_int,
        ) -> c_int {
            // SAFETY: the server has just given it.
            unsafe { with_request((context, words, count), $work) }
        }
        Some(run as _)
    }};
}

fn subscribe(context: &Context) -> Result<()> {
    let commands: [(&str, &CStr, raw::RedisModuleCmdFunc); 5] = [
        (
            wrapper::READ,
            c"readonly no-monitor",
            command!(|host, context, words| host.run_wrapped(context, words, wrapper::READ)),
        ),
        (
            wrapper::WRITE,
            c"write no-monitor",
            command!(|host, context, words| host.run_wrapped(context, words, wrapper::WRITE)),
        ),
        (
            wrapper::GROW,
            c"write deny-oom no-monitor",
            command!(|host, context, words| host.run_wrapped(context, words, wrapper::GROW)),
        ),
        (
            wrapper::REFUSE,
            c"no-monitor",
            command!(|_, context, words| wrapper::refuse(context, words)),
        ),
        (
            "holdback.checkpoint",
            c"admin deny-script",
            command!(info::checkpoint),
        ),
    ];
    let events = [
        raw::REDISMODULE_EVENT_EVENTLOOP,
        raw::REDISMODULE_EVENT_CRON_LOOP,
        raw::REDISMODULE_EVENT_LOADING,
        raw::REDISMODULE_EVENT_FLUSHDB,
        raw::REDISMODULE_EVENT_SHUTDOWN,
    ];
    let classes =
        raw::REDISMODULE_NOTIFY_ALL | raw::REDISMODULE_NOTIFY_NEW | raw::REDISMODULE_NOTIFY_LOADED;
    // SAFETY: the context is that of the module's load, each callback has the type that it is given for, and names
    // are copied.
    unsafe {
        api!(RedisModule_SetModuleOptions(
            context.0,
            raw::REDISMODULE_OPTION_NO_IMPLICIT_SIGNAL_MODIFIED as c_int
        ));
        for (name, flags, run) in commands {
            let status = api!(RedisModule_CreateCommand(
                context.0,
                line(name).as_ptr(),
                run,
                flags.as_ptr(),
                0,
                0,
                0
            ));
            ensure!(status == OK, "the server has refused the command {name}");
        }
        for id in events {
            let status = api!(RedisModule_SubscribeToServerEvent(
                context.0,
                raw::RedisModuleEvent { id, dataver: 1 },
                Some(happened)
            ));
            ensure!(
                status == OK,
                "the module needs Redis 7.0 or Valkey 8, or later"
            );
        }
        api!(RedisModule_SubscribeToKeyspaceEvents(
            context.0,
            classes,
            Some(notified)
        ));
        api!(RedisModule_RegisterInfoFunc(context.0, Some(inform)));
        api!(RedisModule_RegisterCommandFilter(
            context.0,
            Some(filter),
            raw::REDISMODULE_CMDFILTER_NOSELF as c_int
        ));
    }
    Ok(())
}

fn load(context: &Context, arguments: &[Text]) -> Result<()> {
    subscribe(context)?;
    if let Some(host) = Host::open(context, arguments)? {
        HOST.get_or_init(|| UnderLock(host));
        event_loop::end_children_with_the_server();
    }
    Ok(())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn RedisModule_OnLoad(
    context: *mut RedisModuleCtx,
    words: *mut *mut RedisModuleString,
    count: c_int,
) -> c_int {
    // SAFETY: this is the first call of a module's load, and fills in the API.
    if unsafe {
        raw::Export_RedisModule_Init(
            context,
            c"holdback".as_ptr(),
            1,
            raw::REDISMODULE_APIVER_1 as c_int,
        )
    } != OK
    {
        return ERR;
    }
    // SAFETY: the server has just given them.
    let (arguments, context) = (
        unsafe { words_of((ptr::null_mut(), words, count)) },
        Context(context),
    );
    let loaded = catch_unwind(AssertUnwindSafe(|| {
        log::start(&context);
        load(&context, arguments).inspect_err(|cause| tracing::error!("cannot start: {cause:#}"))
    }));
    if matches!(loaded, Ok(Ok(()))) {
        OK
    } else {
        ERR
    }
}

/// Without the module, the server would answer from its copies alone.
#[unsafe(no_mangle)]
extern "C" fn RedisModule_OnUnload(_: *mut RedisModuleCtx) -> c_int {
    ERR
}

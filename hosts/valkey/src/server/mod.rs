//! The server's module API, behind safe calls. All but the log need the server's lock, which each of its
//! callbacks holds. No type here can be sent to another thread.

/// Calls a function of the API, which the server has filled in before anything else here runs.
macro_rules! api {
    ($name:ident($($argument:expr),*)) => {
        (raw::$name.expect(stringify!($name)))($($argument),*)
    };
}

mod blocking;
mod entry;
mod event_loop;
mod keys;
mod log;
mod unit_end;

use std::ffi::{CStr, CString, c_int};
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::{ptr, slice};

use anyhow::{Result, bail};
use valkey_module::raw;

pub use blocking::{Then, answer_when};
pub use entry::{Filtered, Info};
pub use event_loop::{EventLoop, hang_up};
pub use keys::{OpenKey, Type};
pub use unit_end::UnitEnd;

/// One of the server's strings.
#[repr(transparent)]
pub struct Text(*mut raw::RedisModuleString);

impl Text {
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        // SAFETY: it copies that many bytes, and needs no context.
        Self(unsafe {
            api!(RedisModule_CreateString(
                ptr::null_mut(),
                bytes.as_ptr().cast(),
                bytes.len()
            ))
        })
    }

    pub fn is(&self, word: &str) -> bool {
        self.eq_ignore_ascii_case(word.as_bytes())
    }

    pub fn integer(&self) -> Option<i64> {
        str::from_utf8(self).ok()?.parse().ok()
    }

    fn into_raw(self) -> *mut raw::RedisModuleString {
        ManuallyDrop::new(self).0
    }
}

/// # Safety
/// `read` gives a pointer to as many bytes as it has set its argument to, which last for `'a`.
unsafe fn bytes_of<'a, T>(read: impl FnOnce(&mut usize) -> *const T) -> &'a [u8] {
    let mut len = 0;
    match read(&mut len) {
        start if start.is_null() => &[],
        // SAFETY: the caller's promise.
        start => unsafe { slice::from_raw_parts(start.cast(), len) },
    }
}

impl Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the string is alive, and nothing changes one that is shared.
        unsafe { bytes_of(|len| api!(RedisModule_StringPtrLen(self.0, len))) }
    }
}

impl Drop for Text {
    fn drop(&mut self) {
        // SAFETY: only a string of our own is dropped. The server's are behind references.
        unsafe { api!(RedisModule_FreeString(ptr::null_mut(), self.0)) }
    }
}

/// The answer to a command of the module's own.
pub enum Answer {
    Text(Vec<u8>),
    Integer(i64),
    List(Vec<Answer>),
    Nil,
}

impl Answer {
    pub fn bytes(&self) -> &[u8] {
        if let Self::Text(bytes) = self {
            bytes
        } else {
            &[]
        }
    }

    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        String::from_utf8_lossy(self.bytes())
    }

    pub fn integer(&self) -> i64 {
        if let Self::Integer(integer) = self {
            *integer
        } else {
            0
        }
    }

    pub fn items(&self) -> &[Self] {
        if let Self::List(items) = self {
            items
        } else {
            &[]
        }
    }

    pub fn item(&self, at: usize) -> &Self {
        self.items().get(at).unwrap_or(&Self::Nil)
    }

    /// # Safety
    /// `reply` is alive.
    unsafe fn read(reply: *mut raw::RedisModuleCallReply) -> Result<Self> {
        // SAFETY: each call suits the reply's type, and its elements live as long as it does.
        unsafe {
            let bytes = || bytes_of(|len| api!(RedisModule_CallReplyStringPtr(reply, len)));
            Ok(match api!(RedisModule_CallReplyType(reply)) as isize {
                raw::REDISMODULE_REPLY_STRING => Self::Text(bytes().into()),
                raw::REDISMODULE_REPLY_INTEGER => {
                    Self::Integer(api!(RedisModule_CallReplyInteger(reply)))
                }
                raw::REDISMODULE_REPLY_ERROR => bail!("{}", String::from_utf8_lossy(bytes())),
                raw::REDISMODULE_REPLY_ARRAY => {
                    let items = 0..api!(RedisModule_CallReplyLength(reply));
                    let items = items
                        .map(|at| Self::read(api!(RedisModule_CallReplyArrayElement(reply, at))));
                    Self::List(items.collect::<Result<_>>()?)
                }
                _ => Self::Nil,
            })
        }
    }
}

/// A command's reply, to be passed on as it is.
pub struct Reply(ptr::NonNull<raw::RedisModuleCallReply>);

impl Reply {
    fn bytes(&self) -> &[u8] {
        // SAFETY: they last as long as the reply.
        unsafe { bytes_of(|len| api!(RedisModule_CallReplyProto(self.0.as_ptr(), len))) }
    }

    pub fn is_denial(&self) -> bool {
        [
            &b"-NOPERM"[..],
            b"-ERR acl verification",
            b"-acl verification",
        ]
        .iter()
        .any(|it| self.bytes().starts_with(it))
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        // SAFETY: it is ours, and its context is not one that frees replies by itself.
        unsafe { api!(RedisModule_FreeCallReply(self.0.as_ptr())) }
    }
}

/// What the server is, and what it is doing.
#[derive(Clone, Copy)]
pub struct Flags(u32);

impl Flags {
    pub fn is_in_script(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_LUA != 0
    }

    /// Whether a script or a transaction is running.
    pub fn is_nested(self) -> bool {
        self.is_in_script() || self.0 & raw::REDISMODULE_CTX_FLAGS_MULTI != 0
    }

    pub fn may_block(self) -> bool {
        !self.is_nested() && self.0 & raw::REDISMODULE_CTX_FLAGS_DENY_BLOCKING == 0
    }

    pub fn is_replica(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_SLAVE != 0
    }

    pub fn is_cluster(self) -> bool {
        self.0 & raw::REDISMODULE_CTX_FLAGS_CLUSTER != 0
    }
}

/// A callback's context, which is only ever lent, or one of the module's own, which is never freed.
#[repr(transparent)]
pub struct Context(*mut raw::RedisModuleCtx);

/// One line without a zero byte.
fn line(text: impl std::fmt::Display) -> CString {
    CString::new(text.to_string().replace(['\0', '\r', '\n'], " ")).unwrap_or_default()
}

impl Context {
    /// A context that outlives this one, on database 0.
    pub fn detach(&self) -> Self {
        // SAFETY: the context is alive.
        Self(unsafe { api!(RedisModule_GetDetachedThreadSafeContext(self.0)) })
    }

    pub fn flags(&self) -> Flags {
        // SAFETY: the context is alive.
        Flags(unsafe { api!(RedisModule_GetContextFlags(self.0)) } as u32)
    }

    pub fn database(&self) -> c_int {
        // SAFETY: the context is alive, and has a client.
        unsafe { api!(RedisModule_GetSelectedDb(self.0)) }
    }

    fn invoke(&self, format: &CStr, command: &[Text]) -> Result<Reply> {
        let (name, rest) = (CString::new(&*command[0])?, &command[1..]);
        // SAFETY: the format's one argument is an array of strings, and its length.
        let reply = unsafe {
            api!(RedisModule_Call(
                self.0,
                name.as_ptr(),
                format.as_ptr(),
                rest.as_ptr(),
                rest.len()
            ))
        };
        match ptr::NonNull::new(reply) {
            Some(reply) => Ok(Reply(reply)),
            None => bail!("the server cannot run {name:?}"),
        }
    }

    /// Runs a command for the module, unseen by its filter and by replicas.
    pub fn ask<const N: usize>(&self, command: [&dyn AsRef<[u8]>; N]) -> Result<Answer> {
        let reply = self.invoke(c"Ev", &command.map(Text::new))?;
        // SAFETY: it is alive until the end of this function.
        unsafe { Answer::read(reply.0.as_ptr()) }
    }

    pub fn setting(&self, name: &str) -> Result<String> {
        Ok(self.ask([b"CONFIG", b"GET", &name])?.item(1).text().into())
    }

    /// Runs a command as the context's client would: with its rights and its protocol.
    pub fn run(&self, command: &[Text]) -> Result<Reply> {
        let reply = self.invoke(c"!CE0v", command)?;
        anyhow::ensure!(!reply.bytes().is_empty(), "the server has given no reply");
        Ok(reply)
    }

    /// The server asserts that nothing is sent while it waits for its replicas, as in a shutdown.
    pub fn may_replicate(&self) -> bool {
        // SAFETY: it only reads the server's state.
        unsafe { api!(RedisModule_AvoidReplicaTraffic()) == 0 }
    }

    /// Sends a command to the replicas. It takes an event's context.
    pub fn replicate(&self, name: &CStr, arguments: &[Text]) {
        // SAFETY: as for `invoke`.
        unsafe {
            api!(RedisModule_Replicate(
                self.0,
                name.as_ptr(),
                c"Av".as_ptr(),
                arguments.as_ptr(),
                arguments.len()
            ))
        };
    }

    /// Sends off what a key's expiry has left for the replicas. The server asserts that nothing is left between two
    /// commands. Redis 7.0 sends it after a module's callback, and later servers after any command.
    pub fn finish_replicating(&self) {
        let (class, key) = (raw::REDISMODULE_NOTIFY_LOADED, Text::new(""));
        // SAFETY: the strings outlive the call. No client can subscribe to this class.
        unsafe {
            api!(RedisModule_NotifyKeyspaceEvent(
                self.0,
                class,
                c"loaded".as_ptr(),
                key.0
            ))
        };
        drop(self.ask([b"PING"]));
    }

    /// The places of the keys among a command's words.
    pub fn key_places(&self, command: &[Text]) -> Vec<usize> {
        let (words, mut count) = (command.as_ptr().cast_mut().cast(), 0);
        // SAFETY: it only reads the words, and gives null or an array of `count` that is ours to free.
        unsafe {
            let start = api!(RedisModule_GetCommandKeys(
                self.0,
                words,
                command.len() as c_int,
                &mut count
            ));
            let places = (0..count as usize)
                .map(|at| *start.add(at) as usize)
                .collect();
            api!(RedisModule_Free(start.cast()));
            places
        }
    }

    pub fn reply(&self, reply: Result<Option<Reply>>) {
        // SAFETY: the context is a command's, and each text is copied.
        unsafe {
            match reply {
                Ok(Some(reply)) => api!(RedisModule_ReplyWithCallReply(self.0, reply.0.as_ptr())),
                Ok(None) => api!(RedisModule_ReplyWithSimpleString(self.0, c"OK".as_ptr())),
                Err(cause) => api!(RedisModule_ReplyWithError(
                    self.0,
                    line(format_args!("ERR holdback: {cause}")).as_ptr()
                )),
            }
        };
    }
}

//! Hands the engine's `tracing` events to a C callback.

use std::cell::Cell;
use std::ffi::{CString, c_char, c_void};
use std::fmt::{Debug, Write};
use std::sync::{Arc, OnceLock, PoisonError, RwLock, RwLockWriteGuard};

use holdback_monitor::log::{Entry, Relay};
use tracing::field::Field;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::arguments::c_string;
use crate::context::Context;
use crate::error::{Failure, guard};
use crate::status::holdback_status_t;

/// How much a log line matters: a `HOLDBACK_LOG_*`.
pub type holdback_log_level_t = u32;
/// An operator must act.
pub const HOLDBACK_LOG_ERROR: holdback_log_level_t = 1;
/// Something has failed, and Holdback goes on.
pub const HOLDBACK_LOG_WARN: holdback_log_level_t = 2;
/// A change of state.
pub const HOLDBACK_LOG_INFO: holdback_log_level_t = 3;
/// Detail.
pub const HOLDBACK_LOG_DEBUG: holdback_log_level_t = 4;

/// Takes a log line. It runs on any thread, and must neither call Holdback nor fork. If it blocks, work goes
/// on after a quarter of a second, and past 1,024 waiting lines the rest are dropped and counted.
pub type holdback_log_fn = Option<
    unsafe extern "C" fn(context: *mut c_void, level: holdback_log_level_t, message: *const c_char),
>;

type Line = (holdback_log_level_t, CString);

struct Callback {
    log: unsafe extern "C" fn(*mut c_void, holdback_log_level_t, *const c_char),
    context: Context,
}

impl Callback {
    fn call(&self, entry: Entry<Line>) {
        let (level, line) = match entry {
            Entry::Line(line) => line,
            Entry::Dropped(count) => {
                let line = format!("the log was blocked, and {count} lines are missing here");
                (HOLDBACK_LOG_WARN, c_string(line))
            }
        };
        // SAFETY: the callback and its context last until the sink has been dropped, which waits for this.
        unsafe { (self.log)(self.context.pointer(), level, line.as_ptr()) };
    }
}

struct Sink {
    level: holdback_log_level_t,
    callback: Arc<Callback>,
    /// Started at the first line. Without a thread for it, whoever logs makes the call.
    relay: OnceLock<Option<Relay<Line>>>,
}

impl Sink {
    fn send(&self, line: Line) {
        let callback = Arc::clone(&self.callback);
        let start = || Relay::start(move |entry| callback.call(entry)).ok();
        match self.relay.get_or_init(start) {
            Some(relay) => relay.send(line),
            None => self.callback.call(Entry::Line(line)),
        }
    }
}

static SINK: RwLock<Option<Sink>> = RwLock::new(None);

thread_local! {
static HELD: Cell<Option<RwLockWriteGuard<'static, Option<Sink>>>> = const { Cell::new(None) };
}

/// A child could never take a lock that another thread of its parent was holding.
extern "C" fn hold_over_fork() {
    let _ =
        HELD.try_with(|held| held.set(Some(SINK.write().unwrap_or_else(PoisonError::into_inner))));
}

extern "C" fn release_after_fork() {
    let _ = HELD.try_with(|held| drop(held.take()));
}

/// The child lacks the relay's thread, and starts its own.
extern "C" fn release_in_child() {
    let _ = HELD.try_with(|held| {
        if let Some(mut held) = held.take()
            && let Some(sink) = &mut *held
        {
            std::mem::forget(sink.relay.take());
        }
    });
}

fn install() -> bool {
    // SAFETY: the handlers only take and free a lock, and the library is never unloaded.
    unsafe {
        libc::pthread_atfork(
            Some(hold_over_fork),
            Some(release_after_fork),
            Some(release_in_child),
        )
    };
    tracing::subscriber::set_global_default(Forwarder).is_ok()
}

struct Forwarder;

impl Subscriber for Forwarder {
    /// The database drivers' events may show users' data.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
            && *metadata.level() <= Level::DEBUG
            && metadata.target().starts_with("holdback")
    }

    fn event(&self, event: &Event<'_>) {
        let level = match *event.metadata().level() {
            Level::ERROR => HOLDBACK_LOG_ERROR,
            Level::WARN => HOLDBACK_LOG_WARN,
            Level::INFO => HOLDBACK_LOG_INFO,
            _ => HOLDBACK_LOG_DEBUG,
        };
        let sink = SINK.read().unwrap_or_else(PoisonError::into_inner);
        let Some(sink) = sink.as_ref().filter(|sink| level <= sink.level) else {
            return;
        };
        let (mut message, mut fields) = (String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(fields, " {name}={value:?}"),
            };
        });
        sink.send((level, c_string((message + &fields).replace('\n', " "))));
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

/// Sends the whole process's log lines, from errors down to `level`, to `log`. With NULL, as at the
/// start, nothing is logged. When this returns, the former callback is no longer running.
///
/// Ownership: `context` must last until the next call of this. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_log_set(
    level: holdback_log_level_t,
    log: holdback_log_fn,
    context: *mut c_void,
) -> holdback_status_t {
    static IS_INSTALLED: OnceLock<bool> = OnceLock::new();
    guard(|| {
        if !(HOLDBACK_LOG_ERROR..=HOLDBACK_LOG_DEBUG).contains(&level) {
            return Err(Failure::invalid(format_args!(
                "{level} is not a HOLDBACK_LOG_*"
            )));
        }
        if !IS_INSTALLED.get_or_init(install) {
            return Err(Failure::invalid(
                "Rust code in this program takes the log already",
            ));
        }
        // SAFETY: there is nothing to destroy.
        let context = unsafe { Context::new(context, None) };
        let sink = log.map(|log| Sink {
            level,
            callback: Arc::new(Callback { log, context }),
            relay: OnceLock::new(),
        });
        let former = std::mem::replace(
            &mut *SINK.write().unwrap_or_else(PoisonError::into_inner),
            sink,
        );
        // It waits for its callback, and nobody else may have to meanwhile.
        drop(former);
        Ok(())
    })
}

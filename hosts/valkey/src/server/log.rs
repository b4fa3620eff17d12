//! Sends Holdback's log to the server's.

use std::ffi::CStr;
use std::io;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;
use valkey_module::raw;

use super::{Context, line};

#[derive(Clone, Copy)]
struct Log {
    context: *mut raw::RedisModuleCtx,
    level: &'static CStr,
}

// SAFETY: its context is never freed and only logs, which any thread may do without the server's lock.
unsafe impl Send for Log {}
// SAFETY: as for `Send`.
unsafe impl Sync for Log {}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let text = line(String::from_utf8_lossy(bytes).trim());
        // SAFETY: the format takes one string.
        unsafe {
            api!(RedisModule_Log(
                self.context,
                self.level.as_ptr(),
                c"%s".as_ptr(),
                text.as_ptr()
            ))
        };
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl MakeWriter<'_> for Log {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        *self
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        let level = if *event.level() <= Level::WARN {
            c"warning"
        } else {
            self.level
        };
        Self { level, ..*self }
    }
}

pub(super) fn start(context: &Context) {
    let log = Log {
        context: context.detach().0,
        level: c"notice",
    };
    let subscriber = tracing_subscriber::fmt()
        .with_writer(log)
        .without_time()
        .with_level(false)
        .with_target(false);
    // A second load, after one that failed, finds it set.
    let _ = tracing::subscriber::set_global_default(
        subscriber
            .with_ansi(false)
            .with_max_level(Level::INFO)
            .finish(),
    );
}

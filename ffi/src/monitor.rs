//! The operator's tools, for a cache or a volume that C has opened.

use std::ffi::c_char;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};

use holdback_monitor::{Monitor, Subject, metrics_address};

use crate::arguments::{optional_text_at, path_at};
use crate::error::{Failure, Result};
use crate::fork::Local;

/// What a builder has been told.
pub struct Wanted {
    control_socket: Option<PathBuf>,
    metrics: Option<SocketAddr>,
}

impl Wanted {
    /// # Safety
    /// Each is null or keeps the header's rule for strings.
    pub unsafe fn read(control_socket: *const c_char, metrics: *const c_char) -> Result<Self> {
        // SAFETY: the caller vouches for it.
        let path = (!control_socket.is_null())
            .then(|| unsafe { path_at(control_socket, "control_socket") });
        // SAFETY: likewise.
        let address = unsafe { optional_text_at(metrics, "metrics") }?.map(|text| {
            metrics_address(text)
                .map_err(|cause| Failure::invalid(format_args!("{text:?}: {cause}")))
        });
        Ok(Self {
            control_socket: path.transpose()?.map(Into::into),
            metrics: address.transpose()?,
        })
    }
}

/// Runs until its handle is closed or freed.
pub struct Running(Local<Mutex<Option<Monitor>>>);

impl Running {
    pub fn start(wanted: Option<Wanted>, subject: impl Into<Subject>) -> Result<Self> {
        let start = |wanted: Wanted| {
            let mut builder = Monitor::builder(subject);
            if let Some(path) = wanted.control_socket {
                builder = builder.control_socket(path);
            }
            if let Some(address) = wanted.metrics {
                builder = builder.metrics(address);
            }
            builder
                .start()
                .map_err(|cause| Failure::invalid(format_args!("{cause}")))
        };
        Ok(Self(Local::new(wanted.map(start).transpose()?.into())))
    }

    /// Lets a close be watched as it drains, and then frees the socket and the port for the next opening.
    pub fn stop_after<T>(&self, close: impl FnOnce() -> Result<T>) -> Result<T> {
        let monitor = (self.0.get()?.lock().unwrap_or_else(PoisonError::into_inner)).take();
        monitor
            .iter()
            .for_each(|monitor| monitor.note_stopping(None));
        close()
    }
}

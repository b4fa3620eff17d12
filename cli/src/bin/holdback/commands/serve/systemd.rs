//! The sockets that systemd hands over, and what it is told.

use std::net::TcpListener;

use anyhow::{Context, Result};
use holdback_memcached::Listener;
use listenfd::ListenFd;
pub use sd_notify::NotifyState;

/// The `FileDescriptorName=` of the socket for the status page.
const METRICS: &str = "metrics";

#[derive(Default)]
pub struct Sockets {
    pub clients: Vec<Listener>,
    pub metrics: Option<TcpListener>,
}

/// It changes the environment, so it comes before any thread.
pub fn take_sockets() -> Result<Sockets> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let (mut given, mut sockets) = (ListenFd::from_env(), Sockets::default());
    let names = names.split(':').chain(std::iter::repeat(""));
    for (index, name) in (0..given.len()).zip(names) {
        let failure = || {
            format!(
                "cannot use socket {} of systemd's: it needs ListenStream= and Accept=no",
                index + 1
            )
        };
        let socket = match given.take_tcp_listener(index) {
            Ok(Some(tcp)) if name == METRICS => {
                sockets.metrics = Some(tcp);
                continue;
            }
            Ok(tcp) => tcp.map(Into::into),
            Err(_) => (given.take_unix_listener(index).with_context(failure)?).map(Into::into),
        };
        let listener = socket.map(Listener::inherited).transpose();
        sockets.clients.extend(listener.with_context(failure)?);
    }
    Ok(sockets)
}

/// Does nothing unless systemd has asked to be told.
pub fn tell(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(false, states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

pub fn tell_reloading() {
    let now = NotifyState::monotonic_usec_now().into_iter();
    tell(&Vec::from_iter(
        [NotifyState::Reloading].into_iter().chain(now),
    ));
}

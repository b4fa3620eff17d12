//! `holdback serve`.

mod flags;
mod hot_keys;
mod listen;
mod process;

use std::sync::{Arc, mpsc};
use std::{io, thread};

use anyhow::{Result, bail};
use holdback::{Cache, Store};
use holdback_cli::display;
use holdback_memcached::{Listener, Server};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub use flags::Serve;
use hot_keys::HotKeys;

use super::drain;
use crate::control::ControlServer;
use crate::status::Identity;
use crate::{Misuse, monitor};

impl Serve {
    pub fn run(mut self) -> Result<()> {
        self.check()?;
        if let Some(mib) = self.memory_limit {
            self.engine.memory = Some(mib << 20);
        }
        let config = self.config()?;
        process::allow_open_files((config.max_connections + 2 * config.threads.get()) as u64);
        let mut listeners = self.listen_on_tcp()?;
        let metrics = self.listen_for_metrics()?;
        // Ports may need root, and every file from here on must be the user's.
        if let Some(user) = &self.user {
            process::become_user(user)?;
        }
        listeners.extend(self.listen_on_unix_socket()?);
        let addresses: Vec<_> = listeners.iter().map(Listener::address).cloned().collect();

        let (cache, identity) = self.open()?;
        let _control = self.start_control(&cache, &identity)?;
        if let Some(prefix) = &self.preload {
            // A cold cache that accepts writes is better than none while the store is down.
            match cache.preload_prefix(prefix) {
                Ok(keys) => tracing::info!("preloaded {}", display::count(keys as u64, "key")),
                Err(error) => tracing::warn!("cannot preload: {}", display::escaped(error)),
            }
        }

        let signals = Signals::new([SIGTERM, SIGINT])?;
        let server = Server::start(cache.clone(), listeners, config)?;
        let stop = watch_for_stop(signals, &server, &identity)?;
        let start_monitor =
            |listener| monitor::start(listener, cache.clone(), server.monitor(), identity.clone());
        let monitor = metrics.map(start_monitor).transpose()?;
        let list = self.engine.beside_journal("hot-keys");
        let start_warming =
            || HotKeys::start(cache.clone(), list, self.hot_keys, self.hot_keys_interval);
        let hot_keys = (self.hot_keys > 0).then(start_warming).transpose()?;
        for address in addresses {
            tracing::info!("listening on {}", display::escaped(address));
        }

        stop.recv()?;
        monitor.inspect(|monitor| monitor.note_stopping());
        let limit = humantime::format_duration(self.drain_timeout);
        tracing::info!("stopping: draining for up to {limit}, or until a second signal");
        server.stop();
        hot_keys.inspect(|hot_keys| hot_keys.save());
        match drain::leftovers(&drain::close(&cache, self.drain_timeout)?) {
            Some(left) => tracing::warn!("stopped: {}", left.join("; ")),
            None => tracing::info!("stopped: every write is in the store"),
        }
        if let Some(failure) = identity.failure.get() {
            bail!("{failure}\nacknowledged writes are safe: start the server again");
        }
        Ok(())
    }

    fn check(&self) -> Result<(), Misuse> {
        if self.engine.consistency_points == Some(true) {
            let reason = "serve cannot use --consistency-points: its clients cannot declare one, \
                          so no write would reach the store";
            return Err(Misuse(reason.into()));
        }
        if let Some(bytes) = self.engine.memory.filter(|bytes| *bytes < 1 << 16) {
            tracing::warn!("the memory is only {bytes} bytes: for mebibytes, write {bytes}M");
        }
        if self.engine.take_over || self.engine.accept_unsafe_shutdown {
            tracing::warn!(
                "take-over and accept-unsafe-shutdown each turn a check off: use them for one start only"
            );
        }
        Ok(())
    }

    fn open(&self) -> Result<(Cache, Identity)> {
        let store = self.engine.open_store()?;
        let identity = Identity {
            name: self.engine.name.as_deref().unwrap_or("default").into(),
            store: display::escaped(store.describe()),
            drain_timeout: self.drain_timeout,
            failure: Arc::default(),
        };
        let cache = self.engine.open_over(store)?;
        let stats = cache.stats();
        tracing::info!(
            "journal {} on {}, policy {}, store {}, {}",
            display::escaped(self.engine.journal().display()),
            stats.medium,
            stats.policy,
            identity.store,
            display::count(stats.pending_writes, "pending write"),
        );
        Ok((cache, identity))
    }

    fn start_control(&self, cache: &Cache, identity: &Identity) -> Result<Option<ControlServer>> {
        let path = self.control.path(&self.engine);
        let started = (self.engine.create_dir_for(&path))
            .and_then(|()| ControlServer::start(&path, cache.clone(), identity.clone()));
        match started {
            // A journal on a full disk, or in a read-only folder, must still be served and drained.
            Err(error) if self.control.control_socket.is_none() => {
                tracing::warn!(
                    "{}; name another with --control-socket",
                    display::error(&error)
                );
                Ok(None)
            }
            started => started.map(Some),
        }
    }
}

/// Gives a channel that speaks at the first signal, or when one of the server's threads has failed.
/// A second signal ends the process.
fn watch_for_stop(
    mut signals: Signals,
    server: &Server,
    identity: &Identity,
) -> io::Result<mpsc::Receiver<()>> {
    let (on_signal, stop) = mpsc::channel();
    let (on_failure, server) = (on_signal.clone(), server.monitor());
    let [failure, noted] = [(); 2].map(|()| Arc::clone(&identity.failure));
    let thread = || thread::Builder::new().name("holdback-watch".into());
    thread().spawn(move || {
        if let Some(cause) = server.wait_for_stop() {
            failure.get_or_init(|| display::escaped(cause));
            let _ = on_failure.send(());
        }
    })?;
    thread().spawn(move || {
        signals.forever().next();
        let _ = on_signal.send(());
        signals.forever().next();
        tracing::warn!("stopped at once: pending writes are safe in the journal");
        std::process::exit(noted.get().is_some().into());
    })?;
    Ok(stop)
}

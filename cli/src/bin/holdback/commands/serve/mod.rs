//! `holdback serve`.

mod check;
mod flags;
mod hot_keys;
mod listen;
mod process;
mod reload;
mod systemd;

use std::net::TcpListener;
use std::sync::{Arc, OnceLock, mpsc};
use std::{io, thread};

use anyhow::{Result, bail};
use holdback::Cache;
use holdback_cli::display;
use holdback_memcached::{Counters, Listener, Server};
use holdback_monitor::{Metric, Monitor};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

pub use flags::Serve;
use hot_keys::HotKeys;
use systemd::{NotifyState, Sockets};

use super::drain;
use crate::settings::Texts;

enum Event {
    Reload,
    Stop,
    /// One of the server's threads has failed.
    Failure(String),
}

impl Serve {
    /// `texts` are its options as they were written.
    pub fn run(mut self, texts: &Texts) -> Result<()> {
        let inherited = systemd::take_sockets()?;
        self.engine.memory = self.memory();
        self.check_options()?;
        let config = self.config()?;
        if self.check {
            return self.try_out();
        }
        // These two wait for the end of a recovery, which the others may cut short.
        let signals = Signals::new([SIGHUP, SIGUSR1])?;
        process::allow_open_files((config.max_connections + 2 * config.threads.get()) as u64);
        let Sockets { clients, metrics } = self.listen(inherited)?;
        let addresses: Vec<_> = clients.iter().map(Listener::address).cloned().collect();

        let cache = self.open()?;
        let of_server = Arc::default();
        let monitor = self.start_monitor(&cache, metrics, Arc::clone(&of_server))?;
        if let Some(prefix) = &self.preload {
            // A cold cache that accepts writes is better than none while the store is down.
            match cache.preload_prefix(prefix) {
                Ok(keys) => tracing::info!("preloaded {}", display::count(keys as u64, "key")),
                Err(error) => tracing::warn!("cannot preload: {}", display::escaped(error)),
            }
        }

        ([SIGTERM, SIGINT].into_iter()).try_for_each(|signal| signals.add_signal(signal))?;
        let server = Server::start(cache.clone(), clients, config)?;
        let events = watch(signals, &server)?;
        of_server.get_or_init(|| server.monitor());
        let list = self.engine.beside_journal("hot-keys");
        let start_warming =
            || HotKeys::start(cache.clone(), list, self.hot_keys, self.hot_keys_interval);
        let hot_keys = (self.hot_keys > 0).then(start_warming).transpose()?;
        for address in addresses {
            tracing::info!("listening on {}", display::escaped(address));
        }

        let failure = loop {
            monitor.set_drain_timeout(self.drain_timeout);
            systemd::tell(&[NotifyState::Ready]);
            match events.recv()? {
                Event::Reload => systemd::tell_reloading(),
                Event::Stop => break None,
                Event::Failure(cause) => break Some(cause),
            }
            match self.reload(texts, &cache, &server) {
                Ok(()) => tracing::info!("reloaded"),
                Err(error) => tracing::error!(
                    "the reload has failed, and the old settings stay: {}",
                    display::one_line(display::error(&error))
                ),
            }
        };
        systemd::tell(&[NotifyState::Stopping]);
        monitor.note_stopping(failure.as_deref());
        let limit = humantime::format_duration(self.drain_timeout);
        tracing::info!("stopping: draining for up to {limit}, or until a second signal");
        server.stop();
        hot_keys.inspect(|hot_keys| hot_keys.save());
        match drain::leftovers(&drain::close(&cache, self.drain_timeout)?) {
            Some(left) => tracing::warn!("stopped: {}", left.join("; ")),
            None => tracing::info!("stopped: every write is in the store"),
        }
        if let Some(failure) = failure {
            bail!("{failure}\nacknowledged writes are safe: start the server again");
        }
        Ok(())
    }

    /// Binds what systemd has not, and becomes the user.
    fn listen(&self, mut sockets: Sockets) -> Result<Sockets> {
        let is_activated = !sockets.clients.is_empty();
        (sockets.clients.iter()).for_each(|socket| self.warn_if_exposed(socket.address()));
        if !is_activated {
            sockets.clients = self.listen_on_tcp()?;
        } else if !self.listen.is_empty() || self.port.is_some() || self.unix_socket.is_some() {
            tracing::warn!(
                "--listen, --port and --unix-socket have no effect: systemd's sockets are used"
            );
        }
        if sockets.metrics.is_none() {
            sockets.metrics = self.listen_for_metrics()?;
        } else if self.metrics.is_some() {
            tracing::warn!("--metrics has no effect: systemd's socket is used");
        }
        // Ports may need root, and every file from here on must be the user's.
        if let Some(user) = &self.user {
            process::become_user(user)?;
        }
        if !is_activated {
            sockets.clients.extend(self.listen_on_unix_socket()?);
        }
        Ok(sockets)
    }

    fn open(&self) -> Result<Cache> {
        let cache = self.engine.open()?;
        let stats = cache.stats();
        tracing::info!(
            "journal {} on {}, policy {}, store {}, {}",
            display::escaped(self.engine.journal().display()),
            stats.medium,
            stats.policy,
            display::escaped(cache.about().store),
            display::count(stats.pending_writes, "pending write"),
        );
        Ok(cache)
    }

    fn start_monitor(
        &self,
        cache: &Cache,
        metrics: Option<TcpListener>,
        server: Arc<OnceLock<holdback_memcached::Monitor>>,
    ) -> Result<Monitor> {
        let counters = move || server.get().map(|it| it.counters()).unwrap_or_default();
        let path = self.control.path(&self.engine);
        // A journal on a full disk, or in a read-only folder, must still be served and drained.
        let is_optional = self.control.control_socket.is_none();
        (self.engine.create_dir_for(&path))
            .or_else(|error| is_optional.then_some(()).ok_or(error))?;
        let builder = Monitor::builder(cache)
            .own_metrics(move || metrics_of(&counters()))
            .control_socket(path)
            .optional_control_socket(is_optional);
        let monitor = metrics
            .into_iter()
            .fold(builder, |builder, port| builder.metrics_on(port))
            .start()?;
        monitor.set_drain_timeout(self.drain_timeout);
        Ok(monitor)
    }
}

fn metrics_of(counters: &Counters) -> Vec<Metric> {
    let totals = counters.totals().map(|(name, help, total)| {
        // `total_items` would otherwise become `server_total_items_total`.
        let name = name
            .trim_start_matches("total_")
            .trim_start_matches("server_");
        Metric::counter(format!("server_{name}"), help, total)
    });
    let open = counters.curr_connections;
    let open = Metric::gauge("server_curr_connections", "Open connections.", open);
    totals.chain([open]).collect()
}

/// A second signal to stop ends the process.
fn watch(mut signals: Signals, server: &Server) -> io::Result<mpsc::Receiver<Event>> {
    let (on_signal, events) = mpsc::channel();
    let (on_failure, [server, failed]) = (on_signal.clone(), [(); 2].map(|()| server.monitor()));
    let thread = || thread::Builder::new().name("holdback-watch".into());
    thread().spawn(move || {
        if let Some(cause) = server.wait_for_stop() {
            let _ = on_failure.send(Event::Failure(display::escaped(cause)));
        }
    })?;
    thread().spawn(move || {
        for _ in signals.forever().take_while(|signal| *signal == SIGHUP) {
            let _ = on_signal.send(Event::Reload);
        }
        let _ = on_signal.send(Event::Stop);
        signals.forever().find(|signal| *signal != SIGHUP);
        tracing::warn!("stopped at once: pending writes are safe in the journal");
        std::process::exit(failed.failure().is_some().into());
    })?;
    Ok(events)
}

//! `holdback serve`.

use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::value_parser;
use holdback::Store;
use holdback::limits::MAX_VALUE_BYTES;
use holdback_cli::display;
use holdback_cli::flags::{EngineFlags, units};
use holdback_memcached::{Address, Config, FlushAll, ListenError, Listener, Server};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::drain;
use crate::Misuse;

const DEFAULT_PORT: u16 = 11211;
/// For the journal, the store's connections and the event loops.
const SPARE_FILES: u64 = 256;

#[derive(clap::Args)]
pub struct Serve {
    /// The address to listen on [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR", value_parser = resolve)]
    listen: Option<IpAddr>,
    /// The TCP port; 0 takes a free one [default: 11211]
    #[arg(short, long)]
    port: Option<u16>,
    /// Listen on this Unix socket, and on TCP only if -l or -p is given too
    #[arg(short = 's', long, value_name = "SOCKET")]
    unix_socket: Option<PathBuf>,
    /// The same as --memory, in MiB
    #[arg(short, value_name = "MiB", conflicts_with = "memory")]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 30))]
    memory_mib: Option<u64>,
    /// Event loops [default: one for each core, up to 4]
    #[arg(short, long, value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The most clients at once
    #[arg(short, long, value_name = "CONNS", default_value_t = 1024)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    conn_limit: u32,
    /// The largest value that a client may send
    #[arg(short = 'I', long, value_name = "SIZE", default_value = "1M")]
    #[arg(value_parser = units::size_in(1..=MAX_VALUE_BYTES as u64))]
    max_item_size: u64,
    /// What flush_all does: evict the cached copies, delete every row, or refuse
    #[arg(long, value_name = "ACTION", default_value = "evict")]
    flush_all: FlushAll,
    /// How long to deliver pending writes after SIGTERM or SIGINT
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::duration)]
    drain_timeout: Duration,
    /// Before serving, load the store's keys that start with PREFIX, or any, until memory is full
    #[arg(long, value_name = "PREFIX", num_args = 0..=1, default_missing_value = "")]
    preload: Option<String>,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Serve {
    pub fn run(mut self) -> Result<()> {
        if self.engine.consistency_points == Some(true) {
            let reason = "serve cannot use --consistency-points: its clients cannot declare one, \
                          so no write would reach the store";
            return Err(Misuse(reason.into()).into());
        }
        if let Some(mib) = self.memory_mib {
            self.engine.memory = Some(mib << 20);
        }
        let config = self.config();
        allow_open_files(u64::from(self.conn_limit) + 2 * config.threads.get() as u64);
        let listeners = self.listen().map_err(|error| {
            let flags = match error.address {
                Address::Tcp(_) => "address with -l, or port with -p",
                Address::Unix(_) => "path with -s",
            };
            anyhow!("{error}\nchoose another {flags}")
        })?;
        let addresses: Vec<_> = listeners.iter().map(Listener::address).cloned().collect();

        let store = self.engine.open_store()?;
        let store_name = display::escaped(store.describe());
        let cache = self.engine.open_over(store)?;
        let stats = cache.stats();
        tracing::info!(
            "journal {} on {}, policy {}, store {store_name}, {}",
            display::escaped(self.engine.journal().display()),
            stats.medium,
            stats.policy,
            display::count(stats.pending_writes, "pending write"),
        );

        if let Some(prefix) = &self.preload {
            // A cold cache that accepts writes is better than none while the store is down.
            match cache.preload_prefix(prefix) {
                Ok(keys) => tracing::info!("preloaded {}", display::count(keys as u64, "key")),
                Err(error) => tracing::warn!("cannot preload: {}", display::escaped(error)),
            }
        }

        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let server = Server::start(cache.clone(), listeners, config)?;
        for address in addresses {
            tracing::info!("listening on {}", display::escaped(address));
        }

        signals.forever().next();
        let limit = humantime::format_duration(self.drain_timeout);
        tracing::info!("stopping: draining for up to {limit}, or until a second signal");
        std::thread::spawn(move || {
            signals.forever().next();
            tracing::warn!("stopped at once: pending writes are safe in the journal");
            std::process::exit(0);
        });
        server.stop();
        match drain::leftovers(&cache.close(self.drain_timeout)?) {
            Some(left) => tracing::warn!("stopped: {}", left.join("; ")),
            None => tracing::info!("stopped: every write is in the store"),
        }
        Ok(())
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        let threads = self.threads.and_then(|n| NonZeroUsize::new(n.into()));
        config.threads = threads.unwrap_or(config.threads);
        config.max_connections = self.conn_limit as usize;
        config.max_value_bytes = self.max_item_size as usize;
        config.flush_all = self.flush_all;
        config
    }

    fn listen(&self) -> Result<Vec<Listener>, ListenError> {
        let mut listeners = Vec::new();
        if self.unix_socket.is_none() || self.listen.is_some() || self.port.is_some() {
            let host = self.listen.unwrap_or(Ipv4Addr::LOCALHOST.into());
            let port = self.port.unwrap_or(DEFAULT_PORT);
            listeners.push(Listener::tcp((host, port).into())?);
        }
        if let Some(path) = &self.unix_socket {
            listeners.push(Listener::unix(path)?);
        }
        Ok(listeners)
    }
}

/// Of a name's addresses, takes IPv4 first: clients of `localhost` mostly mean 127.0.0.1.
fn resolve(host: &str) -> Result<IpAddr, &'static str> {
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let found = (host, 0).to_socket_addrs().into_iter().flatten();
    let address = found.map(|found| found.ip()).min_by_key(IpAddr::is_ipv6);
    address.ok_or("expected an IP address or a known host name; the port goes in -p")
}

fn allow_open_files(for_serving: u64) {
    let wanted = for_serving + SPARE_FILES;
    match rlimit::increase_nofile_limit(wanted) {
        Ok(allowed) if allowed >= wanted => {}
        Ok(allowed) => tracing::warn!(
            "only {allowed} files may be open, and -c needs {wanted}: raise `ulimit -n` or lower -c"
        ),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}

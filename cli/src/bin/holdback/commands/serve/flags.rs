//! The options of `holdback serve`: memcached's letters, under the names of the library's API.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::builder::TypedValueParser;
use clap::value_parser;
use holdback::limits::MAX_VALUE_BYTES;
use holdback_cli::flags::{EngineFlags, MAX_MEMORY_BYTES, units};
use holdback_memcached::{Config, FlushAll, Tls, Users};

use super::listen::Endpoint;
use crate::Misuse;
use crate::control::ControlFlags;
use crate::settings::MEMCACHED_SPELLINGS;

#[derive(clap::Args)]
pub struct Serve {
    /// The addresses to listen on, each as HOST or HOST:PORT [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR", value_delimiter = ',')]
    pub(super) listen: Vec<Endpoint>,
    /// The TCP port; 0 takes a free one [default: 11211]
    #[arg(short, long)]
    pub(super) port: Option<u16>,
    /// Listen on this Unix socket, and on TCP only if -l or -p is given too
    #[arg(short = 's', long, value_name = "SOCKET")]
    pub(super) unix_socket: Option<PathBuf>,
    /// The Unix socket's mode, in octal [default: 0700]
    #[arg(short = 'a', long, value_name = "MODE", value_parser = mode)]
    pub(super) unix_mask: Option<u32>,
    /// Become this user once the ports are bound, before any file is created
    #[arg(short, long)]
    pub(super) user: Option<String>,
    /// Event loops [default: one for each core, up to 4]
    #[arg(short, long, value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The most clients at once
    #[arg(short = 'c', long, alias = "conn-limit", value_name = "N")]
    #[arg(default_value_t = 1024, value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,
    /// The largest value that a client may send
    #[arg(short = 'I', long, alias = "max-item-size", value_name = "SIZE")]
    #[arg(default_value = "1M", value_parser = units::size_in(1..=MAX_VALUE_BYTES as u64))]
    max_value_bytes: u64,
    /// The memory for the meta commands' stale marks, wins and placeholders
    #[arg(long, value_name = "SIZE", default_value = "32M")]
    #[arg(value_parser = units::size_in(64 << 10..=1 << 40))]
    max_stale_mark_bytes: u64,
    /// What flush_all does: evict the cached copies, delete every row, or refuse
    #[arg(long, value_name = "ACTION", default_value = "evict")]
    flush_all: FlushAll,
    /// Keep keys that start with PREFIX in memory alone, as memcached does; may be repeated
    #[arg(long, value_name = "PREFIX", value_parser = clap::builder::OsStringValueParser::new().try_map(prefix))]
    pub(super) volatile: Vec<OsString>,
    /// The memory for those, besides --memory [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = units::size_in(1 << 20..=MAX_MEMORY_BYTES))]
    pub(super) volatile_memory: Option<u64>,
    /// The longest life of a value in the store, also if its client sets no expiry [default: no limit]
    #[arg(long, value_name = "TIME", value_parser = whole_seconds, conflicts_with = "no_expiry_column")]
    max_ttl: Option<Duration>,
    /// Refuse to list the keys, as memcached-tool dump asks
    #[arg(short = 'X', long)]
    disable_dumping: bool,
    /// Close the connection of a get that fails, for clients that take an error for a miss, as PHP's does
    #[arg(long)]
    hang_up_on_failed_get: bool,
    /// Clients must log in as one of this file's users, each a line of user:password
    #[arg(short = 'Y', long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// Speak TLS on TCP, with the certificate and its chain in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_chain: Option<PathBuf>,
    /// The certificate's private key [default: the file of --tls-chain]
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Clients must show a certificate that an authority in this file has signed
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<PathBuf>,
    /// Serve the status page, /metrics and /healthz on this HOST:PORT, or PORT of 127.0.0.1
    #[arg(long, value_name = "ADDR", value_parser = holdback_monitor::metrics_address)]
    pub(super) metrics: Option<std::net::SocketAddr>,
    /// How long to deliver pending writes after SIGTERM or SIGINT
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = units::duration)]
    pub(super) drain_timeout: Duration,
    /// Before serving, load the store's keys that start with PREFIX, or any, until memory is full
    #[arg(long, value_name = "PREFIX", num_args = 0..=1, default_missing_value = "")]
    pub(super) preload: Option<String>,
    /// The most keys to save, and to load again in the background after a restart; 0 for none
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub(super) hot_keys: usize,
    /// How often to save them, besides at a stop
    #[arg(long, value_name = "TIME", default_value = "5min")]
    #[arg(value_parser = units::positive_duration)]
    pub(super) hot_keys_interval: Duration,
    /// Try the options, their files and the store, change nothing, and exit
    #[arg(long)]
    pub(super) check: bool,
    #[command(flatten)]
    pub(super) control: ControlFlags,

    /// The same as --memory, in MiB
    #[arg(short, long, value_name = "MiB", conflicts_with = "memory")]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 30), help_heading = MEMCACHED_SPELLINGS)]
    pub(super) memory_limit: Option<u64>,
    /// The same as --flush-all refuse
    #[arg(short = 'F', long, conflicts_with = "flush_all", help_heading = MEMCACHED_SPELLINGS)]
    disable_flush_all: bool,
    /// Only 0: there is no UDP
    #[arg(short = 'U', long, value_name = "0", value_parser = no_udp)]
    #[arg(help_heading = MEMCACHED_SPELLINGS)]
    udp_port: Option<u16>,

    #[command(flatten)]
    pub(super) engine: EngineFlags,
}

impl Serve {
    /// Reads the files of users and keys, which may be for root alone.
    pub(super) fn config(&self) -> Result<Config> {
        let mut config = Config::default();
        let threads = self.threads.and_then(|n| NonZeroUsize::new(n.into()));
        config.threads = threads.unwrap_or(config.threads);
        config.max_connections = self.max_connections as usize;
        config.max_value_bytes = self.max_value_bytes as usize;
        config.max_stale_mark_bytes = self.max_stale_mark_bytes as usize;
        config.flush_all = match self.disable_flush_all {
            true => FlushAll::Refuse,
            false => self.flush_all,
        };
        let prefixes = self
            .volatile
            .iter()
            .map(|prefix| prefix.as_encoded_bytes().into());
        config.volatile_prefixes = prefixes.collect();
        config.volatile_bytes = self.volatile_memory.unwrap_or(config.volatile_bytes);
        (config.max_ttl, config.lists_keys) = (self.max_ttl, !self.disable_dumping);
        config.hangs_up_on_failed_get = self.hang_up_on_failed_get;
        config.users = self.auth_file.as_ref().map(Users::from_file).transpose()?;
        if let Some(chain) = &self.tls_chain {
            let key = self.tls_key.as_ref().unwrap_or(chain);
            config.tls = Some(Tls::from_files(chain, key, self.tls_client_ca.as_deref())?);
        } else if self.tls_key.is_some() || self.tls_client_ca.is_some() {
            let reason = "--tls-key and --tls-client-ca need the certificate, in --tls-chain";
            return Err(Misuse(reason.into()).into());
        }
        Ok(config)
    }

    pub(super) fn memory(&self) -> Option<u64> {
        self.memory_limit
            .map(|mib| mib << 20)
            .or(self.engine.memory)
    }

    /// Whether a client must prove who it is.
    pub(super) fn is_guarded(&self) -> bool {
        self.auth_file.is_some() || self.tls_client_ca.is_some()
    }
}

fn no_udp(port: &str) -> Result<u16, &'static str> {
    let zero = port.parse().ok().filter(|port| *port == 0);
    zero.ok_or("memcached's -U is supported only as -U 0: there is no UDP")
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8)
        .ok()
        .filter(|mode| *mode <= 0o777);
    mode.ok_or("expected an octal mode, such as 0770; in a file, put it in quotes")
}

fn prefix(text: OsString) -> Result<OsString, &'static str> {
    match text.as_encoded_bytes() {
        [] => Err("an empty prefix would make every key volatile"),
        [.., b'*'] => Err("a prefix is no pattern: leave out the *"),
        _ => Ok(text),
    }
}

fn whole_seconds(text: &str) -> Result<Duration, String> {
    let time = units::duration(text).map_err(|cause| cause.to_string())?;
    (Some(time).filter(|time| time.as_secs() > 0)).ok_or_else(|| "expected 1s or more".into())
}

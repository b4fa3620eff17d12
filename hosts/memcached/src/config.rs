//! A server's options.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use holdback::UnknownChoice;

use crate::Users;

/// How a [`Server`](crate::Server) runs. Start from [`Config::default`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Event loops. The default is one for each core, up to four.
    pub threads: NonZeroUsize,
    /// Further clients get an error and are disconnected. The default is 1,024. Each takes a file
    /// descriptor, and raising the process's limit on those is up to the host.
    pub max_connections: usize,
    /// The largest value that a client may send. The default is 1 MiB.
    pub max_value_bytes: usize,
    /// What `flush_all` does. The default is [`FlushAll::Evict`].
    pub flush_all: FlushAll,
    /// The memory for the meta commands' stale marks, wins and placeholders. The default is 32 MiB.
    pub max_stale_mark_bytes: usize,
    /// Keys that start with one of these live in DRAM alone, as in memcached. They need neither the journal
    /// nor the store, and a restart, an eviction or `flush_all` loses them.
    pub volatile_prefixes: Vec<Vec<u8>>,
    /// The memory for those, besides the cache's. The default is 64 MiB.
    pub volatile_bytes: u64,
    /// If set, no client gives a value for the store a longer life, even by setting no expiry.
    pub max_ttl: Option<Duration>,
    /// Whether `lru_crawler metadump` lists the keys. By default it does.
    pub lists_keys: bool,
    /// Whether a get that fails closes its connection in place of an error, which libmemcached takes for a
    /// miss. By default it does not.
    pub hangs_up_on_failed_get: bool,
    /// If set, a client must log in as one of these before any other command, on every listener.
    pub users: Option<Users>,
    /// If set, every TCP listener speaks TLS alone. Unix sockets never do.
    #[cfg(feature = "tls")]
    pub tls: Option<crate::Tls>,
}

impl Default for Config {
    fn default() -> Self {
        const MAX_DEFAULT_THREADS: NonZeroUsize = NonZeroUsize::new(4).unwrap();
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Self {
            threads: cores.min(MAX_DEFAULT_THREADS),
            max_connections: 1024,
            max_value_bytes: 1 << 20,
            flush_all: FlushAll::Evict,
            max_stale_mark_bytes: 32 << 20,
            volatile_prefixes: Vec::new(),
            volatile_bytes: 64 << 20,
            max_ttl: None,
            lists_keys: true,
            hangs_up_on_failed_get: false,
            users: None,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }
}

impl Config {
    #[inline]
    pub(crate) fn is_volatile(&self, key: &[u8]) -> bool {
        (self.volatile_prefixes.iter()).any(|prefix| key.starts_with(prefix))
    }
}

/// A file of users, certificates or a key cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {wanted} from {path:?}: {cause}")]
pub struct FileError {
    wanted: &'static str,
    path: PathBuf,
    cause: String,
}

impl FileError {
    pub(crate) fn new(wanted: &'static str, path: &Path, cause: impl std::fmt::Display) -> Self {
        Self {
            wanted,
            path: path.into(),
            cause: cause.to_string(),
        }
    }
}

/// What `flush_all` does. The store is the user's database, so deleting must be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlushAll {
    /// Drops the cached copies. Every value is still there to be read.
    Evict,
    /// Deletes every key, in the store too.
    Delete,
    /// Answers with an error.
    Refuse,
}

impl std::fmt::Display for FlushAll {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Evict => "evict",
            Self::Delete => "delete",
            Self::Refuse => "refuse",
        })
    }
}

impl FromStr for FlushAll {
    type Err = UnknownChoice;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "evict" => Ok(Self::Evict),
            "delete" => Ok(Self::Delete),
            "refuse" => Ok(Self::Refuse),
            _ => Err(UnknownChoice::new(name, &["evict", "delete", "refuse"])),
        }
    }
}

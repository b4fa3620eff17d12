//! What is watched, and what its host says of itself.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use holdback::{About, Cache, DeadLetter, PendingWrite, Result, Stats, Volume};
use parking_lot::Mutex;

use crate::Metric;

/// A cache or a volume.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Subject {
    /// A key-value cache.
    Cache(Cache),
    /// A block volume.
    Volume(Volume),
}

impl From<&Cache> for Subject {
    fn from(cache: &Cache) -> Self {
        Self::Cache(cache.clone())
    }
}

impl From<&Volume> for Subject {
    fn from(volume: &Volume) -> Self {
        Self::Volume(volume.clone())
    }
}

macro_rules! forward {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $method(&self, $($argument: $type),*) -> $result {
            match self {
                Self::Cache(cache) => cache.$method($($argument),*),
                Self::Volume(volume) => volume.$method($($argument),*),
            }
        }
    )*};
}

impl Subject {
    forward! {
        about() -> About;
        stats() -> Stats;
        pause() -> ();
        resume() -> ();
        checkpoint(timeout: Duration) -> Result<()>;
        grow_journal(size_bytes: u64) -> Result<()>;
    }

    pub(crate) fn pending_writes(&self) -> Box<dyn Iterator<Item = Result<PendingWrite>> + '_> {
        match self {
            Self::Cache(cache) => Box::new(cache.pending_writes()),
            Self::Volume(volume) => Box::new(volume.pending_writes()),
        }
    }

    pub(crate) fn dead_letters(&self) -> Vec<DeadLetter> {
        match self {
            Self::Cache(cache) => cache.dead_letters(),
            Self::Volume(_) => Vec::new(),
        }
    }
}

pub(crate) type HostMetrics = Box<dyn Fn() -> Vec<Metric> + Send + Sync>;

/// The program around the subject.
#[derive(Default)]
pub(crate) struct Host {
    /// For how long it delivers at a stop, if it has said.
    pub drain_timeout: Mutex<Option<Duration>>,
    /// Why it is stopping by itself.
    pub failure: OnceLock<String>,
    pub is_stopping: AtomicBool,
    pub metrics: Option<HostMetrics>,
}

//! What a server counts. Each event loop has its own tally, and a reader adds them up.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crate::Config;

macro_rules! counters {
    ($($name:ident: $meaning:literal,)*) => {
        /// A server's counts since it started, under memcached's names. `stats reset` leaves them.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters {
            /// The connections that are open. This alone can fall, and is not among the
            /// [totals](Counters::totals).
            pub curr_connections: u64,
            $(#[doc = $meaning] pub $name: u64,)*
        }

        impl Counters {
            /// Each count that only grows: its name, a sentence that explains it, and its value.
            pub fn totals(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> + use<> {
                [$((stringify!($name), $meaning, self.$name),)*].into_iter()
            }
        }

        /// Written by one thread, and aligned so that it shares no cache line with another's.
        #[derive(Default)]
        #[repr(align(128))]
        pub(crate) struct Tally {
            $(pub $name: Count,)*
        }

        impl Tally {
            fn add_to(&self, sum: &mut Counters) {
                $(sum.$name += self.$name.0.load(Relaxed);)*
            }
        }
    };
}

counters! {
    total_connections: "Connections accepted.",
    rejected_connections: "Connections turned away at the limit.",
    cmd_get: "Keys asked for.",
    cmd_set: "Storage commands.",
    cmd_flush: "Flush commands.",
    cmd_touch: "Keys that a command asked to touch.",
    cmd_meta: "Meta debug commands.",
    get_hits: "Keys found, in memory or in the store.",
    get_misses: "Keys not found.",
    delete_misses: "Deletes of absent keys.",
    delete_hits: "Deletes that removed a key.",
    incr_misses: "Increments of absent keys.",
    incr_hits: "Increments made.",
    decr_misses: "Decrements of absent keys.",
    decr_hits: "Decrements made.",
    cas_misses: "Compare-and-swaps of absent keys.",
    cas_hits: "Compare-and-swaps made.",
    cas_badval: "Compare-and-swaps that found another version.",
    touch_hits: "Keys touched.",
    touch_misses: "Touches of absent keys.",
    store_too_large: "Values refused for their size.",
    auth_cmds: "Attempts to authenticate.",
    auth_errors: "Failed attempts to authenticate.",
    bytes_read: "Bytes of requests received.",
    bytes_written: "Bytes of replies sent.",
    conn_yields: "Times that a busy connection gave way to others.",
    total_items: "Values stored.",
    server_errors: "Commands that failed in the cache, the journal or the store.",
}

#[derive(Default)]
pub(crate) struct Count(AtomicU64);

impl Count {
    /// With a single writer, a load and a store spare the locked instruction.
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.0.load(Relaxed) + amount as u64, Relaxed);
    }
}

/// Reads a server's [`Counters`] and its fate from any thread, also after the server has stopped.
#[derive(Clone)]
pub struct Monitor(Arc<Tallies>);

struct Tallies {
    workers: Box<[Tally]>,
    acceptor: Tally,
    connections: AtomicU64,
    max_connections: u64,
    /// Set once the server starts to stop, with the failure if one is the reason.
    stop: OnceLock<Option<String>>,
}

/// Counts as one open connection until it is dropped.
pub(crate) struct Seat(Monitor);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.0.connections.fetch_sub(1, Relaxed);
    }
}

impl Monitor {
    pub(crate) fn new(config: &Config) -> Self {
        let workers = std::iter::repeat_with(Tally::default).take(config.threads.get());
        Self(Arc::new(Tallies {
            workers: workers.collect(),
            acceptor: Tally::default(),
            connections: AtomicU64::new(0),
            max_connections: config.max_connections as u64,
            stop: OnceLock::new(),
        }))
    }

    /// The counts now. They are not all of the same instant.
    pub fn counters(&self) -> Counters {
        let mut sum = Counters {
            curr_connections: self.0.connections.load(Relaxed),
            ..Counters::default()
        };
        let tallies = self.0.workers.iter().chain([&self.0.acceptor]);
        tallies.for_each(|tally| tally.add_to(&mut sum));
        sum
    }

    /// Blocks until the server starts to stop. If that is because one of its threads has failed, this
    /// says which and why. The host should then [stop](crate::Server::stop) it, and close the cache.
    pub fn wait_for_stop(&self) -> Option<&str> {
        self.0.stop.wait().as_deref()
    }

    /// The same answer, without the wait.
    pub fn failure(&self) -> Option<&str> {
        self.0.stop.get()?.as_deref()
    }

    /// Only the first reason is kept.
    pub(crate) fn note_stop(&self, failure: Option<String>) {
        self.0.stop.get_or_init(|| failure);
    }

    pub(crate) fn tally(&self, worker: usize) -> &Tally {
        &self.0.workers[worker]
    }

    /// Counts a new connection, unless there are too many. Only the acceptor calls this.
    pub(crate) fn take_seat(&self) -> Option<Seat> {
        if self.0.connections.load(Relaxed) >= self.0.max_connections {
            self.0.acceptor.rejected_connections.add(1);
            return None;
        }
        self.0.connections.fetch_add(1, Relaxed);
        self.0.acceptor.total_connections.add(1);
        Some(Seat(self.clone()))
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.counters()).finish()
    }
}

//! Time, randomness, waiting and threads: all that a simulation replaces.

pub(crate) mod gate;
mod pool;
mod promise;

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use holdback_journal::sync::{Condvar, Mutex};

pub(crate) use pool::Pool;
pub(crate) use promise::{Promise, wake_all};

/// A point in time, as the time since the runtime began.
pub(crate) type Moment = Duration;

/// Stands for "never", and still leaves room to add to.
pub(crate) const NEVER: Moment = Duration::from_secs(1 << 32);

/// Stands in for the operating system.
#[cfg(feature = "simulation")]
pub trait Host: Send + Sync {
    /// The time since the start.
    fn now(&self) -> Duration;
    /// The wall clock.
    fn unix_time(&self) -> Duration;
    /// The next random bits.
    fn random(&self) -> u64;
    /// Called in place of blocking. It should step the cache or move the clock towards `deadline`.
    fn wait(&self, deadline: Duration);
}

#[derive(Clone)]
pub(crate) enum Runtime {
    Threads(Instant),
    #[cfg(feature = "simulation")]
    Stepped(std::sync::Arc<dyn Host>),
}

/// Tells waiters that what they wait for may have come about.
#[derive(Default)]
pub(crate) struct Signal {
    count: Mutex<u64>,
    raised: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.count.lock() += 1;
        self.raised.notify_all();
    }

    pub fn count(&self) -> u64 {
        *self.count.lock()
    }
}

impl Runtime {
    pub fn threads() -> Self {
        Self::Threads(Instant::now())
    }

    pub fn has_threads(&self) -> bool {
        matches!(self, Self::Threads(_))
    }

    pub fn now(&self) -> Moment {
        match self {
            Self::Threads(origin) => origin.elapsed(),
            #[cfg(feature = "simulation")]
            Self::Stepped(host) => host.now(),
        }
    }

    pub fn after(&self, wait: Duration) -> Moment {
        self.now() + wait.min(NEVER)
    }

    #[inline]
    pub fn unix_time(&self) -> Duration {
        match self {
            Self::Threads(_) => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            #[cfg(feature = "simulation")]
            Self::Stepped(host) => host.unix_time(),
        }
    }

    /// Bits that no other process draws. They name things, and keep no secret.
    pub fn random(&self) -> u64 {
        match self {
            Self::Threads(_) => RandomState::new().hash_one((self.unix_time(), std::process::id())),
            #[cfg(feature = "simulation")]
            Self::Stepped(host) => host.random(),
        }
    }

    /// Waits until `signal` has been raised more than `seen` times, and no longer than `deadline`.
    /// It may return sooner.
    pub fn wait(&self, signal: &Signal, seen: u64, deadline: Moment) {
        let mut count = signal.count.lock();
        if *count != seen {
            return;
        }
        match self {
            Self::Threads(_) => {
                signal
                    .raised
                    .wait_for(&mut count, deadline.saturating_sub(self.now()));
            }
            #[cfg(feature = "simulation")]
            Self::Stepped(host) => {
                drop(count);
                host.wait(deadline);
            }
        }
    }

    /// Returns the first answer of `check`, which runs again each time `signal` is raised.
    pub fn wait_for<T>(
        &self,
        signal: &Signal,
        deadline: Moment,
        mut check: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        loop {
            let seen = signal.count();
            let answer = check();
            if answer.is_some() || self.now() >= deadline {
                return answer;
            }
            self.wait(signal, seen, deadline);
        }
    }

    pub fn sleep_until(&self, deadline: Moment) {
        self.wait_for(&Signal::default(), deadline, || None::<()>);
    }
}

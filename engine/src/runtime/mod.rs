//! Time, randomness, waiting and threads: all that a simulation replaces.
//!
//! A call that may wait is written once, as an `async fn` that takes a [`Wait`]. For a task its waits are
//! states that are woken. For a thread they block, so that [`block`] needs a single poll.

mod clock;
pub(crate) mod gate;
mod pool;
mod promise;
mod signal;
mod task;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

pub use clock::unix_time;
pub(crate) use pool::Pool;
pub(crate) use promise::Promise;
use signal::{Listening, Timers};
pub(crate) use signal::{Signal, wake_all};
pub(crate) use task::{Task, yield_now};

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// It blocks, and makes its own syncs and store calls.
    Thread,
    /// It is woken, and may be dropped at any wait.
    Task,
}

/// Who waits, and until when.
#[derive(Clone, Copy)]
pub(crate) struct Wait {
    pub caller: Caller,
    pub deadline: Moment,
}

impl Caller {
    pub fn until(self, deadline: Moment) -> Wait {
        Wait {
            caller: self,
            deadline,
        }
    }
}

impl Wait {
    #[must_use]
    pub fn no_later_than(self, moment: Moment) -> Self {
        self.caller.until(self.deadline.min(moment))
    }
}

/// Runs a call that was made for [`Caller::Thread`].
#[inline]
pub(crate) fn block<T>(call: impl Future<Output = T>) -> T {
    match std::pin::pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(answer) => answer,
        Poll::Pending => unreachable!("a thread's waits block"),
    }
}

#[derive(Clone)]
pub(crate) struct Runtime {
    clock: Clock,
    pub timers: Arc<Timers>,
}

#[derive(Clone)]
enum Clock {
    System(Instant),
    #[cfg(feature = "simulation")]
    Stepped(Arc<dyn Host>),
}

impl Runtime {
    pub fn threads() -> Self {
        clock::observe();
        Self {
            clock: Clock::System(Instant::now()),
            timers: Arc::default(),
        }
    }

    #[cfg(feature = "simulation")]
    pub fn stepped(host: Arc<dyn Host>) -> Self {
        Self {
            clock: Clock::Stepped(host),
            timers: Arc::default(),
        }
    }

    pub fn has_threads(&self) -> bool {
        matches!(self.clock, Clock::System(_))
    }

    pub fn now(&self) -> Moment {
        match &self.clock {
            Clock::System(origin) => origin.elapsed(),
            #[cfg(feature = "simulation")]
            Clock::Stepped(host) => host.now(),
        }
    }

    pub fn after(&self, wait: Duration) -> Moment {
        self.now() + wait.min(NEVER)
    }

    #[inline]
    pub fn unix_time(&self) -> Duration {
        match &self.clock {
            Clock::System(_) => unix_time(),
            #[cfg(feature = "simulation")]
            Clock::Stepped(host) => host.unix_time(),
        }
    }

    /// For what cannot be undone: while the system's clock disagrees, either may be the wrong one.
    pub fn earliest_unix_time(&self) -> Duration {
        match self.has_threads() {
            true => unix_time().min(clock::system_time()),
            false => self.unix_time(),
        }
    }

    /// Lets [`Runtime::unix_time`] catch up with a step of the system's clock.
    pub fn observe_clock(&self) {
        if self.has_threads() {
            clock::observe();
        }
    }

    /// Bits that no other process draws. They name things, and keep no secret.
    pub fn random(&self) -> u64 {
        match &self.clock {
            Clock::System(_) => RandomState::new().hash_one((self.unix_time(), std::process::id())),
            #[cfg(feature = "simulation")]
            Clock::Stepped(host) => host.random(),
        }
    }

    /// Whether a caller must stop waiting. Once the cache has stopped, nothing would wake a task.
    pub fn is_over(&self, wait: Wait) -> bool {
        self.now() >= wait.deadline || (wait.caller == Caller::Task && self.timers.is_stopped())
    }

    /// Blocks until `signal` has been raised more than `seen` times, and no longer than `deadline`.
    /// It may return sooner.
    pub fn wait(&self, signal: &Signal, seen: u64, deadline: Moment) {
        match &self.clock {
            Clock::System(_) => signal.block(seen, deadline.saturating_sub(self.now())),
            #[cfg(feature = "simulation")]
            Clock::Stepped(host) if signal.count() == seen => host.wait(deadline),
            #[cfg(feature = "simulation")]
            Clock::Stepped(_) => {}
        }
    }

    /// [`Runtime::wait`] for any caller.
    pub async fn listen(&self, signal: &Signal, seen: u64, wait: Wait) {
        match wait.caller {
            Caller::Thread => self.wait(signal, seen, wait.deadline),
            Caller::Task => Listening::new(signal, &self.timers, seen, wait.deadline).await,
        }
    }

    /// Gives the first answer of `check`, which runs again each time `signal` is raised.
    pub async fn until<T>(
        &self,
        signal: &Signal,
        wait: Wait,
        mut check: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        loop {
            let seen = signal.count();
            if let Some(answer) = check() {
                return Some(answer);
            }
            if self.is_over(wait) {
                return None;
            }
            self.listen(signal, seen, wait).await;
        }
    }

    /// [`Runtime::until`] for a thread.
    pub fn wait_for<T>(
        &self,
        signal: &Signal,
        deadline: Moment,
        check: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        block(self.until(signal, Caller::Thread.until(deadline), check))
    }

    pub async fn sleep(&self, wait: Wait) {
        self.until(&Signal::default(), wait, || None::<()>).await;
    }
}

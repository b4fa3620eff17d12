//! How long to wait for the checks that a transaction has deferred.
//!
//! They run in one statement for all of its chunks, so smaller chunks do not help them to fit the
//! timeout. A timeout for each chunk would, but a server that falls silent could then hold a batch
//! for hours. So the wait starts at one timeout, and doubles each time that it runs out.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use holdback::StoreError;

pub(super) struct Patience {
    timeout: Duration,
    timeouts: AtomicU32,
}

impl Patience {
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            timeouts: AtomicU32::new(1),
        }
    }

    /// Calls `check` with the number of timeouts that it may take, which is at most `chunks`.
    pub fn wait_for(
        &self,
        chunks: u32,
        check: impl FnOnce(u32) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let learnt = self.timeouts.load(Relaxed);
        let timeouts = learnt.min(chunks).max(1);
        let started = Instant::now();
        let result = check(timeouts);
        let took = started.elapsed();
        if result.is_err() && took > self.timeout * timeouts / 2 {
            self.timeouts.fetch_max(timeouts.saturating_mul(2), Relaxed);
        } else if result.is_ok() && learnt > 1 && chunks >= learnt && took < self.timeout / 2 {
            self.timeouts.store(1, Relaxed);
        }
        result
    }
}

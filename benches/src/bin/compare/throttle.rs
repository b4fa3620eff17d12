//! Holds a store or a backing to a rate, however many threads call it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// How soon a call that is waiting notices [`Throttle::lift`].
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

pub struct Throttle {
    units_per_second: f64,
    /// When the work that has been taken on ends. Time spent idle is not saved up.
    busy_until: Mutex<Instant>,
    is_lifted: AtomicBool,
}

impl Throttle {
    pub fn new(units_per_second: u32) -> Self {
        Self {
            units_per_second: units_per_second.into(),
            busy_until: Mutex::new(Instant::now()),
            is_lifted: AtomicBool::new(false),
        }
    }

    /// Takes as long as `units` do, behind the calls that came first.
    pub fn spend(&self, units: usize) {
        let cost = Duration::from_secs_f64(units as f64 / self.units_per_second);
        let end = {
            let mut busy_until = self.busy_until.lock();
            *busy_until = Instant::now().max(*busy_until) + cost;
            *busy_until
        };
        while !self.is_lifted.load(Relaxed)
            && let Some(left) = end.checked_duration_since(Instant::now())
        {
            std::thread::sleep(left.min(LONGEST_SLEEP));
        }
    }

    /// Ends all waiting, so that the backlog of a turn that is over can be checked soon.
    pub fn lift(&self) {
        self.is_lifted.store(true, Relaxed);
    }
}

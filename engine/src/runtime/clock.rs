//! The Unix time by which values expire. It follows a step of the system's clock only once that has lasted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

/// A step that is over within a minute is never followed.
const PATIENCE: Duration = Duration::from_secs(62);
/// The two clocks are not read at the same instant.
const NOISE: Duration = Duration::from_millis(10);

struct Steady {
    origin: Instant,
    /// The Unix time at the origin, in nanoseconds.
    offset: AtomicU64,
    follower: Mutex<Follower>,
}

static STEADY: LazyLock<Steady> = LazyLock::new(|| Steady {
    origin: Instant::now(),
    offset: AtomicU64::new(system_time().as_nanos() as u64),
    follower: Mutex::default(),
});

pub(super) fn system_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The time since 1970 by which values expire. It is the system's, except that an open cache follows a
/// step of the system's clock only after a minute.
#[inline]
pub fn unix_time() -> Duration {
    let steady = &*STEADY;
    Duration::from_nanos(steady.offset.load(Relaxed)) + steady.origin.elapsed()
}

/// Compares the two clocks. Whatever is open calls it every so often.
pub(super) fn observe() {
    let Ok(mut follower) = STEADY.follower.try_lock() else {
        return;
    };
    let (now, used) = (STEADY.origin.elapsed(), STEADY.offset.load(Relaxed));
    let found = system_time().saturating_sub(now);
    let offset = follower.follow(now, Duration::from_nanos(used), found);
    STEADY.offset.store(offset.as_nanos() as u64, Relaxed);
}

#[derive(Default)]
struct Follower {
    observed_at: Duration,
    /// Since when the system's clock has had this other offset.
    step: Option<(Duration, Duration)>,
}

impl Follower {
    /// Chooses between the offset that is `used` and the one that the system's clock has `now`.
    fn follow(&mut self, now: Duration, used: Duration, found: Duration) -> Duration {
        let was_watched = now - std::mem::replace(&mut self.observed_at, now) < PATIENCE;
        let step = self.step.take();
        if used.abs_diff(found) <= NOISE {
            return used;
        }
        let same = step.filter(|(_, offset)| offset.abs_diff(found) < Duration::from_secs(1));
        let since = same.map_or(now, |(since, _)| since);
        let seconds = found.as_secs_f64() - used.as_secs_f64();
        if !was_watched || now - since >= PATIENCE {
            tracing::info!(seconds, "expiry now follows the clock's step");
            return found;
        }
        if same.is_none() && seconds.abs() >= 1.0 {
            tracing::warn!(
                seconds,
                "the clock has stepped: expiry follows if it stays so for a minute"
            );
        }
        self.step = Some((since, found));
        used
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The offsets that are used in turn, when the system's clock has each of these for so many seconds.
    fn followed(offsets: &[(u64, u64)]) -> Vec<u64> {
        let (mut follower, mut used) = (Follower::default(), vec![10_000]);
        let each = offsets
            .iter()
            .flat_map(|&(offset, seconds)| (0..seconds).map(move |_| offset));
        for (now, found) in (1..).zip(each) {
            let [now, old, found] = [now, used[used.len() - 1], found].map(Duration::from_secs);
            used.push(follower.follow(now, old, found).as_secs());
        }
        used.dedup();
        used
    }

    #[test]
    fn only_a_step_that_outlasts_a_minute_is_followed() {
        for other in [17_200, 2_800] {
            assert_eq!(followed(&[(other, 60), (10_000, 1), (other, 60)]), [10_000]);
            assert_eq!(followed(&[(other, 60), (other + 500, 60)]), [10_000]);
            assert_eq!(followed(&[(10_000, 5), (other, 64)]), [10_000, other]);
        }
    }
}

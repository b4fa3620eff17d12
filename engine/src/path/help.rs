//! How much time callers spend on helping a synchronous policy to recover.
//!
//! A call that waits for its key's backlog, or writes to a store that is busy with that, takes far
//! longer than one that the journal answers. So all callers together spend only a share of the time so.

use std::time::Duration;

use crate::runtime::Moment;

/// The longest that one call waits for its key's pending writes.
pub(super) const PATIENCE: Duration = Duration::from_millis(100);
/// Callers may spend one part in so many.
const SHARE: u32 = 8;

#[derive(Default)]
pub(crate) struct Help {
    /// The time that has been spent is made up for then.
    paid_at: Moment,
}

impl Help {
    /// Says whether a caller may help now. If so, [`Help::end`] follows.
    pub(super) fn begin(&mut self, now: Moment) -> bool {
        let may_help = self.paid_at <= now + PATIENCE * (SHARE - 2);
        if may_help {
            self.paid_at = self.paid_at.max(now) + PATIENCE * SHARE;
        }
        may_help
    }

    pub(super) fn end(&mut self, took: Duration) {
        self.paid_at = (self.paid_at + took * SHARE).saturating_sub(PATIENCE * SHARE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_help_one_at_a_time_and_for_a_share_of_the_time() {
        let (mut help, mut now, mut spent) = (Help::default(), Moment::ZERO, Duration::ZERO);
        while now < Duration::from_secs(80) {
            if help.begin(now) {
                assert!(!help.begin(now));
                (now, spent) = (now + PATIENCE / 2, spent + PATIENCE / 2);
                help.end(PATIENCE / 2);
            }
            now += Duration::from_millis(1);
        }
        assert_eq!(spent.as_secs(), 10);
    }
}

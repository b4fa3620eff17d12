//! The options and the kinds of fault of one history.

use std::time::Duration;

use fastrand::Rng;
use holdback::{Builder, Cache, Medium, Policy, Recovery, WhenFull, WhenRejected};

/// How long a call may wait, on the simulated clock.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(2);

/// How long a history is, and so how closely it is audited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// The power is cut at every persistence point.
    Short,
    /// It wraps the journal many times, and the power is cut at random.
    Long,
}

/// The options and the kinds of fault of one history.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "most are the builder's options")]
pub struct Setup {
    pub medium: Medium,
    pub length: Length,
    pub policy: Policy,
    pub changes_policy: bool,
    pub recovery: Recovery,
    pub when_full: WhenFull,
    pub when_rejected: WhenRejected,
    pub has_points: bool,
    pub max_batch: usize,
    pub max_delay: Duration,
    pub keeps_marks: bool,
    pub has_queues: bool,
    pub has_commands: bool,
    pub has_merges: bool,
    pub has_expiry: bool,
    pub has_poison: bool,
    pub has_outages: bool,
    pub has_disk_faults: bool,
    pub largest_value: usize,
}

const POLICIES: [Policy; 7] = [
    Policy::Journaled,
    Policy::Journaled,
    Policy::Journaled,
    Policy::Ordered,
    Policy::Unordered,
    Policy::WriteThrough,
    Policy::WriteAround,
];

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Setup {
    /// Each history has only some of the features, so that none hides the faults of another.
    pub fn random(medium: Medium, seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (policy, keeps_marks) = (pick(rng, &POLICIES), rng.u8(..8) > 0);
        let has_points = policy == Policy::Journaled && rng.u8(..4) == 0;
        Self {
            medium,
            length: pick(rng, &[Length::Short, Length::Long]),
            policy,
            changes_policy: !has_points && rng.u8(..4) == 0,
            recovery: pick(
                rng,
                &[
                    Recovery::Tar,
                    Recovery::Tard,
                    Recovery::Dis,
                    Recovery::Tardis,
                ],
            ),
            when_full: pick(
                rng,
                &[
                    WhenFull::Wait,
                    WhenFull::Wait,
                    WhenFull::Fail,
                    WhenFull::WriteThrough,
                ],
            ),
            when_rejected: pick(
                rng,
                &[
                    WhenRejected::Halt,
                    WhenRejected::SetAside,
                    WhenRejected::SetAside,
                ],
            ),
            has_points,
            max_batch: pick(rng, &[1, 2, 5, 1000]),
            max_delay: Duration::from_millis(pick(rng, &[0, 50, 1000, 100_000])),
            keeps_marks,
            has_queues: rng.u8(..3) == 0,
            has_commands: keeps_marks && rng.u8(..3) == 0,
            has_merges: rng.bool(),
            has_expiry: rng.u8(..3) == 0,
            has_poison: rng.u8(..3) == 0,
            has_outages: rng.u8(..4) > 0,
            has_disk_faults: !medium.is_pmem() && rng.u8(..4) == 0,
            largest_value: pick(rng, &[100, 3000, 3000, 12_000]),
        }
    }

    /// One queue under the default policy, and no faults.
    pub fn plain(medium: Medium) -> Self {
        Self {
            policy: Policy::Journaled,
            has_points: false,
            keeps_marks: true,
            when_full: WhenFull::Fail,
            max_batch: 1000,
            ..Self::random(medium, 0)
        }
    }

    pub(crate) fn change_policy(&mut self, rng: &mut Rng) {
        if self.changes_policy {
            self.policy = pick(rng, &POLICIES);
        }
    }

    pub(crate) fn may_write_through(&self) -> bool {
        match self.policy {
            Policy::Ordered | Policy::Journaled => false,
            Policy::Unordered => self.when_full == WhenFull::WriteThrough,
            _ => true,
        }
    }

    pub(crate) fn builder(&self) -> Builder {
        let is_in_order = matches!(self.policy, Policy::Ordered | Policy::Journaled);
        let when_full = if self.when_full == WhenFull::WriteThrough && is_in_order {
            WhenFull::Wait
        } else {
            self.when_full
        };
        Cache::builder("simulated")
            .memory(0)
            .policy(self.policy)
            .recovery(self.recovery)
            .when_full(when_full)
            .when_rejected(self.when_rejected)
            .consistency_points(self.has_points)
            .max_batch(self.max_batch)
            .max_delay(self.max_delay)
            .timeout(TIMEOUT)
            .backoff(Duration::from_millis(20), Duration::from_millis(400))
            .sweep_interval(Some(Duration::from_millis(500)).filter(|_| self.has_expiry))
    }
}

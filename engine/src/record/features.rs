//! The journal's feature bits. While one is set, a release that lacks it refuses the journal.

use crate::WhenRejected;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features(pub u32);

impl Features {
    /// Records may hold bases, and merges for the built-in edits.
    pub const BASES: Self = Self(2);
    /// The last opening chose this for rejected writes, against its policy's default.
    const HALTS: Self = Self(4);
    const SETS_ASIDE: Self = Self(8);
    /// The shelf may hold row patterns, and records the writes of rows.
    pub const ROWS: Self = Self(32);

    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    #[must_use]
    pub fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn when_rejected(self) -> Option<WhenRejected> {
        let halts = self.contains(Self::HALTS).then_some(WhenRejected::Halt);
        halts.or(self
            .contains(Self::SETS_ASIDE)
            .then_some(WhenRejected::SetAside))
    }

    #[must_use]
    pub fn with_choice(self, choice: Option<WhenRejected>) -> Self {
        let chosen = choice.map_or(0, |choice| match choice {
            WhenRejected::Halt => Self::HALTS.0,
            WhenRejected::SetAside => Self::SETS_ASIDE.0,
        });
        Self(self.0 & !(Self::HALTS.0 | Self::SETS_ASIDE.0) | chosen)
    }
}

//! Times, as clients give them and as they are told them.

use std::time::Duration;

use holdback::Write;

/// A time, as memcached's clients give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    /// No time was given.
    Never,
    /// This many seconds from now.
    After(u64),
    /// At this Unix time, which may have passed.
    At(u64),
}

impl Expiry {
    /// Reads an `exptime`: up to 30 days is relative, more is a Unix time, negative has passed.
    pub fn from_exptime(exptime: i64) -> Self {
        const THIRTY_DAYS: i64 = 30 * 24 * 60 * 60;
        match exptime {
            ..0 => Self::At(1),
            0 => Self::Never,
            1..=THIRTY_DAYS => Self::After(exptime.unsigned_abs()),
            _ => Self::At(exptime.unsigned_abs()),
        }
    }

    /// The Unix time. As in memcached it counts from the start of this second, so a value never lives
    /// longer than was asked.
    pub(crate) fn at(self) -> Option<u64> {
        match self {
            Self::Never => None,
            Self::After(seconds) => Some(unix_seconds() + seconds),
            Self::At(unix_seconds) => Some(unix_seconds),
        }
    }

    pub(super) fn apply(self, write: Write) -> Write {
        self.at().into_iter().fold(write, Write::expires_at)
    }

    #[must_use]
    pub(super) fn within(self, max_ttl: Duration) -> Self {
        let longest = Self::After(max_ttl.as_secs().min(u32::MAX.into()));
        match self.at().zip(longest.at()) {
            Some((asked, limit)) if asked <= limit => self,
            _ => longest,
        }
    }
}

pub(crate) fn unix_seconds() -> u64 {
    holdback::unix_time().as_secs()
}

/// Whole seconds until a Unix time, or -1 for never. A value just given 30 seconds has 30.
pub(crate) fn seconds_left(expires_at: Option<u64>) -> i64 {
    expires_at.map_or(-1, |at| at.saturating_sub(unix_seconds()) as i64)
}

//! What the platform says about the memory behind a mapping.

use std::ops::Range;
use std::{fmt, iter};

/// The DIMMs' count of power failures in which they could not save every fenced write.
///
/// Keep it in the region while that is in use. If the count differs at the next open, or the
/// device does, fenced writes may have been lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ShutdownState {
    /// A hash of the DIMMs' ids, stable across boots and releases.
    pub device: u64,
    /// The sum of the DIMMs' unsafe-shutdown counts.
    pub unsafe_shutdowns: u64,
}

/// A reason to think that a file's device will not keep what it is given.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Doubt {
    /// What the platform says.
    pub cause: String,
    /// Whether a power cut is known to erase it.
    pub is_certain: bool,
}

/// How far a store must travel to survive a power cut.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Domain {
    /// To the memory controller, so cached lines must be written back. Safe on any platform.
    #[default]
    Adr,
    /// To the CPU's caches.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Eadr,
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Adr => "ADR",
            Self::Eadr => "eADR",
        })
    }
}

/// The state of the memory when it was mapped. The default suits memory of which nothing is known.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Platform {
    pub domain: Domain,
    /// Whole pages within the mapping, sorted and apart.
    pub bad_blocks: Vec<Range<u64>>,
    pub shutdown_state: Option<ShutdownState>,
}

impl Platform {
    /// What is left of `range` without the bad blocks.
    pub fn sound_parts(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let starts = iter::once(0).chain(self.bad_blocks.iter().map(|block| block.end));
        let ends = self.bad_blocks.iter().map(|block| block.start);
        starts
            .zip(ends.chain([u64::MAX]))
            .map(move |(start, end)| start.max(range.start)..end.min(range.end))
            .filter(|part| !part.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sound_parts_leave_out_exactly_the_bad_blocks() {
        let platform = Platform {
            bad_blocks: vec![0..10, 20..30, 50..60],
            ..Platform::default()
        };
        let parts = |range| platform.sound_parts(range).collect::<Vec<_>>();
        assert_eq!(parts(0..70), [10..20, 30..50, 60..70]);
        assert_eq!(parts(15..55), [15..20, 30..50]);
        assert_eq!(parts(20..30), []);
    }
}

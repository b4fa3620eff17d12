//! How a region divides into two superblocks and equal segments.

use super::{MAX_JOURNAL_BYTES, SECTOR_BYTES};

const MIN_SEGMENT_BYTES: u64 = 2 * SECTOR_BYTES;
pub(super) const MAX_SEGMENT_BYTES: u64 = 64 << 20;
const MIN_SEGMENTS: u64 = 16;
/// A journal that has grown may have segments this many times smaller than a new one of its size.
const MOST_GROWTH: u64 = 16;
/// The largest session, and room for its headers.
const MAX_RECORD_BYTES: u64 = 65 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Geometry {
    pub size_bytes: u64,
    /// A power of two.
    pub segment_bytes: u64,
}

impl Geometry {
    const FIRST_SEGMENT: u64 = 2 * SECTOR_BYTES;

    /// Aims at 256 to 512 segments: few enough to find quickly, and so many that the one which each
    /// lane keeps open costs little.
    pub fn for_size(size_bytes: u64) -> Self {
        let segment_bytes = (size_bytes / 512).next_power_of_two();
        Self {
            size_bytes,
            segment_bytes: segment_bytes.clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES),
        }
    }

    pub fn is_valid(self) -> bool {
        let usual = Self::for_size(self.size_bytes).segment_bytes;
        self.segment_bytes.is_power_of_two()
            && (MIN_SEGMENT_BYTES..=usual).contains(&self.segment_bytes)
            && self.size_bytes <= self.most_bytes()
            && self.size_bytes >= Self::FIRST_SEGMENT + MIN_SEGMENTS * self.segment_bytes
    }

    /// Whether a new journal of its size would have other segments.
    pub fn has_grown(self) -> bool {
        self != Self::for_size(self.size_bytes)
    }

    /// The largest size that these segments serve.
    pub fn most_bytes(self) -> u64 {
        match self.segment_bytes * MOST_GROWTH {
            MAX_SEGMENT_BYTES.. => MAX_JOURNAL_BYTES,
            usual => 512 * usual,
        }
    }

    pub fn segments(self) -> u32 {
        ((self.size_bytes - Self::FIRST_SEGMENT) / self.segment_bytes) as u32
    }

    pub fn segment_offset(self, segment: u32) -> u64 {
        Self::FIRST_SEGMENT + u64::from(segment) * self.segment_bytes
    }

    /// Which of a lane's segments, counted from its first ever, holds `position`.
    #[inline]
    pub fn generation(self, position: u64) -> u64 {
        position >> self.segment_bytes.trailing_zeros()
    }

    /// How far into its segment `position` is.
    #[inline]
    pub fn within(self, position: u64) -> u64 {
        position & (self.segment_bytes - 1)
    }

    /// The position at which the next segment starts.
    #[inline]
    pub fn segment_end(self, position: u64) -> u64 {
        position - self.within(position) + self.segment_bytes
    }

    #[inline]
    pub fn max_record_bytes(self) -> usize {
        (self.size_bytes / 4).min(MAX_RECORD_BYTES) as usize
    }
}

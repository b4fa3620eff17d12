//! The names of records, lanes and places in them.

use std::fmt;

use crate::format::{LINE_BYTES, SECTOR_BYTES};

/// A record's place in commit order. The first record has sequence 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sequence(pub u64);

impl fmt::Display for Sequence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How many lanes the format has.
pub(crate) const LANES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LaneId(pub u8);

impl LaneId {
    /// Where writers on an SSD append.
    pub const GROUPS: Self = Self(0);
    /// Where compaction moves live records. Each pass fills one and empties the other.
    pub const KEPT: [Self; 2] = [Self(1), Self(2)];
    /// Holds records that are outside commit order.
    pub const SHELF: Self = Self(3);
    /// The first of the lanes where writers on pmem append.
    pub const FIRST_PMEM: Self = Self(4);

    pub fn all() -> impl Iterator<Item = Self> {
        (0..LANES as u8).map(Self)
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// Whether appends count as soon as they are durable, and not only once a superblock says so.
    pub fn takes_writers(self) -> bool {
        self == Self::GROUPS || self.0 >= Self::FIRST_PMEM.0
    }

    /// A group is padded to this. It goes by the lane, so that any medium can read any journal.
    pub fn block_bytes(self) -> u64 {
        if self.0 >= Self::FIRST_PMEM.0 {
            LINE_BYTES
        } else {
            SECTOR_BYTES
        }
    }
}

/// Positions in a lane stay below this.
pub(crate) const POSITION_LIMIT: u64 = 1 << 59;

/// Where a record starts: a lane, and a position in that lane's stream. No address is ever reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(u64);

impl Address {
    /// A stand-in for where there is no record.
    pub const ZERO: Self = Self(0);
    pub(crate) fn new(lane: LaneId, position: u64) -> Self {
        Self(u64::from(lane.0) * POSITION_LIMIT + position)
    }

    pub(crate) fn lane(self) -> LaneId {
        LaneId((self.0 / POSITION_LIMIT) as u8)
    }

    pub(crate) fn position(self) -> u64 {
        self.0 % POSITION_LIMIT
    }

    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// Whether the record is on the shelf (see [`Edit::shelve`](crate::Edit::shelve)).
    pub fn is_shelved(self) -> bool {
        self.lane() == LaneId::SHELF
    }
}

//! Appending: lanes on pmem, group commit on an SSD, and edits that one superblock commits.

mod edit;
mod groups;
mod lanes;
mod tail;

pub use edit::Edit;
pub(crate) use edit::Editor;
pub(crate) use groups::Groups;
pub(crate) use lanes::Lanes;

use crate::{Address, Sequence};

/// A record that has been given its place.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Appended {
    /// Its place in commit order.
    pub sequence: Sequence,
    /// Where it can be read once it is durable.
    pub address: Address,
    /// Whether it is durable already, as on pmem. If not, see [`Journal::wait`](crate::Journal::wait).
    pub is_durable: bool,
    /// Whether it took a segment, so that [`Journal::usage`](crate::Journal::usage) has changed.
    pub took_segment: bool,
}

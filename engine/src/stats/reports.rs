//! What a cache tells of itself, and what closing and discarding report.

use std::path::PathBuf;

use crate::Sequence;

/// Which cache or volume this is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct About {
    /// Its journal's path, as it was given.
    pub journal: PathBuf,
    /// A cache's name in the store. A volume's is empty.
    pub name: String,
    /// How the store or the backing describes itself.
    pub store: String,
}

/// What a closed cache has left in its journal. The next opening takes it up.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Closed {
    /// The writes and sessions that have not reached the store.
    pub pending_writes: u64,
    /// Those that the store has rejected.
    pub dead_letters: u64,
    /// The submitted writes that have failed, and that neither their tickets nor an earlier
    /// [`sync`](crate::Cache::sync) or checkpoint have reported. They are not in the journal.
    pub failed_writes: u64,
    /// What held the pending ones up, if anything but the time limit is known to have.
    pub cause: Option<String>,
}

impl Closed {
    /// Whether the store has everything.
    pub fn is_drained(&self) -> bool {
        self.pending_writes == 0 && self.dead_letters == 0 && self.failed_writes == 0
    }
}

/// What a [discard](crate::Cache::discard_dead_letter_with_readers) has left behind.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Discarded {
    /// The later writes that may have read what was taken back, oldest first. They stand, so what they
    /// wrote may need a look. Those that reached the store before this opening are not known.
    pub readers: Vec<Sequence>,
}

//! The text of a progress mark.

use std::fmt;

use crate::Sequence;

/// What a queue's row, or a slot's, says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark {
    pub journal: u128,
    /// The opening of the journal that wrote the mark.
    pub epoch: u64,
    /// Changed at random to make late calls fail.
    pub fence: u64,
    /// For a queue, how far it has come. For a slot, the token of its last committed write.
    pub sequence: Sequence,
    /// The last dead letter to have been delivered, or 0.
    pub letter: Sequence,
    /// Whether the journal was closed with nothing left in it.
    pub is_drained: bool,
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            journal,
            epoch,
            fence,
            sequence,
            letter,
            is_drained,
        } = self;
        let state = if *is_drained { "drained" } else { "open" };
        write!(
            f,
            "journal={journal:032x} epoch={epoch:016x} fence={fence:016x} sequence={sequence} letter={letter} state={state}"
        )
    }
}

impl Mark {
    /// Takes only text that this release would write: whatever else it said would be lost.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split(' ');
        let mut field = |name| fields.next()?.strip_prefix(name)?.strip_prefix('=');
        let mark = Self {
            journal: u128::from_str_radix(field("journal")?, 16).ok()?,
            epoch: u64::from_str_radix(field("epoch")?, 16).ok()?,
            fence: u64::from_str_radix(field("fence")?, 16).ok()?,
            sequence: Sequence(field("sequence")?.parse().ok()?),
            letter: Sequence(field("letter")?.parse().ok()?),
            is_drained: field("state")? == "drained",
        };
        (mark.to_string() == text).then_some(mark)
    }
}

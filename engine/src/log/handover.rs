//! The notes that two journals keep in place of their state while one takes over from the other.
//!
//! | The old journal | The copy | Which one opens |
//! |---|---|---|
//! | its state | blank, partial, or [`Note::Arriving`] | the old one |
//! | [`Note::Left`] | [`Note::Arriving`], with the same token | the copy |
//! | [`Note::Left`], or removed | its state | the copy |
//!
//! So one superblock write decides. For a copy that takes the old journal's path, the rename does.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use holdback_journal::{Journal, medium};

use crate::record::State;
use crate::{Error, JournalError, Medium, Result};

/// No state starts with either.
const ARRIVING: &[u8] = b"\xffarriving";
const LEFT: &[u8] = b"\xffleft";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Note<'a> {
    /// A whole copy, which counts once the journal at `from` has left.
    Arriving {
        token: u64,
        from: &'a Path,
        state: &'a [u8],
    },
    /// A journal that never opens again.
    Left { token: u64, to: &'a Path },
}

impl<'a> Note<'a> {
    pub fn encode(self) -> Vec<u8> {
        let (tag, token, path, state) = match self {
            Self::Arriving { token, from, state } => (ARRIVING, token, from, state),
            Self::Left { token, to } => (LEFT, token, to, &[][..]),
        };
        let path = path.as_os_str().as_bytes();
        [tag, &token.to_le_bytes(), path, b"\0", state].concat()
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let fields = |tag| {
            let (token, rest) = bytes.strip_prefix(tag)?.split_first_chunk()?;
            let end = rest.iter().position(|byte| *byte == 0)?;
            let path = Path::new(OsStr::from_bytes(&rest[..end]));
            Some((u64::from_le_bytes(*token), path, &rest[end + 1..]))
        };
        let arriving = |(token, from, state)| Self::Arriving { token, from, state };
        let left = |(token, to, _)| Self::Left { token, to };
        fields(ARRIVING).map(arriving).or(fields(LEFT).map(left))
    }
}

/// Replaces the state of a journal that is not in use, in both superblocks, and closes it.
pub(crate) fn close_with(journal: &Journal, state: &[u8]) -> Result<(), JournalError> {
    journal.start(state).and_then(|()| journal.close())
}

/// The state of the journal at `path`, unless a resize has made another the one to open.
pub(crate) fn read_state(journal: &Journal, path: &Path, take_over: bool) -> Result<State> {
    match look_at_state(journal, path)? {
        (_, Some(from)) if !take_over => Err(Error::Invalid(format!(
            "{} is from a resize that was interrupted\n  open {}, or resize that again\n  \
             only if it is lost, serve or drain this one with --take-over",
            path.display(),
            from.display()
        ))),
        (state, _) => Ok(state),
    }
}

/// The state of a whole journal, and the one that it was copied from unless that has handed over.
pub(crate) fn look_at_state(journal: &Journal, path: &Path) -> Result<(State, Option<PathBuf>)> {
    let (bytes, name) = (journal.state(), path.display());
    let refusal = match Note::decode(&bytes) {
        None if !bytes.is_empty() => return Ok((State::decode(&bytes)?, None)),
        None => format!("{name} is a copy that was never finished\n  open the original"),
        Some(Note::Left { to, .. }) => format!(
            "{name} has moved to {0}\n  open that one: --journal {0}",
            to.display()
        ),
        Some(Note::Arriving { token, from, state }) => {
            let is_renamed = path.canonicalize().is_ok_and(|path| path == from);
            let has_arrived = is_renamed || has_left(from, token);
            return Ok((State::decode(state)?, (!has_arrived).then(|| from.into())));
        }
    };
    Err(Error::Invalid(refusal))
}

fn has_left(path: &Path, expected: u64) -> bool {
    let Ok(old) = medium::open(path, Medium::Auto).and_then(Journal::recover) else {
        return false;
    };
    let note = old.state();
    // Written again: after a crash it may be in one superblock only, or not durable yet.
    matches!(Note::decode(&note), Some(Note::Left { token, .. }) if token == expected)
        && close_with(&old, &note).is_ok()
}

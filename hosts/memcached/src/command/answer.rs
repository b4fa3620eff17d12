//! How a command ended.

use holdback::{Error, Outcome, Value, Version};

use crate::marks::accesses::LastAccess;

/// The error for [`Answer::DeletedUnseen`].
pub(crate) const DELETED_UNSEEN: &str =
    "the key is deleted, but the store cannot be read to tell whether it existed";

/// Some clients read a reply line into a buffer of 1 KiB.
const MAX_MESSAGE_BYTES: usize = 500;

pub(crate) enum Answer {
    /// A read or a touch found this value, or a counter now holds it.
    Found(Value),
    /// The same with its marks, or a placeholder.
    Inspected(Item),
    /// The data was written, and has this version.
    Stored(Version),
    /// The key is absent, so nothing was read or written.
    Absent,
    /// An add found the key present, or the key has another version.
    Exists,
    /// The command took effect, and has nothing to tell.
    Done,
    /// The key is deleted, and the store could not tell whether it had a value.
    DeletedUnseen,
    Stats(Vec<(&'static str, String)>),
    /// Lines of a listing, whose answer is still to come.
    Page(String),
    /// Another listing is under way.
    Busy,
    /// The server's options forbid the command, or the login is wrong.
    Forbidden,
    /// The command needs a mark, and there is no room for one.
    OutOfMarks,
    Failed(Box<Error>),
}

/// What a meta command can tell about a key.
pub(crate) struct Item {
    /// A placeholder's is empty.
    pub value: Value,
    /// A placeholder's is its token.
    pub version: Version,
    pub is_stale: bool,
    pub winner: Option<crate::marks::Winner>,
    pub last_access: LastAccess,
}

impl From<Value> for Item {
    fn from(value: Value) -> Self {
        Self {
            version: value.version(),
            value,
            is_stale: false,
            winner: None,
            last_access: LastAccess::default(),
        }
    }
}

impl Answer {
    pub(super) fn of_read(result: Result<Option<Value>, Error>) -> Self {
        match result {
            Ok(value) => value.map_or(Self::Absent, Self::Found),
            Err(error) => Self::Failed(error.into()),
        }
    }

    pub(super) fn of_write(result: Result<Outcome, Error>) -> Self {
        match result {
            Ok(Outcome::Stored(version)) => Self::Stored(version),
            Ok(Outcome::Touched(value) | Outcome::Returned(value)) => Self::Found(value),
            Ok(Outcome::NotFound) => Self::Absent,
            Ok(Outcome::Exists) => Self::Exists,
            Ok(Outcome::DeletedUnseen) => Self::DeletedUnseen,
            Ok(_) => Self::Done,
            Err(error) => Self::Failed(error.into()),
        }
    }
}

/// An error as one short line. A store's message can hold anything, a client's own bytes included.
pub(crate) fn printable(error: &Error) -> String {
    let message = error.to_string();
    let words: Vec<_> = message.split_whitespace().collect();
    let printable = |letter| match letter {
        ' '..='~' => letter,
        _ => '?',
    };
    let text = words.join(" ");
    text.chars()
        .map(printable)
        .take(MAX_MESSAGE_BYTES)
        .collect()
}

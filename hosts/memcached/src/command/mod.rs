//! What a client can ask for and what it is told, whatever the wire format.

pub(crate) mod executor;
pub(crate) mod flush;
pub(crate) mod pipeline;
pub(crate) mod stats;

use holdback::{Error, Outcome, Value, Version};

/// The longest key that the protocol allows.
pub const MAX_KEY_BYTES: usize = 250;

/// Clients choose their features by this number, so it starts with the memcached that we follow.
pub(crate) const SERVER_VERSION: &str = concat!("1.6.18-holdback-", env!("CARGO_PKG_VERSION"));

/// One action on at most one key. It borrows from the connection's input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Command<'a> {
    /// What to do.
    pub action: Action,
    /// Empty if the action takes no key.
    pub key: &'a [u8],
    /// Empty unless the action is [`Action::Store`].
    pub data: &'a [u8],
}

impl<'a> Command<'a> {
    pub(crate) fn new(action: Action, key: &'a [u8]) -> Self {
        Self {
            action,
            key,
            data: &[],
        }
    }
}

/// What a [`Command`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Reads a value.
    Get,
    /// Reads a value and sets its expiry.
    GetAndTouch(Expiry),
    /// Writes the command's data, with these flags and this expiry.
    Store(StoreMode, u32, Expiry),
    /// Deletes a key and tells whether it was there.
    Delete,
    /// Adds to a decimal value.
    Increment(u64),
    /// Subtracts from a decimal value.
    Decrement(u64),
    /// Sets a value's expiry.
    Touch(Expiry),
    /// Flushes every key at the given time. [`Expiry::Never`] means now.
    Flush(Expiry),
    /// Checks a user, who is the command's key, and a password, which is its data.
    Login,
    /// Reports the server's figures.
    Stats,
    /// Does nothing. It keeps the place of a reply that the wire format makes up alone.
    Nothing,
}

/// When and how [`Action::Store`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreMode {
    /// Always.
    Set,
    /// Only if the key is absent.
    Add,
    /// Only if the key is present.
    Replace,
    /// Behind the present value, which keeps its flags and expiry.
    Append,
    /// Before the present value, which keeps its flags and expiry.
    Prepend,
    /// Only if the key still has this version.
    CompareAndSwap(Version),
}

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
}

/// How a command ended.
pub(crate) enum Answer {
    /// A read or a touch found this value.
    Found(Value),
    /// The key is absent, so nothing was read or written.
    Absent,
    /// An add found the key present, or a compare-and-swap found another version.
    Exists,
    /// The command took effect, and has nothing to tell.
    Done,
    Counter(u64),
    Stats(Vec<(&'static str, String)>),
    /// The server's options forbid the command.
    Forbidden,
    Failed(Box<Error>),
}

impl Answer {
    fn of_read(result: Result<Option<Value>, Error>) -> Self {
        match result {
            Ok(value) => value.map_or(Self::Absent, Self::Found),
            Err(error) => Self::Failed(error.into()),
        }
    }

    fn of_write(result: Result<Outcome, Error>) -> Self {
        match result {
            Ok(Outcome::Touched(value)) => Self::Found(value),
            Ok(Outcome::Counter(count)) => Self::Counter(count),
            Ok(Outcome::NotFound) => Self::Absent,
            Ok(Outcome::Exists) => Self::Exists,
            Ok(_) => Self::Done,
            Err(error) => Self::Failed(error.into()),
        }
    }
}

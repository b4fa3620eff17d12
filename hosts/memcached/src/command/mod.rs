//! What a client can ask for and what it is told, whatever the wire format.

mod answer;
pub(crate) mod chores;
pub(crate) mod executor;
mod expiry;
mod listing;
pub(crate) mod pipeline;
pub(crate) mod stats;
mod tally;
mod writes;

use std::borrow::Cow;
use std::time::Duration;

use holdback::Version;

pub(crate) use answer::{Answer, DELETED_UNSEEN, Item, printable};
pub use expiry::Expiry;
pub(crate) use expiry::{seconds_left, unix_seconds};

/// The longest key that the protocol allows.
pub const MAX_KEY_BYTES: usize = 250;

/// The memcached that we follow. Clients choose their features by it, and some take the last number that
/// they find, so Holdback's own is only in `stats`.
pub(crate) const SERVER_VERSION: &str = "1.6.18";

/// One action on at most one key. It borrows from the connection's input.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command<'a> {
    /// What to do.
    pub action: Action,
    /// Empty if the action takes no key, and owned if it came in base64.
    pub key: Cow<'a, [u8]>,
    /// Empty unless the action is [`Action::Store`] or [`Action::Login`].
    pub data: &'a [u8],
}

impl<'a> Command<'a> {
    pub(crate) fn new(action: Action, key: impl Into<Cow<'a, [u8]>>) -> Self {
        Self {
            action,
            key: key.into(),
            data: &[],
        }
    }

    pub(crate) fn keyless(action: Action) -> Self {
        Self::new(action, &[][..])
    }

    pub(crate) fn login(user: &'a [u8], password: &'a [u8]) -> Self {
        Self {
            data: password,
            ..Self::new(Action::Login, user)
        }
    }
}

/// What a [`Command`] does. One that has a [`Version`] acts only on a value of that version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Reads a value.
    Get,
    /// Sets a value's expiry, and reads it.
    Touch(Expiry),
    /// Reads a value with its marks, and may win the right to recache it.
    Inspect(Inspection),
    /// Reads a value and its last access, and changes nothing.
    Describe,
    /// Writes the command's data.
    Store(Storage),
    /// Deletes a key and tells whether it was there.
    Delete(Option<Version>),
    /// Deletes a key for a client that does not ask whether it was there.
    Erase,
    /// Leaves a key that is present with an empty value.
    Empty(Emptying),
    /// Marks a value as stale, and may set its expiry.
    Invalidate(Option<Version>, Option<Expiry>),
    /// Changes a decimal value.
    Count(Counting),
    /// Flushes every key at the given time. [`Expiry::Never`] means now.
    Flush(Expiry),
    /// Sets the cache's memory, in bytes.
    SetMemory(u64),
    /// Checks a user, who is the command's key, and a password, which is its data.
    Login,
    /// Lists every key.
    List,
    /// Reports some of the server's figures.
    Stats(Report),
    /// Makes `stats` count from zero.
    ResetStats,
    /// Does nothing but count a value that was refused for its size.
    Oversized,
    /// Does nothing. It keeps the place of a reply that the wire format makes up alone.
    Nothing,
}

/// The options of [`Action::Inspect`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inspection {
    /// Gives the value this expiry.
    pub touch: Option<Expiry>,
    /// On a miss, leaves a placeholder until then.
    pub vivify: Option<Expiry>,
    /// Tries to win a value that expires before then.
    pub recache: Option<Expiry>,
    /// Whether this counts as the value's last access.
    pub is_access: bool,
}

/// The options of [`Action::Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Storage {
    /// When and how to write.
    pub mode: StoreMode,
    /// The flags of a whole value.
    pub flags: u32,
    /// The expiry of a whole value.
    pub expiry: Expiry,
    /// The version that the key must have.
    pub version: Option<Version>,
    /// If set, an append or a prepend creates a key that is absent, with this expiry.
    pub vivify: Option<Expiry>,
    /// Whether the answer is the value that results, and not only its version.
    pub returns_value: bool,
}

/// The options of [`Action::Empty`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Emptying {
    /// The new flags.
    pub flags: u32,
    /// The new expiry.
    pub expiry: Expiry,
    /// The version that the key must have.
    pub version: Option<Version>,
    /// Whether the value is also marked as stale.
    pub invalidates: bool,
}

/// When and how [`Action::Store`] writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreMode {
    /// Always.
    Set,
    /// Like `Set`, but an older version will do if the value is stale, which it then stays.
    SetOverStale,
    /// Only if the key is absent.
    Add,
    /// Only if the key is present.
    Replace,
    /// Behind the present value, which keeps its flags and expiry.
    Append,
    /// Before the present value, which keeps its flags and expiry.
    Prepend,
}

impl Storage {
    pub(crate) fn new(
        mode: StoreMode,
        flags: u32,
        expiry: Expiry,
        version: Option<Version>,
    ) -> Self {
        Self {
            mode,
            flags,
            expiry,
            version,
            vivify: None,
            returns_value: false,
        }
    }

    /// Whether this is a compare-and-swap, for which an absent key is not merely "not stored".
    pub(crate) fn is_swap(&self) -> bool {
        self.version.is_some() && matches!(self.mode, StoreMode::Set | StoreMode::SetOverStale)
    }
}

/// The options of [`Action::Count`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counting {
    /// Whether to add or subtract.
    pub direction: Direction,
    /// How much.
    pub amount: u64,
    /// The version that the key must have.
    pub version: Option<Version>,
    /// What to write if the key is absent.
    pub initial: Option<(u64, Expiry)>,
    /// The new expiry of a counter that was there.
    pub touch: Option<Expiry>,
}

impl Counting {
    pub(crate) fn new(direction: Direction, amount: u64) -> Self {
        Self {
            direction,
            amount,
            version: None,
            initial: None,
            touch: None,
        }
    }
}

/// Which way [`Action::Count`] goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Adds, and wraps around.
    Up,
    /// Subtracts, and stops at 0.
    Down,
}

/// Which figures [`Action::Stats`] reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// Counts and the cache's state.
    General,
    /// The server's options.
    Settings,
    /// The totals that end memcached's list of slab classes.
    Slabs,
    /// That sizes are not tracked.
    Sizes,
    /// Nothing: monitors ask for lists that Holdback does not keep.
    Empty,
}

impl Action {
    /// Reads the argument of `stats`.
    pub(crate) fn of_stats(argument: &[u8]) -> Option<Self> {
        Some(Self::Stats(match argument {
            b"" => Report::General,
            b"settings" => Report::Settings,
            b"slabs" => Report::Slabs,
            b"sizes" => Report::Sizes,
            b"items" | b"conns" | b"extstore" => Report::Empty,
            b"reset" => return Some(Self::ResetStats),
            _ => return None,
        }))
    }
}

impl Action {
    /// Whether it loads its key if that is not cached.
    pub(crate) fn needs_value(&self) -> bool {
        match self {
            Self::Store(storage) => storage.mode != StoreMode::Set || storage.version.is_some(),
            Self::Get | Self::Inspect(_) | Self::Invalidate(..) => true,
            Self::Delete(_) | Self::Empty(_) | Self::Count(_) | Self::Touch(_) => true,
            _ => false,
        }
    }

    /// The same, but that no expiry which it gives a value is further away than `max_ttl`.
    #[must_use]
    pub(crate) fn within(mut self, max_ttl: Duration) -> Self {
        let expiries = match &mut self {
            Self::Touch(expiry) | Self::Empty(Emptying { expiry, .. }) => [Some(expiry), None],
            Self::Inspect(Inspection { touch, .. }) | Self::Invalidate(_, touch) => {
                [touch.as_mut(), None]
            }
            Self::Store(storage) => [Some(&mut storage.expiry), storage.vivify.as_mut()],
            Self::Count(Counting { initial, touch, .. }) => {
                [initial.as_mut().map(|(_, expiry)| expiry), touch.as_mut()]
            }
            _ => [None, None],
        };
        (expiries.into_iter().flatten()).for_each(|expiry| *expiry = expiry.within(max_ttl));
        self
    }
}

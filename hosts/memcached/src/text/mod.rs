//! memcached's classic text protocol.
//!
//! The [`Parser`] is pure, so it can be fuzzed without a socket or a cache.
//!
//! ```
//! use holdback_memcached::text::Parser;
//!
//! let input = b"set fruit 0 0 5\r\napple\r\n";
//! let step = Parser::new(1 << 20).parse(input);
//! assert_eq!(step.consumed, input.len());
//! assert_eq!(step.request.unwrap().command.data, b"apple");
//! ```

mod encoder;
mod line;
mod parser;

pub(crate) use encoder::Encoder;
pub use parser::{MAX_KEYS_LINE_BYTES, MAX_LINE_BYTES, Parser, Step};

use crate::command::{Action, Command};

/// A command, and how to word its answer. A multi-key `get` is one request for each key, and one
/// more for its `END`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request<'a> {
    /// What to run.
    pub command: Command<'a>,
    /// What to say.
    pub reply: Reply,
}

impl Request<'_> {
    fn saying(reply: Reply) -> Self {
        Self {
            command: Command::new(Action::Nothing, &[]),
            reply,
        }
    }
}

/// How an answer is worded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// One line that tells how the command ended, or the lines of `stats`.
    Status,
    /// A `VALUE` block, or nothing for a miss.
    Value,
    /// The same, with the version for `cas`.
    VersionedValue,
    /// The line that ends a list of values.
    End,
    /// The server's version.
    Version,
    /// Nothing, not even an error: `noreply` and `quit`.
    Silent,
    /// The request was not run.
    Malformed(Malformed),
}

impl Reply {
    fn unless(self, noreply: bool) -> Self {
        if noreply { Self::Silent } else { self }
    }
}

/// Why a request was not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Malformed {
    /// No such command, or the wrong number of arguments.
    Unknown,
    /// A key is too long, or a number is no number.
    Format,
    /// `delete` was given a time.
    DeleteUsage,
    /// The amount of `incr` or `decr` is no number.
    Delta,
    /// A time is no number.
    Exptime,
    /// The data does not end where its length says.
    DataChunk,
    /// The value is over the server's limit.
    TooLarge,
    /// The line is over [`MAX_LINE_BYTES`] or [`MAX_KEYS_LINE_BYTES`].
    LineTooLong,
    /// The client has not logged in.
    Unauthenticated,
    /// A login is not a user, a space and a password.
    LoginFormat,
}

impl Malformed {
    fn line(self) -> &'static str {
        match self {
            Self::Unknown => "ERROR",
            Self::Format => "CLIENT_ERROR bad command line format",
            Self::DeleteUsage => {
                "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]"
            }
            Self::Delta => "CLIENT_ERROR invalid numeric delta argument",
            Self::Exptime => "CLIENT_ERROR invalid exptime argument",
            Self::DataChunk => "CLIENT_ERROR bad data chunk",
            Self::TooLarge => "SERVER_ERROR object too large for cache",
            Self::LineTooLong => "CLIENT_ERROR line too long",
            Self::Unauthenticated => "CLIENT_ERROR unauthenticated",
            Self::LoginFormat => "CLIENT_ERROR bad authentication token format",
        }
    }
}

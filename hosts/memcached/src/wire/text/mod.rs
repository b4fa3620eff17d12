//! memcached's text protocol: the classic commands and the meta commands.

mod encoder;
mod line;
mod meta;
mod meta_encoder;
mod parser;

pub(super) use encoder::Encoder;
pub use meta::Returns;
pub(super) use parser::Parser;
pub use parser::{MAX_KEYS_LINE_BYTES, MAX_LINE_BYTES};

/// How an answer is worded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// One line that tells how the command ended, or the lines of `stats`.
    Status,
    /// A `VALUE` block, or nothing for a miss.
    Value,
    /// The same, with the version for `cas`.
    VersionedValue,
    /// The line that ends a list of values.
    End,
    /// A meta command's code, with these flags.
    Meta(Returns),
    /// The line that tells that every earlier command has ended.
    Barrier,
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

impl From<Reply> for super::Reply {
    fn from(reply: Reply) -> Self {
        Self::Text(reply)
    }
}

macro_rules! faults {
    ($($name:ident: $line:literal,)*) => {
        /// Why a request was not run.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Malformed {
            $(#[doc = concat!("`", $line, "`")] $name,)*
        }

        impl Malformed {
            fn line(self) -> &'static str {
                match self {
                    $(Self::$name => $line,)*
                }
            }
        }
    };
}

faults! {
    Unknown: "ERROR",
    Format: "CLIENT_ERROR bad command line format",
    DeleteUsage: "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]",
    Delta: "CLIENT_ERROR invalid numeric delta argument",
    Exptime: "CLIENT_ERROR invalid exptime argument",
    DataChunk: "CLIENT_ERROR bad data chunk",
    TooLarge: "SERVER_ERROR object too large for cache",
    LineTooLong: "CLIENT_ERROR line too long",
    Unauthenticated: "CLIENT_ERROR unauthenticated",
    LoginFormat: "CLIENT_ERROR bad authentication token format",
    MemoryTooSmall: "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m",
    MemoryTooLarge: "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes",
    NoListing: "BADCLASS there are no slab classes: use lru_crawler metadump all",
    OwnVersion: "CLIENT_ERROR the E flag is not supported: CAS values are never reused, so a client cannot choose one",
    Flag: "CLIENT_ERROR invalid flag",
    DuplicateFlag: "CLIENT_ERROR duplicate flag",
    AnyFlag: "CLIENT_ERROR invalid or duplicate flag",
    Token: "CLIENT_ERROR bad token in command line format",
    Base64: "CLIENT_ERROR error decoding key",
    Opaque: "CLIENT_ERROR opaque token too long",
    MetaDelta: "CLIENT_ERROR invalid numeric delta value",
    Initial: "CLIENT_ERROR invalid numeric initial value",
    ModeLength: "CLIENT_ERROR incorrect length for M token",
    StoreMode: "CLIENT_ERROR invalid mode for ms M token",
    CountMode: "CLIENT_ERROR invalid mode for ma M token",
}

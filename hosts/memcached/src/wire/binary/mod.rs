//! memcached's binary protocol. A packet is a header, then extras, a key and a value.

mod encoder;
mod parser;

pub(super) use encoder::Encoder;
pub(super) use parser::Parser;

pub(super) const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
const HEADER_BYTES: usize = 24;

/// How an answer is packed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    opcode: u8,
    opaque: [u8; 4],
    /// Leaves out a read's miss, or any other command's success.
    is_quiet: bool,
    body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Body {
    /// Whatever the answer has to tell.
    Plain,
    Flags,
    Value,
    KeyAndValue,
    /// That of a no-op, which ends a run of quiet commands.
    End,
    Version,
    Mechanisms,
    /// The request was not run.
    Refusal(Status),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    Forbidden = 0x20,
    Unknown = 0x81,
    Failed = 0x84,
}

impl From<Reply> for super::Reply {
    fn from(reply: Reply) -> Self {
        Self::Binary(reply)
    }
}

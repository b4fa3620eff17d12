//! The wire formats: bytes to [`Command`]s, and answers to bytes.
//!
//! The [`Parser`] is pure, so it can be fuzzed without a socket or a cache. The requests do not
//! depend on how the stream was split into reads. A value's bytes are never run as commands: they
//! are skipped when their length is known, and otherwise the stream ends.

pub mod binary;
pub mod text;

use crate::command::{Action, Answer, Command};
use crate::net::output::Output;

/// Beyond this, a declared length is taken for a mistake that is not worth waiting out.
const MAX_SKIPPED_BYTES: u64 = 64 << 20;

/// A command, and how to word its answer. A multi-key `get` is one request for each key, and one
/// more for its `END`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// What to run.
    pub command: Command<'a>,
    /// What to say.
    pub reply: Reply,
}

impl<'a> Request<'a> {
    fn new(command: Command<'a>, reply: impl Into<Reply>) -> Self {
        let reply = reply.into();
        Self { command, reply }
    }

    fn saying(reply: impl Into<Reply>) -> Self {
        Self::new(Command::keyless(Action::Nothing), reply)
    }
}

/// How an answer is worded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// As a classic or a meta command's.
    Text(text::Reply),
    /// As a packet.
    Binary(binary::Reply),
}

/// What one call to [`Parser::parse`] found. With no request and nothing consumed, the parser needs
/// more input, or has [ended](Parser::has_ended). It finds nothing in an empty input.
#[derive(Debug)]
pub struct Step<'a> {
    /// How many bytes to drop from the front of the input.
    pub consumed: usize,
    /// The next request.
    pub request: Option<Request<'a>>,
}

impl<'a> Step<'a> {
    fn skip(consumed: usize) -> Self {
        Self {
            consumed,
            request: None,
        }
    }

    fn found(consumed: usize, request: Request<'a>) -> Self {
        Self {
            consumed,
            request: Some(request),
        }
    }

    /// Whether the parser could do nothing with its input.
    pub fn is_stuck(&self) -> bool {
        self.consumed == 0 && self.request.is_none()
    }
}

/// Whether a client must log in, and has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    /// The server has no users.
    Open,
    /// The parser yields no action but [`Action::Login`], and waits for no large value or list.
    Locked,
    /// The client has logged in.
    Unlocked,
}

#[derive(Clone, Copy, Debug)]
struct Rules {
    max_value_bytes: usize,
    gate: Gate,
}

/// One connection's place in its stream. It is `Copy`, so a caller can look ahead or go back.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    rules: Rules,
    format: Format,
}

/// As in memcached, a connection's first byte settles its format.
#[derive(Clone, Copy, Debug)]
enum Format {
    Unknown,
    Text(text::Parser),
    Binary(binary::Parser),
}

impl Parser {
    /// A parser at the start of a stream, which refuses values over `max_value_bytes`.
    pub fn new(max_value_bytes: usize, gate: Gate) -> Self {
        Self {
            rules: Rules {
                max_value_bytes,
                gate,
            },
            format: Format::Unknown,
        }
    }

    /// Lets every command through from here on.
    pub fn unlock(&mut self) {
        self.rules.gate = Gate::Unlocked;
    }

    /// Whether the client has quit or the stream is out of step. The connection must then close.
    pub fn has_ended(&self) -> bool {
        matches!(
            self.format,
            Format::Text(text::Parser::Ended) | Format::Binary(binary::Parser::Ended)
        )
    }

    /// Takes one step. The parser never waits for more than one line and one permitted value.
    ///
    /// # Panics
    /// May panic unless `input` starts with all the bytes that the last call left unconsumed.
    #[inline]
    pub fn parse<'a>(&mut self, input: &'a [u8]) -> Step<'a> {
        if let (Format::Unknown, Some(&first)) = (&self.format, input.first()) {
            self.format = match first {
                binary::REQUEST_MAGIC => Format::Binary(binary::Parser::Header),
                _ => Format::Text(text::Parser::LINE_START),
            };
        }
        match &mut self.format {
            Format::Unknown => Step::skip(0),
            Format::Text(parser) => parser.parse(input, self.rules),
            Format::Binary(parser) => parser.parse(input, self.rules),
        }
    }
}

/// Words one connection's answers.
#[derive(Default)]
pub(crate) struct Encoder(text::Encoder, binary::Encoder);

impl Encoder {
    #[inline]
    pub fn encode(
        &mut self,
        output: &mut Output,
        reply: &Reply,
        action: &Action,
        key: &[u8],
        answer: Answer,
    ) {
        match reply {
            Reply::Text(reply) => self.0.encode(output, reply, action, key, answer),
            Reply::Binary(reply) => self.1.encode(output, reply, action, key, answer),
        }
    }
}

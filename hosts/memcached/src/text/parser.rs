//! Cuts a stream of bytes into requests.
//!
//! The requests do not depend on how the stream was split into reads. A value's bytes are never
//! run as commands: they are skipped when their length is known, and otherwise the stream ends.

use super::line::{self, Line};
use super::{Malformed, Reply, Request};
use crate::command::{Action, Command};
use crate::users::MAX_LOGIN_BYTES;

/// The longest line, with its line break, other than a list of keys.
pub const MAX_LINE_BYTES: usize = 2048;
/// The longest `get`, `gets`, `gat` or `gats` line, with its line break.
pub const MAX_KEYS_LINE_BYTES: usize = 2 << 20;
/// Beyond this, a declared length is taken for a mistake that is not worth waiting out.
const MAX_SKIPPED_BYTES: u64 = 64 << 20;
const DATA_END: &[u8] = b"\r\n";

/// One connection's place in its stream. It is `Copy`, so a caller can look ahead or go back.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    max_value_bytes: usize,
    is_locked: bool,
    state: State,
}

#[derive(Clone, Copy, Debug)]
enum State {
    /// At the start of a line, whose first `searched` bytes hold no line break.
    Line {
        searched: usize,
    },
    /// In a list of keys, with `keys_bytes` of it left, and then `break_bytes` of line break.
    Keys {
        action: Action,
        reply: Reply,
        keys_bytes: usize,
        break_bytes: usize,
    },
    /// In data that nobody wants. `reply` is due at its end.
    Skipping {
        left_bytes: usize,
        reply: Reply,
    },
    Ended,
}

const LINE_START: State = State::Line { searched: 0 };

/// What one call to [`Parser::parse`] found. With no request and nothing consumed, the parser needs
/// more input, or has [ended](Parser::has_ended).
#[derive(Clone, Copy, Debug)]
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

impl Parser {
    /// A parser at the start of a stream, which refuses values over `max_value_bytes`.
    pub fn new(max_value_bytes: usize) -> Self {
        Self {
            max_value_bytes,
            is_locked: false,
            state: LINE_START,
        }
    }

    /// A locked parser yields no action but [`Action::Login`], and waits for no large value or list.
    pub fn set_locked(&mut self, is_locked: bool) {
        self.is_locked = is_locked;
    }

    /// Whether the client has quit or the stream is out of step. The connection must then close.
    pub fn has_ended(&self) -> bool {
        matches!(self.state, State::Ended)
    }

    /// Takes one step. The parser never waits for more than one line and one permitted value.
    ///
    /// # Panics
    /// May panic unless `input` starts with all the bytes that the last call left unconsumed.
    pub fn parse<'a>(&mut self, input: &'a [u8]) -> Step<'a> {
        match self.state {
            State::Line { searched } => self.line(input, searched),
            State::Keys {
                action,
                reply,
                ref mut keys_bytes,
                break_bytes,
            } => match line::split_word(&input[..*keys_bytes]) {
                Some((key, rest)) => {
                    let consumed = std::mem::replace(keys_bytes, rest.len()) - rest.len();
                    let command = Command::new(action, key);
                    Step::found(consumed, Request { command, reply })
                }
                None => {
                    let consumed = *keys_bytes + break_bytes;
                    self.state = LINE_START;
                    Step::found(consumed, Request::saying(Reply::End))
                }
            },
            State::Skipping { left_bytes, reply } => self.skip(input, left_bytes, reply),
            State::Ended => Step::skip(0),
        }
    }

    fn line<'a>(&mut self, input: &'a [u8], searched: usize) -> Step<'a> {
        let newline = memchr::memchr(b'\n', &input[searched..]).map(|at| searched + at);
        let text_bytes = newline.unwrap_or(input.len());
        if text_bytes >= MAX_LINE_BYTES
            && (self.is_locked
                || text_bytes >= MAX_KEYS_LINE_BYTES
                || !line::lists_keys(&input[..MAX_LINE_BYTES]))
        {
            return self.end(Reply::Malformed(Malformed::LineTooLong));
        }
        if newline.is_none() {
            self.state = State::Line {
                searched: input.len(),
            };
            return Step::skip(0);
        }

        self.state = LINE_START;
        let line_bytes = text_bytes + 1;
        let text = &input[..text_bytes];
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        let parse = if self.is_locked {
            line::parse_locked
        } else {
            line::parse
        };
        match parse(text) {
            Line::Whole(request) => Step::found(line_bytes, request),
            Line::Last(reply) => self.end(reply),
            Line::Keys {
                action,
                reply,
                keys_bytes,
            } => {
                self.state = State::Keys {
                    action,
                    reply,
                    keys_bytes,
                    break_bytes: line_bytes - text.len(),
                };
                Step::skip(text.len() - keys_bytes)
            }
            Line::Data {
                command,
                data_bytes,
                noreply,
            } => self.data(input, line_bytes, command, data_bytes, noreply),
        }
    }

    fn data<'a>(
        &mut self,
        input: &'a [u8],
        line_bytes: usize,
        command: Result<Command<'a>, Malformed>,
        data_bytes: u64,
        noreply: bool,
    ) -> Step<'a> {
        let refusal = |fault| Reply::Malformed(fault).unless(noreply);
        if data_bytes > MAX_SKIPPED_BYTES {
            return self.end(refusal(Malformed::TooLarge));
        }
        let data_bytes = data_bytes as usize;
        let skipping = |reply| State::Skipping {
            left_bytes: data_bytes,
            reply,
        };
        let command = match command {
            Ok(command) if self.is_locked && data_bytes <= MAX_LOGIN_BYTES => command,
            Ok(_) if self.is_locked => {
                self.state = skipping(refusal(Malformed::LoginFormat));
                return Step::skip(line_bytes);
            }
            Ok(command) if data_bytes <= self.max_value_bytes => command,
            // Proxies drop a server that answers a well-formed request before its end.
            Ok(_) => {
                self.state = skipping(refusal(Malformed::TooLarge));
                return Step::skip(line_bytes);
            }
            Err(fault) => {
                self.state = skipping(Reply::Silent);
                return Step::found(line_bytes, Request::saying(refusal(fault)));
            }
        };

        let request_bytes = line_bytes + data_bytes + DATA_END.len();
        let Some(block) = input.get(line_bytes..request_bytes) else {
            return Step::skip(0);
        };
        let Some(data) = block.strip_suffix(DATA_END) else {
            return self.end(refusal(Malformed::DataChunk));
        };
        if self.is_locked {
            return Step::found(request_bytes, line::login(data));
        }
        let request = Request {
            command: Command { data, ..command },
            reply: Reply::Status.unless(noreply),
        };
        Step::found(request_bytes, request)
    }

    fn skip<'a>(&mut self, input: &[u8], left_bytes: usize, reply: Reply) -> Step<'a> {
        match input.get(left_bytes..left_bytes + DATA_END.len()) {
            Some(DATA_END) => {
                self.state = LINE_START;
                Step::found(left_bytes + DATA_END.len(), Request::saying(reply))
            }
            Some(_) => self.end(reply),
            None => {
                let skipped = left_bytes.min(input.len());
                self.state = State::Skipping {
                    left_bytes: left_bytes - skipped,
                    reply,
                };
                Step::skip(skipped)
            }
        }
    }

    fn end<'a>(&mut self, reply: Reply) -> Step<'a> {
        self.state = State::Ended;
        Step::found(0, Request::saying(reply))
    }
}

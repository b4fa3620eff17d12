//! Cuts a stream of packets into requests. A packet is judged by its header before its body is
//! waited for.

use holdback::Version;

use super::{Body, HEADER_BYTES, REQUEST_MAGIC, Reply, Status};
use crate::command::{
    Action, Command, Counting, Direction, Expiry, MAX_KEY_BYTES, Storage, StoreMode,
};
use crate::users::MAX_LOGIN_BYTES;
use crate::wire::{Gate, MAX_SKIPPED_BYTES, Request, Rules, Step};

/// The expiry with which a counter is not created.
const NO_INITIAL: u32 = u32::MAX;
/// Two names, a password and two separators.
const MAX_SASL_BYTES: usize = 2 * MAX_LOGIN_BYTES;

#[derive(Clone, Copy, Debug)]
pub(in crate::wire) enum Parser {
    Header,
    /// In a body that nobody wants. `reply` is due at its end.
    Skipping {
        left_bytes: usize,
        reply: Reply,
    },
    Ended,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Get(Body),
    Touch(Body),
    Store(StoreMode),
    Delete,
    Count(Direction),
    Flush,
    Stats,
    Say(Body),
    Quit,
    Login,
}

impl Operation {
    /// An opcode's operation, and whether it is the quiet one.
    fn of(opcode: u8, gate: Gate) -> Option<(Self, bool)> {
        let operation = match opcode {
            0x00 | 0x09 => Self::Get(Body::Value),
            0x0c | 0x0d => Self::Get(Body::KeyAndValue),
            0x01 | 0x11 => Self::Store(StoreMode::Set),
            0x02 | 0x12 => Self::Store(StoreMode::Add),
            0x03 | 0x13 => Self::Store(StoreMode::Replace),
            0x0e | 0x19 => Self::Store(StoreMode::Append),
            0x0f | 0x1a => Self::Store(StoreMode::Prepend),
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Count(Direction::Up),
            0x06 | 0x16 => Self::Count(Direction::Down),
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0a => Self::Say(Body::End),
            0x0b => Self::Say(Body::Version),
            0x10 => Self::Stats,
            0x1c => Self::Touch(Body::Flags),
            0x1d | 0x1e => Self::Touch(Body::Value),
            0x23 | 0x24 => Self::Touch(Body::KeyAndValue),
            0x20 if gate != Gate::Open => Self::Say(Body::Mechanisms),
            0x21 | 0x22 if gate != Gate::Open => Self::Login,
            _ => return None,
        };
        Some((
            operation,
            matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24),
        ))
    }

    fn fits(self, extras_bytes: usize, key_bytes: usize, value_bytes: usize) -> bool {
        let lengths = (extras_bytes, key_bytes, value_bytes);
        match self {
            Self::Get(_) | Self::Delete => matches!(lengths, (0, 1.., 0)),
            Self::Touch(_) => matches!(lengths, (4, 1.., 0)),
            Self::Store(StoreMode::Append | StoreMode::Prepend) | Self::Login => {
                matches!(lengths, (0, 1.., _))
            }
            Self::Store(_) => matches!(lengths, (8, 1.., _)),
            Self::Count(_) => matches!(lengths, (20, 1.., 0)),
            Self::Flush => matches!(lengths, (0 | 4, 0, 0)),
            Self::Stats => matches!(lengths, (0, _, 0)),
            Self::Say(_) | Self::Quit => lengths == (0, 0, 0),
        }
    }

    fn needs_login(self) -> bool {
        !matches!(
            self,
            Self::Login | Self::Quit | Self::Say(Body::Version | Body::Mechanisms)
        )
    }
}

impl Parser {
    pub fn parse<'a>(&mut self, input: &'a [u8], rules: Rules) -> Step<'a> {
        match *self {
            Self::Header => self.packet(input, rules),
            Self::Skipping { left_bytes, reply } if input.len() >= left_bytes => {
                *self = Self::Header;
                Step::found(left_bytes, refusal(reply))
            }
            Self::Skipping { left_bytes, reply } => {
                let left_bytes = left_bytes - input.len();
                *self = Self::Skipping { left_bytes, reply };
                Step::skip(input.len())
            }
            Self::Ended => Step::skip(0),
        }
    }

    fn packet<'a>(&mut self, input: &'a [u8], rules: Rules) -> Step<'a> {
        let Some((header, body)) = input.split_first_chunk::<HEADER_BYTES>() else {
            return Step::skip(0);
        };
        if header[0] != REQUEST_MAGIC {
            *self = Self::Ended;
            return Step::skip(HEADER_BYTES);
        }
        let key_bytes = usize::from(u16::from_be_bytes(field(header, 2)));
        let extras_bytes = usize::from(header[4]);
        let body_bytes = u32::from_be_bytes(field(header, 8)) as usize;
        let version = Some(Version(u64::from_be_bytes(field(header, 16)))).filter(|v| v.0 != 0);
        let mut reply = Reply {
            opcode: header[1],
            opaque: field(header, 12),
            is_quiet: false,
            body: Body::Plain,
        };

        let Some(value_bytes) = body_bytes.checked_sub(extras_bytes + key_bytes) else {
            return self.end(reply, Status::Unknown);
        };
        let Some((operation, is_quiet)) = Operation::of(reply.opcode, rules.gate) else {
            return self.skip(reply, Status::Unknown, body_bytes);
        };
        if rules.gate == Gate::Locked && operation.needs_login() {
            return self.end(reply, Status::Forbidden);
        } else if key_bytes > MAX_KEY_BYTES || !operation.fits(extras_bytes, key_bytes, value_bytes)
        {
            return self.end(reply, Status::Invalid);
        } else if operation == Operation::Login && value_bytes > MAX_SASL_BYTES {
            return self.end(reply, Status::Forbidden);
        } else if operation != Operation::Login && value_bytes > rules.max_value_bytes {
            return self.skip(reply, Status::TooLarge, body_bytes);
        }

        let Some(body) = body.get(..body_bytes) else {
            return Step::skip(0);
        };
        let (extras, rest) = body.split_at(extras_bytes);
        let (key, value) = rest.split_at(key_bytes);
        reply.is_quiet = is_quiet;
        if let Operation::Get(body) | Operation::Touch(body) | Operation::Say(body) = operation {
            reply.body = body;
        } else if operation == Operation::Quit {
            *self = Self::Ended;
        }
        let request = match command(operation, extras, key, value, version) {
            Ok(command) => Request::new(command, reply),
            Err(status) => refusal(reply.refusing(status)),
        };
        Step::found(HEADER_BYTES + body_bytes, request)
    }

    fn skip<'a>(&mut self, reply: Reply, status: Status, left_bytes: usize) -> Step<'a> {
        if left_bytes as u64 > MAX_SKIPPED_BYTES {
            return self.end(reply, status);
        }
        let reply = reply.refusing(status);
        if left_bytes == 0 {
            return Step::found(HEADER_BYTES, refusal(reply));
        }
        *self = Self::Skipping { left_bytes, reply };
        Step::skip(HEADER_BYTES)
    }

    fn end<'a>(&mut self, reply: Reply, status: Status) -> Step<'a> {
        *self = Self::Ended;
        Step::found(0, refusal(reply.refusing(status)))
    }
}

impl Reply {
    fn refusing(self, status: Status) -> Self {
        let body = Body::Refusal(status);
        Self { body, ..self }
    }
}

fn refusal<'a>(reply: Reply) -> Request<'a> {
    match reply.body {
        Body::Refusal(Status::TooLarge) => Request::new(Command::keyless(Action::Oversized), reply),
        _ => Request::saying(reply),
    }
}

/// Extras that an operation may leave out read as zeros.
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let found = bytes.get(at..).and_then(<[u8]>::first_chunk);
    found.copied().unwrap_or([0; N])
}

fn command<'a>(
    operation: Operation,
    extras: &[u8],
    key: &'a [u8],
    data: &'a [u8],
    version: Option<Version>,
) -> Result<Command<'a>, Status> {
    let short = |at| u32::from_be_bytes(field(extras, at));
    let long = |at| u64::from_be_bytes(field(extras, at));
    let expiry = |at| Expiry::from_exptime(short(at).into());
    let action = match operation {
        Operation::Get(_) => Action::Get,
        Operation::Touch(_) => Action::Touch(expiry(0)),
        Operation::Store(mode) => {
            let mode = match (mode, version) {
                (StoreMode::Add | StoreMode::Replace, Some(_)) => StoreMode::Set,
                _ => mode,
            };
            Action::Store(Storage::new(mode, short(0), expiry(4), version))
        }
        Operation::Delete => Action::Delete(version),
        Operation::Count(direction) => Action::Count(Counting {
            version,
            initial: (short(16) != NO_INITIAL).then(|| (long(8), expiry(16))),
            ..Counting::new(direction, long(0))
        }),
        Operation::Flush => Action::Flush(expiry(0)),
        Operation::Stats => {
            return Action::of_stats(key)
                .map(Command::keyless)
                .ok_or(Status::NotFound);
        }
        Operation::Say(_) | Operation::Quit => Action::Nothing,
        Operation::Login => return plain_login(key, data).ok_or(Status::Forbidden),
    };
    Ok(Command {
        data,
        ..Command::new(action, key)
    })
}

/// SASL's PLAIN: whom to act for, which is ignored, then the user and the password.
fn plain_login<'a>(mechanism: &[u8], data: &'a [u8]) -> Option<Command<'a>> {
    let mut parts = data.splitn(3, |&byte| byte == 0).skip(1);
    (mechanism == b"PLAIN").then_some(Command::login(parts.next()?, parts.next()?))
}

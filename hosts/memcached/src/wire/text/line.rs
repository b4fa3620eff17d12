//! The grammar of one command line.

use std::str::FromStr;

use holdback::Version;

use super::{Malformed, Reply, meta};
use crate::command::{
    Action, Command, Counting, Direction, Expiry, MAX_KEY_BYTES, Storage, StoreMode,
};
use crate::wire::Request;

/// One more than `cas` takes, so that too many can be told from enough.
const MAX_ARGUMENTS: usize = 7;
const MIN_MEMORY_MIB: u64 = 8;
/// More must have been meant as bytes.
const MAX_MEMORY_MIB: u64 = 1_000_000_000;

/// What a line asks for, and what follows it.
pub(super) enum Line<'a> {
    Whole(Request<'a>),
    /// Each key in the last `keys_bytes` of the line is read. All of them are valid.
    Keys {
        retrieval: Retrieval,
        keys_bytes: usize,
    },
    /// Data follows, whether or not the rest of the line makes sense.
    Data {
        request: Result<Request<'a>, Malformed>,
        data_bytes: u64,
        noreply: bool,
    },
    /// Nothing after this line may be run.
    Last(Reply),
}

/// What a `get`, `gets`, `gat` or `gats` does with each key.
#[derive(Clone, Copy, Debug)]
pub(in crate::wire) struct Retrieval {
    touch: Option<Expiry>,
    with_version: bool,
}

impl Retrieval {
    pub(super) fn of(self, key: &[u8]) -> Request<'_> {
        let command = Command::new(self.touch.map_or(Action::Get, Action::Touch), key);
        let reply = if self.with_version {
            Reply::VersionedValue
        } else {
            Reply::Value
        };
        Request::new(command, reply)
    }
}

/// Splits off the first word. Only spaces separate words, as in memcached.
pub(super) fn split_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let text = &text[text.iter().position(|&byte| byte != b' ')?..];
    Some(text.split_at(memchr::memchr(b' ', text).unwrap_or(text.len())))
}

pub(super) fn words(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (word, rest) = split_word(text)?;
        text = rest;
        Some(word)
    })
}

/// Whether a line that starts like this is a list of keys.
pub(super) fn lists_keys(start: &[u8]) -> bool {
    matches!(
        split_word(start),
        Some((b"get" | b"gets" | b"gat" | b"gats", [b' ', ..]))
    )
}

/// Reads a line without its line break.
pub(super) fn parse(line: &[u8]) -> Line<'_> {
    let (name, rest) = split_word(line).unwrap_or_default();
    let retrieval = match name {
        b"get" => get(rest, false),
        b"gets" => get(rest, true),
        b"gat" => get_and_touch(rest, false),
        b"gats" => get_and_touch(rest, true),
        &[b'm', kind @ (b'g' | b's' | b'd' | b'a' | b'e')] => return meta::parse(kind, rest),
        _ => return parse_fixed(name, rest),
    };
    retrieval.unwrap_or_else(|fault| Line::Whole(Request::saying(Reply::Malformed(fault))))
}

/// Reads a line from a client that has not logged in. Only `set` means anything: its data is a login.
pub(super) fn parse_locked(line: &[u8]) -> Line<'_> {
    let refusal = Reply::Malformed(Malformed::Unauthenticated);
    let is_set = matches!(split_word(line), Some((b"set", _)));
    match parse(line) {
        Line::Data { data_bytes, .. } => Line::Data {
            request: match is_set {
                true => Ok(Request::new(Command::keyless(Action::Login), Reply::Status)),
                false => Err(Malformed::Unauthenticated),
            },
            data_bytes,
            noreply: false,
        },
        Line::Last(Reply::Silent) => Line::Last(Reply::Silent),
        Line::Last(_) => Line::Last(refusal),
        Line::Whole(_) | Line::Keys { .. } => Line::Whole(Request::saying(refusal)),
    }
}

/// Reads the data of a login: a user, a space and a password.
pub(super) fn login(data: &[u8]) -> Request<'_> {
    match split_word(data) {
        Some((user, [b' ', password @ ..])) if !password.is_empty() => {
            Request::new(Command::login(user, password), Reply::Status)
        }
        _ => Request::saying(Reply::Malformed(Malformed::LoginFormat)),
    }
}

fn get(keys: &[u8], with_version: bool) -> Result<Line<'_>, Malformed> {
    if keys.iter().all(|&byte| byte == b' ') {
        return Err(Malformed::Unknown);
    }
    key_list(None, keys, with_version)
}

fn get_and_touch(rest: &[u8], with_version: bool) -> Result<Line<'_>, Malformed> {
    let (time, keys) = split_word(rest).ok_or(Malformed::Unknown)?;
    key_list(Some(expiry(time)?), keys, with_version)
}

fn key_list(touch: Option<Expiry>, keys: &[u8], with_version: bool) -> Result<Line<'_>, Malformed> {
    if keys.len() > MAX_KEY_BYTES && words(keys).any(|key| key.len() > MAX_KEY_BYTES) {
        return Err(Malformed::Format);
    }
    Ok(Line::Keys {
        retrieval: Retrieval {
            touch,
            with_version,
        },
        keys_bytes: keys.len(),
    })
}

/// Reads a command that takes a fixed number of arguments.
fn parse_fixed<'a>(name: &[u8], rest: &'a [u8]) -> Line<'a> {
    let mut arguments = [&[][..]; MAX_ARGUMENTS];
    let filled = arguments.iter_mut().zip(words(rest));
    let filled = filled.map(|(slot, word)| *slot = word).count();
    let arguments = &arguments[..filled];
    // A lone argument of `delete` is its key, whatever it spells.
    let noreply = matches!(arguments, [.., b"noreply"]) && (name, filled) != (b"delete", 1);

    let command = match (name, arguments) {
        (b"set", _) => return storage(Some(StoreMode::Set), arguments, noreply),
        (b"add", _) => return storage(Some(StoreMode::Add), arguments, noreply),
        (b"replace", _) => return storage(Some(StoreMode::Replace), arguments, noreply),
        (b"append", _) => return storage(Some(StoreMode::Append), arguments, noreply),
        (b"prepend", _) => return storage(Some(StoreMode::Prepend), arguments, noreply),
        (b"cas", _) => return storage(None, arguments, noreply),
        (b"version", _) => return Line::Whole(Request::saying(Reply::Version)),
        (b"mn", _) => return Line::Whole(Request::saying(Reply::Barrier)),
        (b"lru_crawler", [b"metadump", b"all" | b"hash" | b"1"]) => keyed(&[], Ok(Action::List)),
        // A tool that waits for the end of the list would otherwise wait for ever.
        (b"lru_crawler", [b"metadump", ..]) => {
            return Line::Last(Reply::Malformed(Malformed::NoListing));
        }
        (b"quit", _) => return Line::Last(Reply::Silent),

        (b"delete", [key] | [key, b"0" | b"noreply"] | [key, b"0", b"noreply"]) => keyed(
            key,
            Ok(if noreply {
                Action::Erase
            } else {
                Action::Delete(None)
            }),
        ),
        (b"delete", [_, _] | [_, _, _]) => Err(Malformed::DeleteUsage),
        (b"incr", [key, by] | [key, by, _]) => keyed(key, count(Direction::Up, by)),
        (b"decr", [key, by] | [key, by, _]) => keyed(key, count(Direction::Down, by)),
        (b"touch", [key, time] | [key, time, _]) => keyed(key, expiry(time).map(Action::Touch)),
        (b"flush_all", [] | [b"noreply"]) => keyed(&[], Ok(Action::Flush(Expiry::Never))),
        (b"flush_all", [time] | [time, _]) => keyed(&[], expiry(time).map(Action::Flush)),
        (b"verbosity", [level] | [level, _]) => {
            keyed(&[], number::<u32>(level).map(|_| Action::Nothing))
        }
        (b"cache_memlimit", [size] | [size, _]) => keyed(&[], memory(size)),
        (b"stats", _) => {
            let action = Action::of_stats(arguments.first().copied().unwrap_or_default());
            return Line::Whole(match action {
                Some(action) => Request::new(Command::keyless(action), Reply::Status),
                None => Request::saying(Reply::Malformed(Malformed::Unknown)),
            });
        }

        // A web page can make a browser post to this port, with commands in the body.
        (_, [_, protocol]) if protocol.starts_with(b"HTTP/") => {
            return Line::Last(Reply::Malformed(Malformed::Unknown));
        }
        _ => return Line::Whole(Request::saying(Reply::Malformed(Malformed::Unknown))),
    };
    Line::Whole(match command {
        Ok(command) => Request::new(command, Reply::Status.unless(noreply)),
        Err(fault) => Request::saying(Reply::Malformed(fault).unless(noreply)),
    })
}

/// Reads a storage command. `mode` is `None` for `cas`, which has one more argument.
fn storage<'a>(mode: Option<StoreMode>, arguments: &[&'a [u8]], noreply: bool) -> Line<'a> {
    // Without a length there is no telling the data from the next command.
    let [key, flags, time, length, rest @ ..] = arguments else {
        return Line::Last(Reply::Malformed(Malformed::Unknown));
    };
    let Ok(data_bytes) = number(length) else {
        return Line::Last(Reply::Malformed(Malformed::Format).unless(noreply));
    };
    let version = match (mode, rest) {
        (Some(_), [] | [_]) => Ok(None),
        (None, [version] | [version, _]) => number(version).map(Version).map(Some),
        _ => Err(Malformed::Unknown),
    };
    let action = version.and_then(|version| {
        let (flags, expiry) = (number(flags)?, Expiry::from_exptime(number(time)?));
        Ok(Action::Store(Storage::new(
            mode.unwrap_or(StoreMode::Set),
            flags,
            expiry,
            version,
        )))
    });
    let reply = Reply::Status.unless(noreply);
    Line::Data {
        request: keyed(key, action).map(|command| Request::new(command, reply)),
        data_bytes,
        noreply,
    }
}

fn keyed(key: &[u8], action: Result<Action, Malformed>) -> Result<Command<'_>, Malformed> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Malformed::Format);
    }
    Ok(Command::new(action?, key))
}

pub(super) fn number<N: FromStr>(word: &[u8]) -> Result<N, Malformed> {
    let number = str::from_utf8(word).ok().and_then(|word| word.parse().ok());
    number.ok_or(Malformed::Format)
}

fn count(direction: Direction, amount: &[u8]) -> Result<Action, Malformed> {
    let amount = number(amount).map_err(|_| Malformed::Delta)?;
    Ok(Action::Count(Counting::new(direction, amount)))
}

fn memory(mebibytes: &[u8]) -> Result<Action, Malformed> {
    match number(mebibytes).map_err(|_| Malformed::Unknown)? {
        ..MIN_MEMORY_MIB => Err(Malformed::MemoryTooSmall),
        size @ ..=MAX_MEMORY_MIB => Ok(Action::SetMemory(size << 20)),
        _ => Err(Malformed::MemoryTooLarge),
    }
}

fn expiry(word: &[u8]) -> Result<Expiry, Malformed> {
    let exptime = number(word).map_err(|_| Malformed::Exptime)?;
    Ok(Expiry::from_exptime(exptime))
}

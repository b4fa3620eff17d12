//! The grammar of the meta commands. As in memcached, each ignores the flags that only others use.

use std::borrow::Cow;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use holdback::Version;

use super::line::{Line, number, split_word, words};
use super::{Malformed, Reply};
use crate::command::{
    Action, Command, Counting, Direction, Emptying, Expiry, Inspection, MAX_KEY_BYTES, Storage,
    StoreMode,
};
use crate::wire::Request;

/// memcached allows 32 bytes, and counts the flag's own letter.
const MAX_OPAQUE_BYTES: usize = 31;
/// The flags that a reply can carry. None may be given twice.
const RETURNABLE: &[u8] = b"cfhklOst";

/// What a meta command wants to be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Returns {
    letters: [u8; RETURNABLE.len()],
    letter_count: u8,
    opaque: [u8; MAX_OPAQUE_BYTES],
    opaque_bytes: u8,
    pub(super) wants_value: bool,
    pub(super) is_quiet: bool,
    pub(super) is_base64: bool,
    /// The value is left out if it has this version, which the client holds already.
    pub(super) held_version: Option<Version>,
}

impl Returns {
    /// The flags to return, in the order asked.
    pub(super) fn letters(&self) -> &[u8] {
        &self.letters[..self.letter_count.into()]
    }

    pub(super) fn opaque(&self) -> &[u8] {
        &self.opaque[..self.opaque_bytes.into()]
    }
}

#[derive(Default)]
struct Flags {
    returns: Returns,
    /// `T`.
    touch: Option<Expiry>,
    /// `N`, or a `T` behind it.
    vivify: Option<Expiry>,
    /// `N` alone.
    created: Option<Expiry>,
    /// `R`.
    recache: Option<Expiry>,
    /// `C`.
    version: Option<Version>,
    /// `F`.
    client_flags: u32,
    /// `M`.
    mode: Option<u8>,
    /// `D`.
    amount: Option<u64>,
    /// `J`.
    initial: u64,
    /// `I`.
    invalidates: bool,
    /// `u`.
    is_unseen: bool,
    /// `x`.
    empties: bool,
}

impl Flags {
    fn parse(text: &[u8]) -> Result<Self, Malformed> {
        let (mut flags, mut seen) = (Self::default(), 0_u128);
        for (&letter, token) in words(text).filter_map(<[u8]>::split_first) {
            let bit = 1_u128
                .checked_shl(letter.into())
                .ok_or(Malformed::DuplicateFlag)?;
            if seen & bit != 0 {
                return Err(Malformed::DuplicateFlag);
            }
            seen |= bit;
            flags.take(letter, token)?;
        }
        Ok(flags)
    }

    fn take(&mut self, letter: u8, token: &[u8]) -> Result<(), Malformed> {
        let expiry = || {
            number(token)
                .map(Expiry::from_exptime)
                .map_err(|_| Malformed::Token)
        };
        let returns = &mut self.returns;
        match letter {
            b'v' => returns.wants_value = true,
            b'q' => returns.is_quiet = true,
            b'b' => returns.is_base64 = true,
            b'u' => self.is_unseen = true,
            b'I' => self.invalidates = true,
            b'x' => self.empties = true,
            b'E' => return Err(Malformed::OwnVersion),
            b'T' => {
                self.touch = Some(expiry()?);
                self.vivify = self.vivify.and(self.touch);
            }
            b'N' => {
                self.created = Some(expiry()?);
                self.vivify = self.created;
            }
            b'R' => self.recache = Some(expiry()?),
            b'C' => self.version = Some(Version(number(token).map_err(|_| Malformed::Token)?)),
            b'F' => self.client_flags = number(token)?,
            b'D' => self.amount = Some(number(token).map_err(|_| Malformed::MetaDelta)?),
            b'J' => self.initial = number(token).map_err(|_| Malformed::Initial)?,
            b'M' if token.len() == 1 => self.mode = Some(token[0]),
            b'M' => return Err(Malformed::ModeLength),
            // Hints for a proxy.
            b'P' | b'L' => {}
            _ if RETURNABLE.contains(&letter) => {
                if letter == b'O' {
                    let room = returns.opaque.get_mut(..token.len());
                    room.ok_or(Malformed::Opaque)?.copy_from_slice(token);
                    returns.opaque_bytes = token.len() as u8;
                }
                returns.letters[usize::from(returns.letter_count)] = letter;
                returns.letter_count += 1;
            }
            _ => return Err(Malformed::Flag),
        }
        Ok(())
    }

    /// The C flag, for a command to which memcached takes 0 to mean any version.
    fn nonzero_version(&self) -> Option<Version> {
        self.version.filter(|version| version.0 != 0)
    }

    fn get(&self) -> Result<Action, Malformed> {
        Ok(Action::Inspect(Inspection {
            touch: self.touch,
            vivify: self.vivify,
            recache: self.recache,
            is_access: !self.is_unseen,
        }))
    }

    fn set(&self) -> Result<Action, Malformed> {
        let (mode, version) = match (self.mode.unwrap_or(b'S'), self.version) {
            (b'S' | b'R', Some(_)) if self.invalidates => (StoreMode::SetOverStale, self.version),
            (b'S', _) | (b'R', Some(_)) => (StoreMode::Set, self.version),
            (b'R', None) => (StoreMode::Replace, None),
            (b'E', _) => (StoreMode::Add, None),
            (b'A', _) => (StoreMode::Append, self.nonzero_version()),
            (b'P', _) => (StoreMode::Prepend, self.nonzero_version()),
            _ => return Err(Malformed::StoreMode),
        };
        Ok(Action::Store(Storage {
            mode,
            flags: self.client_flags,
            expiry: self.touch.unwrap_or(Expiry::Never),
            version,
            vivify: (self.created)
                .filter(|_| matches!(mode, StoreMode::Append | StoreMode::Prepend)),
            returns_value: self.returns.letters().contains(&b's'),
        }))
    }

    fn delete(&self) -> Result<Action, Malformed> {
        Ok(match self.invalidates {
            invalidates if self.empties => Action::Empty(Emptying {
                flags: self.client_flags,
                expiry: self.touch.unwrap_or(Expiry::Never),
                version: self.version,
                invalidates,
            }),
            true => Action::Invalidate(self.version, self.touch),
            false => Action::Delete(self.version),
        })
    }

    fn count(&self) -> Result<Action, Malformed> {
        let direction = match self.mode {
            None | Some(b'I' | b'+') => Direction::Up,
            Some(b'D' | b'-') => Direction::Down,
            Some(_) => return Err(Malformed::CountMode),
        };
        Ok(Action::Count(Counting {
            direction,
            amount: self.amount.unwrap_or(1),
            version: self.nonzero_version(),
            initial: self.vivify.map(|expiry| (self.initial, expiry)),
            touch: self.touch,
        }))
    }
}

/// Reads what follows `m` and the letter `kind`, which is one of `gsdae`.
pub(super) fn parse(kind: u8, rest: &[u8]) -> Line<'_> {
    let Some((key, rest)) = split_word(rest) else {
        if kind == b's' {
            return Line::Last(Reply::Malformed(Malformed::Unknown));
        }
        let fault = if kind == b'e' {
            Malformed::Format
        } else {
            Malformed::Unknown
        };
        return Line::Whole(Request::saying(Reply::Malformed(fault)));
    };
    if kind == b's' {
        let (length, rest) = split_word(rest).unwrap_or_default();
        let Ok(data_bytes) = number(length) else {
            return Line::Last(Reply::Malformed(Malformed::Format));
        };
        return Line::Data {
            request: request(key, rest, Flags::set),
            data_bytes,
            noreply: false,
        };
    }
    let vague = |fault| match fault {
        Malformed::Opaque | Malformed::CountMode | Malformed::OwnVersion => fault,
        Malformed::Format if key.len() > MAX_KEY_BYTES => fault,
        _ => Malformed::AnyFlag,
    };
    let request = match kind {
        b'g' => request(key, rest, Flags::get),
        b'd' => request(key, rest, Flags::delete).map_err(vague),
        b'a' => request(key, rest, Flags::count).map_err(vague),
        _ => request(key, rest, |_| Ok(Action::Describe)),
    };
    Line::Whole(request.unwrap_or_else(|fault| Request::saying(Reply::Malformed(fault))))
}

fn request<'a>(
    key: &'a [u8],
    flags: &[u8],
    action: impl FnOnce(&Flags) -> Result<Action, Malformed>,
) -> Result<Request<'a>, Malformed> {
    if key.len() > MAX_KEY_BYTES {
        return Err(Malformed::Format);
    }
    let flags = Flags::parse(flags)?;
    let key: Cow<'_, [u8]> = match flags.returns.is_base64 {
        true => STANDARD.decode(key).map_err(|_| Malformed::Base64)?.into(),
        false => key.into(),
    };
    let command = Command::new(action(&flags)?, key);
    let mut returns = flags.returns;
    match command.action {
        Action::Empty(_) => {}
        _ if flags.empties => return Err(Malformed::Flag),
        Action::Inspect(_) => returns.held_version = flags.version,
        Action::Store(_) => returns.wants_value = false,
        _ => {}
    }
    Ok(Request::new(command, Reply::Meta(returns)))
}

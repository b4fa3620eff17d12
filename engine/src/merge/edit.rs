//! Increments, decrements, appends, prepends and touches, as merges. Each needs a value to edit.

use crate::error::check_value_len;
use crate::{Error, Result, Value};

/// Their operator. No user can name it, so that each is checked against a value before it is journaled.
pub(super) const NAME: &str = "holdback.edit";
const SETS_EXPIRY: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    Increment = 1,
    Decrement = 2,
    Append = 3,
    Prepend = 4,
    Touch = 5,
}

#[derive(Clone, Copy)]
pub(crate) struct Edit<'a> {
    pub verb: Verb,
    /// An amount as 8 bytes, the bytes to add, or nothing.
    pub argument: &'a [u8],
    /// The new expiry, if there is one. 0 is never.
    pub expires_at: Option<u64>,
}

impl<'a> Edit<'a> {
    pub(super) fn encode(self) -> Vec<u8> {
        let expiry = self.expires_at.map(u64::to_le_bytes);
        let first = self.verb as u8 | expiry.map_or(0, |_| SETS_EXPIRY);
        [&[first], expiry.as_slice().as_flattened(), self.argument].concat()
    }

    pub(super) fn decode(operand: &'a [u8]) -> Result<Self> {
        use Verb::{Append, Decrement, Increment, Prepend, Touch};
        let parse = || {
            let (first, rest) = operand.split_first()?;
            let mut verbs = [Increment, Decrement, Append, Prepend, Touch].into_iter();
            let verb = verbs.find(|verb| *verb as u8 == first & !SETS_EXPIRY)?;
            let (expires_at, argument) = match first & SETS_EXPIRY {
                0 => (None, rest),
                _ => (rest.split_first_chunk())
                    .map(|(at, rest)| (Some(u64::from_le_bytes(*at)), rest))?,
            };
            Some(Self {
                verb,
                argument,
                expires_at,
            })
        };
        parse().ok_or(Error::Unreadable("a merge"))
    }

    pub(super) fn amount(self) -> Result<u64> {
        let bytes = self.argument.try_into();
        bytes
            .map(u64::from_le_bytes)
            .map_err(|_| Error::Unreadable("a merge"))
    }

    /// A touch keeps the value's version. Any other result has none.
    pub fn apply(self, old: &Value) -> Result<Value> {
        let counted = |step: fn(u64, u64) -> u64| {
            let count = step(parse_count(old).ok_or(Error::NotANumber)?, self.amount()?);
            Ok(old.with_bytes(count.to_string().as_bytes()))
        };
        let joined = |front: &[u8], back: &[u8]| {
            check_value_len(front.len() + back.len())
                .map(|()| old.with_bytes(&[front, back].concat()))
        };
        let new = match self.verb {
            Verb::Increment => counted(u64::wrapping_add),
            Verb::Decrement => counted(u64::saturating_sub),
            Verb::Append => joined(old, self.argument),
            Verb::Prepend => joined(self.argument, old),
            Verb::Touch => Ok(old.clone()),
        }?;
        Ok(match self.expires_at {
            Some(at) => new.with_expiry(Some(at)),
            None => new,
        })
    }

    /// Increments fold with each other, and so do decrements.
    pub(super) fn fold(self, next: Self) -> Option<Vec<u8>> {
        let sum = match (self.verb, next.verb, self.expires_at.or(next.expires_at)) {
            (Verb::Increment, Verb::Increment, None) => u64::wrapping_add,
            (Verb::Decrement, Verb::Decrement, None) => u64::saturating_add,
            _ => return None,
        };
        let argument = &sum(self.amount().ok()?, next.amount().ok()?).to_le_bytes();
        Some(Edit { argument, ..self }.encode())
    }
}

/// Memcached pads a counter that has shrunk with spaces, and such rows may be in the store.
pub(crate) fn parse_count(value: &[u8]) -> Option<u64> {
    str::from_utf8(value.trim_ascii_end()).ok()?.parse().ok()
}

//! A write whose value stays its caller's.

use std::time::Duration;

use super::{Action, Condition, Outcome, Queue, Write};
use crate::error::{check_key, check_value_len};
use crate::{Durability, Result, Sequence, Value, Version};

/// A put of borrowed bytes, or any [`Write`].
///
/// With [no memory](crate::Builder::memory) for a cache, the bytes are copied once, into the journal. They
/// are copied first if the write has a condition, must wait, or goes to a store that
/// [must see them](crate::Store::admits_unseen).
///
/// ```
/// use holdback::WriteRef;
///
/// let (head, tail): (&[u8], &[u8]) = (b"3 ", b"apples");
/// let parts = [head, tail];
/// let write = WriteRef::put_parts("cart:7", &parts).flags(1);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct WriteRef<'a> {
    /// With `parts`, it has all of the put but the value.
    write: Write,
    parts: Option<Parts<'a>>,
}

#[derive(Clone, Debug)]
enum Parts<'a> {
    One([&'a [u8]; 1]),
    Several(&'a [&'a [u8]]),
}

impl Parts<'_> {
    #[inline]
    fn as_slice(&self) -> &[&[u8]] {
        match self {
            Self::One(parts) => parts,
            Self::Several(parts) => parts,
        }
    }
}

/// How a write ended, and where it stands among all others.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// What [`Cache::write`](crate::Cache::write) would have given.
    pub outcome: Outcome,
    /// Its record in the journal. There is none if it wrote nothing, or went straight to the store.
    pub sequence: Option<Sequence>,
}

impl From<Write> for WriteRef<'_> {
    #[inline]
    fn from(write: Write) -> Self {
        Self { write, parts: None }
    }
}

impl<'a> WriteRef<'a> {
    /// The write without its borrowed value.
    #[inline]
    pub(crate) fn options(&self) -> &Write {
        &self.write
    }

    #[inline]
    fn new(key: impl AsRef<[u8]>, parts: Parts<'a>) -> Self {
        let (write, parts) = (Write::delete(key), Some(parts));
        Self { write, parts }
    }

    /// Sets a key's value.
    #[inline]
    pub fn put(key: impl AsRef<[u8]>, value: &'a [u8]) -> Self {
        Self::new(key, Parts::One([value]))
    }

    /// Sets a key's value to `parts`, one behind the other.
    pub fn put_parts(key: impl AsRef<[u8]>, parts: &'a [&'a [u8]]) -> Self {
        Self::new(key, Parts::Several(parts))
    }

    #[inline]
    fn with(self, option: impl FnOnce(Write) -> Write) -> Self {
        let write = option(self.write);
        Self { write, ..self }
    }

    /// As [`Write::flags`].
    pub fn flags(self, flags: u32) -> Self {
        self.with(|write| write.flags(flags))
    }

    /// As [`Write::ttl`].
    pub fn ttl(self, ttl: Duration) -> Self {
        self.with(|write| write.ttl(ttl))
    }

    /// As [`Write::expires_at`].
    pub fn expires_at(self, unix_seconds: u64) -> Self {
        self.with(|write| write.expires_at(unix_seconds))
    }

    /// As [`Write::if_version`].
    pub fn if_version(self, version: Version) -> Self {
        self.with(|write| write.if_version(version))
    }

    /// As [`Write::durability`].
    pub fn durability(self, durability: Durability) -> Self {
        self.with(|write| write.durability(durability))
    }

    /// As [`Write::queue`].
    pub fn queue(self, queue: Queue) -> Self {
        self.with(|write| write.queue(queue))
    }

    pub(crate) fn always_queued(self) -> Self {
        self.with(Write::always_queued)
    }

    /// Its options and its value, if it is a put of borrowed bytes with a valid key and no condition.
    #[inline]
    pub(crate) fn as_plain_put(&self) -> Option<(&Write, &[&[u8]])> {
        let (write, parts) = (&self.write, self.parts.as_ref()?.as_slice());
        (write.condition == Condition::Always && check_key(&write.key).is_ok())
            .then_some((write, parts))
    }

    /// Copies the value.
    #[inline]
    pub(crate) fn into_write(self) -> Result<Write> {
        let Self { mut write, parts } = self;
        if let Some(parts) = parts.as_ref().map(Parts::as_slice) {
            let len = (parts.iter()).fold(0, |len: usize, part| len.saturating_add(part.len()));
            check_value_len(len)?;
            // The flags and the expiry are set anew when the write is decided.
            write.action = Action::Put(Value::joined(parts, write.shape(len, Duration::ZERO)));
        }
        Ok(write)
    }
}

//! Reads records, which may hold any bytes at all.

use std::time::Duration;

use super::bytes::Bytes;
use super::{Attempt, Dependency, HEADER_BYTES, Header, Kind, QueueId, Trace, params, tag};
use crate::merge::Operators;
use crate::{Error, Key, Merge, Result, Sequence, Value};

/// A record whose every item has been checked.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub header: Header,
    pub body: &'a [u8],
    has_attempt: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Item<'a> {
    /// A put, or with `None` a delete.
    Whole(&'a [u8], Option<ValueRef<'a>>),
    Merge(&'a [u8], MergeRef<'a>),
    Mapping(&'a [u8], Option<MergeRef<'a>>),
    /// The store's value under the earlier merge with this sequence, or under this record's.
    Base(&'a [u8], Option<Sequence>, Option<ValueRef<'a>>),
    Clear,
    /// The text of the record's next statement number.
    Statement(&'a str),
    Sql {
        statement: u64,
        params: &'a [u8],
    },
    Command(&'a [u8]),
    /// The record reaches the store only once that queue has been checkpointed through there. In
    /// the record's own queue, it says only that the session has read that write.
    After(QueueId, Sequence),
    /// The record is the fallback of a synchronous write, which may have committed.
    Attempt(Attempt),
    Reason(&'a str),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ValueRef<'a> {
    flags: u32,
    expires_at: u64,
    bytes: &'a [u8],
}

impl<'a> ValueRef<'a> {
    #[inline]
    fn parse(mut body: Bytes<'a>) -> Option<Self> {
        Some(Self {
            flags: body.u32()?,
            expires_at: body.u64()?,
            bytes: body.0,
        })
    }

    #[inline]
    pub fn to_value(self) -> Value {
        Value::new(self.bytes)
            .with_flags(self.flags)
            .with_expiry(Some(self.expires_at))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct MergeRef<'a> {
    pub operator: &'a [u8],
    operand: &'a [u8],
}

impl MergeRef<'_> {
    pub fn to_merge(self) -> Merge {
        Merge {
            operator: Key::new(self.operator),
            operand: self.operand.into(),
        }
    }
}

impl<'a> Record<'a> {
    /// A session that has just been encoded, and that is no fallback.
    pub fn unsent(header: Header, body: &'a [u8]) -> Self {
        Self {
            header,
            body,
            has_attempt: false,
        }
    }

    #[inline]
    pub fn decode(payload: &'a [u8]) -> Result<Self> {
        Self::parse(payload).ok_or(Error::Unreadable("a record"))
    }

    #[inline]
    fn parse(payload: &'a [u8]) -> Option<Self> {
        use Kind::{Base, HaltingLetter, Letter, LetterEnd, Point, Session, WaitingLetter};
        let mut bytes = Bytes(payload);
        let [kind, queue, 0, 0] = bytes.array()? else {
            return None;
        };
        let kinds = [
            Session,
            Point,
            Letter,
            HaltingLetter,
            WaitingLetter,
            LetterEnd,
            Base,
            Kind::Patterns,
        ];
        let kind = kinds.into_iter().find(|known| *known as u8 == kind)?;
        let header = Header {
            kind,
            queue: QueueId(queue),
            time: Duration::from_millis(bytes.u64()?),
        };
        let body = bytes.0;
        if matches!(kind, Point | LetterEnd) && !body.is_empty() {
            return None;
        }
        let mut has_attempt = false;
        while !bytes.0.is_empty() {
            has_attempt |= matches!(Item::parse(&mut bytes)?, Item::Attempt(_));
        }
        Some(Self {
            header,
            body,
            has_attempt,
        })
    }

    /// Refuses a record that names what it or a journal of so many `queues` does not have, and shows
    /// `check_operator` the name of each merge's.
    #[inline]
    pub fn check(
        &self,
        queues: usize,
        mut check_operator: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut is_known = self.header.queue.index() < queues;
        let mut statements = 0;
        for item in self.items() {
            match item {
                Item::Merge(_, merge) => check_operator(merge.operator)?,
                Item::Statement(_) => statements += 1,
                Item::Sql { statement, params } => {
                    is_known &= statement < statements && params::are_known(params)
                }
                Item::After(queue, _) => is_known &= queue.index() < queues,
                Item::Attempt(attempt) => is_known &= usize::from(attempt.slot) < Attempt::SLOTS,
                _ => {}
            }
        }
        if self.header.kind == Kind::Base {
            let mut items = self.items();
            is_known &= matches!((items.next(), items.next()), (Some(Item::Whole(..)), None));
        }
        is_known.then_some(()).ok_or(Error::Unreadable("a record"))
    }

    #[inline]
    pub fn items(&self) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let mut bytes = Bytes(self.body);
        std::iter::from_fn(move || Item::parse(&mut bytes))
    }

    /// Each item, with its offset in the payload and its bytes.
    pub fn located_items(&self) -> impl Iterator<Item = (usize, &'a [u8], Item<'a>)> + use<'a> {
        let (end, mut bytes) = (HEADER_BYTES + self.body.len(), Bytes(self.body));
        std::iter::from_fn(move || {
            let (rest, item) = (bytes.0, Item::parse(&mut bytes)?);
            Some((end - rest.len(), &rest[..rest.len() - bytes.0.len()], item))
        })
    }

    #[inline]
    pub fn keys(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.items().filter_map(Item::key)
    }

    pub fn traces(&self) -> impl Iterator<Item = (&'a [u8], Trace)> + use<'a> {
        // A query may already see a write that the store never confirmed, so its edits must not
        // be laid over one.
        let is_unsent = self.attempt().is_none();
        self.items().filter_map(move |item| match item {
            Item::Whole(key, _) => Some((key, Trace::Whole)),
            Item::Base(key, None, _) => Some((key, Trace::Base)),
            Item::Merge(key, merge) => Some((key, Trace::Merge(merge.to_merge()))),
            Item::Mapping(key, merge) => Some((
                key,
                Trace::Mapping(merge.filter(|_| is_unsent).map(MergeRef::to_merge)),
            )),
            _ => None,
        })
    }

    /// What the record's last put or delete of `key` leaves, or else its base for `key`.
    pub fn value_of(&self, key: &[u8]) -> Result<Option<Value>> {
        let values = self.items().filter_map(Item::value);
        let last = values.filter(|(found, _)| *found == key).last();
        let (_, value) = last.ok_or(Error::Unreadable("a record"))?;
        Ok(value.map(ValueRef::to_value))
    }

    #[inline]
    pub fn attempt(&self) -> Option<Attempt> {
        if !self.has_attempt {
            return None;
        }
        self.items().find_map(|item| {
            if let Item::Attempt(attempt) = item {
                Some(attempt)
            } else {
                None
            }
        })
    }

    /// The key of a record whose one item is a put or a delete.
    #[inline]
    pub fn plain_key(&self) -> Option<&'a [u8]> {
        let mut bytes = Bytes(self.body);
        match Item::parse(&mut bytes)? {
            Item::Whole(key, _) if bytes.0.is_empty() => Some(key),
            _ => None,
        }
    }

    /// The record's put, delete or merge, if it does nothing else.
    #[inline]
    pub fn lone(&self) -> Option<Item<'a>> {
        let is_effect = |item: &Item<'_>| item.is_change() || item.key().is_some();
        let mut effects = self.items().filter(is_effect);
        let first = effects.next()?;
        let is_keyed = matches!(first, Item::Whole(..) | Item::Merge(..));
        (is_keyed && effects.next().is_none()).then_some(first)
    }

    /// The pending writes that the session has read, or must follow.
    pub fn followed(&self) -> impl Iterator<Item = Dependency> + use<'a> {
        self.items().filter_map(|item| match item {
            Item::After(queue, sequence) => Some(Dependency { queue, sequence }),
            _ => None,
        })
    }

    /// Why it is a dead letter.
    pub fn reason(&self) -> Option<&'a str> {
        self.items().find_map(|item| match item {
            Item::Reason(reason) => Some(reason),
            _ => None,
        })
    }

    pub fn has_commands(&self) -> bool {
        self.items().any(Item::is_command)
    }

    pub fn clears(&self) -> bool {
        self.items().any(|item| matches!(item, Item::Clear))
    }
}

impl<'a> Item<'a> {
    /// A row's delete also takes other columns, and may cascade. So, as with a command, no write before it may be
    /// dropped in favour of one behind it, and it is never dropped itself.
    #[inline]
    pub fn deletes_row(self, operators: &Operators) -> bool {
        matches!(self, Self::Whole(key, None) if operators.is_row(key))
    }

    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        Self::parse(&mut Bytes(bytes))
    }

    #[inline]
    fn parse(bytes: &mut Bytes<'a>) -> Option<Self> {
        let [tag, 0, low, high] = bytes.array()? else {
            return None;
        };
        let body_len = bytes.u32()? as usize;
        let mut body = Bytes(bytes.take(body_len)?);
        let key = bytes.take(u16::from_le_bytes([low, high]).into())?;
        if key.is_empty() != (tag > tag::MAPPING && tag != tag::BASE) {
            return None;
        }
        let merge = |mut body: Bytes<'a>| {
            Some(MergeRef {
                operator: body.short()?,
                operand: body.0,
            })
        };
        Some(match tag {
            tag::PUT => Self::Whole(key, Some(ValueRef::parse(body)?)),
            tag::BASE => {
                let under = Some(Sequence(body.u64()?)).filter(|under| under.0 > 0);
                match body.0.is_empty() {
                    true => Self::Base(key, under, None),
                    false => Self::Base(key, under, Some(ValueRef::parse(body)?)),
                }
            }
            tag::DELETE => body.end(Self::Whole(key, None))?,
            tag::MERGE => Self::Merge(key, merge(body)?),
            tag::MAPPING if body.0.is_empty() => Self::Mapping(key, None),
            tag::MAPPING => Self::Mapping(key, Some(merge(body)?)),
            tag::CLEAR => body.end(Self::Clear)?,
            tag::STATEMENT => Self::Statement(str::from_utf8(body.0).ok()?),
            tag::SQL => Self::Sql {
                statement: body.varint()?,
                params: body.0,
            },
            tag::COMMAND => Self::Command(body.0),
            tag::AFTER => {
                let after = Self::After(QueueId(body.u8()?), Sequence(body.u64()?));
                body.end(after)?
            }
            tag::SLOT => {
                let (slot, token) = (body.u8()?, body.u64()?);
                body.end(Self::Attempt(Attempt { slot, token }))?
            }
            tag::REASON => Self::Reason(str::from_utf8(body.0).ok()?),
            _ => return None,
        })
    }

    #[inline]
    pub fn key(self) -> Option<&'a [u8]> {
        match self {
            Self::Whole(key, _) | Self::Merge(key, _) | Self::Mapping(key, _) => Some(key),
            _ => None,
        }
    }

    /// The key and the value of a put, of a delete, or of a base under its own record's merge.
    pub fn value(self) -> Option<(&'a [u8], Option<ValueRef<'a>>)> {
        match self {
            Self::Whole(key, value) | Self::Base(key, None, value) => Some((key, value)),
            _ => None,
        }
    }

    #[inline]
    pub fn is_command(self) -> bool {
        matches!(self, Self::Sql { .. } | Self::Command(_))
    }

    /// Whether the store sees it.
    #[inline]
    pub fn is_change(self) -> bool {
        self.is_command() || matches!(self, Self::Whole(..) | Self::Merge(..) | Self::Clear)
    }
}

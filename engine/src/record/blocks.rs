//! The records of a volume: byte ranges, and consistency points.

use std::ops::Range;
use std::time::Duration;

use super::bytes::Bytes;
use super::{HEADER_BYTES, Header, ITEM_HEADER_BYTES, Kind, QueueId, tag};
use crate::{Error, Result, Sequence};

/// The kind byte of a record of ranges. A cache's records never have it, so it is no [`Kind`].
const RANGES: u8 = 8;
const AFTER_BYTES: usize = ITEM_HEADER_BYTES + 9;
const PREFIX_BYTES: usize = HEADER_BYTES + AFTER_BYTES;

/// What a range is to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content<'a> {
    Bytes(&'a [u8]),
    Zeroes,
    /// Zeroes, whose space the backing may free.
    Trimmed,
}

/// One change to a volume. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece<'a> {
    pub range: Range<u64>,
    pub content: Content<'a>,
}

impl<'a> Piece<'a> {
    /// The part that lies in `range`, if any does.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        let content = match self.content {
            _ if range.is_empty() => return None,
            Content::Bytes(bytes) => Content::Bytes(&bytes[indices(&range, self.range.start)]),
            blank => blank,
        };
        Some(Self { range, content })
    }

    /// Lays the piece over `buffer`, which stands for the bytes from `offset` on.
    pub fn copy_into(&self, offset: u64, buffer: &mut [u8]) {
        if let Some(part) = self.within(&(offset..offset + buffer.len() as u64)) {
            let target = &mut buffer[indices(&part.range, offset)];
            match part.content {
                Content::Bytes(bytes) => target.copy_from_slice(bytes),
                Content::Zeroes | Content::Trimmed => target.fill(0),
            }
        }
    }

    /// The bytes that it carries.
    pub fn bytes(&self) -> &'a [u8] {
        match self.content {
            Content::Bytes(bytes) => bytes,
            Content::Zeroes | Content::Trimmed => &[],
        }
    }

    pub fn push(&self, items: &mut Vec<u8>) {
        let (head, len) = self.head();
        items.extend_from_slice(&head[..len]);
        items.extend_from_slice(self.bytes());
    }

    /// Pushes pieces of bytes that follow each other without a gap, as one.
    pub fn push_joined(pieces: &[Self], items: &mut Vec<u8>) {
        let len = pieces
            .iter()
            .map(|piece| piece.bytes().len())
            .sum::<usize>();
        items.extend(super::encode::item_header(tag::BYTES, 0, 8 + len));
        items.extend(pieces[0].range.start.to_le_bytes());
        for piece in pieces {
            items.extend_from_slice(piece.bytes());
        }
    }

    /// The item but for its bytes, and how much of the array that takes.
    pub fn head(&self) -> ([u8; 24], usize) {
        let (tag, len) = match self.content {
            Content::Bytes(_) => (tag::BYTES, 16),
            Content::Zeroes => (tag::ZEROES, 24),
            Content::Trimmed => (tag::TRIM, 24),
        };
        let body_len = len - ITEM_HEADER_BYTES + self.bytes().len();
        let mut head = [0; 24];
        head[..8].copy_from_slice(&super::encode::item_header(tag, 0, body_len));
        head[8..16].copy_from_slice(&self.range.start.to_le_bytes());
        head[16..].copy_from_slice(&(self.range.end - self.range.start).to_le_bytes());
        (head, len)
    }

    fn parse(bytes: &mut Bytes<'a>) -> Option<Self> {
        let [tag, 0, 0, 0] = bytes.array()? else {
            return None;
        };
        let body_len = bytes.u32()? as usize;
        let mut body = Bytes(bytes.take(body_len)?);
        let start = body.u64()?;
        let (len, content) = match tag {
            tag::BYTES => (body.0.len() as u64, Content::Bytes(body.0)),
            tag::ZEROES if body_len == 16 => (body.u64()?, Content::Zeroes),
            tag::TRIM if body_len == 16 => (body.u64()?, Content::Trimmed),
            _ => return None,
        };
        let range = start..start.checked_add(len)?;
        (len > 0).then_some(Self { range, content })
    }
}

/// Where `range` lies in a buffer that stands for the bytes from `offset` on.
pub(crate) fn indices(range: &Range<u64>, offset: u64) -> Range<usize> {
    (range.start - offset) as usize..(range.end - offset) as usize
}

/// Items that have been checked to be pieces.
#[derive(Clone, Copy)]
pub(crate) struct Pieces<'a>(&'a [u8]);

impl<'a> Pieces<'a> {
    /// Gives `None` unless all are pieces of a volume of this size.
    pub fn check(items: &'a [u8], size_bytes: u64) -> Option<Self> {
        let mut bytes = Bytes(items);
        while !bytes.0.is_empty() {
            Piece::parse(&mut bytes).filter(|piece| piece.range.end <= size_bytes)?;
        }
        Some(Self(items))
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    fn next(&mut self) -> Option<Piece<'a>> {
        let mut bytes = Bytes(self.0);
        let piece = Piece::parse(&mut bytes)?;
        self.0 = bytes.0;
        Some(piece)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum BlockRecord<'a> {
    Ranges {
        /// The Unix time of the write.
        time: Duration,
        /// A flush had covered the records up to here when the write was issued.
        after: Sequence,
        pieces: Pieces<'a>,
    },
    Point,
}

impl<'a> BlockRecord<'a> {
    /// How much of a record of ranges comes before its pieces.
    pub const PREFIX_BYTES: usize = PREFIX_BYTES;

    pub fn prefix(time: Duration, after: Sequence) -> [u8; PREFIX_BYTES] {
        let mut prefix = [0; PREFIX_BYTES];
        prefix[..HEADER_BYTES].copy_from_slice(&Self::point(time));
        prefix[0] = RANGES;
        prefix[HEADER_BYTES..][..ITEM_HEADER_BYTES].copy_from_slice(&super::encode::item_header(
            tag::AFTER,
            0,
            9,
        ));
        prefix[PREFIX_BYTES - 8..].copy_from_slice(&after.0.to_le_bytes());
        prefix
    }

    pub fn point(time: Duration) -> [u8; HEADER_BYTES] {
        let (kind, queue) = (Kind::Point, QueueId::DEFAULT);
        Header { kind, queue, time }.encode()
    }

    pub fn decode(payload: &'a [u8], size_bytes: u64) -> Result<Self> {
        Self::parse(Bytes(payload), size_bytes).ok_or(Error::Unreadable("a record"))
    }

    fn parse(mut bytes: Bytes<'a>, size_bytes: u64) -> Option<Self> {
        let [kind, 0, 0, 0, millis @ ..] = bytes.array::<HEADER_BYTES>()? else {
            return None;
        };
        if kind == Kind::Point as u8 {
            return bytes.0.is_empty().then_some(Self::Point);
        }
        let (RANGES, [tag::AFTER, 0, 0, 0, 9, 0, 0, 0, 0]) = (kind, bytes.array()?) else {
            return None;
        };
        Some(Self::Ranges {
            time: Duration::from_millis(u64::from_le_bytes(millis)),
            after: Sequence(bytes.u64()?),
            pieces: Pieces::check(bytes.0, size_bytes)?,
        })
    }

    pub fn pieces(self) -> Pieces<'a> {
        match self {
            Self::Ranges { pieces, .. } => pieces,
            Self::Point => Pieces(&[]),
        }
    }
}

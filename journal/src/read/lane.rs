//! Reads and checks the frames of one lane.

use std::ops::Range;
use std::thread::Scope;

use super::ahead::Ahead;
use crate::Error;
use crate::address::{Address, LaneId, Sequence};
use crate::buffer::Buffer;
use crate::format::SECTOR_BYTES;
use crate::format::frame::{self, ENDS_GROUP, FIRST, Frame, HEADER_BYTES, LAST};
use crate::region::Region;

/// How far a stretch that is read ahead reaches back into the last, for the frame that lies across
/// their border. A longer frame costs a read of its own.
const OVERLAP_BYTES: u64 = 4 * SECTOR_BYTES;

/// Why no record came back.
pub(crate) enum Fault {
    /// The bytes at this position are not the frame that is due there.
    Bad(u64, &'static str),
    /// The bytes could not be seen or understood, so nothing is known about them.
    Unread(Error),
}

pub(crate) struct LaneReader<'a> {
    region: &'a Region,
    pub lane: LaneId,
    /// Where the next frame is due.
    pub position: u64,
    /// Nothing from here on is read: a writer may be busy there.
    pub limit: u64,
    pub read_ahead: u64,
    buffer: Buffer,
    buffered: Range<u64>,
    ahead: Option<Ahead>,
    /// Where the latest frame's payload is in `buffer`.
    payload: Range<usize>,
    /// The latest record, if it had several frames.
    joined: Vec<u8>,
}

impl<'a> LaneReader<'a> {
    pub fn new(region: &'a Region, lane: LaneId, positions: Range<u64>, read_ahead: u64) -> Self {
        Self {
            region,
            lane,
            position: positions.start,
            limit: positions.end,
            read_ahead,
            buffer: Buffer::default(),
            buffered: 0..0,
            ahead: None,
            payload: 0..0,
            joined: Vec::new(),
        }
    }

    /// Has a thread of `scope` read ahead, if there is more to read than one stretch.
    pub fn read_ahead_in<'scope>(&mut self, scope: &'scope Scope<'scope, '_>)
    where
        'a: 'scope,
    {
        if self.limit - self.position > self.read_ahead {
            self.ahead = Ahead::start(scope, self.region, self.lane);
        }
    }

    /// Brings `len` bytes of one segment into the buffer, and says where they are.
    #[inline]
    fn fetch(&mut self, position: u64, len: usize) -> Result<Range<usize>, Fault> {
        let end = position + len as u64;
        if position < self.buffered.start || end > self.buffered.end {
            self.refill(position, end)?;
        }
        let start = (position - self.buffered.start) as usize;
        Ok(start..start + len)
    }

    fn refill(&mut self, position: u64, end: u64) -> Result<(), Fault> {
        let bound = self.limit.min(self.region.geometry.segment_end(position));
        if end > bound {
            return Err(Fault::Bad(
                position,
                "a record runs past the end of its lane",
            ));
        }
        let ahead = self.ahead.as_mut();
        self.buffered = match ahead.and_then(|ahead| ahead.take(position..end, &mut self.buffer)) {
            Some(stretch) => stretch,
            None => self.read(position, end)?,
        };
        let next = match self.region.geometry.within(self.buffered.end) {
            0 => self.buffered.end,
            within => self.buffered.end - within.min(OVERLAP_BYTES),
        };
        if self.ahead.is_some() && self.buffered.end < self.limit {
            let stretch = self.stretch(next, next + 2 * OVERLAP_BYTES + self.read_ahead);
            self.ahead
                .iter_mut()
                .for_each(|ahead| ahead.ask(stretch.clone()));
        }
        Ok(())
    }

    /// The blocks to read for the bytes from `position` to `end`, as far as its segment and the limit go.
    fn stretch(&self, position: u64, end: u64) -> Range<u64> {
        let bound = self.limit.min(self.region.geometry.segment_end(position));
        let (block, end) = (
            self.region.read_block_bytes(),
            end.max(position + self.read_ahead),
        );
        position - position % block..end.min(bound).next_multiple_of(block)
    }

    fn read(&mut self, position: u64, end: u64) -> Result<Range<u64>, Fault> {
        let stretch = self.stretch(position, end);
        self.buffered = 0..0;
        self.buffer.clear();
        let bytes = self.buffer.extend((stretch.end - stretch.start) as usize);
        match self.region.read(self.lane, stretch.start, bytes) {
            Ok(true) => Ok(stretch),
            Ok(false) => Err(Fault::Bad(position, "a segment is lost")),
            Err(error) => Err(Fault::Unread(error)),
        }
    }

    /// The frame whose header is at `position`, if there is one. Its payload is not checked.
    #[inline]
    pub fn header_at(&mut self, position: u64) -> Result<Option<Frame>, Fault> {
        let header = self.fetch(position, HEADER_BYTES)?;
        let seed = self.region.salt.at(Address::new(self.lane, position));
        match Frame::decode(seed, &self.buffer[header]) {
            Some(frame) if !frame.is_known() => self.refuse(position, seed, frame).map(|()| None),
            frame => Ok(frame),
        }
    }

    /// Fails if an unknown frame is whole. Its header's check alone could hold by chance.
    #[cold]
    fn refuse(&mut self, position: u64, seed: u64, frame: Frame) -> Result<(), Fault> {
        let payload = match self.fetch(position, HEADER_BYTES + frame.len as usize) {
            Ok(whole) => &self.buffer[whole][HEADER_BYTES..],
            Err(Fault::Bad(..)) => return Ok(()),
            Err(unread) => return Err(unread),
        };
        if frame::payload_checksum(seed, payload) == frame.checksum {
            return Err(Fault::Unread(Error::unknown("a frame")));
        }
        Ok(())
    }

    /// Reads the next frame. On a fault, the reader stays where it was.
    #[inline]
    pub fn frame(&mut self) -> Result<Frame, Fault> {
        let start = frame::frame_start(self.region.geometry, self.position);
        let frame = self
            .header_at(start)?
            .ok_or(Fault::Bad(start, "a record's header is wrong"))?;
        let whole = self.fetch(start, HEADER_BYTES + frame.len as usize)?;
        self.payload = whole.start + HEADER_BYTES..whole.end;
        let seed = self.region.salt.at(Address::new(self.lane, start));
        if frame::payload_checksum(seed, &self.buffer[self.payload.clone()]) != frame.checksum {
            return Err(Fault::Bad(start, "a record's checksum is wrong"));
        }
        self.position = start + whole.len() as u64;
        if frame.has(ENDS_GROUP) {
            self.position = self.position.next_multiple_of(self.lane.block_bytes());
        }
        Ok(frame)
    }

    /// Reads the next record, whose bytes are then in [`LaneReader::payload`].
    #[inline]
    pub fn record(&mut self) -> Result<Sequence, Fault> {
        const BROKEN: &str = "a record's frames do not belong together";
        self.joined = Vec::new();
        let start = self.position;
        let first = self.frame()?;
        if !first.has(FIRST) {
            return Err(Fault::Bad(start, BROKEN));
        }
        let mut frame = first;
        while !first.has(LAST) {
            if self.joined.len() + self.payload.len() > self.region.whole().max_record_bytes() {
                return Err(Fault::Bad(start, BROKEN));
            }
            self.joined
                .extend_from_slice(&self.buffer[self.payload.clone()]);
            if frame.has(LAST) {
                break;
            }
            frame = self.frame()?;
            if frame.has(FIRST) || frame.sequence != first.sequence {
                return Err(Fault::Bad(start, BROKEN));
            }
        }
        Ok(first.sequence)
    }

    /// Copies some bytes of the next record, and checks nothing. Each frame but the last fills its segment.
    pub fn part(mut self, mut part: Range<usize>) -> Result<Vec<u8>, Fault> {
        let (geometry, mut bytes) = (self.region.geometry, Vec::with_capacity(part.len()));
        while !part.is_empty() {
            let frame = frame::frame_start(geometry, self.position);
            let start = frame + HEADER_BYTES as u64;
            self.position = geometry.segment_end(frame);
            let room = (self.position - start) as usize;
            if part.start < room {
                let len = part.end.min(room) - part.start;
                let fetched = self.fetch(start + part.start as u64, len)?;
                bytes.extend_from_slice(&self.buffer[fetched]);
            }
            part = part.start.saturating_sub(room)..part.end.saturating_sub(room);
        }
        Ok(bytes)
    }

    #[inline]
    pub fn payload(&self) -> &[u8] {
        if self.joined.is_empty() {
            &self.buffer[self.payload.clone()]
        } else {
            &self.joined
        }
    }

    /// Moves to the first record that starts behind `position`, or to the limit, and returns that
    /// record's sequence. What cannot be read is passed over.
    pub fn skip_damage(&mut self, mut position: u64) -> Option<Sequence> {
        // Small reads, so that one bad sector hides no more than itself.
        self.read_ahead = 0;
        loop {
            position = frame::frame_start(self.region.geometry, position + 1);
            self.position = position.min(self.limit);
            if position >= self.limit {
                return None;
            }
            match self.header_at(position) {
                Ok(Some(frame)) if frame.has(FIRST) => return Some(frame.sequence),
                Ok(_) => {}
                // That is no damage, and the next read is to meet it.
                Err(Fault::Unread(Error::UnknownFormat { .. })) => return None,
                Err(Fault::Bad(..)) => position = self.region.geometry.segment_end(position) - 1,
                Err(Fault::Unread(_)) => {
                    position = (position + 1).next_multiple_of(SECTOR_BYTES / 8) - 1
                }
            }
        }
    }

    /// Where `position` is on the medium, or else the end of the segment before it.
    pub fn offset(&self, position: u64) -> u64 {
        let start = position - self.region.geometry.within(position);
        let before = || Some(self.region.offset(self.lane, start.checked_sub(1)?)? + 1);
        self.region
            .offset(self.lane, position)
            .or_else(before)
            .unwrap_or(0)
    }
}

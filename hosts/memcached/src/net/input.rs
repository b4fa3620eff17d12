//! The bytes that a client has sent and the parser has not consumed.
//!
//! The buffer grows only as bytes arrive, never for a declared length. The parser's limits bound it.
//! It remembers when they came, since a write's timeout runs from then.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::time::Instant;

const FIRST_BYTES: usize = 8 << 10;
/// A busy connection's buffer grows to this size to save reads. A larger one is freed after use.
const KEPT_BYTES: usize = 64 << 10;
/// Bounds what is remembered of a client that sends a few bytes at a time.
const MAX_READS_AHEAD: usize = 1024;

#[derive(Default)]
pub(super) struct Input {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// How many bytes have been received and are no longer in the buffer.
    dropped_bytes: u64,
    /// For each read that a request may still end in: the bytes received up to its end, and when.
    arrivals: VecDeque<(u64, Instant)>,
}

/// What a read says about the socket.
pub(super) enum Received {
    /// It may hold more.
    Plenty,
    /// It is empty for now.
    All,
    /// The client will send no more.
    End,
}

impl Input {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
        let consumed = self.dropped_bytes + self.start as u64;
        let is_spent = |(received, _): &mut (u64, _)| *received <= consumed;
        while self.arrivals.pop_front_if(is_spent).is_some() {}
    }

    /// When the first `bytes` had all come.
    #[inline]
    pub fn arrival_of(&self, bytes: usize) -> Instant {
        let end = self.dropped_bytes + (self.start + bytes) as u64;
        let read = self.arrivals.iter().find(|(received, _)| *received >= end);
        read.map_or_else(Instant::now, |(_, arrived)| *arrived)
    }

    /// Notes that the bytes held make no whole request, so that none has arrived with them.
    pub fn forget_arrivals(&mut self) {
        self.arrivals.clear();
    }

    /// Whether another read keeps the buffer within `limit_bytes`, rounded up to a power of two.
    /// Consumed bytes count until they are half of it, so that few reads have to move the rest.
    pub fn has_room(&self, limit_bytes: usize) -> bool {
        let held_bytes = self.end - self.start;
        (self.end < limit_bytes || held_bytes <= self.start.min(limit_bytes / 2))
            && self.arrivals.len() < MAX_READS_AHEAD
    }

    /// Gives back the room that a large request took.
    pub fn shrink(&mut self) {
        if self.buffer.len() > KEPT_BYTES && self.start == self.end {
            *self = Self::default();
        }
    }

    pub fn receive(&mut self, socket: &mut impl Read) -> io::Result<Received> {
        self.make_room();
        let bytes = socket.read(&mut self.buffer[self.end..])?;
        self.end += bytes;
        if bytes > 0 {
            let received = self.dropped_bytes + self.end as u64;
            self.arrivals.push_back((received, Instant::now()));
        }
        Ok(match bytes {
            0 => Received::End,
            _ if self.end == self.buffer.len() => Received::Plenty,
            _ => Received::All,
        })
    }

    fn make_room(&mut self) {
        let size = self.buffer.len();
        let was_filled = self.end == size;
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            self.dropped_bytes += self.start as u64;
            self.end -= std::mem::take(&mut self.start);
        }
        if self.end == size || (was_filled && size < KEPT_BYTES) {
            self.buffer.resize((size * 2).max(FIRST_BYTES), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_arrives_with_the_read_that_brings_its_last_byte() {
        let mut input = Input::default();
        let receive = |input: &mut Input, mut bytes: &[u8]| {
            let before = Instant::now();
            input.receive(&mut bytes).unwrap();
            before..=Instant::now()
        };
        let first = receive(&mut input, b"one,tw");
        assert!(first.contains(&input.arrival_of(4)));
        input.consume(4);
        let second = receive(&mut input, b"o,");
        let third = receive(&mut input, b"three,");
        assert!(second.contains(&input.arrival_of(4)));
        input.consume(4);
        assert!(third.contains(&input.arrival_of(6)));
    }
}

//! The bytes that a client has sent and the parser has not consumed.
//!
//! The buffer grows only as bytes arrive, never for a declared length. The parser's limits bound it.

use std::io::{self, Read};

const FIRST_BYTES: usize = 8 << 10;
/// A busy connection's buffer grows to this size to save reads. A larger one is freed after use.
const KEPT_BYTES: usize = 64 << 10;

#[derive(Default)]
pub(super) struct Input {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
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
            self.end -= std::mem::take(&mut self.start);
        }
        if self.end == size || (was_filled && size < KEPT_BYTES) {
            self.buffer.resize((size * 2).max(FIRST_BYTES), 0);
        }
    }
}

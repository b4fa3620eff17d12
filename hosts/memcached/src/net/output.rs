//! The replies that a client has not been sent yet. Large values go out without being copied.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Write};

use holdback::Value;

/// From here on, a connection starts and finishes no command until its client reads.
const FULL_BYTES: usize = 128 << 10;
/// Below this size a copy costs less than another slice in the write.
const SHARED_VALUE_BYTES: usize = 4 << 10;
const SLICES_PER_WRITE: usize = 64;

#[derive(Default)]
pub(crate) struct Output {
    text: Vec<u8>,
    /// Each value, with the length of the stretch of `text` between it and the one before.
    values: VecDeque<(usize, Value)>,
    /// How much of `text` lies behind the last value.
    tail_bytes: usize,
    /// How much of the first value has been sent.
    value_sent_bytes: usize,
    unsent_bytes: usize,
}

impl Output {
    pub fn is_empty(&self) -> bool {
        self.unsent_bytes == 0
    }

    pub fn len(&self) -> usize {
        self.unsent_bytes
    }

    pub fn is_full(&self) -> bool {
        self.unsent_bytes >= FULL_BYTES
    }

    #[inline]
    pub fn push(&mut self, text: &[u8]) {
        self.text.extend_from_slice(text);
        self.tail_bytes += text.len();
        self.unsent_bytes += text.len();
    }

    pub fn push_value(&mut self, value: Value) {
        if value.len() < SHARED_VALUE_BYTES {
            return self.push(&value);
        }
        self.unsent_bytes += value.len();
        let before = std::mem::take(&mut self.tail_bytes);
        self.values.push_back((before, value));
    }

    /// Sends everything, or fails with what stopped it, such as a full socket.
    pub fn send(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while !self.is_empty() {
            let sent = if self.values.is_empty() {
                socket.write(&self.text)?
            } else {
                self.write_slices(socket)?
            };
            if sent == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.advance(sent);
        }
        socket.flush()
    }

    fn write_slices(&self, socket: &mut impl Write) -> io::Result<usize> {
        let (mut text, mut skipped) = (&self.text[..], self.value_sent_bytes);
        let parts = self.values.iter().flat_map(|(before, value)| {
            let (head, rest) = text.split_at(*before);
            text = rest;
            [head, &value[std::mem::take(&mut skipped)..]]
        });
        let parts = parts.chain([&self.text[self.text.len() - self.tail_bytes..]]);
        let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
        let filled = slices.iter_mut().zip(parts);
        let count = filled
            .map(|(slot, part)| *slot = IoSlice::new(part))
            .count();
        socket.write_vectored(&slices[..count])
    }

    fn advance(&mut self, mut sent: usize) {
        self.unsent_bytes -= sent;
        let mut text_sent = 0;
        while let Some((before, value)) = self.values.front_mut() {
            let of_text = sent.min(*before);
            let of_value = (sent - of_text).min(value.len() - self.value_sent_bytes);
            *before -= of_text;
            text_sent += of_text;
            self.value_sent_bytes += of_value;
            sent -= of_text + of_value;
            if self.value_sent_bytes < value.len() {
                break;
            }
            self.value_sent_bytes = 0;
            self.values.pop_front();
        }
        self.tail_bytes -= sent;
        self.text.drain(..text_sent + sent);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes a random part of each write, or none.
    struct NarrowSocket(fastrand::Rng, Vec<u8>);

    impl Write for NarrowSocket {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.write_vectored(&[IoSlice::new(bytes)])
        }

        fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
            let limits = [0, 1, 7, 5000, 1 << 20];
            let limit = limits[self.0.usize(..limits.len())];
            let before = self.1.len();
            let bytes = slices.iter().flat_map(|slice| slice.iter());
            self.1.extend(bytes.take(limit));
            match self.1.len() - before {
                0 => Err(io::ErrorKind::WouldBlock.into()),
                taken => Ok(taken),
            }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn partial_writes_deliver_every_byte_once_and_in_order() {
        for seed in 0..50 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut socket = NarrowSocket(random.fork(), Vec::new());
            let (mut output, mut expected) = (Output::default(), Vec::new());
            for _ in 0..120 {
                let mut bytes = vec![0; random.usize(..3 * SHARED_VALUE_BYTES)];
                random.fill(&mut bytes);
                expected.extend_from_slice(&bytes);
                output.push_value(Value::new(bytes));
                if random.u64(..=seed) == 0 {
                    let _ = output.send(&mut socket);
                }
            }
            while output.send(&mut socket).is_err() {}
            assert!(socket.1 == expected, "seed {seed}");
        }
    }
}

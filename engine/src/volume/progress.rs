//! How much of a group the backing has flushed, so that a failure does not undo all of it.
//!
//! A failure loses whatever followed the last flush, so a group of many writes would never get past a
//! backing that fails one in a hundred. After a failure the rest therefore goes in *strides*, each with
//! a flush. A stride is halved by a failure, and grows by an eighth with each success.

use super::SECTOR_BYTES;
use crate::record::blocks::Piece;
use crate::{Result, Sequence};

/// A long range takes the backing about one call for each so many bytes.
const CALL_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct Progress {
    pub unfinished: Option<Unfinished>,
    /// How many strides have been flushed.
    pub strides: u64,
    /// The calls in the next one, once there has been a failure.
    stride: Option<u64>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Unfinished {
    pub end: Sequence,
    /// Of the group, if it is in the store-side journal.
    checksum: Option<u32>,
    /// How far it has been read from there, once all of it has been checked.
    pub chunks: Option<Chunks>,
    /// What the current chunk has below here is flushed.
    offset: u64,
}

/// The chunks at the start of a group in the store-side journal.
#[derive(Clone, Copy, Default)]
pub(super) struct Chunks {
    pub bytes: u64,
    pub checksum: u32,
}

/// Where a stride of at most `most` calls ends, and how many it has. It never ends inside a sector.
fn measure<'a>(pieces: impl Iterator<Item = Piece<'a>>, most: u64) -> (u64, u64) {
    let (mut end, mut calls) = (0, 0);
    for Piece { range, .. } in pieces {
        let first = range.start / CALL_BYTES;
        let taken = (range.end.div_ceil(CALL_BYTES) - first).min(most - calls);
        (end, calls) = (range.end.min((first + taken) * CALL_BYTES), calls + taken);
        if calls == most {
            break;
        }
    }
    (end.next_multiple_of(SECTOR_BYTES), calls)
}

impl Progress {
    /// Runs `send` for a group, which goes on from its last failure if it is the unfinished one.
    pub fn resume(
        &mut self,
        (end, checksum): (Sequence, Option<u32>),
        send: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if (self.unfinished).is_none_or(|it| (it.end, it.checksum) != (end, checksum)) {
            let fresh = Unfinished::default();
            self.unfinished = Some(Unfinished {
                end,
                checksum,
                ..fresh
            });
        }
        send(self).inspect(|()| self.unfinished = None)
    }

    pub fn group(&mut self) -> &mut Unfinished {
        self.unfinished.as_mut().expect("a group is being sent")
    }

    /// Gives `store`, which writes and flushes, what is left of a chunk whose pieces ascend.
    pub fn send<'a>(
        &mut self,
        chunk: impl Iterator<Item = Piece<'a>> + Clone,
        mut store: impl FnMut(&mut dyn Iterator<Item = Piece<'a>>) -> Result<()>,
    ) -> Result<()> {
        let within = |range| chunk.clone().filter_map(move |it| it.within(&range));
        loop {
            let start = self.group().offset;
            let (end, calls) = measure(within(start..u64::MAX), self.stride.unwrap_or(u64::MAX));
            if calls == 0 {
                self.group().offset = 0;
                return Ok(());
            }
            store(&mut within(start..end))
                .inspect_err(|_| self.stride = Some(calls.div_ceil(2)))?;
            self.stride = self
                .stride
                .and_then(|stride| stride.checked_add(stride / 8 + 1));
            (self.group().offset, self.strides) = (end, self.strides + 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use crate::record::blocks::Content;

    #[test]
    fn a_group_goes_on_from_its_last_flush_in_strides_that_end_with_a_sector() {
        let ranges = [0..10, 500..600, 4096..4097, CALL_BYTES..3 * CALL_BYTES];
        let content = Content::Zeroes;
        let chunk = ranges.map(|range| Piece { range, content });
        let (mut progress, mut flushed) = (Progress::default(), Vec::new());
        // This backing takes one piece at a time, or two that share a sector.
        let mut store = |pieces: &mut dyn Iterator<Item = Piece<'_>>| {
            let ranges: Vec<_> = pieces.map(|piece| piece.range).collect();
            let fits = ranges[ranges.len() - 1].end - ranges[0].start <= 512
                || ranges.len() == 1 && ranges[0].end - ranges[0].start <= CALL_BYTES;
            fits.then(|| flushed.extend(ranges)).ok_or(Error::Closed)
        };
        let mut send = |it: &mut Progress| it.send(chunk.iter().cloned(), &mut store);
        assert!((0..10).any(|_| progress.resume((Sequence(1), None), &mut send).is_ok()));
        let [one, two, three] = [1, 2, 3].map(|calls| calls * CALL_BYTES);
        assert_eq!(
            flushed,
            [0..10, 500..512, 512..600, 4096..4097, one..two, two..three]
        );
    }
}

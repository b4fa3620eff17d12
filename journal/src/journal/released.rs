//! Reads records that have been released. They stay, as writers appended them, until their segments are
//! taken again.

use std::ops::Range;

use super::Journal;
use crate::address::LaneId;
use crate::format::frame::{FIRST, frame_start};
use crate::read::{Fault, LaneReader};
use crate::{Cursor, Error, Scan, Sequence};

/// The released records that [`Journal::hold`] has found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Held {
    /// Where [`Journal::scan_held`] starts, which may be before the first that was asked for.
    pub start: Cursor,
    /// A later sequence that is missing never had a record. An earlier one may have been overwritten.
    pub whole_after: Sequence,
}

/// How far one lane reaches.
struct Reach {
    positions: Range<u64>,
    /// The sequence of its first frame.
    oldest: Sequence,
    /// Any record that it has lost is at most this.
    lost: Sequence,
}

const READ_BYTES: u64 = 64 << 10;
const UNKNOWN: Sequence = Sequence(u64::MAX);

impl Journal {
    /// Keeps the records behind `after` and up to `through` from being overwritten, as far as they are
    /// still there, until [`Journal::let_go`]. Their space is not free meanwhile.
    ///
    /// # Errors
    /// [`Error::Read`].
    pub fn hold(&self, after: Sequence, through: Sequence) -> Result<Held, Error> {
        let (mut start, mut end) = (Cursor::default(), Cursor::default());
        let (mut oldest, mut lost) = (UNKNOWN, Sequence(0));
        let spans = LaneId::all().zip(self.spans());
        for (lane, span) in spans.filter(|(lane, span)| lane.takes_writers() && span.end > 0) {
            let mut reach = self.hold_lane(lane, span.clone(), (after, through))?;
            self.trim(lane, &mut reach.positions, span, through)?;
            start.0[lane.index()] = reach.positions.start;
            end.0[lane.index()] = reach.positions.end;
            (oldest, lost) = (oldest.min(reach.oldest), lost.max(reach.lost));
        }
        *self.held_until.lock() = end;
        // A copy of a journal has none of what writers appended to the original.
        let whole_after = lost.max(oldest);
        Ok(Held { start, whole_after })
    }

    /// Goes back a segment at a time, until one begins with a record that is not wanted.
    fn hold_lane(
        &self,
        lane: LaneId,
        span: Range<u64>,
        (after, through): (Sequence, Sequence),
    ) -> Result<Reach, Error> {
        let (region, geometry) = (&self.region, self.region.geometry);
        let mut reader = LaneReader::new(region, lane, span.clone(), 0);
        let mut next = geometry.generation(span.start.min(span.end - 1)) + 1;
        let mut reach = Reach {
            positions: span.clone(),
            oldest: UNKNOWN,
            lost: UNKNOWN,
        };
        let hold_before = |next| region.segments.lock().hold_before(lane, next);
        while let Some(generation) = hold_before(next) {
            let position = generation * geometry.segment_bytes;
            let is_apart = generation + 1 < std::mem::replace(&mut next, generation);
            let first = match reader.header_at(frame_start(geometry, position)) {
                Ok(Some(first)) if !is_apart || reach.oldest > through => first.sequence,
                Ok(_) | Err(Fault::Bad(..)) => break,
                Err(Fault::Unread(error)) => return Err(error),
            };
            if is_apart {
                // What lay between has been abandoned.
                reach.positions.end = geometry.segment_end(position);
            }
            let is_whole = first <= after || generation == 0;
            (reach.positions.start, reach.oldest) = (position, first);
            reach.lost = match reach.positions.end < span.end {
                true => UNKNOWN,
                false if is_whole => Sequence(0),
                false => first,
            };
            if is_whole {
                break;
            }
        }
        Ok(reach)
    }

    /// Cuts `positions` down to whole records. A scan reports any frame in between that is bad.
    fn trim(
        &self,
        lane: LaneId,
        positions: &mut Range<u64>,
        span: Range<u64>,
        through: Sequence,
    ) -> Result<(), Error> {
        let mut reader = LaneReader::new(&self.region, lane, positions.clone(), READ_BYTES);
        while positions.start < span.start.min(positions.end) {
            match reader.frame() {
                Ok(frame) if !frame.has(FIRST) => positions.start = reader.position,
                Err(Fault::Unread(error)) => return Err(error),
                _ => break,
            }
        }
        if positions.end < span.end {
            (reader.position, positions.end) = (positions.start, positions.start);
            loop {
                match reader.record() {
                    Ok(sequence) if sequence <= through => positions.end = reader.position,
                    Err(Fault::Unread(Error::Released)) => break,
                    Err(Fault::Unread(error)) => return Err(error),
                    _ => break,
                }
            }
        }
        Ok(())
    }

    /// Scans the records that are [held](Journal::hold), as writers have appended them. It gives no copy
    /// that compaction has made.
    pub fn scan_held(&self, from: &Cursor, through: Sequence) -> Scan<'_> {
        let until = self.held_until.lock().clone();
        let lanes = LaneId::all().map(|lane| (lane, from.0[lane.index()]..until.0[lane.index()]));
        Scan::new(&self.region, lanes, through)
    }

    /// Frees all that is held.
    pub fn let_go(&self) {
        // Reads that are under way end first.
        let heads = self.region.heads.write();
        let generations = heads.map(|head| self.region.geometry.generation(head));
        self.region.segments.lock().let_go(generations);
    }
}

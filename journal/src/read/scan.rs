//! Reads several lanes as one stream in commit order.

use std::ops::Range;

use super::{Fault, LaneReader};
use crate::address::{Address, LaneId, Sequence};
use crate::region::Region;
use crate::{Damage, Error};

/// Large enough to stream from an SSD, and small enough to stay in the CPU's cache on pmem.
const SSD_READ_BYTES: u64 = 1 << 20;
const PMEM_READ_BYTES: u64 = 32 << 10;

/// A record, borrowed from a [`Scan`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// Its place in commit order.
    pub sequence: Sequence,
    /// Where [`Journal::read`](crate::Journal::read) finds it.
    pub address: Address,
    /// The bytes that were appended.
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneCursor {
    pub id: LaneId,
    /// The lane's head when the scan began.
    pub start: u64,
    pub position: u64,
}

/// How far a scan has come. [`Edit::release`](crate::Edit::release) frees what lies before it.
#[derive(Clone, Debug)]
pub struct Cursor {
    pub(crate) lanes: Vec<LaneCursor>,
}

struct Source<'a> {
    reader: LaneReader<'a>,
    /// Its position is the start of the first record that the scan has not returned.
    cursor: LaneCursor,
    /// The sequence of the record that the reader holds and the scan has not returned.
    held: Option<Sequence>,
    previous: Sequence,
}

/// The durable records of a journal, oldest first. Each is checked as it is read.
pub struct Scan<'a> {
    sources: Vec<Source<'a>>,
    through: Sequence,
    /// The source, sequence and position of the record returned last.
    returned: Option<(usize, Sequence, u64)>,
    /// Where damage is listed, if the scan is to go on past it.
    damage: Option<Vec<Damage>>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(
        region: &'a Region,
        lanes: impl Iterator<Item = (LaneId, Range<u64>)>,
        through: Sequence,
    ) -> Self {
        let read_ahead = if region.medium.kind().is_pmem() {
            PMEM_READ_BYTES
        } else {
            SSD_READ_BYTES
        };
        let sources =
            lanes
                .filter(|(_, positions)| !positions.is_empty())
                .map(|(id, positions)| Source {
                    cursor: LaneCursor {
                        id,
                        start: positions.start,
                        position: positions.start,
                    },
                    reader: LaneReader::new(region, id, positions, read_ahead),
                    held: None,
                    previous: Sequence(0),
                });
        Self {
            sources: sources.collect(),
            through,
            returned: None,
            damage: None,
        }
    }

    /// Makes the scan pass over what it cannot read, and list that in [`Scan::damage`].
    #[must_use]
    pub fn past_damage(mut self) -> Self {
        self.damage = Some(Vec::new());
        self
    }

    /// What a scan [past damage](Scan::past_damage) has passed over so far.
    pub fn damage(&self) -> &[Damage] {
        self.damage.as_deref().unwrap_or_default()
    }

    /// The next record, or `None` at the end.
    ///
    /// # Errors
    /// [`Error::Damaged`], [`Error::Read`], or [`Error::Released`] if an edit has overtaken the scan.
    #[inline]
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, Error> {
        let mut oldest: Option<(Sequence, usize)> = None;
        for (index, source) in self.sources.iter_mut().enumerate() {
            while source.held.is_none() && source.reader.position < source.reader.limit {
                match source.reader.record() {
                    Ok(sequence) => source.held = Some(sequence),
                    Err(fault) => source.pass(fault, self.through, self.damage.as_mut())?,
                }
            }
            if let Some(sequence) = source.held
                && oldest.is_none_or(|(other, _)| sequence < other)
            {
                oldest = Some((sequence, index));
            }
        }
        self.returned = None;
        let Some((sequence, index)) = oldest.filter(|(sequence, _)| *sequence <= self.through)
        else {
            return Ok(None);
        };
        let source = &mut self.sources[index];
        let position = std::mem::replace(&mut source.cursor.position, source.reader.position);
        (source.held, source.previous) = (None, sequence);
        self.returned = Some((index, sequence, position));
        let address = Address::new(source.cursor.id, position);
        Ok(Some(Record {
            sequence,
            address,
            payload: source.reader.payload(),
        }))
    }

    /// Takes back the record just returned, so that it comes again and the cursor excludes it.
    pub fn put_back(&mut self) {
        if let Some((index, sequence, position)) = self.returned.take() {
            self.sources[index].held = Some(sequence);
            self.sources[index].cursor.position = position;
        }
    }

    /// The place behind the records returned so far.
    pub fn cursor(&self) -> Cursor {
        Cursor {
            lanes: self.sources.iter().map(|source| source.cursor).collect(),
        }
    }

    /// How many bytes of the journal the scan has passed, and how many it can reach.
    pub fn progress(&self) -> (u64, u64) {
        self.sources
            .iter()
            .fold((0, 0), |(done, total), Source { cursor, reader, .. }| {
                (
                    done + cursor.position - cursor.start,
                    total + reader.limit - cursor.start,
                )
            })
    }
}

impl Source<'_> {
    /// Turns a fault into an error, or lists it in `damage` and moves on to the next good record.
    #[cold]
    fn pass(
        &mut self,
        fault: Fault,
        through: Sequence,
        damage: Option<&mut Vec<Damage>>,
    ) -> Result<(), Error> {
        let (position, cause) = match fault {
            Fault::Bad(position, cause) => (position, cause.to_owned()),
            Fault::Unread(Error::Read { .. }) if damage.is_some() && self.reader.read_ahead > 0 => {
                // The bad sector may lie in what was only read ahead.
                self.reader.read_ahead = 0;
                self.reader.position = self.cursor.position;
                return Ok(());
            }
            Fault::Unread(Error::Read { cause, .. }) if damage.is_some() => {
                (self.reader.position, format!("a read failed ({cause})"))
            }
            Fault::Unread(error) => return Err(error),
        };
        let offset = self.reader.offset(position);
        let next = self.reader.skip_damage(position.max(self.cursor.position));
        let first = Sequence(self.previous.0 + 1);
        let last = next.map_or(through, |next| Sequence(next.0.saturating_sub(1)));
        let found = Damage {
            offset,
            sequences: first.min(last)..=last,
            cause,
        };
        let Some(damage) = damage else {
            self.reader.position = self.cursor.position;
            return Err(Error::Damaged(found));
        };
        self.cursor.position = self.reader.position;
        damage.push(found);
        Ok(())
    }
}

//! Finds each lane's segments and its tail. Nothing here writes.
//!
//! | What is found                                            | Verdict                       |
//! |----------------------------------------------------------|-------------------------------|
//! | A bad frame or lost segment below the superblock's seal  | damage                        |
//! | The same, below the durable mark of a later frame        | damage                        |
//! | A whole group past the seal, from the last opening       | kept                          |
//! | Anything else past the seal, and all that follows it     | a torn tail, which is cut     |
//! | Anything past the seal of a kept lane or the shelf       | never committed, and ignored  |
//! | A lost open segment that holds nothing unreleased        | the lane moves past it        |
//! | A read that fails                                        | an error: nothing is decided  |
//! | An intact frame or segment header of an unknown sort     | the same                      |
//!
//! Damage lies before the tail that is found here, so the first scan runs into it.

use std::collections::BTreeMap;

use super::{Fault, LaneReader};
use crate::address::{Address, LANES, LaneId, POSITION_LIMIT, Sequence};
use crate::buffer::Buffer;
use crate::format::SECTOR_BYTES;
use crate::format::frame::{self, ENDS_GROUP, Frame, HEADER_BYTES, SegmentHeader};
use crate::format::superblock::{LaneSpan, Superblock};
use crate::region::{Region, read_at};
use crate::{Damage, Error};

const READ_BYTES: u64 = 256 << 10;

/// Where a lane ends in a journal that was not closed. Whatever was being written there is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cut {
    /// The place on the medium.
    pub offset: u64,
    /// Whether parts of an unfinished write were seen there.
    pub is_torn: bool,
}

/// What to do about a read that fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Fail,
    /// Go on, for a scan that is to list all damage.
    PassOver,
}

pub(crate) struct Recovered {
    pub tails: [u64; LANES],
    pub last_sequence: Sequence,
    pub cuts: Vec<Cut>,
    /// Segments that lay wholly behind a tail, or whose header is torn.
    pub cut_segments: Vec<u32>,
    pub headless: Vec<Damage>,
}

pub(crate) fn recover(
    region: &Region,
    superblock: &mut Superblock,
    unreadable: Unreadable,
) -> Result<Recovered, Error> {
    let geometry = region.geometry;
    let torn_segments = find_segments(region, superblock, unreadable)?;
    let headless = match unreadable {
        Unreadable::PassOver => find_headless_segments(region, superblock),
        Unreadable::Fail => Vec::new(),
    };
    let mut recovered = Recovered {
        tails: superblock.lanes.map(|span| span.sealed),
        last_sequence: superblock.last_sequence,
        cuts: Vec::new(),
        cut_segments: torn_segments,
        headless,
    };
    for (lane, span) in LaneId::all().zip(superblock.lanes) {
        let is_used = !region.segments.lock().generations(lane, 0).is_empty();
        if lane.takes_writers() && superblock.in_use && is_used {
            let mut search = TailSearch {
                region,
                reader: LaneReader::new(region, lane, span.sealed..POSITION_LIMIT, READ_BYTES),
                opening: superblock.opening,
                unreadable,
                tail: span.sealed,
                last_sequence: recovered.last_sequence,
            };
            let is_torn = search.run()?;
            recovered.cuts.push(Cut {
                offset: search.reader.offset(search.tail),
                is_torn,
            });
            recovered.tails[lane.index()] = search.tail;
            recovered.last_sequence = search.last_sequence;
            adopt(region, lane, span.sealed, search.tail)?;
        }
        let end = recovered.tails[lane.index()].div_ceil(geometry.segment_bytes);
        recovered
            .cut_segments
            .extend(region.segments.lock().retain(lane, 0..end));
        let tail = &mut recovered.tails[lane.index()];
        if *tail == span.head && region.offset(lane, *tail).is_none() {
            // Writers go on in a fresh segment, and no reader could get there from a lost one.
            *tail = end * geometry.segment_bytes;
            let (head, sealed) = (*tail, *tail);
            superblock.lanes[lane.index()] = LaneSpan { head, sealed };
            region.heads.write()[lane.index()] = head;
        }
    }
    Ok(recovered)
}

/// Returns the segments that may hold part of a header, which a later torn write could complete.
fn find_segments(
    region: &Region,
    superblock: &Superblock,
    unreadable: Unreadable,
) -> Result<Vec<u32>, Error> {
    let geometry = region.geometry;
    let mut block = Buffer::zeroed(region.read_block_bytes().max(2 * HEADER_BYTES as u64) as usize);
    let mut segments = region.segments.lock();
    let (mut torn, mut released, mut firsts) = (Vec::new(), Vec::new(), BTreeMap::new());
    for segment in 0..geometry.segments() {
        let offset = geometry.segment_offset(segment);
        let header = match read_at(&*region.medium, offset, &mut block) {
            Ok(()) => SegmentHeader::decode(region.salt, segment, &block)?,
            Err(_) if unreadable == Unreadable::PassOver => None,
            Err(error) => return Err(error),
        };
        if header.is_none() && superblock.in_use && unreadable == Unreadable::Fail {
            // An opening may have died as it zeroed this one, and a power cut would bring it back.
            (region.medium.adopt(offset, HEADER_BYTES as u64))
                .map_err(Error::io("make a segment's header durable"))?;
            if block[..HEADER_BYTES] != [0; HEADER_BYTES] {
                torn.push(segment);
            }
        }
        let Some(SegmentHeader {
            lane,
            generation,
            span,
        }) = header
        else {
            segments.add_free(segment);
            continue;
        };
        if generation >= geometry.generation(superblock.lanes[lane.index()].head) {
            segments.add_live(lane, generation, segment, span.min(geometry.segments()));
        } else {
            released.push((lane, generation, segment));
        }
        let start = Address::new(
            lane,
            generation * geometry.segment_bytes + HEADER_BYTES as u64,
        );
        let first = Frame::decode(region.salt.at(start), &block[HEADER_BYTES..]);
        firsts.extend(first.map(|first| ((lane.0, generation), first.sequence.0)));
    }
    // A segment is as old as the record that its lane went on with.
    released.sort_by_key(|&(lane, generation, _)| {
        let next = firsts
            .range((lane.0, generation + 1)..(lane.0 + 1, 0))
            .next();
        (next.map_or(u64::MAX, |(_, sequence)| *sequence), generation)
    });
    for (lane, generation, segment) in released {
        segments.add_released(lane, generation, segment);
    }
    Ok(torn)
}

/// Recognizes sealed segments whose header is lost by the frames near their start.
fn find_headless_segments(region: &Region, superblock: &Superblock) -> Vec<Damage> {
    const MOST_SOUGHT: usize = 16;
    let geometry = region.geometry;
    let mut segments = region.segments.lock();
    let sealed = LaneId::all()
        .zip(superblock.lanes)
        .filter(|(_, span)| span.head < span.sealed)
        .flat_map(|(lane, span)| {
            let generations =
                geometry.generation(span.head)..span.sealed.div_ceil(geometry.segment_bytes);
            generations.map(move |generation| (lane, generation))
        });
    let mut lost: Vec<_> = sealed
        .filter(|(lane, generation)| segments.find(*lane, *generation).is_none())
        .take(MOST_SOUGHT)
        .collect();
    let (mut block, mut found) = (Buffer::zeroed(SECTOR_BYTES as usize), Vec::new());
    for segment in segments.free().collect::<Vec<_>>() {
        for start in (0..geometry.segment_bytes.min(8 * SECTOR_BYTES)).step_by(block.len()) {
            if lost.is_empty() {
                return found;
            }
            if region
                .medium
                .read(geometry.segment_offset(segment) + start, &mut block)
                .is_err()
            {
                continue;
            }
            let first_frame = |(index, &(lane, generation)): (usize, &(LaneId, u64))| {
                (start..)
                    .zip(block.windows(HEADER_BYTES))
                    .find_map(|(within, header)| {
                        let address =
                            Address::new(lane, generation * geometry.segment_bytes + within);
                        let frame = Frame::decode(region.salt.at(address), header)?;
                        frame.is_known().then_some((index, frame.sequence))
                    })
            };
            if let Some((index, sequence)) = lost.iter().enumerate().find_map(first_frame) {
                let (lane, generation) = lost.swap_remove(index);
                segments.add_live(lane, generation, segment, 1);
                found.push(Damage {
                    offset: geometry.segment_offset(segment),
                    sequences: sequence..=sequence,
                    cause: "a segment's header is wrong".into(),
                });
            }
        }
    }
    found
}

/// A process that died may have left its last frames readable but not durable.
fn adopt(region: &Region, lane: LaneId, mut position: u64, tail: u64) -> Result<(), Error> {
    while position < tail {
        let end = tail.min(region.geometry.segment_end(position));
        if let Some(offset) = region.offset(lane, position) {
            region
                .medium
                .adopt(offset, end - position)
                .map_err(Error::io("make the recovered tail durable"))?;
        }
        position = end;
    }
    Ok(())
}

struct TailSearch<'a> {
    region: &'a Region,
    reader: LaneReader<'a>,
    opening: u32,
    unreadable: Unreadable,
    tail: u64,
    last_sequence: Sequence,
}

impl TailSearch<'_> {
    /// Moves `tail` to the lane's end, and says whether frames lie behind it.
    fn run(&mut self) -> Result<bool, Error> {
        loop {
            self.follow_groups()?;
            match self.highest_mark_behind_tail()? {
                Some(mark) if mark > self.tail => self.tail = mark,
                mark => return Ok(mark.is_some()),
            }
        }
    }

    fn follow_groups(&mut self) -> Result<(), Error> {
        self.reader.position = self.tail;
        loop {
            match self.reader.frame() {
                Ok(frame) if frame.opening != self.opening => return Ok(()),
                Ok(frame) if frame.has(ENDS_GROUP) => {
                    self.tail = self.reader.position;
                    self.last_sequence = self.last_sequence.max(frame.sequence);
                }
                Ok(_) => {}
                Err(fault) => return self.excuse(fault),
            }
        }
    }

    /// Looks at each place behind the tail where a group could start.
    fn highest_mark_behind_tail(&mut self) -> Result<Option<u64>, Error> {
        let (geometry, lane) = (self.region.geometry, self.reader.lane);
        let generations = self
            .region
            .segments
            .lock()
            .generations(lane, geometry.generation(self.tail));
        let mut highest = None;
        for generation in generations {
            let start = generation * geometry.segment_bytes;
            for block in (start.max(self.tail)..start + geometry.segment_bytes)
                .step_by(lane.block_bytes() as usize)
            {
                let position = frame::frame_start(geometry, block);
                match self.reader.header_at(position) {
                    Ok(Some(frame)) if frame.opening == self.opening => {
                        let mark = frame.durable_mark(position);
                        highest = highest.max(Some(mark - mark % lane.block_bytes()));
                        if mark > self.tail {
                            self.last_sequence = self.last_sequence.max(frame.sequence);
                        }
                    }
                    Ok(_) => {}
                    Err(fault) => {
                        self.excuse(fault)?;
                        self.reader.read_ahead = 0;
                    }
                }
            }
        }
        Ok(highest)
    }

    fn excuse(&self, fault: Fault) -> Result<(), Error> {
        match fault {
            Fault::Unread(error @ Error::UnknownFormat { .. }) => Err(error),
            Fault::Unread(error) if self.unreadable == Unreadable::Fail => Err(error),
            _ => Ok(()),
        }
    }
}

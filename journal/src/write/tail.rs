//! The growing end of one lane: turns records into frames, and frames into a group of whole blocks.

use std::io;

use crate::address::{Address, LaneId, Sequence};
use crate::buffer::Buffer;
use crate::format::frame::{self, ENDS_GROUP, FIRST, Frame, HEADER_BYTES, LAST, SegmentHeader};
use crate::region::Region;
use crate::segments::Claimant;
use crate::{Error, Medium};

/// Frames that are written together, and that recovery keeps or cuts together.
#[derive(Default)]
pub(super) struct Group {
    bytes: Buffer,
    /// Each run of `bytes` that is contiguous on the medium: its offset there, and its start here.
    runs: Vec<(u64, usize)>,
}

impl Group {
    #[inline]
    pub fn extents(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.runs
            .iter()
            .enumerate()
            .map(|(index, &(offset, start))| {
                let end = self
                    .runs
                    .get(index + 1)
                    .map_or(self.bytes.len(), |next| next.1);
                (offset, &self.bytes[start..end])
            })
    }

    /// Writes the group, without making it durable.
    #[inline]
    pub fn write(&self, medium: &dyn Medium) -> io::Result<()> {
        self.extents()
            .try_for_each(|(offset, bytes)| medium.write(offset, bytes))
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.runs.clear();
    }
}

/// The latest frame, whose header is not written until we know whether it ends the group.
struct Unfinished {
    frame: Frame,
    seed: u64,
    at: usize,
}

pub(super) struct Tail {
    lane: LaneId,
    pub position: u64,
    /// Where the open segment starts on the medium.
    segment_offset: u64,
    pub group: Group,
    unfinished: Option<Unfinished>,
}

impl Tail {
    pub fn new(region: &Region, lane: LaneId, position: u64) -> Self {
        let segment_start = position - region.geometry.within(position);
        // A lane whose open segment is lost goes on in a fresh one.
        let segment_offset = region.offset(lane, segment_start);
        Self {
            lane,
            position: if segment_offset.is_some() {
                position
            } else {
                position.next_multiple_of(region.geometry.segment_bytes)
            },
            segment_offset: segment_offset.unwrap_or(0),
            group: Group::default(),
            unfinished: None,
        }
    }

    /// What is left of the open segment.
    #[inline]
    fn room(&self, region: &Region) -> u64 {
        self.position.wrapping_neg() & (region.geometry.segment_bytes - 1)
    }

    /// How many of the first `records` need no fresh segment.
    pub fn count_fitting<'a>(
        &self,
        region: &Region,
        records: impl Iterator<Item = [&'a [u8]; 3]>,
    ) -> usize {
        let mut room = self.room(region) as usize;
        let fits = |parts: &[&[u8]; 3]| {
            let bytes = HEADER_BYTES + parts.iter().map(|part| part.len()).sum::<usize>();
            let fits = room > HEADER_BYTES && bytes <= room;
            room = room.saturating_sub(bytes);
            fits
        };
        records.take_while(fits).count()
    }

    /// Takes the fresh segments, usually none, that a record of `len` bytes needs.
    #[inline]
    pub fn claim(
        &self,
        region: &Region,
        len: usize,
        claimant: Claimant,
    ) -> Result<Vec<u32>, Error> {
        const HEADER: u64 = HEADER_BYTES as u64;
        let (geometry, next_segment) = (region.geometry, self.position + self.room(region));
        let room = (next_segment - self.position).saturating_sub(HEADER);
        if room > 0 && len as u64 <= room {
            return Ok(Vec::new());
        }
        let count = (len as u64 - room)
            .div_ceil(geometry.segment_bytes - 2 * HEADER)
            .max(1);
        let first = geometry.generation(next_segment);
        region
            .segments
            .lock()
            .claim(self.lane, first..first + count, claimant)
    }

    /// Adds a record to the open group. `claimed` is from [`Tail::claim`], and the lane is known
    /// to be durable up to `durable`. `sequence` is asked as late as can be.
    #[inline]
    pub fn push(
        &mut self,
        region: &Region,
        claimed: &[u32],
        mut sequence: impl FnMut() -> Sequence,
        parts: &[&[u8]],
        durable: u64,
    ) -> Address {
        let geometry = region.geometry;
        let address = Address::new(self.lane, self.position);
        let mut source = Gather {
            parts,
            current: &[],
        };
        let mut left: usize = parts.iter().map(|part| part.len()).sum();
        let mut fresh = claimed.iter();
        let mut flags = FIRST;
        if self.group.runs.is_empty() && geometry.within(self.position) != 0 {
            self.group
                .runs
                .push((self.segment_offset + geometry.within(self.position), 0));
        }
        while flags & LAST == 0 {
            self.finish_frame(0);
            if frame::frame_start(geometry, self.position) != self.position {
                let segment = *fresh.next().expect("the claim covers the record");
                self.open_segment(region, segment, claimed.len() as u32);
            }
            let room =
                (geometry.segment_end(self.position) - self.position) as usize - HEADER_BYTES;
            let len = left.min(room);
            left -= len;
            flags = if left == 0 { flags | LAST } else { flags };

            let at = self.group.bytes.len();
            let payload = &mut self.group.bytes.extend(HEADER_BYTES + len)[HEADER_BYTES..];
            source.fill(payload);
            let seed = region.salt.at(Address::new(self.lane, self.position));
            let checksum = frame::payload_checksum(seed, payload);
            let frame = Frame {
                sequence: sequence(),
                len: len as u32,
                opening: region.opening,
                behind: (self.position - durable).try_into().unwrap_or(u32::MAX),
                flags,
                checksum,
            };
            self.unfinished = Some(Unfinished { frame, seed, at });
            self.position += (HEADER_BYTES + len) as u64;
            flags &= !FIRST;
        }
        address
    }

    /// Pads the group to whole blocks, so that no later write touches a block that it acknowledges.
    #[inline]
    pub fn end_group(&mut self) {
        self.finish_frame(ENDS_GROUP);
        self.pad_to(self.lane.block_bytes());
    }

    #[inline]
    fn finish_frame(&mut self, flags: u32) {
        if let Some(Unfinished {
            mut frame,
            seed,
            at,
        }) = self.unfinished.take()
        {
            frame.flags |= flags;
            frame.encode(seed, &mut self.group.bytes[at..]);
        }
    }

    /// `unit` is a power of two.
    #[inline]
    fn pad_to(&mut self, unit: u64) {
        let padding = self.position.wrapping_neg() & (unit - 1);
        self.group.bytes.extend(padding as usize).fill(0);
        self.position += padding;
    }

    #[cold]
    fn open_segment(&mut self, region: &Region, segment: u32, span: u32) {
        self.pad_to(region.geometry.segment_bytes);
        self.segment_offset = region.geometry.segment_offset(segment);
        self.group
            .runs
            .push((self.segment_offset, self.group.bytes.len()));
        let generation = region.geometry.generation(self.position);
        let header = SegmentHeader {
            lane: self.lane,
            generation,
            span,
        };
        header.encode(region.salt, segment, self.group.bytes.extend(HEADER_BYTES));
        self.position += HEADER_BYTES as u64;
    }
}

/// Reads several slices as one.
struct Gather<'a> {
    parts: &'a [&'a [u8]],
    current: &'a [u8],
}

impl Gather<'_> {
    #[inline]
    fn fill(&mut self, mut target: &mut [u8]) {
        while !target.is_empty() {
            if self.current.is_empty() {
                (self.current, self.parts) = (self.parts[0], &self.parts[1..]);
            }
            let len = self.current.len().min(target.len());
            target[..len].copy_from_slice(&self.current[..len]);
            (self.current, target) = (&self.current[len..], &mut target[len..]);
        }
    }
}

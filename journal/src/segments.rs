//! Which segment serves which lane, and how many must stay free.
//!
//! A free segment that writers have filled is taken last, so that released records stay as long as can be.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use crate::Error;
use crate::address::{LANES, LaneId};

/// Besides one for each lane in use, this many segments are held back from writers: compaction and
/// the shelf each need one to open, one to pad, and a marker may take one.
const SPARE_SEGMENTS: usize = 5;

/// Who asks for segments, and so how much of the reserve they may take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claimant {
    Writer,
    /// A small record that lets a full journal drain.
    Marker,
    /// A record for the shelf, which must leave room to tidy the shelf.
    Shelf,
    /// One that lets another leave the shelf, and may leave room to tidy only in small steps.
    ShelfExit,
    /// Compaction, which the reserve is for.
    Editor,
}

#[derive(Clone, Copy)]
struct Live {
    segment: u32,
    span: u32,
}

/// A free segment that still has the records of this generation.
#[derive(Clone, Copy)]
struct Released {
    lane: LaneId,
    generation: u64,
    segment: u32,
}

pub(crate) struct Segments {
    /// By lane, then by generation.
    live: [BTreeMap<u64, Live>; LANES],
    spent: VecDeque<u32>,
    /// Oldest first.
    released: VecDeque<Released>,
    /// For each lane, the generation from which even released segments stay live.
    held_from: [u64; LANES],
    /// For each lane, the generation from which they are [abandoned](crate::Edit::abandon).
    pub abandoned_from: [u64; LANES],
    /// How many have been.
    pub abandoned: u64,
    /// The largest live record needs at most this many segments more than one.
    widest_span: u32,
    /// For one step of compaction, and for the padding that a whole pass adds.
    compaction_segments: usize,
}

impl Segments {
    pub fn new(count: u32) -> Self {
        Self {
            compaction_segments: count as usize / 16,
            live: std::array::from_fn(|_| BTreeMap::new()),
            spent: VecDeque::new(),
            released: VecDeque::new(),
            held_from: [u64::MAX; LANES],
            abandoned_from: [u64::MAX; LANES],
            abandoned: 0,
            widest_span: 0,
        }
    }

    /// Takes in the segments that growth has added at the end.
    pub fn grow(&mut self, added: Range<u32>) {
        self.compaction_segments = added.end as usize / 16;
        self.spent.extend(added);
    }

    pub fn add_free(&mut self, segment: u32) {
        self.spent.push_back(segment);
    }

    /// Frees a segment whose records have been released.
    pub fn add_released(&mut self, lane: LaneId, generation: u64, segment: u32) {
        if !lane.takes_writers() {
            return self.add_free(segment);
        }
        if generation >= self.abandoned_from[lane.index()] {
            self.abandoned += 1;
            return self.add_free(segment);
        }
        self.released.push_back(Released {
            lane,
            generation,
            segment,
        });
    }

    /// Finds the newest generation of `lane` before `end` that still has its segment, and keeps the lane
    /// live from there on.
    pub fn hold_before(&mut self, lane: LaneId, end: u64) -> Option<u64> {
        let live = self.live[lane.index()].range(..end).next_back();
        let live = live.map(|(generation, _)| *generation);
        let released = (0..)
            .zip(&self.released)
            .filter(|(_, it)| it.lane == lane && it.generation < end && Some(it.generation) > live);
        let at = released
            .max_by_key(|(_, it)| it.generation)
            .map(|(at, _)| at);
        let generation = match at.and_then(|at| self.released.remove(at)) {
            Some(it) => {
                self.add_live(lane, it.generation, it.segment, 1);
                it.generation
            }
            None => live?,
        };
        let held_from = &mut self.held_from[lane.index()];
        *held_from = generation.min(*held_from);
        Some(generation)
    }

    /// Frees what is only held, given the generation of each lane's head. The lanes take turns, so that
    /// none loses its newest records before another its oldest.
    pub fn let_go(&mut self, heads: [u64; LANES]) {
        self.held_from = [u64::MAX; LANES];
        let mut held = Vec::new();
        for (lane, head) in LaneId::all().zip(heads) {
            let live = &mut self.live[lane.index()];
            let behind = live.extract_if(..head, |_, _| true);
            held.extend(behind.map(|(generation, it)| (head - generation, lane, generation, it)));
        }
        held.sort_by_key(|(age, ..)| std::cmp::Reverse(*age));
        for (_, lane, generation, live) in held {
            self.add_released(lane, generation, live.segment);
        }
    }

    pub fn add_live(&mut self, lane: LaneId, generation: u64, segment: u32, span: u32) {
        self.widest_span = self.widest_span.max(span);
        if let Some(twin) = self.live[lane.index()].insert(generation, Live { segment, span }) {
            self.add_free(twin.segment);
        }
    }

    pub fn find(&self, lane: LaneId, generation: u64) -> Option<u32> {
        self.live[lane.index()]
            .get(&generation)
            .map(|live| live.segment)
    }

    /// The generations of `lane` that have a segment, from `first` on.
    pub fn generations(&self, lane: LaneId, first: u64) -> Vec<u64> {
        self.live[lane.index()]
            .range(first..)
            .map(|(generation, _)| *generation)
            .collect()
    }

    pub fn free(&self) -> impl Iterator<Item = u32> + '_ {
        (self.spent.iter().copied()).chain(self.released.iter().map(|it| it.segment))
    }

    pub fn free_count(&self) -> usize {
        self.spent.len() + self.released.len()
    }

    /// How many of the free segments still have their records.
    pub fn released_count(&self) -> usize {
        self.released.len()
    }

    /// What compaction needs to move the largest record before it has freed anything.
    pub fn reserve(&self, span: u32) -> usize {
        let lanes = self.live.iter().filter(|lane| !lane.is_empty()).count();
        SPARE_SEGMENTS + self.compaction_segments + lanes + self.widest_span.max(span) as usize
    }

    /// What it takes to move the shelf's records forward past its dead ones. The first record is
    /// exempt, so that there is always room for one.
    fn shelf_reserve(&self, span: u32, step_segments: usize) -> usize {
        let shelf = &self.live[LaneId::SHELF.index()];
        let widest = shelf.values().map(|live| live.span).fold(span, u32::max);
        if shelf.len() <= 1 {
            2
        } else {
            3 + step_segments + widest as usize
        }
    }

    /// Whether compaction has used up what it may lose to padding.
    pub fn is_padded_out(&self) -> bool {
        self.free_count() + self.compaction_segments <= self.reserve(1)
    }

    /// Gives `lane` a segment for each of `generations`, or none at all.
    pub fn claim(
        &mut self,
        lane: LaneId,
        generations: Range<u64>,
        claimant: Claimant,
    ) -> Result<Vec<u32>, Error> {
        let span = (generations.end - generations.start) as u32;
        let reserve = match claimant {
            Claimant::Writer => self.reserve(span),
            Claimant::Shelf => self.shelf_reserve(span, self.compaction_segments),
            Claimant::ShelfExit => self.shelf_reserve(span, self.compaction_segments / 2),
            Claimant::Editor => 1,
            Claimant::Marker => 0,
        };
        if self.free_count() < span as usize + reserve {
            return Err(Error::Full);
        }
        let take = || (self.spent.pop_front()).or_else(|| Some(self.released.pop_front()?.segment));
        let claimed: Vec<u32> = std::iter::from_fn(take).take(span as usize).collect();
        for (generation, segment) in generations.zip(&claimed) {
            self.add_live(lane, generation, *segment, span);
        }
        Ok(claimed)
    }

    /// Frees the segments of `lane` outside `generations`, and returns them.
    pub fn retain(&mut self, lane: LaneId, generations: Range<u64>) -> Vec<u32> {
        let stays = generations.start.min(self.held_from[lane.index()])..generations.end;
        let live = &mut self.live[lane.index()];
        let freed: Vec<_> = live.extract_if(.., |it, _| !stays.contains(it)).collect();
        for (generation, live) in &freed {
            match *generation < stays.start {
                true => self.add_released(lane, *generation, live.segment),
                false => self.add_free(live.segment),
            }
        }
        if !freed.is_empty() {
            let spans = self
                .live
                .iter()
                .flat_map(BTreeMap::values)
                .map(|live| live.span);
            self.widest_span = spans.max().unwrap_or(0);
        }
        freed.into_iter().map(|(_, live)| live.segment).collect()
    }
}

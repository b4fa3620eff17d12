//! Appending on pmem: each writer takes a lane of its own, and makes its record durable with one
//! fence.
//!
//! Sequences are shared by all lanes, so a later one can be durable before an earlier one. The
//! *watermark* is the sequence up to which none is in flight.

use std::cell::{Cell, LazyCell};

use crossbeam_utils::CachePadded;

use super::Appended;
use super::tail::Tail;
use crate::Error;
use crate::address::{LANES, LaneId, Sequence};
use crate::region::Region;
use crate::sabotage::{self, Sabotage};
use crate::segments::Claimant;
use crate::sync::{AtomicU64, Mutex, MutexGuard, Ordering, prefetch};

const IDLE: u64 = u64::MAX;

crate::sync::thread_local! {
    /// The lane that this thread last found free.
    static LAST_LANE: Cell<usize> = const { Cell::new(0) };
}

struct Lane {
    tail: Mutex<Tail>,
    /// While a record is in flight, some sequence below its own.
    in_flight_after: AtomicU64,
    durable_position: AtomicU64,
}

impl Lane {
    /// Makes the open group durable.
    #[inline]
    fn land(&self, region: &Region, tail: &mut Tail) -> Result<(), Error> {
        tail.end_group();
        let mut outcome = tail.group.write(&*region.medium);
        if !sabotage::is_on(Sabotage::NoFence) {
            outcome = outcome.and(region.medium.persist());
        }
        tail.group.clear();
        // A failed record stays in flight for good: it may yet turn up in recovery.
        outcome.map_err(|cause| region.fail(cause))?;

        self.durable_position
            .store(tail.position, Ordering::Release);
        self.in_flight_after.store(IDLE, Ordering::Release);
        Ok(())
    }
}

pub(crate) struct Lanes {
    lanes: Box<[CachePadded<Lane>]>,
    last: CachePadded<AtomicU64>,
    /// The highest watermark seen, so that it never appears to fall.
    watermark: AtomicU64,
}

impl Lanes {
    pub fn new(region: &Region, tails: &[u64; LANES], last: Sequence, writers: usize) -> Self {
        // Each lane in use keeps a segment open, so a small journal gets few.
        let count = writers.min(region.geometry.segments() as usize / 16).max(2);
        let lanes = LaneId::all()
            .skip(LaneId::FIRST_PMEM.index())
            .take(count)
            .map(|lane| {
                CachePadded::new(Lane {
                    tail: Mutex::new(Tail::new(region, lane, tails[lane.index()])),
                    in_flight_after: AtomicU64::new(IDLE),

                    durable_position: AtomicU64::new(tails[lane.index()]),
                })
            });
        Self {
            lanes: lanes.collect(),
            last: CachePadded::new(AtomicU64::new(last.0)),
            watermark: AtomicU64::new(last.0),
        }
    }

    #[inline]
    pub fn append(
        &self,
        region: &Region,
        parts: &[&[u8]],
        len: usize,
        claimant: Claimant,
    ) -> Result<Appended, Error> {
        let (lane, mut tail) = self.lock_free_lane();
        region.check_writable()?;
        let claimed = tail.claim(region, len, claimant)?;

        // Writers take the counter's cache line from each other. It comes over during the copy.
        prefetch(&*self.last);
        let next = LazyCell::new(|| self.take_sequences(lane, 1));
        let durable = tail.position;
        let address = tail.push(region, &claimed, || *next, parts, durable);
        lane.land(region, &mut tail)?;
        Ok(Appended {
            sequence: *next,
            address,
            is_durable: true,
            took_segment: !claimed.is_empty(),
        })
    }

    /// Appends the first `records`, as far as they fit in a lane's open segment, as one group.
    pub fn append_together<'a>(
        &self,
        region: &Region,
        records: impl Iterator<Item = [&'a [u8]; 3]> + Clone,
    ) -> Result<Vec<Appended>, Error> {
        let (lane, mut tail) = self.lock_free_lane();
        region.check_writable()?;
        let count = tail.count_fitting(region, records.clone());
        if count == 0 {
            return Ok(Vec::new());
        }
        let (first, durable) = (self.take_sequences(lane, count as u64), tail.position);
        let mut appended = Vec::with_capacity(count);
        for (parts, sequence) in records.take(count).zip((first.0..).map(Sequence)) {
            appended.push(Appended {
                sequence,
                address: tail.push(region, &[], || sequence, &parts, durable),
                is_durable: true,
                took_segment: false,
            });
        }
        lane.land(region, &mut tail).map(|()| appended)
    }

    /// Gives the first of them.
    #[inline]
    fn take_sequences(&self, lane: &Lane, count: u64) -> Sequence {
        // Whoever sees a new sequence also sees that it is in flight.
        lane.in_flight_after
            .store(self.last.load(Ordering::Relaxed), Ordering::Release);
        Sequence(self.last.fetch_add(count, Ordering::SeqCst) + 1)
    }

    #[inline]
    fn lock_free_lane(&self) -> (&Lane, MutexGuard<'_, Tail>) {
        let first = LAST_LANE.with(Cell::get).min(self.lanes.len() - 1);
        for index in (first..self.lanes.len()).chain(0..first) {
            if let Some(tail) = self.lanes[index].tail.try_lock() {
                LAST_LANE.with(|last| last.set(index));
                return (&self.lanes[index], tail);
            }
        }
        (&self.lanes[first], self.lanes[first].tail.lock())
    }

    #[inline]
    pub fn last(&self) -> Sequence {
        Sequence(self.last.load(Ordering::SeqCst))
    }

    pub fn watermark(&self) -> Sequence {
        if sabotage::is_on(Sabotage::NoWatermark) {
            return self.last();
        }
        let last = self.last().0;
        let now = self
            .lanes
            .iter()
            .map(|lane| lane.in_flight_after.load(Ordering::Acquire))
            .fold(last, u64::min);
        Sequence(self.watermark.fetch_max(now, Ordering::AcqRel).max(now))
    }

    /// Returns once every append that has a sequence now has finished.
    pub fn wait_for_appends(&self) {
        for lane in &self.lanes {
            drop(lane.tail.lock());
        }
    }

    /// Returns once the watermark has reached `sequence`.
    pub fn wait(&self, region: &Region, sequence: Sequence) -> Result<(), Error> {
        while self.watermark() < sequence {
            if let Some(failure) = region.failure() {
                return Err(failure);
            }
            self.wait_for_appends();
        }
        Ok(())
    }

    pub fn durable_positions(&self, tails: &mut [u64; LANES]) {
        for (tail, lane) in tails[LaneId::FIRST_PMEM.index()..]
            .iter_mut()
            .zip(&self.lanes)
        {
            *tail = lane.durable_position.load(Ordering::Acquire);
        }
    }
}

//! Appending on an SSD: records gather in an open group, and share its sync.
//!
//! Whoever waits first writes the group on its own thread; a syncer does so for callers that do
//! not wait. Groups may overlap on the device, but they are acknowledged in log order, because
//! recovery cuts everything behind the first one that is missing.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Poll, Waker};

use super::Appended;
use super::tail::{Group, Tail};
use crate::Error;
use crate::address::{LaneId, Sequence};
use crate::region::Region;
use crate::sabotage::{self, Sabotage};
use crate::segments::Claimant;
use crate::sync::{AtomicU64, Condvar, Mutex, MutexGuard, Ordering};

const MAX_IN_FLIGHT: usize = 2;
/// The open group takes no more records past either of these.
const MAX_GROUP_BYTES: usize = 1 << 20;
const MAX_GROUP_RECORDS: u64 = 4096;

struct Flight {
    last: Sequence,
    end_position: u64,
    has_landed: bool,
}

struct State {
    tail: Tail,
    /// The last sequence of the latest group to have been started.
    started: Sequence,
    /// Counts groups, to give each a condition variable of its own.
    landed_groups: usize,
    in_flight: VecDeque<Flight>,
    spare: Vec<Group>,
    /// The syncer starts groups until this sequence is in one.
    requested: Sequence,
    wakers: Vec<(Sequence, Waker)>,
    is_stopped: bool,
}

pub(crate) struct Groups {
    state: Mutex<State>,
    group_changed: [Condvar; MAX_IN_FLIGHT + 1],
    sync_wanted: Condvar,
    overlap_bytes: usize,
    last: AtomicU64,
    durable: AtomicU64,
    durable_position: AtomicU64,
}

impl Groups {
    pub fn new(region: &Region, position: u64, last: Sequence) -> Self {
        Self {
            state: Mutex::new(State {
                tail: Tail::new(region, LaneId::GROUPS, position),
                started: last,
                landed_groups: 0,
                in_flight: VecDeque::new(),
                spare: Vec::new(),
                requested: last,
                wakers: Vec::new(),
                is_stopped: false,
            }),
            group_changed: std::array::from_fn(|_| Condvar::new()),
            sync_wanted: Condvar::new(),
            overlap_bytes: region.medium.overlap_bytes(),
            last: AtomicU64::new(last.0),
            durable: AtomicU64::new(last.0),
            durable_position: AtomicU64::new(position),
        }
    }

    #[inline]
    pub fn last(&self) -> Sequence {
        Sequence(self.last.load(Ordering::SeqCst))
    }

    #[inline]
    pub fn durable(&self) -> Sequence {
        Sequence(self.durable.load(Ordering::Acquire))
    }

    pub fn durable_position(&self) -> u64 {
        self.durable_position.load(Ordering::Acquire)
    }

    pub fn syncs(&self) -> u64 {
        self.state.lock().landed_groups as u64
    }

    pub fn append(
        &self,
        region: &Region,
        parts: &[&[u8]],
        len: usize,
        claimant: Claimant,
    ) -> Result<Appended, Error> {
        let mut state = self.state.lock();
        region.check_writable()?;
        let sequence = Sequence(self.last().0 + 1);
        if state.tail.group.len() >= MAX_GROUP_BYTES
            || sequence.0 - state.started.0 > MAX_GROUP_RECORDS
        {
            return Err(Error::Congested);
        }
        let claimed = state.tail.claim(region, len, claimant)?;
        let address = state.tail.push(
            region,
            &claimed,
            || sequence,
            parts,
            self.durable_position(),
        );
        self.last.store(sequence.0, Ordering::SeqCst);
        Ok(Appended {
            sequence,
            address,
            is_durable: false,
            took_segment: !claimed.is_empty(),
        })
    }

    pub fn wait(&self, region: &Region, sequence: Sequence) -> Result<(), Error> {
        while self.durable() < sequence {
            let mut state = self.state.lock();
            if self.durable() >= sequence {
                break;
            }
            if let Some(failure) = region.failure() {
                return Err(failure);
            }
            if sequence > state.started && self.may_start(&state) {
                self.sync_group(region, state);
            } else {
                let ahead = state
                    .in_flight
                    .iter()
                    .take_while(|flight| flight.last < sequence)
                    .count();
                self.condvar(state.landed_groups + ahead).wait(&mut state);
            }
        }
        Ok(())
    }

    pub fn poll(
        &self,
        region: &Region,
        sequence: Sequence,
        waker: &Waker,
    ) -> Poll<Result<(), Error>> {
        if self.durable() < sequence {
            let mut state = self.state.lock();
            if self.durable() < sequence {
                if let Some(failure) = region.failure() {
                    return Poll::Ready(Err(failure));
                }
                // A first poll is mostly for the newest record, and then nothing is searched.
                let is_known = (state.wakers.iter().rev().take(256))
                    .take_while(|(known, _)| *known >= sequence)
                    .any(|(known, other)| *known == sequence && other.will_wake(waker));
                if !is_known {
                    state.wakers.push((sequence, waker.clone()));
                }
                self.request(&mut state, sequence);
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn request(&self, state: &mut State, sequence: Sequence) {
        state.requested = state.requested.max(sequence);
        if state.requested > state.started && self.may_start(state) {
            self.sync_wanted.notify_one();
        }
    }

    pub fn run_syncer(&self, region: &Region) {
        loop {
            let mut state = self.state.lock();
            if state.is_stopped || region.failure().is_some() {
                return self.wake_everyone(state);
            }
            if state.requested > state.started && self.may_start(&state) {
                self.sync_group(region, state);
            } else {
                self.sync_wanted.wait(&mut state);
            }
        }
    }

    /// Makes every appended record durable, and lets syncers return. No append may start after it.
    pub fn stop(&self, region: &Region) -> Result<(), Error> {
        self.state.lock().is_stopped = true;
        let outcome = self.wait(region, self.last());
        self.wake_everyone(self.state.lock());
        outcome
    }

    fn may_start(&self, state: &State) -> bool {
        state.in_flight.is_empty()
            || (state.in_flight.len() < MAX_IN_FLIGHT
                && state.tail.group.len() >= self.overlap_bytes)
    }

    fn condvar(&self, group: usize) -> &Condvar {
        &self.group_changed[group % self.group_changed.len()]
    }

    /// Writes and syncs the open group, which is not empty.
    fn sync_group(&self, region: &Region, mut state: MutexGuard<'_, State>) {
        state.tail.end_group();
        let fresh = state.spare.pop().unwrap_or_default();
        let mut group = std::mem::replace(&mut state.tail.group, fresh);
        let (last, end_position) = (self.last(), state.tail.position);
        state.started = last;
        state.in_flight.push_back(Flight {
            last,
            end_position,
            has_landed: false,
        });
        drop(state);

        let outcome = if sabotage::is_on(Sabotage::NoSync) {
            group.write(&*region.medium)
        } else {
            region
                .medium
                .write_durably(&group.extents().collect::<Vec<_>>())
        };
        group.clear();

        let mut state = self.state.lock();
        state.spare.push(group);
        if let Err(cause) = outcome {
            region.fail(cause);
            return self.wake_everyone(state);
        }
        let overtakes = sabotage::is_on(Sabotage::GroupsOutOfOrder);
        for flight in &mut state.in_flight {
            flight.has_landed |= flight.last == last || (overtakes && flight.last < last);
        }
        self.acknowledge(state);
    }

    fn acknowledge(&self, mut state: MutexGuard<'_, State>) {
        let first_group = state.landed_groups;
        while let Some(flight) = state.in_flight.pop_front_if(|flight| flight.has_landed) {
            self.durable_position
                .store(flight.end_position, Ordering::Release);
            self.durable.store(flight.last.0, Ordering::Release);
            state.landed_groups += 1;
        }
        // Get the next group going before waking the crowd.
        if self.last() > state.started && self.may_start(&state) {
            self.condvar(state.landed_groups + state.in_flight.len())
                .notify_one();
            self.request(&mut state, Sequence(0));
        }
        let durable = self.durable();
        let ready: Vec<_> = state
            .wakers
            .extract_if(.., |(sequence, _)| *sequence <= durable)
            .collect();
        for group in first_group..state.landed_groups {
            self.condvar(group).notify_all();
        }
        drop(state);
        wake(ready);
    }

    /// Lets every waiter see that the journal has stopped or failed.
    pub fn wake_all(&self) {
        self.wake_everyone(self.state.lock());
    }

    fn wake_everyone(&self, mut state: MutexGuard<'_, State>) {
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        for condvar in self.group_changed.iter().chain([&self.sync_wanted]) {
            condvar.notify_all();
        }
        wake(wakers);
    }
}

/// A waker is the user's code. Its panic must not cost the others their wake-up, end a syncer, or
/// unwind into the writer that happened to sync.
fn wake(wakers: Vec<(Sequence, Waker)>) {
    for (_, waker) in wakers {
        let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
    }
}

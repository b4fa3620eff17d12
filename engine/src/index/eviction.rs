//! Chooses which cached entry makes room, in the manner of S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new entry starts on *probation*, in an eighth of the cache. If it is used there, it joins the
//! *main* queue, where each use buys it another round. A scan thus displaces only probation, and a
//! hit changes nothing but a counter.
//!
//! An evicted key leaves a *ghost*. If the key comes back within one round of the main queue, it
//! would have been a hit there, so it joins that queue with one use. Later, it counts as new.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use holdback_journal::sync::prefetch;

/// More would gain little, and an eviction can take this many rounds of the main queue.
pub(super) const MOST_USES: u8 = 3;

/// An entry, by its place in its shard's table.
pub(super) type SlotId = u32;

/// What the policy keeps in each entry.
pub(super) struct Rank {
    uses: AtomicU8,
    is_main: bool,
}

impl Rank {
    /// Readers share the entry, and may lose each other's counts.
    #[inline]
    pub fn note_use(&self) {
        let uses = self.uses();
        if uses < MOST_USES {
            self.uses.store(uses + 1, Relaxed);
        }
    }

    #[inline]
    pub fn uses(&self) -> u8 {
        self.uses.load(Relaxed)
    }

    pub fn is_main(&self) -> bool {
        self.is_main
    }
}

#[derive(Default)]
struct Queue {
    slots: VecDeque<SlotId>,
    bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Sixteen bits of the key's hash, and never zero.
    print: u16,
    /// The [`Eviction::tick`] at which it left.
    left_at: u16,
}

#[derive(Default)]
pub(super) struct Eviction {
    pub capacity_bytes: u64,
    /// Probation, and then the main queue.
    queues: [Queue; 2],
    /// Keys that were evicted. Newer ones overwrite them.
    ghosts: Vec<Ghost>,
    /// How often a slot has gone to the back of the main queue.
    turns: u64,
}

impl Eviction {
    pub fn new(capacity_bytes: u64) -> Self {
        Self {
            capacity_bytes,
            ..Self::default()
        }
    }

    #[inline]
    pub fn bytes(&self) -> u64 {
        self.queues[0].bytes + self.queues[1].bytes
    }

    fn main_share_bytes(&self) -> u64 {
        self.capacity_bytes - self.capacity_bytes / 8
    }

    pub fn admit(&mut self, slot: SlotId, hash: u64, bytes: u64) -> Rank {
        let [probation, main] = &self.queues;
        let has_room = probation.bytes == 0 && main.bytes + bytes <= self.main_share_bytes();
        let is_back = self.is_back(hash);
        let rank = Rank {
            uses: AtomicU8::new(is_back.into()),
            is_main: has_room || is_back,
        };
        self.enqueue(slot, &rank, bytes);
        rank
    }

    pub fn enqueue(&mut self, slot: SlotId, rank: &Rank, bytes: u64) {
        let queue = &mut self.queues[usize::from(rank.is_main)];
        queue.slots.push_back(slot);
        queue.bytes += bytes;
        self.turns += u64::from(rank.is_main);
    }

    #[inline]
    pub fn reweigh(&mut self, rank: &Rank, from_bytes: u64, to_bytes: u64) {
        let queue = &mut self.queues[usize::from(rank.is_main)];
        queue.bytes = queue.bytes - from_bytes + to_bytes;
    }

    fn next_queue(&self) -> usize {
        let [probation, main] = &self.queues;
        usize::from(main.bytes > self.main_share_bytes() || probation.slots.is_empty())
    }

    /// The slot that [`Eviction::pop`] would give.
    pub fn peek(&self) -> Option<SlotId> {
        self.queues[self.next_queue()].slots.front().copied()
    }

    /// Takes the next slot to be judged out of its queue. It still counts for its bytes.
    pub fn pop(&mut self) -> Option<SlotId> {
        self.queues[self.next_queue()].slots.pop_front()
    }

    /// Gives a popped entry another round.
    pub fn reprieve(&mut self, slot: SlotId, rank: &mut Rank, bytes: u64) {
        self.reweigh(rank, bytes, 0);
        // Uses that follow each other closely say little, so those on probation count as one.
        let uses = rank.uses.get_mut();
        *uses = if rank.is_main {
            uses.saturating_sub(1)
        } else {
            0
        };
        rank.is_main = true;
        self.enqueue(slot, rank, bytes);
    }

    /// Notes that a popped entry has left a cache of `entries`.
    pub fn dismiss(&mut self, hash: u64, entries: usize) {
        if !(entries..=4 * entries).contains(&self.ghosts.len()) {
            self.ghosts = vec![Ghost::default(); 2 * entries];
        }
        let ((index, print), left_at) = (self.ghost(hash), self.tick());
        if let Some(ghost) = self.ghosts.get_mut(index) {
            *ghost = Ghost { print, left_at };
        }
    }

    #[inline]
    pub fn prefetch_ghost(&self, hash: u64) {
        self.ghosts
            .get(self.ghost(hash).0)
            .into_iter()
            .for_each(prefetch);
    }

    /// Whether the key was evicted less than a round of the main queue ago.
    fn is_back(&self, hash: u64) -> bool {
        let (index, print) = self.ghost(hash);
        let Some(ghost) = self.ghosts.get(index).filter(|ghost| ghost.print == print) else {
            return false;
        };
        // The round of a full queue, or a short one would turn away the keys that could fill it.
        let slots = self.queues[0].slots.len() + self.queues[1].slots.len();
        let ticks = self.tick().wrapping_sub(ghost.left_at);
        usize::from(ticks) << self.tick_bits() < slots - slots / 8
    }

    /// The turns, coarse enough to wrap only after a hundred rounds or more.
    fn tick(&self) -> u16 {
        (self.turns >> self.tick_bits()) as u16
    }

    fn tick_bits(&self) -> u32 {
        (self.ghosts.len() >> 8).max(1).ilog2()
    }

    /// Where the key's ghost would be, and its print.
    fn ghost(&self, hash: u64) -> (usize, u16) {
        let index = (u64::from(hash as u32) * self.ghosts.len() as u64) >> 32;
        (index as usize, ((hash >> 32) as u16).max(1))
    }

    /// Drops from the queues the slots that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(SlotId) -> bool) {
        for queue in &mut self.queues {
            queue.slots.retain(|slot| keep(*slot));
        }
    }

    /// Every queued slot, in the order of each queue.
    pub fn slots(&self) -> impl Iterator<Item = SlotId> {
        self.queues.iter().flat_map(|queue| &queue.slots).copied()
    }
}

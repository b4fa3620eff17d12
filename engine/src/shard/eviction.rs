//! Chooses which cached entry makes room, in the manner of S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new entry starts on *probation*, in an eighth of the cache. If it is used there, or comes back
//! soon after it left, it joins the *main* queue, where each use buys it another round. A scan thus
//! displaces only probation, and a hit changes nothing but a counter.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// More would gain little, and an eviction can take this many rounds of the main queue.
pub(super) const MOST_USES: u8 = 3;

/// An entry, by its place in its shard's table.
pub(super) type SlotId = u32;

/// What the policy keeps in each entry.
pub(super) struct Standing {
    uses: AtomicU8,
    is_main: bool,
}

impl Standing {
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

#[derive(Default)]
pub(super) struct Eviction {
    pub capacity_bytes: u64,
    /// Probation, and then the main queue.
    queues: [Queue; 2],
    /// Sixteen bits of the hashes of keys that left probation. Newer ones overwrite them.
    ghosts: Vec<u16>,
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

    pub fn admit(&mut self, slot: SlotId, hash: u64, bytes: u64) -> Standing {
        let [probation, main] = &self.queues;
        let has_room = probation.bytes == 0 && main.bytes + bytes <= self.main_share_bytes();
        let is_back = self
            .ghost(hash)
            .is_some_and(|(ghost, print)| *ghost == print);
        let standing = Standing {
            uses: AtomicU8::new(0),
            is_main: has_room || is_back,
        };
        self.enqueue(slot, &standing, bytes);
        standing
    }

    pub fn enqueue(&mut self, slot: SlotId, standing: &Standing, bytes: u64) {
        let queue = &mut self.queues[usize::from(standing.is_main)];
        queue.slots.push_back(slot);
        queue.bytes += bytes;
    }

    #[inline]
    pub fn reweigh(&mut self, standing: &Standing, from_bytes: u64, to_bytes: u64) {
        let queue = &mut self.queues[usize::from(standing.is_main)];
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
    pub fn reprieve(&mut self, slot: SlotId, standing: &mut Standing, bytes: u64) {
        self.reweigh(standing, bytes, 0);
        // Uses that follow each other closely say little, so those on probation count as one.
        let uses = standing.uses.get_mut();
        *uses = if standing.is_main {
            uses.saturating_sub(1)
        } else {
            0
        };
        standing.is_main = true;
        self.enqueue(slot, standing, bytes);
    }

    /// Notes that a popped entry has left a cache of `entries`.
    pub fn dismiss(&mut self, hash: u64, standing: &Standing, entries: usize) {
        if !(entries..=4 * entries).contains(&self.ghosts.len()) {
            self.ghosts = vec![0; 2 * entries];
        }
        if !standing.is_main
            && let Some((ghost, print)) = self.ghost(hash)
        {
            *ghost = print;
        }
    }

    /// Where the key's ghost would be, and what it would hold.
    fn ghost(&mut self, hash: u64) -> Option<(&mut u16, u16)> {
        let index = (u64::from(hash as u32) * self.ghosts.len() as u64) >> 32;
        Some((
            self.ghosts.get_mut(index as usize)?,
            ((hash >> 32) as u16).max(1),
        ))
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

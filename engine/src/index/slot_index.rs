//! Finds an entry's slot by its key's hash.
//!
//! A bucket holds the slot and half of the hash, so a lookup touches one cache line where a general
//! hash table touches two, and neither growing nor removing visits an entry. It may also hold a
//! *hint* at what the entry points to, so that both can be fetched from DRAM at once.

use holdback_journal::sync::prefetch;

use super::eviction::SlotId;

#[derive(Clone, Copy)]
struct Bucket<H> {
    hash: u32,
    slot: SlotId,
    hint: H,
}

const NO_SLOT: SlotId = SlotId::MAX;

impl<H: Default> Bucket<H> {
    fn empty() -> Self {
        Self {
            hash: 0,
            slot: NO_SLOT,
            hint: H::default(),
        }
    }
}

/// Linear probing. The count of buckets is a power of two, and at most three quarters are taken.
pub(super) struct SlotIndex<H = ()> {
    buckets: Box<[Bucket<H>]>,
    len: usize,
}

impl<H: Copy + Default> SlotIndex<H> {
    pub fn new() -> Self {
        Self {
            buckets: [Bucket::empty(); 8].into(),
            len: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn wrap(&self, place: usize) -> usize {
        place & (self.buckets.len() - 1)
    }

    /// The taken buckets from `start` on, up to the next empty one.
    #[inline]
    fn run(&self, start: usize) -> impl Iterator<Item = (usize, Bucket<H>)> {
        let buckets = (start..).map(|place| (self.wrap(place), self.buckets[self.wrap(place)]));
        buckets.take_while(|(_, bucket)| bucket.slot != NO_SLOT)
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.buckets[self.wrap(hash as usize)]);
    }

    /// The slots whose keys may have this hash.
    #[inline]
    pub fn candidates(&self, hash: u64) -> impl Iterator<Item = (SlotId, H)> {
        self.run(hash as u32 as usize)
            .filter(move |(_, bucket)| bucket.hash == hash as u32)
            .map(|(_, bucket)| (bucket.slot, bucket.hint))
    }

    pub fn insert(&mut self, hash: u64, slot: SlotId) {
        self.len += 1;
        if self.len > self.buckets.len() / 4 * 3 {
            let wider = vec![Bucket::empty(); 2 * self.buckets.len()].into();
            for bucket in std::mem::replace(&mut self.buckets, wider) {
                if bucket.slot != NO_SLOT {
                    self.place(bucket);
                }
            }
        }
        self.place(Bucket {
            hash: hash as u32,
            slot,
            hint: H::default(),
        });
    }

    fn place(&mut self, bucket: Bucket<H>) {
        let home = bucket.hash as usize;
        self.buckets[self.wrap(home + self.run(home).count())] = bucket;
    }

    #[inline]
    fn place_of(&self, hash: u64, slot: SlotId) -> Option<usize> {
        let found = self
            .run(hash as u32 as usize)
            .find(|(_, bucket)| bucket.slot == slot);
        found.map(|(place, _)| place)
    }

    #[inline]
    pub fn set_hint(&mut self, hash: u64, slot: SlotId, hint: H) {
        if let Some(place) = self.place_of(hash, slot) {
            self.buckets[place].hint = hint;
        }
    }

    pub fn remove(&mut self, hash: u64, slot: SlotId) {
        let Some(mut hole) = self.place_of(hash, slot) else {
            return;
        };
        // A lookup stops at an empty bucket, so each that it would hide moves up.
        loop {
            let is_hidden = |(place, bucket): &(usize, Bucket<H>)| {
                self.wrap(place.wrapping_sub(bucket.hash as usize))
                    >= self.wrap(place.wrapping_sub(hole))
            };
            let Some((place, bucket)) = self.run(hole + 1).find(is_hidden) else {
                break;
            };
            (self.buckets[hole], hole) = (bucket, place);
        }
        self.buckets[hole] = Bucket::empty();
        self.len -= 1;
    }
}

//! The marks behind one lock, and their share of the memory.

use foldhash::HashMap;
use holdback::Key;

use super::Mark;

/// A slot in a table that may be half empty, and the header of a long key's allocation.
const MARK_BYTES: usize = 2 * size_of::<(Key, Mark)>() + 16;

pub(super) struct Stripe {
    marks: HashMap<Key, Mark>,
    free_bytes: usize,
    /// When a sweep last freed too little. The next must wait a second, as each reads every mark.
    swept_in_vain: u64,
}

impl Stripe {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            marks: HashMap::default(),
            free_bytes: max_bytes,
            swept_in_vain: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.marks.len()
    }

    pub fn get(&self, key: &[u8]) -> Option<Mark> {
        self.marks.get(key).copied()
    }

    pub fn insert(&mut self, key: &[u8], mark: Mark, now: u64) -> bool {
        if let Some(old) = self.marks.get_mut(key) {
            *old = mark;
            return true;
        }
        let bytes = MARK_BYTES + key.len();
        if bytes > self.free_bytes && self.swept_in_vain != now {
            self.sweep(now);
        }
        let fits = bytes <= self.free_bytes;
        if fits {
            self.free_bytes -= bytes;
            self.marks.insert(Key::new(key), mark);
        }
        fits
    }

    pub fn remove(&mut self, key: &[u8]) {
        if self.marks.remove(key).is_some() {
            self.free_bytes += MARK_BYTES + key.len();
        }
    }

    pub fn remove_where(&mut self, is_void: impl Fn(&Mark) -> bool) {
        let removed = self.marks.extract_if(|_, mark| is_void(mark));
        self.free_bytes += removed
            .map(|(key, _)| MARK_BYTES + key.len())
            .sum::<usize>();
    }

    /// Losing a placeholder or a win costs one more recache. Losing a value's stale mark would pass
    /// that value off as fresh, so it stays until the value expires.
    fn sweep(&mut self, now: u64) {
        let before = self.len();
        let is_enough = |stripe: &Self| stripe.len() < before - before / 8;
        self.remove_where(|mark| mark.has_expired(now) || !(mark.is_stale || mark.won_until > now));
        if !is_enough(self) {
            self.remove_where(|mark| mark.is_placeholder || !mark.is_stale);
        }
        if !is_enough(self) {
            self.swept_in_vain = now;
        }
    }
}

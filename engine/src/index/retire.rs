//! Takes the writes that the store has out of the index, against proof that no crash will undo that.

use super::Index;
use super::pending::Pending;
use super::pins::Rebase;
use crate::log::Durable;
use crate::record::QueueId;
use crate::{Key, Sequence};

/// Few enough that a writer hardly waits for the lock, and enough that their cache misses overlap.
const KEYS_PER_LOCK: usize = 32;

pub(crate) struct Retirement<'a> {
    index: &'a Index,
    /// For each shard, the keys that it has yet to be told of, or `None` if it needs none.
    keys: Vec<Option<Vec<Key>>>,
}

impl Index {
    /// Notes that the store has the writes up to `marks`, and gives the keys that need a new base
    /// before those are retired. From here on, a merge behind them brings its own.
    pub fn note_delivered(&self, marks: &[(QueueId, Sequence)]) -> Vec<Rebase> {
        self.tell_and_settle(|pending| pending.note_delivered(marks));
        let mut rebases = Vec::new();
        for shard in self.lock_each() {
            rebases.extend((shard.pending.layered_keys()).filter_map(|key| shard.rebase(key)));
        }
        self.outlast_deferred_writes();
        rebases
    }

    /// The same for a dead letter, which writes `keys`.
    pub fn note_delivered_letter<'a>(
        &self,
        letter: Sequence,
        keys: impl Iterator<Item = &'a Key>,
    ) -> Vec<Rebase> {
        self.tell_and_settle(|pending| pending.delivered_letter = letter);
        let rebases = keys
            .filter_map(|key| self.lock_key(key).rebase(key))
            .collect();
        self.outlast_deferred_writes();
        rebases
    }

    /// Merges under a deferred put get no new base, so a crash must no longer take that put back.
    fn outlast_deferred_writes(&self) {
        // If this fails, so has the journal, which then records no progress either.
        let _ = self.log.wait(self.log.last());
    }

    /// Tells every shard, and waits for the merges that were staged before it knew.
    fn tell_and_settle(&self, tell: impl Fn(&mut Pending)) {
        let mut has_staged_merges = false;
        for mut shard in self.lock_each() {
            tell(&mut shard.pending);
            has_staged_merges |= shard.has_staged_merges();
        }
        if has_staged_merges {
            // If this fails, so have they.
            let _ = self.log.wait(self.log.last());
        }
    }

    /// Tells each shard how far the store has come, which is all that most writes need.
    pub fn retire(&self, marks: &[(QueueId, Sequence)], _: &Durable) -> Retirement<'_> {
        let keys = self
            .lock_each()
            .map(|mut shard| shard.note_stored(marks).then(Vec::new));
        Retirement {
            index: self,
            keys: keys.collect(),
        }
    }
}

impl Retirement<'_> {
    /// Whether the keys of the records up to those marks must be [pushed](Retirement::push).
    pub fn needs_records(&self) -> bool {
        self.keys.iter().any(Option::is_some)
    }

    #[inline]
    pub fn push<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) {
        for key in keys {
            let shard = self.index.shard_of(key);
            if let Some(keys) = &mut self.keys[shard] {
                keys.push(Key::new(key));
                if keys.len() == KEYS_PER_LOCK {
                    self.tell(shard);
                }
            }
        }
    }

    /// Tells the shards of all that has been pushed.
    pub fn flush(&mut self) {
        (0..self.keys.len()).for_each(|shard| self.tell(shard));
    }

    fn tell(&mut self, shard: usize) {
        if let Some(keys) = self.keys[shard].as_mut().filter(|keys| !keys.is_empty()) {
            self.index.lock(self.index.at(shard)).retire_all(keys);
            keys.clear();
        }
    }
}

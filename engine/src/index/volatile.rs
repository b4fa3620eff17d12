//! Values that live in DRAM alone.

use std::fmt;
use std::hash::BuildHasher;

use crossbeam_utils::CachePadded;
use foldhash::fast::SeedableRandomState;
use holdback_journal::sync::RwLock;

use super::cached::{Cached, Origin};
use super::issuer::Issuer;
use super::pending::Pending;
use crate::merge::Operators;
use crate::runtime::unix_time;
use crate::{Error, Outcome, Result, Value, Write};

const MIN_SHARD_BYTES: u64 = 4 << 20;
const MOST_SHARDS: u64 = 16;

/// Nothing is ever pending.
type Shard = RwLock<(Cached, Pending)>;

/// A cache with no journal and no store, for keys that are not worth a durable write: page fragments,
/// locks, rate limits. It takes the same [`Write`]s as a [`Cache`](crate::Cache), and never waits.
///
/// A value is gone for good once it is evicted.
///
/// ```
/// use holdback::{Outcome, Volatile, Write};
///
/// let locks = Volatile::new(16 << 20);
/// assert!(locks.write(&Write::add("lock:7", "mine"))?.is_written());
/// assert_eq!(locks.write(&Write::add("lock:7", "yours"))?, Outcome::Exists);
/// # Ok::<(), holdback::Error>(())
/// ```
pub struct Volatile {
    shards: Box<[CachePadded<Shard>]>,
    hasher: SeedableRandomState,
    operators: Operators,
}

impl Volatile {
    /// `memory_bytes` includes the entries' overhead.
    pub fn new(memory_bytes: u64) -> Self {
        let count = (memory_bytes / MIN_SHARD_BYTES).clamp(1, MOST_SHARDS);
        let hasher = SeedableRandomState::random();
        // A cache's versions start from the time itself, so these are none of them.
        let issuer = Issuer::starting_at(unix_time().as_nanos() as u64 / 2 + 1);
        let shard = |_| {
            let cached = Cached::new(
                (memory_bytes / count).max(1),
                hasher.clone(),
                issuer.share(),
            );
            CachePadded::new(RwLock::new((cached, Pending::new(&hasher, None))))
        };
        Self {
            shards: (0..count).map(shard).collect(),
            hasher,
            operators: Operators::default(),
        }
    }

    fn shard(&self, key: &[u8]) -> &Shard {
        // Other bits than those that choose a bucket.
        let mixed = self
            .hasher
            .hash_one(key)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            >> 32;
        &self.shards[(mixed * self.shards.len() as u64) as usize >> 32]
    }

    /// The key's value, unless it has expired or been evicted.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Value> {
        let value = self.shard(key.as_ref()).read().0.get(key.as_ref())?;
        value.filter(|value| !value.has_expired(unix_time))
    }

    /// Makes a write. Its durability and its queue mean nothing here.
    ///
    /// # Errors
    /// As [`Cache::write`](crate::Cache::write) for a write that is malformed or does not apply, and
    /// [`Error::ValueTooLarge`] for a value that it could not keep. The old value then stays.
    pub fn write(&self, write: &Write) -> Result<Outcome> {
        write.check(&self.operators)?;
        let (key, time) = (&write.key, unix_time());
        let (cached, pending) = &mut *self.shard(key).write();
        let current = write
            .needs_value()
            .then(|| cached.get(key))
            .flatten()
            .flatten();
        let mut effect = match write.decide(current.as_ref(), time, &self.operators)? {
            Ok(effect) => effect,
            Err(refusal) => return Ok(refusal),
        };
        match effect.value_mut() {
            Some(value) if !cached.can_keep(key, value) => {
                return Err(Error::ValueTooLarge(value.len()));
            }
            Some(value) => {
                cached.stamp(value);
                cached.set(
                    key.clone(),
                    (Some(value.clone()), Origin::Stored),
                    None,
                    pending,
                );
            }
            None => cached.remove(key, None, pending),
        }
        Ok(write.outcome(&effect))
    }

    /// Drops every value.
    pub fn clear(&self) {
        (self.shards.iter()).for_each(|shard| shard.write().0.discard());
    }

    /// How many values it holds, expired ones included, and the memory that they take.
    pub fn usage(&self) -> (u64, u64) {
        self.shards.iter().fold((0, 0), |(entries, bytes), shard| {
            let (cached, _) = &*shard.read();
            (entries + cached.len() as u64, bytes + cached.bytes())
        })
    }
}

impl fmt::Debug for Volatile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Volatile").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_within_its_memory_and_keeps_the_newest_value() {
        let volatile = Volatile::new(1 << 20);
        for key in 0..10_000 {
            volatile
                .write(&Write::put(key.to_string(), [0; 1000]))
                .unwrap();
            assert!(volatile.get(key.to_string()).is_some());
        }
        assert!((900_000..=1 << 20).contains(&volatile.usage().1));
        let refused = volatile.write(&Write::put("9999", vec![0; 1 << 20]));
        assert!(matches!(refused, Err(Error::ValueTooLarge(_))));
        assert_eq!(volatile.get("9999").unwrap().len(), 1000);
        volatile.clear();
        assert_eq!((volatile.get("9999"), volatile.usage()), (None, (0, 0)));
    }
}

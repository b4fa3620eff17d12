//! The versions of the keys that were last read or written, for a shard that keeps no values.
//!
//! The table has a fixed size and holds no keys. A key that has dropped out gets a new version, as after an
//! eviction. Two keys that share an entry only change each other's version, and so never repeat one.

use holdback_journal::sync::prefetch;

use crate::Version;

const BUCKETS: usize = 4096;
/// An opening gives out fewer versions than these bits count. The others of an entry tell keys apart.
const VERSION_MASK: u64 = (1 << 40) - 1;

/// The entry that was used last comes first. An empty one is 0.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Bucket([u64; 8]);

pub(super) struct Versions(Box<[Bucket]>);

#[inline]
fn tag(hash: u64) -> u64 {
    ((hash / BUCKETS as u64) | 1) << VERSION_MASK.count_ones()
}

impl Versions {
    pub fn new() -> Self {
        Self(vec![Bucket::default(); BUCKETS].into())
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch(&self.0[hash as usize % BUCKETS]);
    }

    #[inline]
    fn find(&mut self, hash: u64) -> (&mut [u64; 8], Option<usize>) {
        let entries = &mut self.0[hash as usize % BUCKETS].0;
        let at = (entries.iter()).position(|entry| entry & !VERSION_MASK == tag(hash));
        (entries, at)
    }

    /// `next` is just above the versions that the shard has given out.
    pub fn get(&mut self, hash: u64, next: u64) -> Option<Version> {
        let (entries, at) = self.find(hash);
        let age = next.wrapping_sub(entries[at?]) & VERSION_MASK;
        Some(Version(next - age))
    }

    #[inline]
    pub fn set(&mut self, hash: u64, version: Option<Version>) {
        match (self.find(hash), version) {
            ((entries, at), Some(version)) => {
                let end = at.unwrap_or(entries.len() - 1);
                entries.copy_within(..end, 1);
                entries[0] = tag(hash) | (version.0 & VERSION_MASK);
            }
            ((entries, Some(at)), None) => {
                entries[at] = 0;
                entries[at..].rotate_left(1);
            }
            ((_, None), None) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_lasts_until_eight_other_keys_of_its_bucket_are_used() {
        let (mut versions, first) = (Versions::new(), (7 << 40) - 3);
        let hash = |key: u64| 5 + 2 * key * BUCKETS as u64;
        (0..9).for_each(|key| versions.set(hash(key), Some(Version(first + key))));
        versions.set(hash(4), None);
        let found = (0..9).map(|key| Some(versions.get(hash(key), first + 9)?.0 - first));
        let kept = (0..9).map(|key| Some(key).filter(|key| ![0, 4].contains(key)));
        assert!(found.eq(kept));
    }
}

//! A journal that grows while it is in use, with a power cut at each step.

use holdback::{Error, WhenFull};
use holdback_simulator::Setup;
use holdback_simulator::disk::Fault;

use crate::{MEDIA, PATIENCE, power_cuts_during, read, started};

const GROWN_BYTES: u64 = 8 << 20;

fn value(key: usize) -> String {
    format!("{key:04000}")
}

#[test]
fn a_cut_leaves_the_old_size_or_the_new_and_every_write() {
    for medium in MEDIA {
        let mut setup = Setup::plain(medium);
        setup.when_full = WhenFull::Fail;
        let (life, cache) = started(&setup);
        cache.pause();
        let put = |key: usize| cache.put(key.to_string(), value(key));
        let (old_bytes, full_at) = (
            cache.stats().journal_bytes,
            (0..).find(|key| put(*key).is_err()).unwrap(),
        );
        let cuts = power_cuts_during(&life, || {
            cache.grow_journal(GROWN_BYTES).unwrap();
            (full_at..full_at + 8).for_each(|key| put(key).unwrap());
        });

        let mut sizes = Vec::new();
        for (seed, cut) in (0..).zip(cuts) {
            let life = cut.revive(&setup, seed);
            let cache = life.open().unwrap();
            cache.pause();
            sizes.push(cache.stats().journal_bytes);
            cache.grow_journal(GROWN_BYTES).unwrap();
            (full_at..4 * full_at).for_each(|key| cache.put(key.to_string(), value(key)).unwrap());
            assert!(
                (0..4 * full_at).all(|key| read(&cache, &key.to_string()).unwrap() == value(key))
            );
            assert!(cache.close(PATIENCE).unwrap().is_drained());
            assert_eq!(life.snapshot().database.rows.len(), 4 * full_at);
        }
        sizes.dedup();
        assert_eq!(sizes, [old_bytes, GROWN_BYTES]);
    }
}

#[test]
fn a_full_disk_leaves_the_journal_as_it_was() {
    for medium in MEDIA {
        let (life, cache) = started(&Setup::plain(medium));
        let old_bytes = cache.stats().journal_bytes;
        life.disk.set_fault(Some(Fault::Full(0)));
        let refused = cache.grow_journal(GROWN_BYTES).unwrap_err();
        assert!(
            matches!(refused, Error::Journal { .. }) && refused.to_string().contains("no room")
        );
        life.disk.set_fault(None);
        cache.put("k", "v").unwrap();
        assert_eq!(cache.stats().journal_bytes, old_bytes);
    }
}

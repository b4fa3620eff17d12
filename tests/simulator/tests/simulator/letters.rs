//! How dead letters end.

use holdback::{Policy, WhenRejected};
use holdback_simulator::Setup;

use crate::{MEDIA, PATIENCE, power_cuts_during, rows, started};

#[test]
fn a_crash_in_a_discard_costs_no_other_letter() {
    for medium in MEDIA {
        let setup = Setup {
            has_poison: true,
            when_rejected: WhenRejected::SetAside,
            ..Setup::plain(medium)
        };
        let (life, cache) = started(&setup);
        cache.pause();
        let rejected = cache.session(|session| {
            session.put("poisoned", "!")?;
            session.put("shared", "first")
        });
        rejected.unwrap();
        // Each waits behind that one, and has a key of its own, which keeps it from compaction.
        let fits = |index: &usize| {
            let written = cache.session(|session| {
                session.put("shared", "later")?;
                session.put(format!("own{index}"), [b'x'; 2000])
            });
            written.is_ok()
        };
        assert!((0..).take_while(fits).count() > 10);
        cache.resume();
        while cache.dead_letters().len() < 2 {
            life.pass(setup.max_delay);
            life.work();
        }
        let [first, second] = [0, 1].map(|at| cache.dead_letters()[at].sequence);

        let cuts = power_cuts_during(&life, || {
            cache.discard_dead_letter(second).unwrap();
        });
        for (seed, crashed) in (0..).zip(cuts) {
            let life = crashed.revive(&setup, seed);
            let letters = life.open().unwrap().dead_letters();
            let oldest = letters.first().map(|letter| letter.sequence);
            assert_eq!(oldest, Some(first), "{medium}, cut {seed}");
        }
    }
}

#[test]
fn a_put_supersedes_every_letter_of_its_key_though_its_batch_also_replaces_some() {
    for (medium, policy) in MEDIA
        .into_iter()
        .zip([Policy::Ordered; 2])
        .chain([(MEDIA[0], Policy::Journaled)])
    {
        let setup = Setup {
            policy,
            has_poison: true,
            rehearses: true,
            when_rejected: WhenRejected::SetAside,
            ..Setup::plain(medium)
        };
        let (life, cache) = started(&setup);
        cache.put("a", "!first").unwrap();
        cache.append("a", " and more").unwrap();
        cache.checkpoint(PATIENCE).unwrap_err();
        assert_eq!(cache.dead_letters().len(), 2);

        cache.pause();
        for value in ["!second", "!third", "good"] {
            cache.put("a", value).unwrap();
        }
        cache.resume();
        let drained = cache.checkpoint(PATIENCE);
        assert_eq!(
            (cache.dead_letters().len(), &*rows(&life)),
            (0, "a=good"),
            "{policy}"
        );
        drained.unwrap();
    }
}

//! Stores that time out, object only at the commit, or break their contract.

use std::time::Duration;

use holdback::{Error, Medium, Merge, Policy, WhenRejected};
use holdback_simulator::store::Weather;
use holdback_simulator::{Setup, TimeLimit};

use crate::{MEDIA, PATIENCE, power_cuts_during, read, rows, started};

#[test]
fn work_that_times_out_is_cut_until_it_fits() {
    const WRITES: usize = 400;
    // Between two consistency points only the statements can be cut.
    for (time_limit, has_points) in [
        (TimeLimit::RowsInCall(1), false),
        (TimeLimit::RowsInStatement(5), true),
    ] {
        let (life, cache) = started(&Setup {
            time_limit,
            has_points,
            row_time: Duration::from_millis(20),
            ..Setup::plain(Medium::Dax)
        });
        for key in 0..WRITES {
            cache.put(key.to_string(), "1").unwrap();
        }
        cache.consistency_point().unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(life.snapshot().database.rows.len(), WRITES);
        let effort = life.effort();
        assert!(
            effort.rows < 2 * WRITES as u64,
            "{time_limit:?}: {effort:?}"
        );
    }
}

#[test]
fn only_the_session_that_breaks_a_deferred_constraint_stays_a_letter() {
    const WRITES: usize = 100;
    for (rehearses, has_points) in [(false, false), (false, true), (true, true)] {
        let (life, cache) = started(&Setup {
            rehearses,
            has_points,
            has_poison: true,
            when_rejected: WhenRejected::SetAside,
            ..Setup::plain(Medium::Dax)
        });
        for key in 0..WRITES {
            let value = if matches!(key, 10 | 60) { "?" } else { "1" };
            cache.put(key.to_string(), value).unwrap();
        }
        cache.consistency_point().unwrap();
        let error = cache.checkpoint(PATIENCE).unwrap_err();
        assert!(matches!(error, Error::DeadLetter(_)), "{error}");
        let letters = cache.dead_letters();
        assert!(
            matches!(&letters[..], [letter] if letter.key.as_deref() == Some(b"60")),
            "{letters:?}"
        );
        assert_eq!(life.snapshot().database.rows.len(), WRITES - 1);
    }
}

#[test]
fn success_for_an_unread_batch_loses_nothing_whenever_the_power_is_cut() {
    let cases =
        [Policy::Ordered, Policy::WriteThrough].map(|policy| [(policy, true), (policy, false)]);
    for (medium, (policy, keeps_marks)) in MEDIA.into_iter().cycle().zip(cases.concat()) {
        let setup = Setup {
            policy,
            keeps_marks,
            ..Setup::plain(medium)
        };
        let (life, cache) = started(&setup);
        life.set_weather(Weather::Careless);
        // A chunk holds a key only once, so the last two are in the second.
        let written = cache.session(|session| {
            session.put("a", "1")?;
            session.put("a", "2")?;
            session.merge("n", Merge::add(1))
        });
        if policy == Policy::WriteThrough && keeps_marks {
            // Nothing could tell a record of it from one that the store has.
            assert!(matches!(written, Err(Error::InDoubt(_))), "{written:?}");
            continue;
        }
        written.unwrap();
        let cuts = power_cuts_during(&life, || {
            cache.put("b", "1").unwrap();
            let checkpointed = cache.checkpoint(Duration::from_secs(2));
            assert!(checkpointed.is_err(), "{policy}, marks: {keeps_marks}");
            life.set_weather(Weather::Fine);
            cache.checkpoint(PATIENCE).unwrap();
        });
        assert_eq!(rows(&life), "a=2 b=1 n=1");
        for (seed, crashed) in (0..).zip(cuts) {
            let life = crashed.revive(&setup, seed);
            life.open().unwrap().checkpoint(PATIENCE).unwrap();
            assert_eq!(rows(&life).replace("b=1 ", ""), "a=2 n=1", "cut {seed}");
        }
    }
}

#[test]
fn a_store_that_has_stopped_keeping_marks_gets_no_merge_twice() {
    for medium in MEDIA {
        let setup = Setup::plain(medium);
        let (life, cache) = started(&setup);
        cache.merge("n", Merge::add(1)).unwrap();
        cache.merge("n", Merge::add(1)).unwrap();
        let cuts = power_cuts_during(&life, || {
            cache.checkpoint(PATIENCE).unwrap();
            cache.put("other", "1").unwrap();
        });
        let forgetful = Setup {
            keeps_marks: false,
            ..setup.clone()
        };
        for (seed, crashed) in (0..).zip(cuts) {
            let life = crashed.revive(&forgetful, seed);
            let (before, opened) = (rows(&life), life.open());
            if let Ok(cache) = &opened {
                assert_eq!(cache.stats().pending_writes, 0, "{medium}, cut {seed}");
            }
            assert_eq!(rows(&life), before);

            let life = life.snapshot().revive(&setup, seed);
            let cache = life.open().unwrap();
            cache.checkpoint(PATIENCE).unwrap();
            cache.invalidate_all();
            assert_eq!(read(&cache, "n").unwrap(), "2", "{medium}, cut {seed}");
        }
    }
}

#[test]
fn keys_that_are_rejected_again_and_again_cost_few_calls() {
    const WRITES: usize = 1000;
    for keys in [1, 3] {
        let (life, cache) = started(&Setup {
            has_poison: true,
            when_rejected: WhenRejected::SetAside,
            ..Setup::plain(Medium::Dax)
        });
        for index in 0..WRITES {
            cache.put((index % keys).to_string(), "!").unwrap();
        }
        cache.put("good", "1").unwrap();
        let error = cache.checkpoint(PATIENCE).unwrap_err();
        assert!(matches!(error, Error::DeadLetter(_)), "{error}");
        assert_eq!(
            (rows(&life), cache.dead_letters().len()),
            ("good=1".into(), keys)
        );
        let effort = life.effort();
        assert!(effort.calls < WRITES as u64 / 5, "{keys} keys: {effort:?}");
    }
}

//! Power cuts at every moment of a discard, which must take back all of its session or none.

use std::time::Duration;

use holdback::{Cache, Error, Medium, Merge, Sequence, WhenRejected, Write};
use holdback_simulator::Setup;
use holdback_simulator::disk::SMALL_BYTES;
use holdback_simulator::store::Weather;
use holdback_simulator::world::Life;

use crate::{MEDIA, PATIENCE, power_cuts_during, read, rows, started};

const CHOICES: [WhenRejected; 2] = [WhenRejected::SetAside, WhenRejected::Halt];

fn picky(medium: Medium, when_rejected: WhenRejected) -> Setup {
    Setup {
        has_poison: true,
        rejects_clears: true,
        when_rejected,
        ..Setup::plain(medium)
    }
}

fn oldest_letter(cache: &Cache) -> Sequence {
    match cache.checkpoint(PATIENCE) {
        Err(Error::DeadLetter(letter)) => letter.sequence,
        other => panic!("there is no letter: {other:?}"),
    }
}

/// Mends the store, and has it take whatever is left.
fn deliver_all(life: &Life, cache: &Cache) {
    life.set_weather(Weather::Fine);
    life.set_picky(false);
    if cache.checkpoint(PATIENCE).is_err() {
        for letter in cache.dead_letters() {
            cache.retry_dead_letter(letter.sequence).unwrap();
        }
        cache.checkpoint(PATIENCE).unwrap();
    }
}

/// Discards the oldest letter, and cuts the power at every moment of that and of the drain after it. Gives
/// each survivor to `check` twice: opened with the store up, and with it down.
fn discard_and_crash(setup: &Setup, life: &Life, cache: &Cache, check: impl Fn(&Life, &Cache)) {
    let letter = oldest_letter(cache);
    let cuts = power_cuts_during(life, || {
        cache.discard_dead_letter(letter).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
    });
    for (seed, crashed) in (0..).zip(cuts) {
        for weather in [Weather::Fine, Weather::Down] {
            println!("{setup:?}: cut {seed}, while {weather:?}");
            let life = crashed.clone().revive(setup, seed);
            life.set_weather(weather);
            check(&life, &life.open().unwrap());
        }
    }
}

#[test]
fn a_put_behind_a_discarded_clear_stays_whenever_the_power_is_cut() {
    for medium in MEDIA {
        let setup = picky(medium, WhenRejected::SetAside);
        let (life, cache) = started(&setup);
        cache.put("before", "1").unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        cache.clear().unwrap();
        cache.put("after", "1").unwrap();
        discard_and_crash(&setup, &life, &cache, |life, cache| {
            let has_gone_past = rows(life).contains("after");
            assert!(read(cache, "after").ok().is_none_or(|value| value == "1"));
            deliver_all(life, cache);
            assert_eq!(read(cache, "after").unwrap(), "1");
            let rows = rows(life);
            assert!(
                rows == "after=1 before=1" || (rows == "after=1" && !has_gone_past),
                "{rows}"
            );
        });
        assert_eq!(rows(&life), "after=1 before=1");
    }
}

#[test]
fn a_command_never_runs_after_the_writes_that_its_discard_let_past() {
    for medium in MEDIA {
        let setup = picky(medium, WhenRejected::Halt);
        let (life, cache) = started(&setup);
        let rejected = cache.session(|session| {
            session.put("with", "1")?;
            session.command(b"command!!")
        });
        rejected.unwrap();
        cache.put("after", "1").unwrap();
        discard_and_crash(&setup, &life, &cache, |life, cache| {
            let has_gone_past = rows(life).contains("after");
            deliver_all(life, cache);
            let rows = rows(life);
            assert!(
                rows == "after=1" || (rows == "after=1 with=1" && !has_gone_past),
                "{rows}"
            );
        });
    }
}

#[test]
fn a_base_that_rests_on_a_discarded_session_is_neither_read_nor_sent() {
    let edits = [Write::merge("b", Merge::add(1)), Write::increment("b", 1)];
    for (medium, edit) in MEDIA.into_iter().zip(edits) {
        for when_rejected in CHOICES {
            let setup = picky(medium, when_rejected);
            let (life, cache) = started(&setup);
            cache.put("a", "100").unwrap();
            cache.put("b", "0").unwrap();
            cache.checkpoint(PATIENCE).unwrap();
            let transfer = cache.session(|session| {
                session.merge("a", Merge::add(-30))?;
                session.merge("b", Merge::add(30))?;
                session.put("c", "!")
            });
            transfer.unwrap();
            cache.write(edit.clone()).unwrap();
            discard_and_crash(&setup, &life, &cache, |life, cache| {
                let stands = (cache.dead_letters().iter()).any(|letter| letter.changes == 3);
                let expected = if stands { "31" } else { "1" };
                assert!(read(cache, "b").ok().is_none_or(|value| value == expected));
                deliver_all(life, cache);
                let rows = rows(life);
                assert!(
                    rows == "a=100 b=1" || (rows == "a=70 b=31 c=!" && stands),
                    "{rows}"
                );
            });
            assert_eq!(read(&cache, "b").unwrap(), "1");
            assert_eq!(rows(&life), "a=100 b=1");
        }
    }
}

#[test]
fn an_append_to_a_discarded_put_goes_to_the_value_before_it() {
    for when_rejected in CHOICES {
        let setup = picky(Medium::Ssd, when_rejected);
        let (life, cache) = started(&setup);
        cache.put("k", "old").unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        cache.put("k", "!").unwrap();
        cache.write(Write::append("k", "+")).unwrap();
        cache.discard_dead_letter(oldest_letter(&cache)).unwrap();
        assert_eq!(read(&cache, "k").unwrap(), "old+");
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(rows(&life), "k=old+");
    }
}

#[test]
fn two_letters_that_halt_one_group_from_different_queues_can_be_discarded() {
    for medium in MEDIA {
        let setup = Setup {
            rejects_clears: false,
            ..picky(medium, WhenRejected::Halt)
        };
        let (life, cache) = started(&setup);
        let queue = cache.queue("x").unwrap();
        cache.pause();
        let mut session = cache.begin();
        session.set_queue(queue);
        session.put("with", "1").unwrap();
        session.command(b"command!!").unwrap();
        session.commit().unwrap();
        cache.clear().unwrap();
        // After a restart, all that has been compacted is one group.
        for _ in 0..SMALL_BYTES / 2000 {
            cache.put("hot", [b'.'; 2000]).unwrap();
            (0..40).any(|_| life.work() > Duration::ZERO);
        }
        cache.put("hot", "1").unwrap();
        let life = life.snapshot().revive(&setup, 1);
        let cache = life.open().unwrap();

        let discarded = cache.discard_dead_letter_with_readers(oldest_letter(&cache));
        let Err(Error::DeadLetter(clear)) = discarded else {
            panic!("the letter in its way is not named: {discarded:?}");
        };
        cache.discard_dead_letter(clear.sequence).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(rows(&life), "hot=1");
    }
}

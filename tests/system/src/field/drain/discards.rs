//! A discard takes back all of its session, and nothing else.

use std::fs;
use std::sync::mpsc;

use holdback::store::Change;
use holdback::{Cache, Error, Merge, Sequence, Write};

use super::watched::Watched;
use crate::rig::*;

fn letters(cache: &Cache) -> Vec<Sequence> {
    fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
    let letters = cache.dead_letters();
    letters.iter().map(|letter| letter.sequence).collect()
}

#[test]
fn put_behind_a_discarded_clear_outlives_a_crash_and_a_retry() {
    on_both_media(|rig| {
        let store = Watched::rejecting(&rig.store, |change| *change == Change::Clear);
        let cache = rig.builder().open(store).unwrap();
        cache.clear().unwrap();
        cache.put("a", "1").unwrap();
        let clear = letters(&cache)[0];
        let (journal, (images, image)) = (rig.journal(), mpsc::channel());
        (rig.store).on_commit(move |_| drop(images.send(fs::read(&journal).unwrap())));
        cache.discard_dead_letter(clear).unwrap();
        cache.checkpoint(LONG).unwrap();
        drop(cache);
        fs::write(rig.journal(), image.recv().unwrap()).unwrap();

        let cache = rig.open();
        assert_eq!(read(&cache, "a"), "1");
        fails!(cache.retry_dead_letter(clear), Error::NoSuchLetter(_));
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "a=1");
    });
}

/// A cache whose one letter moves 30 from `a` to `b`, which held 100 and 0.
fn with_rejected_transfer(rig: &Rig, is_cached: bool) -> Cache {
    rig.seed("a", "100");
    rig.seed("b", "0");
    rig.store.reject("a");
    let cache = rig.open();
    if is_cached {
        cache.preload(&["a", "b"]).unwrap();
    }
    let transfer = cache.session(|session| {
        session.merge("a", Merge::add(-30))?;
        session.merge("b", Merge::add(30))
    });
    transfer.unwrap();
    assert_eq!(letters(&cache).len(), 1);
    cache
}

#[test]
fn later_merge_carries_no_part_of_a_discarded_session_into_the_store() {
    for is_cached in [false, true] {
        under(&WRITE_BACK, |rig| {
            let cache = with_rejected_transfer(&rig, is_cached);
            cache.merge("b", Merge::add(1)).unwrap();
            cache.discard_dead_letter(letters(&cache)[0]).unwrap();
            assert_eq!([read(&cache, "a"), read(&cache, "b")], ["100", "1"]);
            cache.checkpoint(LONG).unwrap();
            assert_eq!(rig.rows(), "a=100 b=1", "cached: {is_cached}");
        });
    }
}

#[test]
fn merge_that_a_discard_overtakes_carries_no_part_of_its_session_either() {
    under(&WRITE_BACK, |rig| {
        let cache = with_rejected_transfer(&rig, true);
        let mut letter = letters(&cache).pop();
        let added = cache.session(|session| {
            session.write(Write::increment("b", 1))?;
            letter
                .take()
                .map_or(Ok(()), |it| cache.discard_dead_letter(it))
        });
        added.unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(
            (read(&cache, "b"), rig.rows()),
            ("1".into(), "a=100 b=1".into())
        );
    });
}

#[test]
fn discard_names_the_later_writes_that_had_read_its_session() {
    let rig = Rig::new();
    let cache = with_rejected_transfer(&rig, true);
    let transfer = letters(&cache)[0];
    cache.put("unrelated", "1").unwrap();
    let copy = cache.session(|session| {
        let balance = session.get("b")?;
        session.put("copy", text(balance))
    });
    copy.unwrap();
    // A merge is applied anew to what is left, so it carries nothing over.
    cache.merge("b", Merge::add(1)).unwrap();
    assert_eq!(letters(&cache).len(), 2);
    let readers = cache
        .discard_dead_letter_with_readers(transfer)
        .unwrap()
        .readers;
    assert_eq!(readers, [Sequence(transfer.0 + 2)]);
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.rows(), "a=100 b=1 copy=30 unrelated=1");
}

#[test]
fn edit_of_a_value_that_a_discard_takes_away_becomes_a_letter() {
    let edits = [
        Write::increment("k", 1),
        Write::append("k", "0"),
        Write::touch("k"),
    ];
    for edit in edits {
        let rig = Rig::new();
        rig.store.reject("bad");
        let cache = rig.open();
        let rejected = cache.session(|session| {
            session.put("bad", "1")?;
            session.put("k", "5")
        });
        rejected.unwrap();
        assert!(cache.write(edit).unwrap().is_written());
        let both = letters(&cache);
        cache.discard_dead_letter(both[0]).unwrap();
        assert_eq!(letters(&cache), both[1..]);
        assert_eq!((read(&cache, "k"), rig.rows()), (NONE.into(), "".into()));
    }
}

//! Looking at what is pending.

use std::ops::ControlFlow;

use holdback::{Cache, Durability, Merge, PendingChange, PendingWrite, Policy, Write, offline};

use crate::rig::{LONG, Rig, filler, on_both_media, under, wait_until};

fn words(write: PendingWrite) -> String {
    let changes = write.changes.iter().map(|change| match change {
        PendingChange::Put(key, value) => format!("{key}={}", value.escape_ascii()),
        PendingChange::Delete(key) => format!("-{key}"),
        PendingChange::Merge(key, merge) => {
            let (operator, operand) = merge.describe();
            format!("{key} {operator} {}", operand.escape_ascii())
        }
        other => format!("{other:?}"),
    });
    format!("{}: {}", write.queue, Vec::from_iter(changes).join(", "))
}

fn backlogs(cache: &Cache) -> Vec<u64> {
    cache
        .stats()
        .queues
        .iter()
        .map(|it| it.pending_writes)
        .collect()
}

#[test]
fn pending_writes_are_listed_and_counted_by_queue_live_and_at_rest() {
    on_both_media(|rig| {
        let cache = rig.open();
        let mail = cache.queue("mail").unwrap();
        cache.put("n", "1").unwrap();
        cache.checkpoint(LONG).unwrap();
        cache.pause();
        cache.increment("n", 2).unwrap();
        cache.write(Write::put("a", "x").queue(mail)).unwrap();
        cache
            .write(Write::merge("m", Merge::add(-3)).queue(mail))
            .unwrap();
        cache
            .session(|session| session.put("b", "y").and(session.delete("c")))
            .unwrap();

        let expected = [
            ": n increment 2",
            "mail: a=x",
            "mail: m add -3",
            ": b=y, -c",
        ];
        let live = cache.pending_writes().map(|write| words(write.unwrap()));
        assert_eq!(Vec::from_iter(live), expected);
        assert_eq!(backlogs(&cache), [2, 2]);
        rig.crash(cache);

        let mut at_rest = Vec::new();
        let note = |write| {
            at_rest.push(words(write));
            ControlFlow::Continue(())
        };
        offline::pending_writes(rig.journal(), note).unwrap();
        assert_eq!(at_rest, expected);
        rig.store.set_down(true);
        let cache = rig.open();
        assert_eq!(backlogs(&cache), [2, 2]);
        rig.store.set_down(false);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(
            (backlogs(&cache), cache.pending_writes().count()),
            (vec![0, 0], 0)
        );
    });
}

#[test]
fn a_listing_that_is_left_halfway_holds_up_neither_compaction_nor_the_drain() {
    under(&[Policy::Journaled, Policy::Unordered], |rig| {
        let cache = rig.open();
        let put = |key: String, number| {
            let write = Write::put(key, filler(number, 10_000));
            cache.write(write.durability(Durability::Deferred)).unwrap();
        };
        cache.pause();
        (0..300).for_each(|key| put(key.to_string(), key));
        let [mut compacted, mut drained] =
            [(); 2].map(|()| cache.pending_writes().map(Result::unwrap));
        assert!(compacted.next().is_some() && drained.next().is_some());

        (0..2000).for_each(|number| put("hot".into(), number));
        wait_until(|| cache.stats().compactions > 0);
        let keys = compacted.map(|write| write.changes[0].key().unwrap().to_string());
        assert!(keys.eq((1..300).map(|key| key.to_string())));

        cache.resume();
        cache.checkpoint(LONG).unwrap();
        assert!(drained.count() < 299 && backlogs(&cache).iter().all(|writes| *writes == 0));
    });
}

#[test]
fn a_dead_letter_is_read_whole() {
    let rig = Rig::new();
    let cache = rig.open();
    rig.store.reject("b");
    cache
        .session(|session| session.put("a", "1").and(session.put("b", "2")))
        .unwrap();
    cache.checkpoint(LONG).unwrap_err();
    let sequence = cache.dead_letters()[0].sequence;
    assert_eq!(
        words(cache.read_dead_letter(sequence).unwrap()),
        ": a=1, b=2"
    );
    cache.discard_dead_letter(sequence).unwrap();
    assert!(cache.read_dead_letter(sequence).is_err());
}

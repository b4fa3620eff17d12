//! Calls that do not block: tickets, futures, and deferred durability.

use std::pin::pin;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::task::{Context, Poll, Wake, Waker};

use holdback::limits::MAX_QUEUED_BYTES;
use holdback::{Durability, Error, Lookup, Medium, Outcome, Write};

use crate::rig::*;

/// Polls again only when it is woken, so a lost wake-up fails the test.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Bell(Sender<()>);
    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
        }
    }
    let (bell, rung) = mpsc::channel();
    let (waker, mut future) = (Waker::from(Arc::new(Bell(bell))), pin!(future));
    loop {
        if let Poll::Ready(answer) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return answer;
        }
        rung.recv_timeout(LONG).expect("the future was never woken");
    }
}

#[test]
fn tickets_can_be_awaited() {
    under(&POLICIES, |rig| {
        rig.seed("n", "0");
        let cache = rig.open();
        block_on(async {
            for count in 1..=50 {
                cache.invalidate("n");
                let outcome = cache.submit(Write::increment("n", 1)).unwrap().await;
                assert_eq!(outcome.unwrap(), Outcome::Counter(count));
                cache.invalidate("n");
                assert_eq!(text(cache.fetch("n").await.unwrap()), count.to_string());
            }
        });
    });
}

#[test]
fn polled_ticket_answers_once_and_its_write_is_durable() {
    on_both_media(|rig| {
        let cache = rig.open();
        let mut ticket = cache.submit(Write::put("k", "1")).unwrap();
        wait_until(|| {
            ticket
                .try_wait()
                .is_some_and(|outcome| outcome.unwrap().is_written())
        });
        fails!(ticket.wait(), Error::Invalid(_));
        rig.crash(cache);
        assert_eq!(read(&rig.open(), "k"), "1");
    });
}

#[test]
fn submitted_writes_of_a_key_keep_their_order_behind_a_load() {
    under(&POLICIES, |rig| {
        rig.seed("k", "0");
        let cache = rig.open();
        let load = rig.store.hold_load("k");
        let writes = [
            Write::increment("k", 1),
            Write::put("k", "5"),
            Write::append("k", "6"),
        ];
        let mut tickets = writes.map(|write| cache.submit(write).unwrap());
        load.wait_until_held();
        assert!(
            tickets
                .iter_mut()
                .all(|ticket| ticket.is_queued() && ticket.try_wait().is_none())
        );
        cache
            .submit(Write::put("other", "1"))
            .unwrap()
            .wait()
            .unwrap();
        load.release();
        assert_eq!(cache.increment("k", 1).unwrap(), Some(57));
        assert_eq!(
            tickets.map(|ticket| ticket.wait().unwrap())[0],
            Outcome::Counter(1)
        );
    });
}

#[test]
fn dropped_ticket_still_writes() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        drop(cache.submit(Write::add("k", "1")).unwrap());
        wait_until(|| read(&cache, "k") == "1");
    });
}

#[test]
fn ticket_outlives_its_cache() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        let submit = |key: usize| cache.submit(Write::add(key.to_string(), "1")).unwrap();
        let tickets: Vec<_> = (0..50).map(submit).collect();
        drop(cache);
        let outcomes: Vec<_> = tickets.into_iter().map(block_on).collect();
        let cache = rig.open();
        for (key, outcome) in outcomes.into_iter().enumerate() {
            match outcome {
                Ok(_) => assert_eq!(read(&cache, &key.to_string()), "1"),
                Err(Error::Closed) => assert_eq!(read(&cache, &key.to_string()), NONE),
                Err(error) => panic!("{error}"),
            }
        }
    });
}

#[test]
fn waiting_writes_are_bounded() {
    const VALUE_BYTES: usize = 1 << 20;
    let rig = Rig::new();
    let cache = rig.open();
    let mut session = cache.begin();
    session.put("k", "held").unwrap();
    let submit = |index| cache.submit(Write::put("k", filler(index, VALUE_BYTES)));
    let count = MAX_QUEUED_BYTES / VALUE_BYTES;
    let tickets: Vec<_> = (0..count).map(|index| submit(index).unwrap()).collect();
    fails!(submit(count), Error::Busy);
    session.abort();
    tickets
        .into_iter()
        .for_each(|ticket| drop(ticket.wait().unwrap()));
    assert!(*cache.get("k").unwrap().unwrap() == filler(count - 1, VALUE_BYTES));
}

#[test]
fn writes_that_are_submitted_together_share_syncs() {
    let rig = Rig::on(Medium::Ssd);
    let cache = rig.open();
    let submit = |index| cache.submit(Write::put("hot", filler(index, 10))).unwrap();
    let tickets: Vec<_> = (0..1000).map(submit).collect();
    tickets
        .into_iter()
        .for_each(|ticket| drop(ticket.wait().unwrap()));
    assert!(cache.stats().syncs < 100, "{}", cache.stats().syncs);
}

#[test]
fn no_answer_reveals_a_write_that_a_crash_takes_back() {
    let rig = Rig::on(Medium::Ssd);
    type Reveals = fn(&holdback::Cache, &str) -> bool;
    let questions: [Reveals; 4] = [
        |cache, key| cache.get(key).unwrap().is_some(),
        |cache, key| matches!(cache.try_get(key), Lookup::Hit(_)),
        |cache, key| !cache.add(key, "1").unwrap(),
        |cache, key| cache.begin().get(key).unwrap().is_some(),
    ];
    for (key, reveals) in ["a", "b", "c", "d"].into_iter().zip(questions) {
        let cache = rig.open();
        drop(cache.submit(Write::put(key, "1")).unwrap());
        let is_revealed = reveals(&cache, key);
        rig.crash(cache);
        assert!(!is_revealed || read(&rig.open(), key) == "1");
    }
}

#[test]
fn deferred_writes_are_read_at_once_and_durable_after_a_sync_or_a_durable_write() {
    on_both_media(|rig| {
        let defer = |key| Write::put(key, "1").durability(Durability::Deferred);
        let cache = rig.open();
        for key in ["a", "b"] {
            cache.write(defer(key)).unwrap();
            assert_eq!(read(&cache, key), "1");
        }
        cache.sync().unwrap();
        rig.crash(cache);

        let cache = rig.open();
        cache.write(defer("c")).unwrap();
        cache.put("d", "1").unwrap();
        rig.crash(cache);

        let cache = rig.open();
        cache.write(defer("e")).unwrap();
        cache.invalidate("e");
        assert_eq!(read(&cache, "e"), "1");
        cache.write(defer("f")).unwrap();
        drop(cache);
        rig.open().close(LONG).unwrap();
        assert_eq!(rig.rows(), "a=1 b=1 c=1 d=1 e=1 f=1");
    });
}

#[test]
fn deferred_writes_share_a_sync_that_comes_by_itself() {
    let rig = Rig::on(Medium::Ssd);
    let cache = rig.open();
    for index in 0..1000 {
        cache
            .write(Write::put("k", filler(index, 10)).durability(Durability::Deferred))
            .unwrap();
    }
    let last = filler(999, 10);
    wait_until(|| {
        rig.journal_bytes()[..1 << 20]
            .windows(10)
            .any(|bytes| bytes == last)
    });
    assert!(cache.stats().syncs < 100);
}

#[test]
fn panicking_waker_hangs_no_other_write() {
    struct Faulty;
    impl Wake for Faulty {
        fn wake(self: Arc<Self>) {
            panic!("a faulty waker");
        }
    }
    let rig = Rig::on(Medium::Ssd);
    let (cache, faulty) = (rig.open(), Waker::from(Arc::new(Faulty)));
    for _ in 0..10 {
        let mut ticket = cache.submit(Write::put("k", "1")).unwrap();
        let _ = pin!(&mut ticket).poll(&mut Context::from_waker(&faulty));
        block_on(cache.submit(Write::put("k", "2")).unwrap()).unwrap();
    }
}

//! Sessions and their leases.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use holdback::{Cache, Error, Medium, Merge, Outcome, Session, Write};

use crate::rig::*;

#[test]
fn session_reads_its_own_writes_and_nobody_else_does_until_it_commits() {
    under(&POLICIES, |rig| {
        rig.seed("gone", "1");
        rig.seed("sum", "10");
        let (cache, keys) = (rig.open(), ["new", "gone", "sum"]);
        let mut session = cache.begin();
        session.put("new", "1").unwrap();
        assert_eq!(
            session.write(Write::increment("new", 1)).unwrap(),
            Outcome::Counter(2)
        );
        session.delete("gone").unwrap();
        session.merge("sum", Merge::add(5)).unwrap();
        let own: Vec<_> = session
            .get_many(&keys)
            .unwrap()
            .into_iter()
            .map(text)
            .collect();
        assert_eq!(own, ["2", NONE, "15"]);
        assert_eq!(keys.map(|key| read(&cache, key)), [NONE, "1", "10"]);
        session.commit().unwrap();
        assert_eq!(keys.map(|key| read(&cache, key)), own[..]);
        rig.crash(cache);
        rig.open().checkpoint(LONG).unwrap();
        assert_eq!(
            (rig.rows(), rig.store.applies()),
            ("new=2 sum=15".into(), 1)
        );
    });
}

#[test]
fn aborted_dropped_or_failed_session_changes_nothing() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        let mut session = cache.begin();
        session.put("k", "aborted").unwrap();
        session.abort();
        cache.begin().put("k", "dropped").unwrap();
        let failed = cache.try_session::<(), Box<dyn std::error::Error>>(|session| {
            session.put("k", "failed")?;
            Err("out of stock".into())
        });
        assert_eq!(failed.unwrap_err().to_string(), "out of stock");
        assert_eq!(cache.stats().writes, 0);
        assert!(cache.add("k", "1").unwrap());
    });
}

#[test]
fn any_writer_voids_a_reader() {
    let writers: [fn(&Cache); 5] = [
        |cache| cache.put("k", "2").unwrap(),
        |cache| cache.delete("k").unwrap(),
        |cache| cache.merge("k", Merge::add(1)).unwrap(),
        |cache| cache.session(|session| session.invalidate("k")).unwrap(),
        |cache| cache.clear().unwrap(),
    ];
    under(&POLICIES, |rig| {
        let cache = rig.open();
        for write in writers {
            let mut reader = cache.begin();
            reader.get("k").unwrap();
            reader.put("derived", "1").unwrap();
            write(&cache);
            fails!(reader.validate(), Error::Conflict);
            fails!(reader.commit(), Error::Conflict);
            assert_eq!(read(&cache, "derived"), NONE);
        }
    });
}

#[test]
fn readers_share_and_an_exclusive_lease_does_not() {
    let rig = Rig::new();
    let cache = rig.open();
    let (mut first, mut second) = (cache.begin(), cache.begin());
    first.get("shared").unwrap();
    second.get("shared").unwrap();
    first.get_for_update("own").unwrap();
    second.commit().unwrap();
    fails!(cache.begin().get("own"), Error::Conflict);
    fails!(cache.begin().put("own", "1"), Error::Conflict);
    first.commit().unwrap();
}

#[test]
fn plain_write_waits_for_a_validated_reader_or_a_writer() {
    let leases: [fn(&mut Session<'_>); 2] = [
        |session| session.get("k").and_then(|_| session.validate()).unwrap(),
        |session| session.put("k", "session").unwrap(),
    ];
    under(&POLICIES, |rig| {
        let cache = rig.open();
        for lease in leases {
            let mut session = cache.begin();
            lease(&mut session);
            fails!(cache.begin().put("k", "rival"), Error::Conflict);
            let plain = cache.submit(Write::put("k", "plain")).unwrap();
            assert!(plain.is_queued());
            session.commit().unwrap();
            plain.wait().unwrap();
            assert_eq!(read(&cache, "k"), "plain");
        }
    });
}

#[test]
fn expired_lease_lets_writers_in_and_its_holder_cannot_commit() {
    under(&POLICIES, |rig| {
        let cache = rig.open_with(|builder| builder.lease(BRIEF * 3));
        let mut late = cache.begin();
        late.put("k", "late")
            .and_then(|()| late.validate())
            .unwrap();
        cache.put("k", "plain").unwrap();
        fails!(late.commit(), Error::Conflict);
        assert_eq!(read(&cache, "k"), "plain");
    });
}

#[test]
fn waits_for_a_lease_end_at_the_timeout() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.timeout(BRIEF));
    let mut holder = cache.begin();
    holder.put("k", "1").unwrap();
    fails!(cache.put("k", "2"), Error::TimedOut { .. });
    fails!(
        cache.session(|session| session.put("k", "2")),
        Error::TimedOut { .. }
    );
    holder.commit().unwrap();
    assert_eq!(read(&cache, "k"), "1");
}

fn add(session: &mut Session<'_>, key: &str, amount: i64) -> holdback::Result<()> {
    let balance = number(session.get(key)?);
    session.put(key, (balance + amount).to_string())
}

#[test]
fn sessions_that_lock_in_opposite_orders_do_not_deadlock() {
    under(&POLICIES, |rig| {
        let (cache, both_hold_one) = (&rig.open(), &Barrier::new(2));
        thread::scope(|scope| {
            for [first, second] in [["a", "b"], ["b", "a"]] {
                scope.spawn(move || {
                    for _ in 0..20 {
                        let mut meeting = Some(both_hold_one);
                        let both = cache.session(|session| {
                            add(session, first, 1)?;
                            meeting.take().map(Barrier::wait);
                            add(session, second, 1)
                        });
                        both.unwrap();
                        both_hold_one.wait();
                    }
                });
            }
        });
        assert_eq!([read(cache, "a"), read(cache, "b")], ["40", "40"]);
    });
}

#[test]
fn slow_wide_session_is_not_starved_by_quick_writers() {
    under(&POLICIES, |rig| {
        let (cache, is_done) = (&rig.open(), &AtomicBool::new(false));
        let keys = ["a", "b", "c", "d"];
        thread::scope(|scope| {
            for (index, key) in keys.into_iter().enumerate() {
                scope.spawn(move || {
                    while !is_done.load(SeqCst) {
                        match index % 2 {
                            0 => cache.merge(key, Merge::add(1)).unwrap(),
                            _ => cache.session(|session| add(session, key, 1)).unwrap(),
                        }
                    }
                });
            }
            wait_until(|| cache.stats().writes > 20);
            let slow = cache.session(|session| {
                for key in keys {
                    session.get(key)?;
                    thread::sleep(Duration::from_millis(5));
                }
                session.put("slow", "done")
            });
            is_done.store(true, SeqCst);
            slow.unwrap();
        });
    });
}

#[test]
fn ten_keys_cost_one_record_and_one_sync() {
    let rig = Rig::on(Medium::Ssd);
    let cache = rig.open();
    cache
        .session(|session| session.put_many((0..10).map(|key| (key.to_string(), "1"))))
        .unwrap();
    assert_eq!(cache.stats().syncs, 1);
    drop(cache);
    let report = holdback::offline::inspect(rig.journal()).unwrap();
    assert_eq!((report.last_sequence.0, report.pending_keys), (1, 10));
}

#[test]
fn concurrent_transfers_keep_their_total_in_the_cache_and_after_every_commit() {
    let accounts: &Vec<_> = &(0..8).map(|account| format!("account:{account}")).collect();
    under(&POLICIES, |rig| {
        accounts.iter().for_each(|account| rig.seed(account, "100"));
        let (store, (totals, seen)) = (rig.store.clone(), mpsc::channel());
        let total = move || {
            store
                .snapshot()
                .into_values()
                .map(Some)
                .map(number)
                .sum::<i64>()
        };
        rig.store.on_commit(move |_| totals.send(total()).unwrap());
        for opening in 0..2 {
            let cache = rig.open_with(|builder| builder.max_delay(Duration::ZERO).max_batch(5));
            let queues = ["east", "west"].map(|name| cache.queue(name).unwrap());
            let work = |seed| {
                let mut random = fastrand::Rng::with_seed(seed);
                for round in 0..100 {
                    if round % 10 == 0 {
                        cache.checkpoint(LONG).unwrap();
                    }
                    let [from, to] = [(); 2].map(|()| &accounts[random.usize(..accounts.len())]);
                    let (amount, kind) = (random.i64(1..50), random.usize(..8));
                    cache.invalidate(from);
                    let outcome = cache.session(|session| {
                        queues
                            .get(kind % 3)
                            .into_iter()
                            .for_each(|queue| session.set_queue(*queue));
                        match kind {
                            0..3 => {
                                add(session, from, -amount).and_then(|()| add(session, to, amount))
                            }
                            3..6 => {
                                session.merge(from, Merge::add(-amount))?;
                                session.merge(to, Merge::add(amount))
                            }
                            _ => {
                                assert_eq!(
                                    session
                                        .get_many(accounts)?
                                        .into_iter()
                                        .map(number)
                                        .sum::<i64>(),
                                    800
                                );
                                Ok(())
                            }
                        }
                    });
                    // A load fails if the attempt to settle a lost reply loses its reply too.
                    assert!(
                        matches!(outcome, Ok(()) | Err(Error::Store(_))),
                        "{outcome:?}"
                    );
                    if random.usize(..30) == 0 {
                        rig.store.lose_next_reply();
                    }
                }
            };
            thread::scope(|scope| {
                (0..4).for_each(|thread| drop(scope.spawn(move || work(4 * opening + thread))))
            });
            wait_until(|| cache.get_many(accounts).is_ok());
            let balances = cache.get_many(accounts).unwrap();
            drop(cache);
            let cache = rig.open();
            assert_eq!(cache.get_many(accounts).unwrap(), balances);
            assert!(cache.close(LONG).unwrap().is_drained());
            assert_eq!(
                rig.store
                    .snapshot()
                    .into_values()
                    .map(Some)
                    .collect::<Vec<_>>(),
                balances
            );
        }
        assert!(rig.store.applies() > 10);
        seen.try_iter().for_each(|total| assert_eq!(total, 800));
    });
}

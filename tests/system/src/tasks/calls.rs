//! The async calls give what the blocking ones do.

use holdback::{AsyncEntry, Error, Merge, OnMiss, Sql, Value};

use super::on_one_thread;
use crate::rig::*;

#[test]
fn each_call_works_on_cached_and_cold_keys_with_no_runtime() {
    for is_cold in [false, true] {
        under(&POLICIES, |rig| {
            block_on(async {
                let opened = rig.builder().open_async(rig.store.clone()).await.unwrap();
                let cache = async || {
                    if is_cold {
                        opened.checkpoint(LONG).await.unwrap();
                        opened.as_blocking().invalidate_all();
                    }
                    &opened
                };
                cache().await.put("gone", "v").await.unwrap();
                cache().await.clear().await.unwrap();
                assert!(cache().await.add("k", "5").await.unwrap());
                assert!(!cache().await.add("k", "6").await.unwrap());
                assert!(cache().await.replace("k", "2").await.unwrap());
                assert!(cache().await.append("k", "0").await.unwrap());
                assert!(cache().await.prepend("k", "1").await.unwrap());
                assert_eq!(cache().await.increment("k", 5).await.unwrap(), Some(125));
                assert_eq!(cache().await.decrement("k", 25).await.unwrap(), Some(100));
                cache().await.merge("k", Merge::add(1)).await.unwrap();
                assert!(cache().await.touch("k", Some(HOUR)).await.unwrap());
                let value = cache().await.get("k").await.unwrap().unwrap();
                assert!(
                    opened
                        .compare_and_swap("k", value.version(), "word")
                        .await
                        .unwrap()
                );
                fails!(cache().await.increment("k", 1).await, Error::NotANumber);
                fails!(cache().await.get("").await, Error::KeyLength(0));
                assert!(!cache().await.remove("gone").await.unwrap());
                cache().await.delete("gone").await.unwrap();
                let both = cache().await.get_many(&["gone", "k"]).await.unwrap();
                assert_eq!(
                    (&*value, both),
                    (&b"101"[..], vec![None, Some(Value::new("word"))])
                );
                opened.sync().await.unwrap();
                opened.consistency_point().await.unwrap();
                assert!(opened.close(LONG).await.unwrap().is_drained());
                fails!(opened.get("k").await, Error::Closed);
            });
            assert_eq!(rig.rows(), "k=word");
            drop(rig.open());
        });
    }
}

#[test]
fn spawned_sessions_that_wait_inside_keep_a_sum() {
    const ACCOUNTS: usize = 5;
    under(&POLICIES, |rig| {
        (0..ACCOUNTS).for_each(|account| rig.seed(&account.to_string(), "100"));
        let cache = rig.open().to_async();
        let transfer = |seed: usize| {
            let cache = cache.clone();
            let keys = [seed, seed + 1 + seed / ACCOUNTS % 4].map(|it| (it % ACCOUNTS).to_string());
            tokio::spawn(async move {
                let moved = cache.session(async |session| {
                    let from = number(session.get(&keys[0]).await?);
                    tokio::task::yield_now().await;
                    let to = number(session.get_many_for_update(&keys[1..]).await?.remove(0));
                    let sums = [from - 3, to + 3].map(|sum| sum.to_string());
                    session.put(&keys[0], &sums[0]).await?;
                    session.put_many([(&keys[1], &sums[1])]).await?;
                    session.merge("transfers", Merge::add(1)).await
                });
                moved.await
            })
        };
        on_one_thread(async {
            for task in (0..100).map(transfer).collect::<Vec<_>>() {
                task.await.unwrap().unwrap();
            }
            cache.close(LONG).await.unwrap();
        });
        let stored = |account: usize| number(rig.store.get(account.to_string()));
        assert_eq!(
            ((0..ACCOUNTS).map(stored).sum(), rig.stored("transfers")),
            (500, "100".into())
        );
    });
}

#[test]
fn queries_take_in_pending_sessions() {
    under(&POLICIES, |rig| {
        let database = Database::new(&rig, "CREATE TABLE likes (id INTEGER)");
        let count = || async { database.compute("SELECT count(*) FROM likes") };
        on_one_thread(async {
            let cache = rig.builder().open_async(database.store()).await.unwrap();
            let liked = cache.session(async |session| {
                session
                    .execute(Sql::new("INSERT INTO likes VALUES (1)"))
                    .await?;
                session.merge_derived("count", Merge::add(1)).await?;
                session
                    .query_for_update("count", OnMiss::Overlay, count)
                    .await
            });
            assert_eq!(number(liked.await.unwrap()), 1);
            cache.invalidate("count");
            let AsyncEntry::Vacant(lease) = cache.get_or_lease("count").await.unwrap() else {
                panic!("it has been invalidated");
            };
            let waiter = cache.query("count", OnMiss::Checkpoint, || async {
                Err(Error::Conflict)
            });
            let (waited, is_filled) = tokio::join!(waiter, lease.fill(count().await.unwrap()));
            assert_eq!((number(waited.unwrap()), is_filled.unwrap()), (1, true));
        });
    });
}

//! Stores whose calls are futures.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use holdback::store::{AsyncBatch, AsyncStore, Batch};
use holdback::{Error, Merge, Store, StoreError, Value};
use holdback_stores::MemoryStore;

use super::on_one_thread;
use crate::rig::*;

/// Its timers need tokio, as a driver's sockets would.
struct Remote {
    rows: MemoryStore,
    time_limit: Duration,
    /// Each load that is under way holds a clone, and raises it to the count of those.
    loads: Arc<AtomicUsize>,
}

impl Remote {
    fn new(rig: &Rig) -> Self {
        Self {
            rows: rig.store.clone(),
            time_limit: LONG,
            loads: Arc::default(),
        }
    }
}

async fn round_trip() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

impl AsyncStore for Remote {
    async fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let loads = Arc::clone(&self.loads);
        loads.fetch_max(Arc::strong_count(&loads), SeqCst);
        round_trip().await;
        match key {
            b"hangs" => std::future::pending().await,
            b"panics" => panic!("a faulty driver"),
            key => self.rows.load(key),
        }
    }

    async fn apply(&self, batch: &mut AsyncBatch) -> Result<(), StoreError> {
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk().await? {
            round_trip().await;
            chunks.push(chunk);
        }
        self.rows.apply(&mut Batch::new(batch.marks(), &chunks))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    async fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        round_trip().await;
        self.rows.mark(name)
    }

    fn time_limit(&self) -> Duration {
        self.time_limit
    }
}

#[test]
fn store_and_callers_share_one_thread_and_each_change_lands_once() {
    under(&POLICIES, |rig| {
        (0..100).for_each(|key| rig.seed(&key.to_string(), "1"));
        let store = Remote::new(&rig);
        let loads = Arc::clone(&store.loads);
        on_one_thread(async {
            let cache = rig
                .builder()
                .open_async(store.spawn(tokio::spawn))
                .await
                .unwrap();
            rig.store.lose_next_reply();
            let count = |key: usize| {
                let cache = cache.clone();
                tokio::spawn(async move {
                    // A synchronous policy may load beside the reply that is lost.
                    while cache.increment(key.to_string(), 1).await.is_err() {}
                    cache.merge("all", Merge::add(1)).await.unwrap();
                })
            };
            for task in (0..100).map(count).collect::<Vec<_>>() {
                task.await.unwrap();
            }
            assert!(cache.close(LONG).await.unwrap().is_drained());
            drop(cache);
            while Arc::strong_count(&loads) > 1 {
                round_trip().await;
            }
        });
        assert!(loads.load(SeqCst) > 4, "its loads ran one after another");
        assert!((0..100).all(|key| rig.stored(&key.to_string()) == "2"));
        assert_eq!(rig.stored("all"), "100");
    });
}

#[test]
fn rejected_session_becomes_a_dead_letter_and_the_others_land() {
    let rig = Rig::new();
    rig.store.reject("7");
    on_one_thread(async {
        let store = Remote::new(&rig).spawn(tokio::spawn);
        let cache = rig.builder().open_async(store).await.unwrap();
        for key in 0..20 {
            cache.put(key.to_string(), "v").await.unwrap();
        }
        fails!(cache.checkpoint(LONG).await, Error::DeadLetter(_));
    });
    assert_eq!(rig.store.len(), 19);
}

#[test]
fn call_that_hangs_or_panics_fails_alone() {
    let rig = Rig::new();
    rig.seed("k", "1");
    let store = Remote {
        time_limit: BRIEF * 2,
        ..Remote::new(&rig)
    };
    let loads = Arc::clone(&store.loads);
    on_one_thread(async {
        let cache = rig
            .builder()
            .open_async(store.spawn(tokio::spawn))
            .await
            .unwrap();
        assert!(fails!(cache.get("panics").await, Error::Store(_)).contains("panicked"));
        assert!(fails!(cache.get("hangs").await, Error::Store(_)).contains("has not answered"));
        let blocked = fails!(cache.as_blocking().get("k"), Error::Store(_));
        assert!(blocked.contains("async API"), "{blocked}");
        while cache.get("k").await.is_err() {
            round_trip().await;
        }
        assert_eq!(Arc::strong_count(&loads), 2);
    });
}

#[test]
fn writes_outlast_the_stores_executor() {
    let rig = Rig::new();
    let open = async {
        rig.builder()
            .open_async(Remote::new(&rig).spawn(tokio::spawn))
            .await
    };
    let cache = on_one_thread(open).unwrap();
    block_on(cache.put("k", "v")).unwrap();
    let closed = block_on(cache.close(BRIEF * 5)).unwrap();
    assert!(closed.cause.unwrap().contains("its task has been dropped"));
    rig.open().close(LONG).unwrap();
    assert_eq!(rig.rows(), "k=v");
}

#[test]
fn batch_that_nothing_would_fence_is_never_given_up() {
    struct Unmarked(Remote, Arc<AtomicUsize>);
    impl AsyncStore for Unmarked {
        async fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
            self.0.load(key).await
        }

        async fn apply(&self, batch: &mut AsyncBatch) -> Result<(), StoreError> {
            self.1.fetch_add(1, SeqCst);
            tokio::time::sleep(self.time_limit() * 3).await;
            self.0.apply(batch).await
        }

        fn time_limit(&self) -> Duration {
            BRIEF
        }
    }
    let (rig, batches) = (Rig::new(), Arc::default());
    on_one_thread(async {
        let store = Unmarked(Remote::new(&rig), Arc::clone(&batches)).spawn(tokio::spawn);
        let cache = rig.builder().open_async(store).await.unwrap();
        let before = batches.load(SeqCst);
        cache.put("k", "v").await.unwrap();
        cache.checkpoint(LONG / 4).await.unwrap();
        assert_eq!(
            (batches.load(SeqCst) - before, rig.rows()),
            (1, "k=v".into())
        );
    });
}

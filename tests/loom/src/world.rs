//! An engine with no threads of its own, so that a model's threads are the only ones.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use holdback::simulation::{self, Host, Work};
use holdback::store::Batch;
use holdback::{Builder, Cache, Policy, Store, StoreError, Value};
use holdback_journal::MediumKind;
use holdback_stores::MemoryStore;
use loom::thread::JoinHandle;

use crate::medium::Memory;
use crate::model::spawn;

pub const HOUR: Duration = Duration::from_secs(3600);
/// A back-off is shorter than this, and a wait for another thread is longer.
const SLEEP: Duration = Duration::from_millis(10);

/// Time stands still, but for sleeps, so nothing expires and nothing times out.
#[derive(Default)]
struct Clock {
    nanos: AtomicU64,
    draws: AtomicU64,
    /// While this is set, a thread that waits does the checkpointer's work.
    helped: Mutex<Option<Cache>>,
}

impl Host for Clock {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }

    fn unix_time(&self) -> Duration {
        500_000 * HOUR
    }

    fn random(&self) -> u64 {
        (self.draws.fetch_add(1, Relaxed) + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn wait(&self, deadline: Duration) {
        if deadline < self.now() + SLEEP {
            self.nanos.fetch_max(deadline.as_nanos() as u64, Relaxed);
        }
        let helped = self.helped.lock().unwrap().clone();
        if !helped.is_some_and(|cache| work(&cache)) {
            loom::thread::yield_now();
        }
    }
}

/// Takes a step of the checkpointer, and runs a job if there is one.
fn work(cache: &Cache) -> bool {
    simulation::step(cache);
    simulation::run(cache, Work::Job, 0)
}

/// Shows loom the order of the store's calls.
#[derive(Clone)]
struct Ordered(Arc<loom::sync::Mutex<()>>, MemoryStore);

impl Store for Ordered {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let _turn = self.0.lock().unwrap();
        self.1.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut chunks = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            chunks.push(chunk.to_vec());
        }
        let _turn = self.0.lock().unwrap();
        self.1.apply(&mut Batch::new(batch.marks(), &chunks))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        let _turn = self.0.lock().unwrap();
        self.1.mark(name)
    }
}

#[derive(Clone)]
pub struct World {
    pub cache: Cache,
    pub medium: Memory,
    store: Ordered,
    clock: Arc<Clock>,
}

fn builder(policy: Policy) -> Builder {
    Cache::builder("model")
        .policy(policy)
        .max_delay(HOUR)
        .memory(1)
        .sweep_interval(None)
}

pub fn number(value: Option<Value>) -> Option<i64> {
    value.map(|value| str::from_utf8(&value).unwrap().parse().unwrap())
}

impl World {
    /// A `journaled` cache, cold, over a store with these rows.
    pub fn new(kind: MediumKind, rows: &[(&str, i64)]) -> Self {
        Self::under(Policy::Journaled, kind, rows)
    }

    pub fn under(policy: Policy, kind: MediumKind, rows: &[(&str, i64)]) -> Self {
        let (medium, clock) = (Memory::new(kind), Arc::new(Clock::default()));
        let store = Ordered(Arc::default(), MemoryStore::new());
        rows.iter()
            .for_each(|(key, value)| store.1.insert(key, Value::new(value.to_string())));
        simulation::format(&builder(policy), medium.clone().into(), clock.clone()).unwrap();
        let cache = simulation::open(
            builder(policy),
            medium.clone().into(),
            store.clone(),
            clock.clone(),
        );
        Self {
            cache: cache.unwrap(),
            medium,
            store,
            clock,
        }
    }

    /// Opens what a power cut has left.
    pub fn reopen(&self, cut: Memory) -> Self {
        let (store, clock) = (self.store.clone(), self.clock.clone());
        let cache = simulation::open(builder(Policy::Journaled), cut.clone().into(), store, clock);
        Self {
            cache: cache.unwrap(),
            medium: cut,
            ..self.clone()
        }
    }

    pub fn spawn<T: Send + 'static>(
        &self,
        run: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let world = self.clone();
        spawn(move || run(&world))
    }

    pub fn get(&self, key: &str) -> Option<i64> {
        number(self.cache.get(key).unwrap())
    }

    /// Reads a key after an eviction.
    pub fn get_cold(&self, key: &str) -> Option<i64> {
        self.cache.invalidate(key);
        self.get(key)
    }

    pub fn stored(&self, key: &str) -> Option<i64> {
        number(self.store.load(key.as_bytes()).unwrap())
    }

    /// Has the waits inside `call` do the checkpointer's work.
    pub fn helping<T>(&self, call: impl FnOnce(&Cache) -> T) -> T {
        *self.clock.helped.lock().unwrap() = Some(self.cache.clone());
        let answer = call(&self.cache);
        self.clock.helped.lock().unwrap().take();
        answer
    }

    /// Takes what is pending to the store, on this thread. No other may step the checkpointer.
    pub fn checkpoint(&self) {
        if self.cache.checkpoint(Duration::ZERO).is_err() {
            while work(&self.cache) {}
        }
    }

    /// Two keys that take different locks.
    pub fn keys_apart(&self) -> [&'static str; 2] {
        let shard = |key: &str| simulation::shard_of(&self.cache, key.as_bytes());
        let keys = ["b", "c", "d", "e", "f", "g", "h", "i", "j", "k"];
        [
            "a",
            keys.into_iter()
                .find(|key| shard(key) != shard("a"))
                .unwrap(),
        ]
    }
}

//! Real threads on a few keys, over a tiny cache or none, and a store that is slow and fails. Half of the
//! calls go through the async API.
//!
//! `HOLDBACK_SEED` chooses the calls, and `HOLDBACK_ROUNDS` repeats each test with further seeds.

mod checker;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use checker::{Step, Timed, first_violation};
use fastrand::Rng;
use holdback::{
    AsyncCache, AsyncSession, Cache, Error, Merge, Outcome, Policy, StoreError, Value, Write,
};
use parking_lot::Mutex;

use crate::rig::*;

const KEYS: [&str; 4] = ["a", "b", "c", "d"];
const THREADS: u64 = 4;
const CALLS_PER_THREAD: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Trouble {
    /// Some calls fail, and some replies are lost.
    Flaky,
    /// So too on a store without transactions.
    FlakyWithoutMarks,
    /// Besides, it takes no writes for so long that the journal is compacted, again and again.
    Outages,
}

struct History<'a> {
    ballast: Vec<u8>,
    patience: Duration,
    cache: &'a Cache,
    tasks: AsyncCache,
    clock: AtomicU64,
    calls: Mutex<Vec<(&'static str, Timed)>>,
}

fn count(value: Option<Value>) -> Option<u64> {
    value.map(|value| number(Some(value)) as u64)
}

impl History<'_> {
    fn now(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// A call that failed for want of a load must have changed nothing, so it is left out.
    fn record(&self, key: &'static str, began: u64, step: holdback::Result<Step>) {
        let ended = self.now();
        match step {
            Ok(step) => self.calls.lock().push((key, Timed { began, ended, step })),
            Err(Error::Store(_)) => {}
            Err(error) => panic!("{error}"),
        }
    }

    fn get(&self, key: &'static str, random: &mut Rng) -> Option<Value> {
        let began = self.now();
        let value = match random.usize(..8) {
            4..7 => block_on(self.tasks.get(key)),
            7 => block_on(self.tasks.get_many(&[key, KEYS[0]])).map(|mut it| it.swap_remove(0)),
            0 => self.cache.fetch(key).wait(),
            1 => self
                .cache
                .get_many(&[key, KEYS[0]])
                .map(|mut values| values.swap_remove(0)),
            _ => self.cache.get(key),
        };
        self.record(key, began, value.clone().map(count).map(Step::Got));
        value.ok().flatten()
    }

    /// A write, and its step if it is made.
    fn choose_write(&self, key: &'static str, random: &mut Rng) -> (Write, Step) {
        // So far apart that no count of increments leads from one to the next.
        let new = self.now() << 24;
        let text = new.to_string();
        match random.usize(..12) {
            0 => (Write::delete(key), Step::Set(None)),
            1 => (Write::put(key, text), Step::Set(Some(new))),
            2 => (Write::add(key, text), Step::Added(new)),
            3..5 => (Write::increment(key, 1), Step::FoundNone),
            5..7 if let Some(value) = self.get(key, random) => (
                Write::compare_and_swap(key, value.version(), text),
                Step::Swapped {
                    from: number(Some(value)) as u64,
                    to: new,
                },
            ),
            _ => {
                let amount = random.u64(1..1000);
                (
                    Write::merge(key, Merge::add(amount as i64)),
                    Step::Merged { amount },
                )
            }
        }
    }

    fn work(&self, mut random: Rng) {
        let step = |outcome, made| match outcome {
            Outcome::Exists => Step::FoundSome,
            Outcome::NotFound => Step::FoundNone,
            Outcome::Counter(to) => Step::Incremented { to },
            _ => made,
        };
        let mut outstanding = None;
        for index in 0..=CALLS_PER_THREAD {
            let (key, choice) = (KEYS[random.usize(..KEYS.len())], random.usize(..10));
            let earlier = outstanding.take();
            // Left alone, quick callers would be done before the store had its turn.
            if index % 16 == 0 {
                let _ = self.cache.checkpoint(self.patience);
            }
            match choice {
                _ if index == CALLS_PER_THREAD => {}
                0..3 => drop(self.get(key, &mut random)),
                3 => self.cache.invalidate(key),
                4 => {
                    let ballast = format!("ballast:{}", random.u8(..4));
                    self.cache.put(ballast, &self.ballast).unwrap();
                    self.cache.invalidate(key);
                }
                _ => {
                    let ((write, made), began) = (self.choose_write(key, &mut random), self.now());
                    match choice {
                        5 | 7 if random.bool() => {
                            let body = async |it: &mut AsyncSession| it.write(write.clone()).await;
                            let outcome = block_on(self.tasks.session(body));
                            self.record(key, began, outcome.map(|outcome| step(outcome, made)));
                        }
                        6 | 8 | 9 if random.bool() => {
                            let outcome = block_on(self.tasks.write(write));
                            self.record(key, began, outcome.map(|outcome| step(outcome, made)));
                        }
                        5 | 6 => {
                            outstanding =
                                Some((key, began, made, self.cache.submit(write).unwrap()))
                        }
                        7 => {
                            let outcome =
                                self.cache.session(|session| session.write(write.clone()));
                            self.record(key, began, outcome.map(|outcome| step(outcome, made)));
                        }
                        _ => self.record(
                            key,
                            began,
                            self.cache.write(write).map(|outcome| step(outcome, made)),
                        ),
                    }
                }
            }
            if let Some((key, began, made, ticket)) = earlier {
                self.record(key, began, ticket.wait().map(|outcome| step(outcome, made)));
            }
        }
    }
}

fn check(rig: &Rig, seed: u64, trouble: Trouble) {
    println!("seed {seed}, {trouble:?}");
    let is_flaky = Arc::new(AtomicBool::new(false));
    let (flag, faults) = (Arc::clone(&is_flaky), Mutex::new(Rng::with_seed(seed)));
    let is_out = Arc::new(AtomicBool::new(false));
    let refuses_writes = Arc::clone(&is_out);
    let store = Hooked::new(&rig.store, move |call| {
        if call == Call::Admit || !flag.load(SeqCst) {
            return Ok(());
        }
        let roll = faults.lock().u64(..1000);
        thread::sleep(Duration::from_micros(roll.saturating_sub(600)));
        match (roll, call) {
            (_, Call::Apply) if refuses_writes.load(SeqCst) => {
                Err(StoreError::transient("it is read-only"))
            }
            (0..25, Call::Apply | Call::Reply) => Err(StoreError::ambiguous("there was no reply")),
            (25..50, Call::Apply | Call::Load | Call::Mark) => {
                Err(StoreError::transient("it is busy"))
            }
            _ => Ok(()),
        }
    });
    let store = if trouble != Trouble::FlakyWithoutMarks {
        store
    } else {
        store.without_marks()
    };
    let builder = rig
        .builder()
        .memory((seed + trouble as u64 + u64::from(rig.medium.is_pmem())) % 2)
        .max_delay(Duration::from_millis(1))
        .max_batch(8);
    let cache = builder.open(store).unwrap();
    let history = &History {
        // A few of the small ones push everything else out of the cache.
        ballast: vec![
            0;
            if trouble == Trouble::Outages {
                200_000
            } else {
                3000
            }
        ],
        patience: if trouble == Trouble::Outages {
            Duration::from_millis(2)
        } else {
            LONG
        },
        cache: &cache,
        tasks: cache.to_async(),
        clock: AtomicU64::new(1),
        calls: Mutex::default(),
    };

    is_flaky.store(true, SeqCst);
    is_out.store(trouble == Trouble::Outages, SeqCst);
    thread::scope(|scope| {
        let start =
            |thread| scope.spawn(move || history.work(Rng::with_seed(seed * THREADS + thread)));
        let workers: Vec<_> = (0..THREADS).map(start).collect();
        // An outage ends with a pass of compaction, and the next begins after a batch.
        let mut before = cache.stats();
        while trouble == Trouble::Outages && !workers.iter().all(|worker| worker.is_finished()) {
            let (now, was_out) = (cache.stats(), is_out.load(SeqCst));
            let has_ended = if was_out {
                now.compactions > before.compactions
            } else {
                now.checkpoints > before.checkpoints || now.pending_writes == 0
            };
            if has_ended {
                is_out.store(!was_out, SeqCst);
                before = now;
            }
            thread::sleep(Duration::from_millis(1));
        }
    });
    is_flaky.store(false, SeqCst);
    cache.checkpoint(LONG).unwrap();

    for key in KEYS {
        history.record(key, history.now(), Ok(Step::Got(count(rig.store.get(key)))));
        let calls = history.calls.lock();
        let calls: Vec<_> = calls
            .iter()
            .filter(|(of, _)| *of == key)
            .map(|(_, call)| *call)
            .collect();
        assert!(calls.len() > CALLS_PER_THREAD / 2);
        if let Some(violation) = first_violation(&calls) {
            let is_near =
                |call: &&Timed| call.began < violation.ended && call.ended + 100 > violation.began;
            calls
                .iter()
                .filter(is_near)
                .for_each(|call| println!("{call:?}"));
            panic!("no order explains {violation:?} on {key}, with seed {seed}");
        }
    }
    assert!(cache.stats().store_failures > 0 && cache.stats().loads > 0);
    assert!(trouble != Trouble::Outages || cache.stats().compactions > 0);
}

fn check_under(policy: Policy) {
    let setting = |name| std::env::var(name).map_or(1, |text| text.parse::<u64>().unwrap());
    let first = setting("HOLDBACK_SEED");
    for seed in first..first + setting("HOLDBACK_ROUNDS") {
        for trouble in [Trouble::Flaky, Trouble::FlakyWithoutMarks, Trouble::Outages] {
            // Nothing is compacted away under `ordered`, so an outage would only fill the journal.
            if (policy, trouble) != (Policy::Ordered, Trouble::Outages) {
                under(&[policy], |rig| check(&rig, seed, trouble));
            }
        }
    }
}

#[test]
fn write_around_is_linearizable() {
    check_under(Policy::WriteAround);
}

#[test]
fn write_through_is_linearizable() {
    check_under(Policy::WriteThrough);
}

#[test]
fn unordered_is_linearizable() {
    check_under(Policy::Unordered);
}

#[test]
fn ordered_is_linearizable() {
    check_under(Policy::Ordered);
}

#[test]
fn journaled_is_linearizable() {
    check_under(Policy::Journaled);
}

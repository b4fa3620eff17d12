//! A panic in Holdback's own code, wherever it is. The simulation's clock causes it, as an assertion would.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use holdback::simulation::{self, Host, Work};
use holdback::{Cache, Medium, Write};
use holdback_journal::medium;

use crate::rig::*;

#[derive(Default)]
struct Clock {
    is_faulty: AtomicBool,
    /// A put reads only the date under its lock.
    has_faulty_date: AtomicBool,
    draws: AtomicU64,
}

impl Host for Clock {
    fn now(&self) -> Duration {
        assert!(!self.is_faulty.swap(false, SeqCst), "a faulty clock");
        Duration::from_secs(1)
    }

    fn unix_time(&self) -> Duration {
        assert!(!self.has_faulty_date.swap(false, SeqCst), "a faulty clock");
        self.now()
    }

    fn random(&self) -> u64 {
        self.draws.fetch_add(1, SeqCst) + 1
    }

    fn wait(&self, _: Duration) {
        panic!("nothing here waits");
    }
}

fn open(rig: &Rig, clock: &Arc<Clock>) -> Cache {
    let medium = medium::open(&rig.journal(), Medium::Auto).unwrap();
    simulation::open(rig.builder(), medium, rig.store.clone(), clock.clone()).unwrap()
}

#[test]
fn panic_in_any_task_stops_the_cache_fails_every_ticket_and_loses_nothing() {
    for faulty in [Some(Work::Load), Some(Work::Write), Some(Work::Job), None] {
        let (rig, clock) = (Rig::new(), Arc::default());
        let cache = rig.open();
        cache.pause();
        cache.put("kept", "1").unwrap();
        drop(cache);

        let cache = open(&rig, &clock);
        simulation::step(&cache);
        let mut read = cache.fetch("cold");
        let mut writes = [1, 2].map(|amount| cache.submit(Write::increment("n", amount)).unwrap());
        clock.is_faulty.store(faulty.is_some(), SeqCst);
        clock.has_faulty_date.store(faulty.is_none(), SeqCst);
        match faulty {
            Some(work) => assert!(simulation::run(&cache, work, 0)),
            None => drop(cache.put("late", "1").unwrap_err()),
        }
        for work in [Work::Load, Work::Write] {
            while simulation::run(&cache, work, 0) {}
        }

        let read = read.try_wait().unwrap().unwrap_err();
        let writes = writes
            .each_mut()
            .map(|it| it.try_wait().unwrap().unwrap_err());
        for error in writes.iter().chain([&read]) {
            assert!(error.to_string().contains("a faulty clock"), "{error}");
        }
        assert!(cache.stats().stopped);
        drop(cache);
        assert!(rig.open().close(LONG).unwrap().is_drained());
        assert_eq!(rig.rows(), "kept=1");
    }
}

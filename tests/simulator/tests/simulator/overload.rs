//! Writers that offer ten times what the store can take, on the simulated clock.

use std::sync::Arc;
use std::time::Duration;

use holdback::simulation::Host;
use holdback::{Cache, Error, Medium, Outcome, Ticket, WhenFull, Write};
use holdback_simulator::Setup;
use holdback_simulator::disk::{Image, SMALL_BYTES};
use holdback_simulator::store::Weather;
use holdback_simulator::world::{Life, Snapshot, World};
use parking_lot::Mutex;

const ROW_TIME: Duration = Duration::from_millis(1);
const WRITERS: usize = 10;

/// Each writer submits a new key once it has its last answer, and looks for that once in each row's time.
struct Writers {
    cache: Cache,
    waiting: Vec<(Ticket<Outcome>, Duration)>,
    /// When each write was submitted.
    submitted: Vec<Duration>,
    longest_wait: Duration,
    /// The least of the journal that was in use when a write had to wait.
    first_wait_at: Option<f64>,
    has_stopped: bool,
}

impl Writers {
    fn fill(&self) -> f64 {
        let stats = self.cache.stats();
        stats.journal_used_bytes as f64 / stats.journal_bytes as f64
    }

    fn submit(&mut self, now: Duration) -> Ticket<Outcome> {
        let write = Write::put(self.submitted.len().to_string(), [b'v'; 200]);
        self.submitted.push(now);
        self.cache.submit(write).unwrap()
    }

    fn go_on(&mut self, now: Duration) {
        self.waiting.retain_mut(|(ticket, since)| {
            self.longest_wait = self.longest_wait.max(now - *since);
            ticket.try_wait().map(Result::unwrap).is_none()
        });
        for _ in self.waiting.len()..if self.has_stopped { 0 } else { WRITERS } {
            let mut ticket = self.submit(now);
            assert!(!ticket.is_queued(), "a writer is stopped at {now:?}");
            if ticket.try_wait().map(Result::unwrap).is_none() {
                self.first_wait_at = self.first_wait_at.or_else(|| Some(self.fill()));
                self.waiting.push((ticket, now));
            }
        }
    }
}

struct Overload {
    life: Life,
    writers: Arc<Mutex<Writers>>,
}

impl Overload {
    fn new(when_full: WhenFull, max_lag: Option<Duration>) -> Self {
        let setup = Setup {
            when_full,
            max_lag,
            max_batch: 1 << 18,
            max_delay: Duration::from_secs(1),
            row_time: ROW_TIME,
            ..Setup::plain(Medium::Dax)
        };
        let mut blank = Snapshot::blank(&setup);
        blank.image = Image::blank(setup.medium, 16 * SMALL_BYTES);
        let life = blank.revive(&setup, 0);
        life.format().unwrap();
        let writers = Arc::new(Mutex::new(Writers {
            cache: life.open().unwrap(),
            waiting: Vec::new(),
            submitted: Vec::new(),
            longest_wait: Duration::ZERO,
            first_wait_at: None,
            has_stopped: false,
        }));
        Self { life, writers }
    }

    /// Runs the writers and the store side by side, until `is_done` says so and the batch then ends.
    fn run_until(&self, is_done: impl Fn(&World, &Writers) -> bool + Send + Sync + 'static) {
        let writers = Arc::clone(&self.writers);
        let tick = Arc::new(move |world: &World| {
            let mut writers = writers.lock();
            writers.has_stopped |= is_done(world, &writers);
            writers.go_on(world.now());
            drop(writers);
            world.work();
        });
        self.writers.lock().has_stopped = false;
        self.life.while_store_works(Some(tick.clone()));
        while !self.writers.lock().has_stopped {
            assert!(self.life.now() < Duration::from_secs(600), "it never ends");
            tick(&self.life);
            self.life.pass(ROW_TIME);
        }
        self.life.while_store_works(None);
    }

    fn run_for(&self, time: Duration) {
        let end = self.life.now() + time;
        self.run_until(move |world, _| world.now() >= end);
    }

    fn stored(&self) -> usize {
        self.life.snapshot().database.rows.len()
    }

    /// Whether a burst of writes has its answers with no time passing.
    fn answers_at_once(&self) -> bool {
        let (mut writers, now) = (self.writers.lock(), self.life.now());
        let burst: Vec<_> = (0..100).map(|_| writers.submit(now)).collect();
        (burst.into_iter()).all(|mut ticket| matches!(ticket.try_wait(), Some(Ok(_))))
    }
}

#[test]
fn writers_are_slowed_to_the_speed_of_the_store_and_never_stopped() {
    let overload = Overload::new(WhenFull::Wait, None);
    overload.run_for(Duration::from_secs(30));
    let (writers, busy) = (overload.writers.lock(), ROW_TIME * overload.stored() as u32);
    assert!(
        writers.longest_wait <= Duration::from_millis(250),
        "{:?}",
        writers.longest_wait
    );
    assert!(busy >= overload.life.now() * 9 / 10, "{busy:?}");
    let first_wait_at = writers.first_wait_at.expect("the writers were paced");
    assert!(first_wait_at >= 0.5, "somebody waits at {first_wait_at}");
}

#[test]
fn nobody_is_paced_while_waiting_would_free_nothing() {
    let stops: [fn(&World, &Cache); 2] = [
        |_, cache| cache.pause(),
        |world, _| world.set_weather(Weather::Down),
    ];
    for stop in stops {
        let overload = Overload::new(WhenFull::Wait, None);
        overload.run_until(|_, writers| writers.fill() > 0.7);
        assert!(!overload.answers_at_once(), "the writers are paced so far");
        let cache = overload.writers.lock().cache.clone();
        stop(&overload.life, &cache);
        (0..4).for_each(|_| _ = overload.life.work());
        assert!(overload.writers.lock().fill() > 0.5);
        assert!(overload.answers_at_once());
    }
}

#[test]
fn nobody_is_paced_who_would_rather_fail() {
    let overload = Overload::new(WhenFull::Fail, None);
    overload.run_until(|_, writers| writers.fill() > 0.8);
    assert_eq!(overload.writers.lock().first_wait_at, None);
}

#[test]
fn max_lag_paces_writers_so_that_no_write_grows_old() {
    const LAG: Duration = Duration::from_secs(2);
    let overload = Overload::new(WhenFull::Wait, Some(LAG));
    // The oldest pending write is at its oldest just as its batch commits.
    let (ages, writers) = (
        Arc::new(Mutex::new((0, Vec::new()))),
        Arc::clone(&overload.writers),
    );
    let noted = Arc::clone(&ages);
    overload
        .life
        .at_persistence_points(Some(Arc::new(move |world: &World| {
            let (Some(writers), (stored, ages)) = (writers.try_lock(), &mut *noted.lock()) else {
                return;
            };
            let now_stored = world.effort().rows as usize;
            if now_stored > *stored {
                ages.push(world.now() - writers.submitted[std::mem::replace(stored, now_stored)]);
            }
        })));
    overload.run_for(Duration::from_secs(20));
    let ages = &ages.lock().1;
    assert!(ages.len() > 10, "{ages:?}");
    assert!(ages.iter().all(|age| *age <= LAG * 3 / 2), "{ages:?}");
    assert!(ROW_TIME * overload.stored() as u32 >= overload.life.now() * 9 / 10);
}

#[test]
fn max_lag_holds_through_a_restart_in_an_outage() {
    let setup = Setup {
        max_lag: Some(Duration::from_secs(2)),
        ..Setup::plain(Medium::Ssd)
    };
    let (life, cache) = crate::started(&setup);
    life.set_weather(Weather::Down);
    cache.put("old", "1").unwrap();
    life.pass_unix_time(Duration::from_secs(10));

    let life = life.snapshot().revive(&setup, 1);
    life.set_weather(Weather::Down);
    let cache = life.open().unwrap();
    let refused = cache.put("new", "1");
    assert!(
        matches!(refused, Err(Error::JournalFull { .. })),
        "{refused:?}"
    );
    life.set_weather(Weather::Fine);
    cache.checkpoint(crate::PATIENCE).unwrap();
    cache.put("new", "1").unwrap();
}

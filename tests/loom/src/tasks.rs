//! The wakers of the async API, and futures that are dropped. No time passes, so a lost wake-up never ends.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use holdback::simulation::{self, Work};
use holdback::{AsyncCache, Error, Write};
use holdback_journal::MediumKind::Emulated;
use loom::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::model::explore;
use crate::world::{World, number};

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
    }
}

fn work(world: &World) -> bool {
    [Work::Load, Work::Write].map(|work| simulation::run(&world.cache, work, 0)) != [false; 2]
}

/// Polls only when woken, and meanwhile does the work of the engine's threads.
fn run<T>(world: &World, future: impl Future<Output = T>) -> T {
    let (flag, mut future) = (Arc::new(Flag(AtomicBool::new(false))), pin!(future));
    let waker = Waker::from(Arc::clone(&flag));
    loop {
        if let Poll::Ready(answer) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return answer;
        }
        while !flag.0.load(SeqCst) {
            if !work(world) {
                loom::thread::yield_now();
            }
        }
        flag.0.store(false, SeqCst);
    }
}

fn poll_once<T>(future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

async fn double(cache: &AsyncCache) -> Result<(), Error> {
    let body = async |session: &mut holdback::AsyncSession| {
        let seen = number(session.get_for_update("n").await?).unwrap();
        session.put("n", (2 * seen).to_string()).await
    };
    cache.session(body).await
}

#[test]
fn end_of_a_lease_wakes_the_task_that_waits_for_it() {
    explore(3, || {
        let world = World::new(Emulated, &[]);
        world.cache.put("n", "1").unwrap();
        let mut session = world.cache.begin();
        session.put("n", "10").unwrap();
        let waiter = world.spawn(|world| run(world, double(&world.cache.to_async())).unwrap());
        session.commit().unwrap();
        waiter.join().unwrap();
        assert_eq!(world.get("n"), Some(20));
    });
}

#[test]
fn task_that_is_dropped_in_line_passes_its_turn_on() {
    explore(2, || {
        let world = World::new(Emulated, &[]);
        world.cache.put("n", "1").unwrap();
        let (cache, mut session) = (world.cache.to_async(), world.cache.begin());
        session.put("n", "10").unwrap();
        let mut first = Box::pin(double(&cache));
        assert!(poll_once(first.as_mut()).is_pending());
        let second = world.spawn(|world| run(world, double(&world.cache.to_async())).unwrap());
        session.commit().unwrap();
        drop(first);
        second.join().unwrap();
        assert_eq!(world.get("n"), Some(20));
    });
}

#[test]
fn voiding_a_session_wakes_the_task_that_waits_for_its_other_key() {
    explore(2, || {
        let world = World::new(Emulated, &[]);
        world.cache.put("n", "1").unwrap();
        let mut session = world.cache.begin();
        session.get("read").unwrap();
        session.put("n", "10").unwrap();
        let waiter = world.spawn(|world| run(world, double(&world.cache.to_async())).unwrap());
        world.cache.put("read", "1").unwrap();
        waiter.join().unwrap();
        assert!(matches!(session.commit(), Err(Error::Conflict)));
        assert_eq!(world.get("n"), Some(2));
    });
}

#[test]
fn read_that_is_dropped_leaves_its_load_to_those_who_joined() {
    explore(2, || {
        let world = World::new(Emulated, &[("k", 7)]);
        let other =
            world.spawn(|world| number(run(world, world.cache.to_async().get("k")).unwrap()));
        let _ = poll_once(pin!(world.cache.to_async().get("k")));
        assert_eq!(
            (other.join().unwrap(), world.cache.stats().loads),
            (Some(7), 1)
        );
    });
}

#[test]
fn sync_covers_a_write_whose_future_or_ticket_was_dropped() {
    for is_future in [true, false] {
        explore(2, move || {
            let world = World::new(Emulated, &[("n", 1)]);
            let cache = world.cache.to_async();
            match is_future {
                true => assert!(poll_once(pin!(cache.increment("n", 1))).is_pending()),
                false => drop(world.cache.submit(Write::increment("n", 1)).unwrap()),
            }
            let worker = world.spawn(|world| while work(world) {});
            run(&world, cache.sync()).unwrap();
            let cut = world.medium.cut();
            worker.join().unwrap();
            assert_eq!(world.reopen(cut).get("n"), Some(2));
        });
    }
}

//! A write that goes straight to the store while the drain is still recording the one before it.

use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};
use std::{fs, io, thread};

use holdback::simulation::{self, Host, Work};
use holdback::{Policy, Recovery};
use holdback_journal::medium::{Medium, MediumKind};
use parking_lot::Mutex;

use crate::rig::*;

const SUPERBLOCKS_BYTES: u64 = 8192;

/// Tells of the next write of a superblock, and holds it until the message has been dropped.
type Gate = Arc<Mutex<Option<mpsc::Sender<mpsc::Sender<()>>>>>;

struct GatedFile(FaultyFile, Gate);

impl Medium for GatedFile {
    fn kind(&self) -> MediumKind {
        self.0.kind()
    }

    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read(offset, bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let gate = self.1.lock().take_if(|_| offset < SUPERBLOCKS_BYTES);
        if let Some(gate) = gate {
            let (hold, held) = mpsc::channel();
            gate.send(hold).unwrap();
            held.recv().unwrap_err();
        }
        self.0.write(offset, bytes)
    }

    fn persist(&self) -> io::Result<()> {
        self.0.persist()
    }

    fn adopt(&self, offset: u64, len: u64) -> io::Result<()> {
        self.0.adopt(offset, len)
    }
}

/// Its time passes only in waits, so that no seal falls due between them.
#[derive(Default)]
struct Clock(Mutex<Duration>);

impl Host for Clock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap()
    }

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }

    fn wait(&self, deadline: Duration) {
        let mut now = self.0.lock();
        *now = deadline.max(*now);
    }
}

#[test]
fn delivered_write_does_not_come_back_over_a_newer_one_after_a_crash() {
    let mut rig = Rig::on(holdback::Medium::Ssd);
    rig.policy = Policy::WriteThrough;
    drop(rig.open());
    let (gate, clock) = (Gate::default(), Arc::new(Clock::default()));
    let file = GatedFile(FaultyFile::of(&rig), Arc::clone(&gate));
    let builder = rig.builder().recovery(Recovery::Dis);
    let cache = simulation::open(builder, file.into(), rig.store.clone(), clock.clone()).unwrap();
    rig.store.set_down(true);
    cache.put("k", "old").unwrap();
    rig.store.set_down(false);
    wait_until(|| {
        clock.wait(clock.now() + Duration::from_millis(1));
        simulation::step(&cache);
        simulation::run(&cache, Work::Job, 0);
        rig.stored("k") == "old"
    });

    let (arrivals, arrival) = mpsc::channel();
    *gate.lock() = Some(arrivals);
    let image = thread::scope(|scope| {
        scope.spawn(|| simulation::step(&cache));
        let _hold = arrival.recv_timeout(LONG).unwrap();
        cache.put("k", "new").unwrap();
        rig.journal_bytes()
    });
    rig.store.set_down(true);
    drop(cache);
    fs::write(rig.journal(), image).unwrap();

    let cache = rig.open();
    let answer = cache.get("k").map(text);
    assert!(!matches!(answer.as_deref(), Ok("old" | NONE)), "{answer:?}");
    rig.store.set_down(false);
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.rows(), "k=new");
}

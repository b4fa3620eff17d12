//! A volume of a real size whose backing takes simulated time, to measure waits without a real clock.
//!
//! The checkpointer has a thread, so that callers can go on while it is in a call to the backing. It
//! runs only while the caller waits for it, so a run is repeatable.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Duration;

use fastrand::Rng;
use holdback::simulation::{Host, volume as simulation};
use holdback::volume::{Backing, Builder};
use holdback::{Durability, Medium, Result, Volume};
use parking_lot::Mutex;

use crate::disk::{Disk, Image};

/// The size of the backing.
pub const SIZE: u64 = 256 << 20;
/// A waiting caller looks again at least this often.
const TICK: Duration = Duration::from_millis(5);
/// What a write costs its caller.
const WRITE_TIME: Duration = Duration::from_micros(100);

/// How the backing behaves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Speed {
    /// What each write takes, whatever its length.
    pub per_write: Duration,
    /// What each MiB adds.
    pub per_mib: Duration,
    /// The share of writes that fail.
    pub failing: f64,
}

/// Why the checkpointer has handed control back.
#[derive(Clone, Copy)]
enum Pause {
    IdleUntil(Duration),
    InCallUntil(Duration),
}

struct Clock {
    now: Mutex<Duration>,
    rng: Mutex<Rng>,
    caller: ThreadId,
    volume: Mutex<Option<Volume>>,
    pause: Mutex<Pause>,
    turns: (Sender<()>, Mutex<Receiver<()>>),
    pauses: (Sender<Pause>, Mutex<Receiver<Pause>>),
}

impl Clock {
    /// Gives both threads a turn, and says when either next wants one.
    fn take_turns(&self) -> Duration {
        let volume = self.volume.lock().clone().expect("it is open");
        let mut pause = self.pause.lock();
        if !matches!(*pause, Pause::InCallUntil(end) if end > self.now()) {
            self.turns.0.send(()).expect("the clock holds both ends");
            *pause = self.pauses.1.lock().recv().expect("likewise");
        }
        let (Pause::IdleUntil(due) | Pause::InCallUntil(due)) = *pause;
        due.min(simulation::step_keeper(&volume))
    }

    fn await_turn(&self) -> Option<Volume> {
        self.turns.1.lock().recv().ok()?;
        self.volume.lock().clone()
    }

    fn spend(&self, time: Duration) {
        if thread::current().id() == self.caller {
            *self.now.lock() += time;
        } else if self.volume.lock().is_some() {
            let _ = self.pauses.0.send(Pause::InCallUntil(self.now() + time));
            self.await_turn();
        }
    }
}

impl Host for Clock {
    fn now(&self) -> Duration {
        *self.now.lock()
    }

    fn unix_time(&self) -> Duration {
        self.now()
    }

    fn random(&self) -> u64 {
        self.rng.lock().u64(..)
    }

    fn wait(&self, deadline: Duration) {
        let due = self.take_turns().min(deadline);
        let mut now = self.now.lock();
        *now = due.clamp(*now + Duration::from_micros(1), *now + TICK);
    }
}

struct Device {
    clock: Arc<Clock>,
    speed: Speed,
    bytes: Mutex<Vec<u8>>,
}

impl Backing for Device {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.lock().len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.copy_from_slice(&self.bytes.lock()[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (speed, mib) = (self.speed, bytes.len() as f64 / f64::from(1 << 20));
        (self.clock).spend(speed.per_write + speed.per_mib.mul_f64(mib));
        if self.clock.rng.lock().f64() < speed.failing {
            return Err(io::Error::other("a simulated failure"));
        }
        self.bytes.lock()[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn parallelism(&self) -> usize {
        1
    }
}

/// An open volume, with its clock and its backing.
pub struct Timed {
    /// The volume. Write through [`Timed::write`], which lets its threads run.
    pub volume: Volume,
    clock: Arc<Clock>,
    image: Arc<Device>,
    checkpointer: Option<JoinHandle<()>>,
}

impl Timed {
    /// Opens a new journal. The store-side journal is as large, and takes no time.
    pub fn open(builder: Builder, medium: Medium, journal_bytes: usize, speed: Speed) -> Self {
        let (turns, pauses) = (channel(), channel());
        let clock = Arc::new(Clock {
            now: Mutex::default(),
            rng: Mutex::new(Rng::with_seed(1)),
            caller: thread::current().id(),
            volume: Mutex::default(),
            pause: Mutex::new(Pause::IdleUntil(Duration::ZERO)),
            turns: (turns.0, Mutex::new(turns.1)),
            pauses: (pauses.0, Mutex::new(pauses.1)),
        });
        let device = |size, speed| Device {
            clock: Arc::clone(&clock),
            speed,
            bytes: Mutex::new(vec![0; size]),
        };
        let image = Arc::new(device(SIZE as usize, speed));
        let builder = builder.store_journal(device(journal_bytes, Speed::default()));
        let disk = Disk::new(Image::blank(medium, journal_bytes), 1);
        simulation::format(&builder, disk.clone().into(), clock.clone()).expect("it formats");
        let volume = simulation::open(builder, disk.into(), Arc::clone(&image), clock.clone());
        let volume = clock
            .volume
            .lock()
            .insert(volume.expect("it opens"))
            .clone();
        let shared = Arc::clone(&clock);
        let checkpointer = thread::spawn(move || {
            while let Some(volume) = shared.await_turn() {
                let due = simulation::step_checkpointer(&volume);
                let _ = shared.pauses.0.send(Pause::IdleUntil(due));
            }
        });
        Self {
            volume,
            clock,
            image,
            checkpointer: Some(checkpointer),
        }
    }

    /// The simulated time.
    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    /// Lets the volume's threads run for so long.
    pub fn pass(&self, time: Duration) {
        let end = self.now() + time;
        while self.now() < end {
            self.clock.wait(end);
        }
    }

    /// Writes, and says how long that took.
    ///
    /// # Errors
    /// The volume's.
    pub fn write(&self, offset: u64, bytes: &[u8], durability: Durability) -> Result<Duration> {
        self.pass(WRITE_TIME);
        let started = self.now();
        self.volume.write(offset, bytes, durability)?;
        Ok(self.now() - started)
    }

    /// Whether the backing has what the volume reads, in its first so many bytes.
    pub fn is_delivered(&self, len: usize) -> bool {
        let mut content = vec![0; len];
        self.volume.read(0, &mut content).expect("it reads");
        content == self.image.bytes.lock()[..len]
    }
}

impl Drop for Timed {
    fn drop(&mut self) {
        self.clock.volume.lock().take();
        // One turn ends a call, and one the loop.
        for _ in 0..2 {
            let _ = self.clock.turns.0.send(());
        }
        self.checkpointer.take().map(JoinHandle::join);
    }
}

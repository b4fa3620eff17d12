//! A journal in a folder of its own, a store, and the few moves that most tests make.

mod database;
mod executor;
mod file;
mod hooked;
mod process;

use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use holdback::{Builder, Cache, Error, Lookup, Medium, MismatchKind, Policy, Value};
use holdback_stores::MemoryStore;
use tempfile::TempDir;

pub use database::Database;
pub use executor::{block_on, poll_once};
pub use file::FaultyFile;
pub use hooked::{Call, Hooked};
pub use process::{child, child_argument, is_alone};

/// For what must happen. Only a failing test waits this long.
pub const LONG: Duration = Duration::from_secs(60);
/// For what must not happen.
pub const BRIEF: Duration = Duration::from_millis(100);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const JOURNAL_BYTES: u64 = 8 << 20;
/// The two superblocks lie before it.
pub const FIRST_SEGMENT: usize = 8192;

pub const POLICIES: [Policy; 5] = [
    Policy::WriteAround,
    Policy::WriteThrough,
    Policy::Unordered,
    Policy::Ordered,
    Policy::Journaled,
];
pub const WRITE_BACK: [Policy; 3] = [Policy::Unordered, Policy::Ordered, Policy::Journaled];
pub const SYNCHRONOUS: [Policy; 2] = [Policy::WriteAround, Policy::WriteThrough];

pub struct Rig {
    folder: TempDir,
    pub medium: Medium,
    pub policy: Policy,
    pub store: MemoryStore,
}

pub fn on_both_media(mut test: impl FnMut(Rig)) {
    for medium in [Medium::Ssd, Medium::Emulated] {
        println!("on {medium}");
        test(Rig::on(medium));
    }
}

/// Runs `test` under each of `policies`, on both media.
pub fn under(policies: &[Policy], mut test: impl FnMut(Rig)) {
    for &policy in policies {
        println!("under {policy}");
        on_both_media(|rig| test(Rig { policy, ..rig }));
    }
}

impl Rig {
    pub fn new() -> Self {
        Self::on(Medium::Emulated)
    }

    pub fn on(medium: Medium) -> Self {
        Self {
            folder: tempfile::tempdir().unwrap(),
            medium,
            policy: Policy::Journaled,
            store: MemoryStore::new(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn journal(&self) -> PathBuf {
        self.path("journal")
    }

    /// Compaction may reuse segments during the copy, but only after it has changed the superblocks.
    pub fn journal_bytes(&self) -> Vec<u8> {
        loop {
            let (image, mut superblocks) = (fs::read(self.journal()).unwrap(), Vec::new());
            let mut start = File::open(self.journal())
                .unwrap()
                .take(FIRST_SEGMENT as u64);
            start.read_to_end(&mut superblocks).unwrap();
            if image.starts_with(&superblocks) {
                return image;
            }
        }
    }

    /// A small cache that checkpoints when it is asked to or runs out of room, and retries quickly.
    pub fn builder(&self) -> Builder {
        self.builder_of("journal")
    }

    pub fn builder_of(&self, journal: &str) -> Builder {
        Cache::builder(self.path(journal))
            .journal_size(JOURNAL_BYTES)
            .medium(self.medium)
            .policy(self.policy)
            .max_delay(HOUR)
            .timeout(LONG)
            .lease(HOUR)
            .backoff(Duration::from_micros(200), Duration::from_millis(2))
    }

    pub fn open(&self) -> Cache {
        self.open_with(|builder| builder)
    }

    pub fn open_with(&self, options: impl FnOnce(Builder) -> Builder) -> Cache {
        options(self.builder()).open(self.store.clone()).unwrap()
    }

    /// With room for a few dozen small entries, so that [`churn`] is quick.
    pub fn open_tiny(&self) -> Cache {
        self.open_with(|builder| builder.memory(1))
    }

    /// Leaves the journal as it is at this instant, as a crash would. No write may be under way.
    pub fn crash(&self, cache: Cache) {
        let image = self.journal_bytes();
        drop(cache);
        fs::write(self.journal(), image).unwrap();
    }

    /// Sets a row behind the cache.
    pub fn seed(&self, key: &str, value: &str) {
        self.store.insert(key, Value::new(value));
    }

    pub fn stored(&self, key: &str) -> String {
        text(self.store.get(key))
    }

    /// The whole store, as `key=value` in the order of the keys.
    pub fn rows(&self) -> String {
        rows(&self.store)
    }
}

pub fn rows(store: &MemoryStore) -> String {
    let row =
        |(key, value): (Vec<u8>, Value)| format!("{}={}", key.escape_ascii(), value.escape_ascii());
    let rows: Vec<_> = store.snapshot().into_iter().map(row).collect();
    rows.join(" ")
}

/// What [`text`] gives for no value.
pub const NONE: &str = "<none>";

pub fn text(value: Option<Value>) -> String {
    value.map_or(NONE.into(), |value| String::from_utf8_lossy(&value).into())
}

#[track_caller]
pub fn number(value: Option<Value>) -> i64 {
    value.map_or(0, |value| text(Some(value)).parse().unwrap())
}

#[track_caller]
pub fn read(cache: &Cache, key: &str) -> String {
    text(cache.get(key).unwrap())
}

/// Reads other keys until `key` has been evicted. A look at it counts as a use, so looks are rare.
pub fn churn(cache: &Cache, key: &str) {
    for round in 0..50 {
        for other in 0..400 {
            for _ in 0..3 {
                cache.get(format!("churn:{key}:{round}:{other}")).unwrap();
            }
        }
        if cache.try_get(key) == Lookup::Unknown {
            return;
        }
    }
    panic!("{key} is never evicted");
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + LONG;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never came true");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Starts a checkpoint, and does not wait for it.
pub fn start_checkpoint(cache: &Cache) {
    let _ = cache.checkpoint(Duration::ZERO);
}

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// `len` bytes that differ from those of every other `number`.
pub fn filler(number: usize, len: usize) -> Vec<u8> {
    let mut bytes = format!("<{number}>").into_bytes();
    bytes.resize(len, b'.');
    bytes
}

/// Puts `fill:0` and so on until the journal is full, and counts them. The cache must not wait long.
pub fn fill_journal(cache: &Cache, value_bytes: usize) -> usize {
    let is_refused =
        |&index: &usize| match cache.put(format!("fill:{index}"), filler(index, value_bytes)) {
            Ok(()) => false,
            Err(Error::JournalFull { .. }) => true,
            Err(error) => panic!("{error}"),
        };
    (0..JOURNAL_BYTES as usize / value_bytes)
        .find(is_refused)
        .expect("the journal holds more than its size")
}

#[track_caller]
pub fn mismatch(opened: holdback::Result<Cache>) -> MismatchKind {
    match opened {
        Err(Error::Mismatch(mismatch)) => {
            assert!(mismatch.to_string().contains("--take-over"), "{mismatch}");
            mismatch.kind()
        }
        other => panic!("expected a mismatch, and got {other:?}"),
    }
}

/// Checks that a call fails with an error of this pattern, and gives the error's message.
macro_rules! fails {
    ($call:expr, $error:pat) => {
        match $call {
            Err(error @ $error) => error.to_string(),
            other => panic!("expected {}, and got {other:?}", stringify!($error)),
        }
    };
}
pub(crate) use fails;

/// Like [`fails`], for the cause of an [`Error::Journal`].
macro_rules! journal_fails {
    ($call:expr, $cause:pat) => {
        $crate::rig::fails!($call, holdback::Error::Journal { cause: $cause, .. })
    };
}
pub(crate) use journal_fails;

//! Single calls on emulated pmem, over the array store, with checkpointing on unless a name says not.
//!
//! The calls cycle through 10,000 keys, which mostly stay in the processor's caches. So this shows a
//! change in a call's own work, and `compare` shows what a user gets.

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion};
use holdback::{Cache, Medium, Write};
use holdback_benches::array_store::ArrayStore;
use holdback_cli::workload::RecordKey;
use holdback_journal::{Journal, medium};
use tempfile::TempDir;

const RECORDS: u32 = 10_000;
const JOURNAL_BYTES: u64 = 256 << 20;
/// How many records are appended before they are released.
const APPENDS_AT_ONCE: u64 = 100_000;

struct Fixture {
    cache: Cache,
    keys: Vec<RecordKey>,
    value: Vec<u8>,
    _folder: TempDir,
}

fn folder() -> TempDir {
    TempDir::new_in("/dev/shm").expect("emulated pmem needs /dev/shm")
}

impl Fixture {
    /// Every key is cached and pending, and checkpointing is paused.
    fn paused(value_bytes: usize) -> Self {
        let (folder, store) = (folder(), ArrayStore::new(RECORDS, value_bytes));
        let builder = Cache::builder(folder.path().join("journal")).medium(Medium::Emulated);
        let fixture = Self {
            cache: builder.open(store).unwrap(),
            keys: (0..RECORDS).map(RecordKey::new).collect(),
            value: vec![7; value_bytes],
            _folder: folder,
        };
        fixture.cache.pause();
        for key in &fixture.keys {
            fixture.cache.put(key, &fixture.value).unwrap();
        }
        fixture
    }

    fn drained(value_bytes: usize) -> Self {
        let fixture = Self::paused(value_bytes);
        fixture.cache.resume();
        fixture.cache.checkpoint(Duration::from_secs(60)).unwrap();
        fixture
    }

    fn each_key<T>(&self, bencher: &mut Bencher, call: impl Fn(&Cache, &RecordKey) -> T) {
        let mut keys = self.keys.iter().cycle();
        bencher.iter(|| call(&self.cache, keys.next().unwrap()));
    }
}

fn hit(bencher: &mut Bencher, fixture: &Fixture) {
    fixture.each_key(bencher, |cache, key| cache.get(key).unwrap().unwrap());
    assert_eq!(fixture.cache.stats().misses, 0);
}

fn put(bencher: &mut Bencher, fixture: &Fixture) {
    fixture.each_key(bencher, |cache, key| {
        cache.put(key, &fixture.value).unwrap()
    });
}

fn submit(bencher: &mut Bencher, fixture: &Fixture) {
    fixture.each_key(bencher, |cache, key| {
        let ticket = cache.submit(Write::put(key, &fixture.value)).unwrap();
        ticket.wait().unwrap()
    });
}

/// Reads one key for update, and writes it and another.
fn session(bencher: &mut Bencher, fixture: &Fixture) {
    let mut pairs = fixture.keys.chunks_exact(2).cycle();
    bencher.iter(|| {
        let pair = pairs.next().unwrap();
        let outcome = fixture.cache.session(|session| {
            black_box(session.get_for_update(pair[0])?);
            session.put(pair[0], &fixture.value)?;
            session.put(pair[1], &fixture.value)
        });
        outcome.unwrap();
    });
}

/// Times `call` in stretches of up to `stretch`, and runs `reset` off the clock before each.
fn in_stretches(bencher: &mut Bencher, stretch: u64, reset: impl Fn(), call: impl Fn(usize)) {
    bencher.iter_custom(|calls| {
        let timed = |first: u64| {
            reset();
            let started = Instant::now();
            (0..stretch.min(calls - first) as usize).for_each(&call);
            started.elapsed()
        };
        (0..calls).step_by(stretch as usize).map(timed).sum()
    });
}

/// Reads values back from the journal.
fn pending_miss(bencher: &mut Bencher, Fixture { cache, keys, .. }: &Fixture) {
    let read = |index: usize| drop(black_box(cache.get(keys[index]).unwrap().unwrap()));
    in_stretches(bencher, RECORDS.into(), || cache.invalidate_all(), read);
    let stats = cache.stats();
    assert_eq!((stats.hits, stats.loads), (0, 0));
}

fn open_journal(folder: &TempDir) -> Journal {
    let path = folder.path().join("journal");
    let format = |mut blank| Journal::format(&mut blank, 1, b"");
    medium::create(&path, JOURNAL_BYTES, Medium::Emulated, format).unwrap();
    let journal = Journal::recover(medium::open(&path, Medium::Emulated).unwrap()).unwrap();
    journal.start(b"").unwrap();
    journal
}

fn append(bencher: &mut Bencher, journal: &Journal, record: &[u8]) {
    let release = || {
        let mut scan = journal.scan(journal.durable());
        while scan.next_record().unwrap().is_some() {}
        let mut edit = journal.edit();
        edit.release(&scan.cursor());
        edit.commit(b"").unwrap();
    };
    let append = |_| assert!(journal.append(&[record]).unwrap().is_durable);
    in_stretches(bencher, APPENDS_AT_ONCE, release, append);
}

fn main() {
    type Call = (
        &'static str,
        fn(usize) -> Fixture,
        fn(&mut Bencher, &Fixture),
    );
    let calls: [Call; 5] = [
        ("hit", Fixture::drained, hit),
        ("pending-miss-paused", Fixture::paused, pending_miss),
        ("put", Fixture::drained, put),
        ("submit", Fixture::drained, submit),
        ("session", Fixture::drained, session),
    ];
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_secs(1))
        .measurement_time(Duration::from_secs(3))
        .configure_from_args();
    // Each is set up at its first sample, so that one which the filter leaves out costs nothing.
    for bytes in [100, 1000] {
        for (name, open, call) in calls {
            let mut fixture = None;
            criterion.bench_function(&format!("{name}/{bytes}"), |bencher| {
                call(bencher, fixture.get_or_insert_with(|| open(bytes)));
            });
        }
        let (folder, record, mut journal) = (folder(), vec![7; bytes], None);
        criterion.bench_function(&format!("append/{bytes}"), |bencher| {
            append(
                bencher,
                journal.get_or_insert_with(|| open_journal(&folder)),
                &record,
            );
        });
    }
    criterion.final_summary();
}

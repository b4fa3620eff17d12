//! PostgreSQL dies under load, ten journals' worth of writes follow, and then the cache dies too.

use std::fs::{self, File};
use std::io::{self, Write as _};
use std::path::Path;
use std::process::{self, Stdio};
use std::time::Duration;
use std::{env, thread};

use holdback::{Cache, Value};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PATIENCE, Server, this_test, wait_until};

use crate::JOURNAL_BYTES;

const VALUE_BYTES: usize = 4096;
const WRITERS: usize = 4;
/// Together the writers' values take a fifth of the journal.
const KEYS_EACH: usize = (JOURNAL_BYTES as usize / 5).div_ceil(VALUE_BYTES * WRITERS);

/// A writer goes round its own keys, so its count of writes tells what each of them holds.
fn nth_write(writer: usize, n: usize) -> (String, Value) {
    let text = format!("{writer}:{n:013};").repeat(VALUE_BYTES / 16);
    (format!("{writer}:{}", n % KEYS_EACH), Value::new(text))
}

fn open(url: &str, folder: &Path) -> Cache {
    let store = holdback_stores::open(url, &Options::default()).unwrap();
    let builder = crate::builder(folder).max_delay(Duration::from_millis(20));
    builder.open(store).unwrap()
}

/// Adds a byte, the writer's number, to `tally` for each acknowledged write.
fn write_until_killed(cache: &Cache, mut tally: &File, writer: usize) {
    for n in 0.. {
        let (key, value) = nth_write(writer, n);
        if let Err(error) = cache.put(key, value) {
            eprintln!("a write was refused: {error}");
            process::exit(1);
        }
        tally.write_all(&[writer as u8]).unwrap();
    }
}

fn run_child(url: &str, folder: &Path) {
    let cache = &open(url, folder);
    let tally = &File::options()
        .append(true)
        .open(folder.join("tally"))
        .unwrap();
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || write_until_killed(cache, tally, writer));
        }
        // The input ends if the parent fails before it has killed this process.
        let _ = io::read_to_string(io::stdin());
        process::exit(1);
    });
}

#[test]
fn outage_of_ten_journals_and_a_crash_refuse_and_lose_nothing() {
    if let (Ok(url), Ok(folder)) = (
        env::var("HOLDBACK_TEST_URL"),
        env::var("HOLDBACK_TEST_FOLDER"),
    ) {
        return run_child(&url, Path::new(&folder));
    }
    let server = Server::start(Kind::Postgres);
    let (database, folder) = (Database::on(&server), tempfile::tempdir().unwrap());
    let (witness, tally) = (database.store(), folder.path().join("tally"));
    witness.mark("any").unwrap();
    File::create(&tally).unwrap();
    let mut child = this_test()
        .env("HOLDBACK_TEST_URL", database.url())
        .env("HOLDBACK_TEST_FOLDER", folder.path())
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let mut writes = || {
        assert_eq!(child.try_wait().unwrap(), None, "the writers have failed");
        fs::metadata(&tally).unwrap().len()
    };
    let rows = [(WRITERS * KEYS_EACH).to_string()];
    wait_until("every key has a row", || {
        writes() > 0 && database.sql("SELECT count(*) FROM holdback_kv") == rows
    });
    server.kill();
    for _ in 0..10 {
        let goal = writes() + JOURNAL_BYTES / VALUE_BYTES as u64;
        wait_until("another journal's worth is written", || writes() >= goal);
    }
    child.kill().unwrap();
    child.wait().unwrap();

    let tally = fs::read(&tally).unwrap();
    let cache = open(&database.url(), folder.path());
    let mut wanted = Vec::new();
    for writer in 0..WRITERS {
        let mut count = tally.iter().filter(|&&by| by == writer as u8).count();
        // The write that the kill interrupted may have become durable.
        let (key, value) = nth_write(writer, count);
        count += usize::from(cache.get(key).unwrap() == Some(value));
        wanted.extend((count - KEYS_EACH..count).map(|n| nth_write(writer, n)));
    }
    for (key, value) in &wanted {
        assert_eq!(cache.get(key).unwrap().as_ref(), Some(value), "{key}");
    }

    server.restart();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM holdback_kv"), rows);
    for (key, value) in wanted {
        assert_eq!(witness.load(key.as_bytes()).unwrap(), Some(value), "{key}");
    }
}

//! Writes that announce their acknowledgements, and the check that all of them survived.
//!
//! In step `n` a writer puts a new key and increments its counter in every journal, then prints
//! `ack WRITER n`. The host hands those lines to the next boot.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use holdback::limits::MIN_JOURNAL_BYTES;
use holdback::{Cache, Medium};
use holdback_stores::SqliteStore;

use crate::Result;

const WRITERS: usize = 2;
const ACKNOWLEDGEMENTS: &str = "/acknowledged";
const STORE_FOLDER: &str = "/mnt";

/// Values have every length below this, so they average half of it.
const VALUE_BYTES: u64 = 8192;

/// Steps taken with checkpoints paused, so that recovery surely has writes that no store holds.
const HELD_STEPS: u64 = 100;

/// Software emulation on a busy machine is slow.
const PATIENCE: Duration = Duration::from_secs(120);

/// Wraps every journal, grows the first, tells the host to kill the guest, and goes on writing.
pub fn write_forever(journals: &[&str]) -> Result {
    let caches = journals.iter().map(|journal| open(journal, false));
    let caches = caches.collect::<Result<Vec<_>>>()?;
    let sizes = caches.iter().map(|cache| cache.stats().journal_bytes);
    let largest_bytes = sizes.max().ok_or("no journal was named")?;
    for cache in &caches {
        for writer in 0..WRITERS {
            cache.put(counter(writer), "0")?;
        }
    }

    let (mut wrapped, mut written_bytes) = (1, 0);
    while written_bytes < largest_bytes * 3 / 2 {
        written_bytes += WRITERS as u64 * value_bytes(wrapped);
        wrapped += 1;
    }
    take_steps(&caches, 1..wrapped)?;
    for cache in &caches {
        cache.checkpoint(PATIENCE)?;
        cache.pause();
    }
    caches[0].grow_journal(3 * MIN_JOURNAL_BYTES)?;
    take_steps(&caches, wrapped..wrapped + HELD_STEPS)?;
    println!("ready to be killed");
    take_steps(&caches, wrapped + HELD_STEPS..u64::MAX)
}

/// Finds every acknowledged write, first through the journal and then in the store alone.
pub fn recover(journal: &str, accept_unsafe_shutdown: bool) -> Result {
    let report = holdback::offline::inspect(journal)?;
    let cache = open(journal, accept_unsafe_shutdown)?;
    assert_eq!(report.damage, []);
    assert!(
        report.pending_writes >= 2 * HELD_STEPS * WRITERS as u64,
        "{report:?}"
    );

    let acknowledged = last_acknowledged_steps()?;
    let recovered = check_steps(&cache, acknowledged)?;
    cache.checkpoint(PATIENCE)?;
    assert_eq!(cache.stats().pending_writes, 0);
    cache.invalidate_all();
    assert_eq!(check_steps(&cache, acknowledged)?, recovered);
    cache.close(PATIENCE)?;
    println!(
        "found steps {recovered:?} of {acknowledged:?} acknowledged; {} writes were pending",
        report.pending_writes
    );
    Ok(())
}

/// Opens a device through two nodes, as two containers would.
pub fn open_twice(device: &str, other_node: &str) -> Result {
    let _first = open(device, false)?;
    open(other_node, false).map(drop)
}

fn open(journal: &str, accept_unsafe_shutdown: bool) -> Result<Cache> {
    let name = Path::new(journal).file_name().ok_or("no file name")?;
    let store = Path::new(STORE_FOLDER).join(name).with_extension("db");
    let cache = Cache::builder(journal)
        .journal_size(MIN_JOURNAL_BYTES)
        .medium(Medium::Auto)
        .memory(4 << 20)
        .timeout(PATIENCE)
        .accept_unsafe_shutdown(accept_unsafe_shutdown)
        .open(SqliteStore::open(store)?)?;
    assert_eq!(cache.stats().medium, Medium::Dax, "`auto` for {journal}");
    Ok(cache)
}

fn take_steps(caches: &[Cache], steps: Range<u64>) -> Result {
    let write = |writer| -> Result {
        for step in steps.clone() {
            for cache in caches {
                cache.put(key(writer, step), value(writer, step))?;
                assert_eq!(cache.increment(counter(writer), 1)?, Some(step));
            }
            println!("ack {writer} {step}");
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: [_; WRITERS] = std::array::from_fn(|n| scope.spawn(move || write(n)));
        let mut outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes.try_for_each(|outcome| outcome.map_err(|_| "a writer panicked")?)
    })
}

fn last_acknowledged_steps() -> Result<[u64; WRITERS]> {
    let mut last = [0; WRITERS];
    for line in fs::read_to_string(ACKNOWLEDGEMENTS)?.lines() {
        let ["ack", writer, step] = line.split(' ').collect::<Vec<_>>()[..] else {
            return Err(format!("{line:?} is no acknowledgement").into());
        };
        last[writer.parse::<usize>()?] = step.parse()?;
    }
    assert!(last.iter().all(|&step| step > HELD_STEPS), "{last:?}");
    Ok(last)
}

/// Checks that each writer's history is whole up to some point at or past its last
/// acknowledgement, and returns those points.
fn check_steps(cache: &Cache, acknowledged: [u64; WRITERS]) -> Result<Vec<u64>> {
    let check = |writer: usize| -> Result<u64> {
        let count = cache.get(counter(writer))?.ok_or("a counter is lost")?;
        let count: u64 = str::from_utf8(&count)?.parse()?;
        assert!(
            count >= acknowledged[writer],
            "{count} steps of {acknowledged:?}"
        );
        for step in 1..=count + 2 {
            let key = key(writer, step);
            // The put of the step after the last increment may or may not have happened.
            match cache.get(&key)? {
                Some(found) => assert!(step <= count + 1 && *found == value(writer, step), "{key}"),
                None => assert!(step > count, "{key} is lost"),
            }
        }
        Ok(count)
    };
    (0..WRITERS).map(check).collect()
}

fn counter(writer: usize) -> String {
    format!("steps:{writer}")
}

fn key(writer: usize, step: u64) -> String {
    format!("value:{writer}:{step:08}")
}

fn value_bytes(step: u64) -> u64 {
    step * 2477 % VALUE_BYTES
}

fn value(writer: usize, step: u64) -> Vec<u8> {
    let len = value_bytes(step) as usize;
    let pattern = key(writer, step).into_bytes();
    pattern.repeat(len / pattern.len() + 1)[..len].to_vec()
}

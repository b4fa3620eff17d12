//! Closing, dropping, killing and opening again.

use std::io::{BufRead, BufReader};
use std::thread;

use holdback::{Cache, Medium, Merge, MismatchKind, Store};
use holdback_stores::SqliteStore;

use crate::rig::*;

#[test]
fn journal_stays_in_use_while_a_store_without_marks_may_still_take_a_batch() {
    let rig = Rig::new();
    let open = || {
        rig.builder()
            .open(Hooked::new(&rig.store, |_| Ok(())).without_marks())
    };
    let cache = open().unwrap();
    cache.put("k", "old").unwrap();
    let held = rig.store.hold_apply();
    start_checkpoint(&cache);
    held.wait_until_held();
    drop(cache);
    let refused = open().unwrap_err().to_string();
    assert!(refused.contains("in use"), "{refused}");

    held.release();
    wait_until(|| holdback::offline::inspect(rig.journal()).is_ok());
    let cache = open().unwrap();
    cache.put("k", "new").unwrap();
    cache.close(LONG).unwrap();
    assert_eq!(rig.rows(), "k=new");
}

#[test]
fn close_delivers_the_last_batch() {
    under(&WRITE_BACK, |rig| {
        let cache = rig.open();
        cache.put("k", "1").unwrap();
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(rig.rows(), "k=1");
    });
}

#[test]
fn close_reports_what_a_down_store_left_and_the_next_open_delivers_it() {
    under(&POLICIES, |rig| {
        let cache = rig.open();
        rig.store.set_down(true);
        cache.put("k", "1").unwrap();
        start_checkpoint(&cache);
        wait_until(|| cache.stats().failure.is_some());
        let closed = cache.close(BRIEF).unwrap();
        assert_eq!(closed.pending_writes, 1);
        assert!(closed.cause.unwrap().contains("down"));

        rig.store.set_down(false);
        let _reopened = rig.open();
        wait_until(|| rig.rows() == "k=1");
    });
}

#[test]
#[cfg(target_os = "linux")]
fn dropped_cache_leaves_no_lock_and_no_thread() {
    if !is_alone() {
        return;
    }
    // The kernel's workers for io_uring are listed too, under names of their own.
    let threads = || {
        let tasks = std::fs::read_dir("/proc/self/task").unwrap();
        let name = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("comm")).ok();
        tasks
            .flatten()
            .filter_map(name)
            .filter(|name| name.starts_with("holdback"))
            .count()
    };
    let before = threads();
    on_both_media(|rig| {
        rig.seed("count", "0");
        for count in 1..=500 {
            assert_eq!(rig.open().increment("count", 1).unwrap(), Some(count));
        }
        rig.open().close(LONG).unwrap();
        assert_eq!(rig.rows(), "count=500");
        wait_until(|| threads() == before);
    });
}

#[test]
fn old_journal_does_not_overwrite_its_successor() {
    on_both_media(|rig| {
        let old = rig.open();
        old.put("x", "A").unwrap();
        rig.crash(old);
        let new = rig
            .builder_of("new")
            .take_over(true)
            .open(rig.store.clone())
            .unwrap();
        new.put("x", "B").unwrap();
        new.close(LONG).unwrap();

        assert_eq!(
            mismatch(rig.builder().open(rig.store.clone())),
            MismatchKind::OtherJournal
        );
        assert_eq!(rig.rows(), "x=B");
    });
}

const WRITERS: usize = 3;

fn open_on_sqlite(folder: &str, medium: Medium) -> Cache {
    Cache::builder(format!("{folder}/journal"))
        .journal_size(JOURNAL_BYTES)
        .medium(medium)
        .max_delay(std::time::Duration::from_millis(5))
        .memory(1)
        .open(SqliteStore::open(format!("{folder}/store.db")).unwrap())
        .unwrap()
}

/// Each writer moves 1 from the bank to its own account, blindly, and says so once that is durable.
fn transfer_until_killed(cache: &Cache) {
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || {
                loop {
                    let transfer = cache.session(|session| {
                        session.merge("bank", Merge::add(-1))?;
                        session.merge(writer.to_string(), Merge::add(1))?;
                        session.put("ballast", [0; 30_000])
                    });
                    transfer.unwrap();
                    // Fails, and so ends the process, if the parent has gone.
                    println!("\nacknowledged {writer}");
                }
            });
        }
    });
}

#[test]
fn killed_process_has_each_acknowledged_transfer_once() {
    if let Some(argument) = child_argument() {
        let (medium, folder) = argument.split_once(' ').unwrap();
        return transfer_until_killed(&open_on_sqlite(folder, medium.parse().unwrap()));
    }
    on_both_media(|rig| {
        let folder = rig.path("").display().to_string();
        let (mut random, mut least) = (fastrand::Rng::with_seed(1), [0; WRITERS]);
        let balances = |get: &dyn Fn(&str) -> i64| {
            let accounts: [i64; WRITERS] = std::array::from_fn(|writer| get(&writer.to_string()));
            assert_eq!(accounts.iter().sum::<i64>(), -get("bank"));
            accounts
        };
        for _ in 0..8 {
            let mut process = child(format!("{} {folder}", rig.medium)).spawn().unwrap();
            let lines = BufReader::new(process.stdout.take().unwrap()).lines();
            let mut acknowledged = lines
                .map_while(Result::ok)
                .filter_map(|line| line.strip_prefix("acknowledged ")?.parse::<usize>().ok());
            for _ in 0..random.usize(1..400) {
                least[acknowledged.next().expect("the child has died")] += 1;
            }
            process.kill().unwrap();
            process.wait().unwrap();
            acknowledged.for_each(|writer| least[writer] += 1);

            let store = SqliteStore::open(rig.path("store.db")).unwrap();
            let stored = || balances(&|key| number(store.load(key.as_bytes()).unwrap()));
            stored();
            let cache = open_on_sqlite(&folder, rig.medium);
            let found = balances(&|key| number(cache.get(key).unwrap()));
            for (found, least) in found.into_iter().zip(least) {
                assert!((least..=least + 1).contains(&found), "{found} for {least}");
            }
            least = found;
            assert!(cache.close(LONG).unwrap().is_drained());
            assert_eq!(stored(), found);
        }
    });
}

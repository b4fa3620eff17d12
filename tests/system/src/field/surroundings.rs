//! What changes around a cache or a volume that is running.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::time::Duration;

use holdback::{
    Durability, Error, MismatchKind, Outcome, Policy, Stats, StoreMode, Volume, WhenFull, Write,
};
use holdback_stores::{FileBacking, SqliteStore};

use crate::rig::{LONG, Rig, fill_journal, on_both_media, read, under, wait_until};

/// As a restore from a backup does.
fn replace_with_copy(path: &Path) {
    let copy = path.with_added_extension("copy");
    fs::copy(path, &copy).unwrap();
    fs::rename(copy, path).unwrap();
}

#[test]
fn a_journal_that_is_no_longer_at_its_path_refuses_writes_and_delivers_what_it_has() {
    let delete: fn(&Path) = |path| fs::remove_file(path).unwrap();
    for displace in [replace_with_copy, delete] {
        on_both_media(|rig| {
            let cache = rig.open();
            rig.store.set_down(true);
            cache.put("before", "1").unwrap();
            displace(&rig.journal());
            wait_until(|| cache.stats().journal_displaced);
            let refusal = cache.put("after", "2").unwrap_err().to_string();
            assert!(refusal.contains("moved, deleted or replaced"), "{refusal}");
            assert_eq!(cache.stats().journal_failure, Some(refusal));
            rig.store.set_down(false);
            wait_until(|| rig.rows() == "before=1");
        });
    }
}

fn volume(rig: &Rig, policy: Policy) -> holdback::Result<Volume> {
    let builder = Volume::builder(rig.journal())
        .journal_size(8 << 20)
        .max_delay(Duration::from_secs(if policy == Policy::Journaled {
            1
        } else {
            3600
        }))
        .policy(policy);
    builder.open(FileBacking::open_or_create(rig.path("image"), 1 << 20).unwrap())
}

#[test]
fn a_volume_delivers_from_a_replaced_journal_and_the_copy_cannot_undo_that() {
    for policy in [Policy::Ordered, Policy::Unordered, Policy::Journaled] {
        let rig = Rig::new();
        let disk = volume(&rig, policy).unwrap();
        disk.pause();
        disk.write(0, b"old", Durability::Durable).unwrap();
        fs::copy(rig.journal(), rig.path("copy")).unwrap();
        disk.write(0, b"new", Durability::Durable).unwrap();
        fs::rename(rig.path("copy"), rig.journal()).unwrap();
        wait_until(|| disk.stats().journal_displaced);
        assert!(disk.write(0, b"bad", Durability::Durable).is_err());
        disk.resume();
        wait_until(|| disk.stats().pending_writes == 0);
        drop(disk);

        let refusal = volume(&rig, policy).unwrap_err();
        assert!(
            matches!(&refusal, Error::Mismatch(it) if it.kind() == MismatchKind::StaleCopy),
            "{refusal}"
        );
        assert!(fs::read(rig.path("image")).unwrap().starts_with(b"new"));
    }
}

#[test]
fn writes_stay_in_the_journal_while_the_image_or_its_own_journal_is_away() {
    for name in ["image", "image.holdback"] {
        let rig = Rig::new();
        let disk = volume(&rig, Policy::Journaled).unwrap();
        fs::rename(rig.path(name), rig.path("away")).unwrap();
        disk.write(0, b"new", Durability::Durable).unwrap();
        wait_until(|| {
            disk.stats()
                .failure
                .is_some_and(|it| it.contains("moved, deleted or replaced"))
        });
        assert_eq!(disk.stats().pending_writes, 1);
        fs::rename(rig.path("away"), rig.path(name)).unwrap();
        assert!(disk.close(LONG).unwrap().is_drained());
    }
}

#[test]
fn nothing_is_committed_to_a_sqlite_log_that_has_been_deleted() {
    let rig = Rig::new();
    let open = || {
        rig.builder()
            .open(SqliteStore::open(rig.path("db")).unwrap())
            .unwrap()
    };
    let cache = open();
    fs::remove_file(rig.path("db-wal")).unwrap();
    cache.put("k", "v").unwrap();
    cache.checkpoint(LONG).unwrap();
    // What a crash would leave.
    fs::copy(rig.path("db"), rig.path("copy")).unwrap();
    fs::copy(rig.path("db-wal"), rig.path("copy-wal")).unwrap();
    let copy = SqliteStore::open(rig.path("copy")).unwrap();
    assert!(holdback::Store::load(&copy, b"k").unwrap().is_some());
    drop(cache);
    assert!(open().close(LONG).unwrap().is_drained());
}

#[test]
fn an_outage_that_only_reads_meet_shows_until_the_store_is_back() {
    let rig = Rig::new();
    let cache = rig.open();
    rig.store.set_down(true);
    cache.increment("cold", 1).unwrap_err();
    let stats = cache.stats();
    assert!(stats.store_mode == StoreMode::Failed && stats.load_failure.is_some());
    rig.store.set_down(false);
    wait_until(|| cache.stats().store_mode == StoreMode::Normal);
}

#[test]
fn a_key_that_cannot_be_read_is_removed_anyway() {
    under(&[Policy::Journaled, Policy::WriteThrough], |rig| {
        rig.seed("session", "1");
        let cache = rig.open();
        rig.store.set_down(true);
        cache.write(Write::remove("session")).unwrap_err();
        let remove = || {
            cache
                .submit(Write::remove_anyway("session"))
                .unwrap()
                .wait()
                .unwrap()
        };
        assert_eq!(
            [remove(), remove()],
            [Outcome::DeletedUnseen, Outcome::NotFound]
        );
        rig.store.set_down(false);
        cache.checkpoint(LONG).unwrap();
        assert_eq!(
            (read(&cache, "session"), rig.store.len()),
            (read(&cache, "never"), 0)
        );
    });
}

#[test]
fn no_two_keys_have_the_same_version() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.memory(64 << 20));
    let put = |key: u32| match cache
        .write(Write::put(key.to_string(), "").durability(Durability::Deferred))
    {
        Ok(Outcome::Stored(version)) => version,
        other => panic!("{other:?}"),
    };
    assert_eq!((0..1000).map(put).collect::<HashSet<_>>().len(), 1000);
}

#[test]
fn a_full_journal_and_a_stuck_call_show_in_the_figures_while_they_last() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.when_full(WhenFull::Fail));
    let hold = rig.store.hold_apply();
    fill_journal(&cache, 50_000);
    wait_until(|| cache.stats().longest_store_call >= Stats::STUCK_CALL);
    let stats = cache.stats();
    assert!(stats.journal_full && stats.time_until_full == Some(Duration::ZERO));
    hold.release();
    cache.checkpoint(LONG).unwrap();
    wait_until(|| !cache.stats().journal_full);
    let stats = cache.stats();
    assert!(stats.batch_latency.sum() >= Stats::STUCK_CALL && stats.batch_changes > 0);
}

#[test]
fn a_write_is_timed_from_its_arrival() {
    let rig = Rig::on(holdback::Medium::Ssd);
    let (cache, waited) = (rig.open(), Duration::from_millis(700));
    let write = Write::put("k", "v").arrived(std::time::Instant::now());
    std::thread::sleep(waited);
    cache.submit(write).unwrap().wait().unwrap();
    assert!(cache.stats().commit_latency.sum() >= waited);
}

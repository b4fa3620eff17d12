//! A backing that is down, stuck or loses a flush, and a journal that fills.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use holdback::volume::{self, Builder};
use holdback::{Durability, Error, Policy, StoreMode, Volume, WhenFull};

use super::disk::{Call, Disk};
use super::{MEDIA, MIB, Site, drain, read, write};
use crate::rig::{BRIEF, LONG, POLICIES, SYNCHRONOUS, wait_until};

fn builder(site: &Site, policy: Policy, store_journal: &Disk) -> Builder {
    let (first, longest) = (Duration::from_millis(1), Duration::from_millis(20));
    let builder = site.builder(policy).backoff(first, longest);
    builder.store_journal(store_journal.clone())
}

fn open(site: &Site, policy: Policy, disk: &Disk) -> Volume {
    let builder = builder(site, policy, &Disk::new(vec![0; 8 * MIB]));
    builder.open(disk.clone()).unwrap()
}

#[test]
fn failed_flush_is_not_trusted_and_its_writes_are_sent_again() {
    for policy in POLICIES {
        let (site, disk) = (Site::new(), Disk::new(vec![0; 4096]));
        let volume = open(&site, policy, &disk);
        let has_failed = AtomicBool::new(false);
        disk.hook(
            move |call| match call == Call::Flush && !has_failed.swap(true, SeqCst) {
                true => Err(io::Error::other("lost")),
                false => Ok(()),
            },
        );
        write(&volume, 0, &[1; 4096]);
        volume.checkpoint(LONG).unwrap();
        assert_eq!(disk.durable(), [1; 4096], "{policy}");
        assert_eq!(volume.stats().store_failures, 1);
    }
}

#[test]
fn synchronous_writes_go_to_the_journal_during_an_outage_and_back_after_it() {
    for policy in SYNCHRONOUS {
        let (site, disk) = (Site::new(), Disk::new(vec![0; 8192]));
        let volume = open(&site, policy, &disk);
        disk.set_down(true);
        write(&volume, 0, b"early");
        write(&volume, 3, b"th");
        assert_eq!(volume.stats().store_mode, StoreMode::Failed);
        assert!(matches!(volume.read(0, &mut [0; 6]), Err(Error::Store(_))));
        let closed = volume.close(BRIEF).unwrap();
        assert_eq!(closed.pending_writes, 2);
        assert!(closed.cause.unwrap().contains("the disk is down"));

        let volume = open(&site, policy, &disk);
        assert_eq!(read(&volume, 0, 5), b"earth");
        disk.set_down(false);
        wait_until(|| volume.stats().store_mode == StoreMode::Normal);
        write(&volume, 0, b"b");
        assert_eq!(disk.durable()[..5], *b"barth");
    }
}

#[test]
fn outage_fits_as_long_as_the_distinct_dirty_data_does() {
    let policies = [Policy::Journaled, Policy::Unordered, Policy::WriteThrough];
    for (seed, policy) in policies.into_iter().enumerate() {
        println!("{policy}");
        let (site, mut flat) = (Site::new(), vec![0; 4 * MIB]);
        let (disk, store_journal) = (Disk::new(flat.clone()), Disk::new(vec![0; 8 * MIB]));
        let open = || builder(&site, policy, &store_journal).medium(MEDIA[seed % 2]);
        let (volume, mut rng) = (open().open(disk.clone()).unwrap(), Rng::with_seed(1));
        disk.set_down(true);
        write(&volume, 0, &flat);
        for _ in 0..600 {
            let (start, len) = (rng.usize(..flat.len() - 100_000), rng.usize(..100_000));
            rng.fill(&mut flat[start..start + len]);
            write(&volume, start, &flat[start..start + len]);
        }
        assert!(volume.stats().compactions > 0);
        drop(volume);
        let volume = open().open(disk.clone()).unwrap();
        assert!(read(&volume, 0, flat.len()) == flat);
        disk.set_down(false);
        drain(&volume);
        assert!(disk.durable() == flat);
    }
}

#[test]
fn journal_is_compacted_while_a_call_hangs() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let volume = open(&site, Policy::Unordered, &disk);
    let is_released = Arc::new(AtomicBool::new(false));
    let gate = Arc::clone(&is_released);
    disk.hook(move |_| {
        wait_until(|| gate.load(SeqCst));
        Ok(())
    });
    (1..=24).for_each(|round| write(&volume, 0, &vec![round; MIB]));
    is_released.store(true, SeqCst);
    drain(&volume);
    assert!(disk.durable() == vec![24; MIB]);
}

#[test]
fn full_journal_refuses_a_write_unchanged_and_recovers() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; 65_536]));
    let builder = site.builder(Policy::Ordered).when_full(WhenFull::Fail);
    let volume = builder.open(disk.clone()).unwrap();
    volume.pause();
    let attempt = |byte| volume.write(0, &[byte; 65_536], Durability::Durable);
    let (refused, error) = (1..)
        .find_map(|byte| Some(byte).zip(attempt(byte).err()))
        .unwrap();
    assert_eq!(
        error.to_string(),
        "the journal is full: checkpointing is paused"
    );
    assert_eq!(read(&volume, 0, 1), [refused - 1]);
    disk.set_down(true);
    drop(volume);

    let volume = open(&site, Policy::Ordered, &disk);
    disk.set_down(false);
    (0..640).for_each(|round| write(&volume, 0, &[round as u8; 65_536]));
    drain(&volume);
    assert_eq!(disk.durable(), [127; 65_536]);
}

#[test]
fn full_journal_can_write_through_what_is_not_pending() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; 12 * MIB]));
    let builder = site
        .builder(Policy::Unordered)
        .when_full(WhenFull::WriteThrough);
    let volume = builder.open(disk.clone()).unwrap();
    volume.pause();
    write(&volume, 0, &vec![1; 12 * MIB]);
    assert_eq!((disk.durable()[0], disk.durable()[12 * MIB - 1]), (0, 1));
    drain(&volume);
    assert!(disk.durable() == vec![1; 12 * MIB]);
}

#[test]
fn backing_moves_only_between_consistency_points() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; 12 * MIB]));
    let open = || builder(&site, Policy::Journaled, &Disk::new(vec![0; 8 * MIB]));
    let volume = open().flushes_are_points(true).open(disk.clone()).unwrap();
    write(&volume, 0, &vec![1; 3 * MIB]);
    volume.flush().unwrap();
    write(&volume, 0, &[2]);
    volume.checkpoint(LONG).unwrap();
    assert_eq!(disk.durable()[..2], [1, 1]);

    let too_large = volume.write(1, &vec![3; 11 * MIB], Durability::Deferred);
    assert!(
        matches!(too_large, Err(Error::IntervalTooLarge)),
        "{too_large:?}"
    );
    drain(&volume);
    assert_eq!(disk.durable()[..2], [2, 3]);
}

#[test]
fn store_side_journal_finishes_a_group_without_the_hosts_journal() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let store_journal = Disk::new(vec![0; MIB]);
    let open = || builder(&site, Policy::Journaled, &store_journal).open(disk.clone());
    send_half_a_group(&open().unwrap(), &disk);
    disk.hook(|_| Ok(()));
    std::fs::remove_file(site.path("journal")).unwrap();
    assert!(
        open()
            .unwrap_err()
            .to_string()
            .contains("holdback volume replay")
    );

    let replay = |image: &Disk, from: &Disk| {
        volume::replay(image.clone(), Some(Box::new(from.clone())), false)
    };
    let other_size = replay(&Disk::new(vec![0; 2 * MIB]), &store_journal);
    assert!(matches!(other_size, Err(Error::Mismatch(_))));
    let mut rotten = store_journal.durable();
    rotten[4096 + 25] ^= 1;
    disk.take_calls();
    let damaged = replay(&disk, &Disk::new(rotten)).unwrap_err();
    assert!(damaged.to_string().contains("is damaged") && disk.take_calls().is_empty());

    assert!(replay(&disk, &store_journal).unwrap().group_bytes > 0);
    assert_eq!(replay(&disk, &store_journal).unwrap().group_bytes, 0);
    assert_eq!(read(&open().unwrap(), 9000, 6), b"credit");
}

/// Leaves a group half applied: the disk has `debit`, and refuses the `credit` at 9000.
fn send_half_a_group(volume: &Volume, disk: &Disk) {
    disk.hook(|call| match call {
        Call::Write(9000, _) => Err(io::Error::other("a bad sector")),
        _ => Ok(()),
    });
    write(volume, 0, b"debit");
    write(volume, 9000, b"credit");
    assert!(volume.checkpoint(Duration::ZERO).is_err());
    wait_until(|| disk.durable().starts_with(b"debit"));
}

#[test]
fn group_stays_pending_for_as_long_as_it_may_be_redone() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let store_journal = Disk::new(vec![0; MIB]);
    let open = || builder(&site, Policy::Journaled, &store_journal).open(disk.clone());
    send_half_a_group(&open().unwrap(), &disk);
    // The header is written before each redo, and cannot be cleared after it.
    let is_redone = Arc::new(AtomicBool::new(false));
    let noted = Arc::clone(&is_redone);
    disk.hook(move |call| {
        noted.fetch_or(matches!(call, Call::Write(9000, _)), SeqCst);
        Ok(())
    });
    store_journal.hook(move |call| match call {
        Call::Write(..) if is_redone.swap(false, SeqCst) => Err(io::Error::other("lost")),
        _ => Ok(()),
    });
    let volume = open().unwrap();
    assert_eq!(disk.durable()[9000..9006], *b"credit");
    assert_eq!(volume.stats().pending_writes, 2);
    store_journal.hook(|_| Ok(()));
    drain(&volume);
}

#[test]
fn restored_half_of_a_group_that_is_no_longer_pending_is_not_read() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let store_journal = Disk::new(vec![0; MIB]);
    let open = |disk: &Disk, from| builder(&site, Policy::Journaled, from).open(disk.clone());
    let volume = open(&disk, &store_journal).unwrap();
    send_half_a_group(&volume, &disk);
    let [image, its_journal] = [&disk, &store_journal].map(|it| Disk::new(it.durable()));
    disk.hook(|_| Ok(()));
    drain(&volume);
    drop(volume);

    image.hook(|call| match call {
        Call::Write(..) => Err(io::Error::other("read-only")),
        _ => Ok(()),
    });
    let volume = open(&image, &its_journal).unwrap();
    assert!(volume.read(9000, &mut [0; 6]).is_err());
    image.hook(|_| Ok(()));
    wait_until(|| volume.read(9000, &mut [0; 6]).is_ok());
    assert_eq!(read(&volume, 9000, 6), b"credit");
}

#[test]
fn journal_opens_after_many_openings_whose_marks_were_seen_but_never_durable() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let open = |from: &Disk| builder(&site, Policy::Journaled, from).open(disk.clone());
    let store_journal = Disk::new(vec![0; MIB]);
    (0..20).for_each(|_| drop(open(&store_journal).unwrap()));
    store_journal.show_lost_writes();
    store_journal.hook(|call| match call {
        Call::Flush => Err(io::Error::other("lost")),
        _ => Ok(()),
    });
    (0..20).for_each(|_| drop(open(&store_journal).unwrap()));
    drain(&open(&Disk::new(store_journal.durable())).unwrap());
}

#[test]
fn panic_in_a_backing_loses_nothing() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; 4]));
    let volume = open(&site, Policy::Ordered, &disk);
    disk.hook(|_| panic!("on purpose"));
    write(&volume, 0, b"ab");
    let error = volume.read(0, &mut [0; 4]).unwrap_err();
    assert!(error.to_string().contains("it panicked: on purpose"));
    assert!(volume.checkpoint(BRIEF).is_err());
    disk.hook(|_| Ok(()));
    drain(&volume);
    assert_eq!(disk.durable(), b"ab\0\0");
}

#[test]
fn panic_in_the_checkpointer_stops_writes_and_loses_nothing() {
    if !crate::panics::is_child_whose_log_panics() {
        return;
    }
    let (site, disk) = (Site::new(), Disk::new(vec![0; 4]));
    let volume = open(&site, Policy::Ordered, &disk);
    write(&volume, 0, b"ab");
    disk.set_down(true);
    assert!(volume.checkpoint(BRIEF).is_err());
    wait_until(|| {
        let written = volume.write(0, b"ab", Durability::Durable);
        written.is_err_and(|error| error.to_string().contains("a faulty log"))
    });
    let refused = volume.checkpoint(LONG).unwrap_err();
    assert!(!matches!(refused, Error::TimedOut { .. }), "{refused}");
    assert!(refused.to_string().contains("a faulty log"), "{refused}");
    drop(volume);
    disk.set_down(false);
    drain(&open(&site, Policy::Ordered, &disk));
    assert_eq!(disk.durable(), b"ab\0\0");
}

#[test]
fn panic_in_the_keeper_stops_the_volume_and_fails_every_waiter() {
    if !crate::panics::is_child_whose_log_panics() {
        return;
    }
    let (site, disk) = (Site::new(), Disk::new(vec![0; 12 * MIB]));
    let builder = site.builder(Policy::Ordered).paused(true);
    let volume = builder.open(disk).unwrap();
    volume.write(0, b"to rot", Durability::Durable).unwrap();
    // Compaction will meet the damage, and warn of it.
    let journal = site.read("journal");
    let at = journal.windows(6).position(|it| it == b"to rot").unwrap();
    let file = File::options().write(true).open(site.path("journal"));
    file.unwrap().write_all_at(b"rotten", at as u64).unwrap();
    let errors = std::thread::scope(|scope| {
        let checkpoint = scope.spawn(|| volume.checkpoint(LONG));
        let written = volume.write(0, &vec![1; 12 * MIB], Durability::Deferred);
        [
            written,
            checkpoint.join().unwrap(),
            volume.read(0, &mut [0]),
        ]
    });
    for error in errors.map(Result::unwrap_err) {
        assert!(error.to_string().contains("a faulty log"), "{error}");
    }
    assert!(volume.stats().stopped);
}

#[test]
fn write_that_was_old_at_the_opening_counts_against_the_maximum_lag() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; 4]));
    let open = || site.builder(Policy::Ordered).paused(true);
    let volume = open().open(disk.clone()).unwrap();
    write(&volume, 0, b"old");
    wait_until(|| volume.stats().oldest_pending > Some(BRIEF));
    drop(volume);
    let builder = open().max_lag(BRIEF / 2).when_full(WhenFull::Fail);
    let volume = builder.open(disk).unwrap();
    let refusal = volume.write(0, b"new", Durability::Durable).unwrap_err();
    assert!(refusal.to_string().contains("maximum lag"), "{refusal}");
    drain(&volume);
}

#[test]
fn pending_bytes_are_read_while_other_reads_hang_in_the_backing() {
    let (site, disk) = (Site::new(), Disk::new(vec![0; MIB]));
    let volume = open(&site, Policy::Ordered, &disk);
    write(&volume, 1, b"pending");
    let is_released = Arc::new(AtomicBool::new(false));
    let gate = Arc::clone(&is_released);
    disk.take_calls();
    disk.hook(move |_| {
        wait_until(|| gate.load(SeqCst));
        Ok(())
    });
    std::thread::scope(|scope| {
        scope.spawn(|| read(&volume, 0, 4096));
        wait_until(|| disk.take_calls().contains(&Call::Read));
        assert_eq!(read(&volume, 1, 7), b"pending");
        is_released.store(true, SeqCst);
    });
}

#[test]
fn deleted_journal_is_delivered_through_a_failure_between_two_groups() {
    for policy in [Policy::Ordered, Policy::Journaled] {
        let (site, disk) = (Site::new(), Disk::new(vec![0; 2 << 20]));
        let volume = open(&site, policy, &disk);
        volume.pause();
        write(&volume, 0, &vec![1; 2 << 20]);
        std::fs::remove_file(volume.about().journal).unwrap();
        wait_until(|| volume.stats().journal_displaced);
        let flushes = std::sync::atomic::AtomicU32::new(0);
        disk.hook(
            move |call| match call == Call::Flush && flushes.fetch_add(1, SeqCst) == 1 {
                true => Err(io::Error::other("lost")),
                false => Ok(()),
            },
        );
        volume.resume();
        volume.checkpoint(LONG / 6).unwrap();
        assert!(disk.durable() == vec![1; 2 << 20] && volume.stats().store_failures == 1);
    }
}

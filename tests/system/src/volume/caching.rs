//! What a volume spares its backing and its journal, and the races of a read.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use holdback::{Durability, Medium, Policy, Volume};

use super::disk::{Call, Disk};
use super::{MIB, Site, drain, read, write};
use crate::rig::{LONG, wait_until};

fn open(site: &Site, policy: Policy, content: Vec<u8>) -> (Volume, Disk) {
    let disk = Disk::new(content);
    let volume = site.builder(policy).memory(MIB as u64).open(disk.clone());
    disk.take_calls();
    (volume.unwrap(), disk)
}

/// Runs `meanwhile` while a read of the first block is held with the disk's bytes in hand.
fn held_read(volume: &Volume, disk: &Disk, meanwhile: impl FnOnce()) -> Vec<u8> {
    let gate = Arc::new(Barrier::new(2));
    let held = Arc::clone(&gate);
    disk.hook(move |call| {
        if call == Call::Read {
            held.wait();
            held.wait();
        }
        Ok(())
    });
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| read(volume, 0, 4096));
        gate.wait();
        disk.hook(|_| Ok(()));
        meanwhile();
        gate.wait();
        reader.join().unwrap()
    })
}

fn sectors(letters: &str) -> Vec<u8> {
    letters.bytes().flat_map(|letter| [letter; 512]).collect()
}

#[test]
fn read_that_races_with_a_checkpoint_keeps_the_pending_sector() {
    let site = Site::new();
    let (volume, disk) = open(&site, Policy::Ordered, sectors("AAAAAAAA"));
    write(&volume, 3 * 512, &sectors("B"));
    let seen = held_read(&volume, &disk, || volume.checkpoint(LONG).unwrap());
    assert!(seen == sectors("AAABAAAA"));
    assert!(read(&volume, 0, 4096) == seen);
}

#[test]
fn slow_read_does_not_cache_what_a_write_has_replaced() {
    for policy in [Policy::Ordered, Policy::WriteThrough, Policy::WriteAround] {
        let site = Site::new();
        let (volume, disk) = open(&site, policy, sectors("AAAAAAAA"));
        held_read(&volume, &disk, || {
            write(&volume, 512, &sectors("C"));
            volume.checkpoint(LONG).unwrap();
        });
        assert!(read(&volume, 0, 4096) == sectors("ACAAAAAA"), "{policy}");
    }
}

#[test]
fn partial_writes_read_nothing_and_neighbours_go_out_as_one() {
    let site = Site::new();
    let (volume, disk) = open(&site, Policy::Ordered, vec![7; MIB]);
    for piece in (0..100).rev() {
        write(&volume, 50 + 100 * piece, &[1; 100]);
    }
    assert_eq!(read(&volume, 50, 10_000), [1; 10_000]);
    volume.checkpoint(LONG).unwrap();
    assert_eq!(disk.take_calls(), [Call::Write(50, 10_000), Call::Flush]);
}

#[test]
fn ordered_sends_writes_between_two_flushes_together_and_the_next_behind_a_barrier() {
    let site = Site::new();
    let (volume, disk) = open(&site, Policy::Ordered, vec![0; MIB]);
    let under_way = AtomicUsize::new(0);
    disk.hook(move |call| {
        if let Call::Write(_, 1) = call {
            under_way.fetch_add(1, SeqCst);
            wait_until(|| under_way.load(SeqCst) == 8);
        }
        Ok(())
    });
    (0..8).for_each(|block| write(&volume, 8192 * block, &[1]));
    volume.flush().unwrap();
    volume.write(100, &[2; 2], Durability::Durable).unwrap();
    write(&volume, 200, &[3; 3]);
    volume.checkpoint(LONG).unwrap();
    let (flush, calls) = (Call::Flush, disk.take_calls());
    assert_eq!(
        calls[8..],
        [
            flush,
            Call::Write(100, 2),
            flush,
            Call::Write(200, 3),
            flush
        ]
    );
    assert_eq!(volume.stats().store_failures, 0);
}

#[test]
fn long_scan_leaves_the_hot_blocks_cached_and_memory_bounded() {
    for step in [65_536, 1536] {
        let site = Site::new();
        let (volume, disk) = open(&site, Policy::Ordered, vec![1; 16 * MIB]);
        let use_hot_blocks = || (0..100).for_each(|block| drop(read(&volume, 8192 * block, 512)));
        (0..3).for_each(|_| use_hot_blocks());
        for offset in (MIB..16 * MIB - step).step_by(step) {
            read(&volume, offset, step);
        }
        disk.take_calls();
        use_hot_blocks();
        assert_eq!(disk.take_calls(), [], "in steps of {step}");
        let stats = volume.stats();
        assert!(
            stats.evictions > 0 && stats.cached_bytes <= MIB as u64,
            "{stats:?}"
        );
    }
}

#[test]
fn write_through_caches_what_it_stores_and_write_around_does_not() {
    for (policy, loads) in [(Policy::WriteThrough, 0), (Policy::WriteAround, 1)] {
        let site = Site::new();
        let (volume, disk) = open(&site, policy, vec![0; 4096]);
        write(&volume, 0, &[5; 4096]);
        assert_eq!(disk.durable(), [5; 4096]);
        assert_eq!(read(&volume, 0, 4096), [5; 4096]);
        let stats = volume.stats();
        assert_eq!((stats.loads, stats.journal_used_bytes), (loads, 0));
    }
}

#[test]
fn a_flush_costs_one_sync_at_most_and_flushes_share_it() {
    let site = Site::new();
    let builder = site.builder(Policy::Ordered).medium(Medium::Ssd);
    let volume = &builder.open(site.image(MIB)).unwrap();
    for block in 0..20 {
        write(volume, 4096 * block, &[1; 4096]);
        volume.flush().unwrap();
        volume.flush().unwrap();
    }
    assert_eq!(volume.stats().syncs, 20);

    let written = &Barrier::new(8);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            scope.spawn(move || {
                for _ in 0..10 {
                    write(volume, 4096 * thread, &[2; 4096]);
                    written.wait();
                    volume.flush().unwrap();
                }
            });
        }
    });
    assert!(volume.stats().syncs < 20 + 80);
}

#[test]
fn trim_frees_the_space_of_a_file_and_zeroing_takes_none_of_the_journal() {
    let site = Site::new();
    std::fs::write(site.path("image"), vec![9; 16 * MIB]).unwrap();
    let volume = site.builder(Policy::Ordered).open(site.image(0)).unwrap();
    let half = 8 * MIB as u64;
    volume.trim(1, half - 1, Durability::Deferred).unwrap();
    volume
        .write_zeroes(half, half - 1, Durability::Durable)
        .unwrap();
    assert!(volume.stats().journal_used_bytes < 4096);
    drain(&volume);
    let mut expected = vec![0; 16 * MIB];
    (expected[0], expected[16 * MIB - 1]) = (9, 9);
    assert!(site.read("image") == expected);
    let allocated = 512 * site.path("image").metadata().unwrap().blocks();
    assert!(
        (half..half + MIB as u64).contains(&allocated),
        "{allocated}"
    );
}

#[test]
fn no_sector_is_shared_by_two_calls_for_one_run_of_bytes() {
    let site = Site::new();
    let (volume, disk) = open(&site, Policy::Ordered, vec![9; 3 * MIB]);
    let mut flat = vec![9; 3 * MIB];
    write(&volume, 0, &[1; 2048]);
    flat[..2048].fill(1);
    for zeroed in [600..610, 2000..2 * MIB + 700] {
        let (offset, len) = (zeroed.start as u64, zeroed.len() as u64);
        volume
            .write_zeroes(offset, len, Durability::Deferred)
            .unwrap();
        flat[zeroed].fill(0);
    }
    volume
        .trim(MIB as u64 + 5, 10, Durability::Deferred)
        .unwrap();
    volume.checkpoint(LONG).unwrap();
    volume
        .write_zeroes(7, 2 * MIB as u64, Durability::Deferred)
        .unwrap();
    assert!(disk.durable() == flat);
    drain(&volume);
    for call in disk.take_calls() {
        if let Call::Write(offset, len) = call {
            let end = offset as usize + len;
            assert!(offset % 512 == 0 || offset == 7, "{call:?}");
            assert!(
                end.is_multiple_of(512) || [7, 700].contains(&(end - 2 * MIB)),
                "{call:?}"
            );
        }
    }
}

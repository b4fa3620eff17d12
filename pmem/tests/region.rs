//! Regions on ordinary files, through the public API. `tests/dax` covers real DAX.

#![cfg(all(target_os = "linux", target_arch = "x86_64"))]
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::thread;

use holdback_pmem::{Error, Mode, Region, device_size};

const LEN: u64 = 1 << 20;

fn sparse_file() -> File {
    let file = tempfile::tempfile_in("/dev/shm").unwrap();
    file.set_len(LEN).unwrap();
    file
}

fn emulated(file: &File) -> Region {
    Region::map(file, LEN, Mode::Emulated).unwrap()
}

fn write(region: &Region, offset: u64, bytes: &[u8]) {
    // SAFETY: no test uses a range from two threads at once, and the fence follows.
    unsafe { region.write(offset, bytes) };
    region.fence();
}

#[test]
fn fenced_writes_of_several_threads_reach_the_file() {
    let file = sparse_file();
    let region = emulated(&file);
    thread::scope(|scope| {
        for lane in 0..4 {
            let region = &region;
            scope.spawn(move || write(region, lane * 1088, &[lane as u8 + 1; 1088]));
        }
    });
    region.flush(1, LEN - 1);
    region.deep_flush(1, 100).unwrap();
    drop(region);

    let mut bytes = [0xff; 5 * 1088];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(bytes[..], [1, 2, 3, 4, 0].map(|n| [n; 1088]).concat());
}

#[test]
fn mapping_keeps_the_contents_and_outlives_the_file() {
    let file = sparse_file();
    file.write_all_at(b"kept", LEN - 4).unwrap();
    let region = emulated(&file);
    drop(file);
    let mut bytes = [0; 4];
    // SAFETY: nothing writes the region.
    unsafe { region.read(LEN - 4, &mut bytes) }.unwrap();
    assert_eq!(&bytes, b"kept");
}

#[test]
fn writes_need_no_new_space_and_take_no_page_fault() {
    let minor_faults = || -> u64 {
        let stat = fs::read_to_string("/proc/thread-self/stat").unwrap();
        let (_, fields) = stat.rsplit_once(") ").unwrap();
        fields.split(' ').nth(7).unwrap().parse().unwrap()
    };
    let in_halves = |file: &File| {
        let region = Region::map_lazily(file, LEN, Mode::Emulated).unwrap();
        region.fault_in(0..LEN / 2).unwrap();
        region.fault_in(LEN / 2..2 * LEN).unwrap();
        region
    };
    for map in [emulated, in_halves] {
        let file = sparse_file();
        let region = map(&file);
        assert!(file.metadata().unwrap().blocks() * 512 >= LEN);

        let before = minor_faults();
        for offset in (0..LEN).step_by(4096) {
            write(&region, offset, &[1; 64]);
        }
        // The test's own code and heap may fault a few times; the region has 256 pages.
        assert!(minor_faults() - before < 16);
    }
}

#[test]
fn ordinary_files_are_not_dax_and_stay_untouched() {
    let file = sparse_file();
    for file in [&file, &File::open("/dev/zero").unwrap()] {
        assert_eq!(device_size(file).unwrap(), None);
        let result = Region::map(file, LEN, Mode::Dax);
        assert!(matches!(result, Err(Error::Unsupported(_))), "{result:?}");
    }
    assert_eq!(file.metadata().unwrap().blocks(), 0);
}

#[test]
fn emulation_flushes_and_claims_nothing_about_hardware() {
    let region = emulated(&sparse_file());
    assert_eq!(region.len(), LEN);
    assert_eq!(region.bad_blocks(), []);
    assert_eq!(region.shutdown_state(), None);
    assert!(region.method().to_string().ends_with(", ADR"));
}

#[test]
fn length_must_fit_the_file() {
    for len in [0, LEN + 1, u64::MAX] {
        let result = Region::map(&sparse_file(), len, Mode::Emulated);
        assert!(matches!(result, Err(Error::Length { .. })), "{result:?}");
    }
}

#[test]
#[should_panic(expected = "not whole cache lines")]
fn misaligned_write_is_refused() {
    write(&emulated(&sparse_file()), 32, &[0; 64]);
}

#[test]
#[should_panic(expected = "not whole cache lines")]
fn partial_line_is_refused() {
    write(&emulated(&sparse_file()), 0, &[0; 65]);
}

#[test]
#[should_panic(expected = "leave a region")]
fn write_past_the_end_is_refused() {
    write(&emulated(&sparse_file()), LEN - 64, &[0; 128]);
}

#[test]
#[should_panic(expected = "leave a region")]
fn range_that_wraps_around_is_refused() {
    emulated(&sparse_file()).flush(64, u64::MAX);
}

//! Replays a block trace through a volume and, uncached, onto a plain file.
//!
//! A trace has the header `version,time,op,size,lbn`. `op` is `28` for a read and `2a` for a write,
//! `size` is in bytes, and `lbn` counts 512-byte sectors. `HOLDBACK_BLOCK_TRACE` names one to replay
//! in place of the generated one.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;
use holdback::{Medium, Policy};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::{Site, drain, read, write};
use crate::rig::POLICIES;

const STRETCH: u64 = 64 << 10;

struct Request {
    is_write: bool,
    offset: u64,
    len: usize,
}

fn parse(trace: &Path) -> Vec<Request> {
    let text = std::fs::read_to_string(trace).unwrap();
    let request = |line: &str| match line.split(',').collect::<Vec<_>>()[..] {
        [_, _, op @ ("28" | "2a"), size, sector] => Some(Request {
            is_write: op == "2a",
            offset: sector.parse::<u64>().ok()? * 512,
            len: size.parse().ok()?,
        }),
        _ => None,
    };
    let lines = text.lines().skip(1);
    lines
        .map(|line| request(line).unwrap_or_else(|| panic!("{line:?} is no request")))
        .collect()
}

fn generate(path: PathBuf) -> PathBuf {
    let (mut rng, mut text) = (
        Rng::with_seed(1),
        String::from("version,time,op,size,lbn\n"),
    );
    let mut next = 0;
    for time in 0..1500 {
        let sector = [next, rng.u64(..2000), rng.u64(..100_000)][rng.usize(..3)];
        let (op, sectors) = (["28", "2a"][rng.usize(..2)], rng.u64(1..=128));
        writeln!(text, "1,{time},{op},{},{sector}", sectors * 512).unwrap();
        next = sector + sectors;
    }
    std::fs::write(&path, text).unwrap();
    path
}

fn stretch(file: &File, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

/// The numbers of the stretches that are not all holes.
fn allocated(file: &File) -> Vec<u64> {
    let next = |number: u64| match seek(file, SeekFrom::Data(number * STRETCH)) {
        Err(Errno::NXIO) => None,
        found => Some(found.unwrap() / STRETCH),
    };
    std::iter::successors(next(0), |number| next(number + 1)).collect()
}

fn replay(requests: &[Request], policy: Policy) {
    let end = |request: &Request| request.offset + request.len as u64;
    let (site, size) = (Site::new(), requests.iter().map(end).max().unwrap());
    let plain = File::create_new(site.path("plain")).unwrap();
    plain.set_len(size).unwrap();
    let builder = site.builder(policy).medium(Medium::Ssd);
    let builder = builder.journal_size((size / 128).clamp(8 << 20, 256 << 20));
    let builder = builder
        .memory((size / 64).min(64 << 20))
        .max_delay(Duration::from_secs(1));
    let volume = builder.open(site.image(size as usize)).unwrap();

    let (mut rng, mut bytes, started) = (Rng::with_seed(2), Vec::new(), Instant::now());
    for (
        line,
        &Request {
            is_write,
            offset,
            len,
        },
    ) in requests.iter().enumerate()
    {
        if is_write {
            bytes.resize(len, 0);
            rng.fill(&mut bytes);
            plain.write_all_at(&bytes, offset).unwrap();
            write(&volume, offset as usize, &bytes);
        } else {
            let expected = stretch(&plain, offset, len as u64);
            assert!(
                read(&volume, offset as usize, len) == expected,
                "{policy}: request {line}"
            );
        }
        // The format has no flushes.
        if line % 100 == 99 {
            volume.flush().unwrap();
        }
    }
    let stats = volume.stats();
    drain(&volume);

    let image = File::open(site.path("image")).unwrap();
    let stretches: BTreeSet<_> = [&image, &plain].into_iter().flat_map(allocated).collect();
    assert!(!stretches.is_empty());
    for offset in stretches.into_iter().map(|number| number * STRETCH) {
        let len = STRETCH.min(size - offset);
        assert!(
            stretch(&image, offset, len) == stretch(&plain, offset, len),
            "{policy}: {offset}"
        );
    }
    assert_eq!(stats.store_failures, 0);
    println!(
        "{policy}: {} requests in {:.1?}, {} hits, {} misses",
        requests.len(),
        started.elapsed(),
        stats.hits,
        stats.misses
    );
}

#[test]
fn trace_reads_back_and_leaves_the_image_of_an_uncached_replay() {
    let site = Site::new();
    let trace = std::env::var_os("HOLDBACK_BLOCK_TRACE").map(PathBuf::from);
    let requests = parse(&trace.unwrap_or_else(|| generate(site.path("trace.csv"))));
    POLICIES
        .into_iter()
        .for_each(|policy| replay(&requests, policy));
}

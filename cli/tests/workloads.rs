//! The generators and trace readers give the operations that they claim to.

use std::io::Write;

use holdback_cli::workload::trace::Trace;
use holdback_cli::workload::{Kind, Mix, Operation, RecordKey, Ycsb, lru_hit_ratio};

const DRAWS: usize = 200_000;

fn draws(mix: Mix) -> impl Iterator<Item = Operation> {
    Ycsb::new(mix, 10_000.try_into().unwrap(), 1).take(DRAWS)
}

fn read(name: &str, content: &[u8]) -> anyhow::Result<Trace> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join(name), content)?;
    Trace::read(&folder.path().join(name))
}

fn reads(records: &[u32]) -> Vec<Operation> {
    let kind = Kind::Read;
    Vec::from_iter(records.iter().map(|&record| Operation { kind, record }))
}

#[test]
fn each_mix_has_its_share_of_writes() {
    for (mix, kind, share) in [
        (Mix::A, Kind::Write, 0.5),
        (Mix::B, Kind::Write, 0.05),
        (Mix::C, Kind::Read, 1.0),
        (Mix::F, Kind::ReadModifyWrite, 0.5),
    ] {
        let drawn = draws(mix).filter(|drawn| drawn.kind == kind).count();
        assert!(
            (drawn as f64 / DRAWS as f64 - share).abs() < 0.005,
            "{mix:?}"
        );
    }
}

#[test]
fn popularity_falls_with_rank_and_is_scattered() {
    let mut counts: Vec<(u32, usize)> = (0..10_000).map(|record| (0, record)).collect();
    draws(Mix::C).for_each(|drawn| counts[drawn.record as usize].0 += 1);
    counts.sort_by(|a, b| b.cmp(a));
    for (rank, expected_share) in [(0, 0.0378), (1, 0.0190)] {
        let share = f64::from(counts[rank].0) / DRAWS as f64;
        assert!((share - expected_share).abs() < 0.002, "{rank}: {share}");
    }
    assert!(counts[0].1.abs_diff(counts[1].1) > 1);
    assert!(counts[9_900].0 > 0, "the tail is never drawn");
}

#[test]
fn keys_carry_the_prefix_and_the_whole_number() {
    assert_eq!(RecordKey::new(7).as_ref(), b"hb-bench:0000000007");
    assert_eq!(RecordKey::new(u32::MAX).as_ref(), b"hb-bench:4294967295");
}

#[test]
fn lru_evicts_the_least_recently_used() {
    let operations = reads(&[1, 2, 1, 3, 1, 2, 3, 3]);
    let ratios = [0, 2, 3].map(|entries| lru_hit_ratio(&operations, entries));
    assert_eq!(ratios, [0.0, 3.0 / 8.0, 5.0 / 8.0].map(Some));
    assert_eq!(lru_hit_ratio(&[], 2), None);
}

#[test]
fn every_format_reads_to_the_same_trace() {
    let keys = [70_000u32, 70_001, 5, 70_000]
        .map(u32::to_be_bytes)
        .concat();
    let mut xz = lzma_rust2::XzWriter::new(Vec::new(), Default::default()).unwrap();
    xz.write_all(&keys).unwrap();
    let runs = b"70000 2 0 0\r\n5 1 0 1\n\n70000 1 0 2";
    let zstd =
        ruzstd::encoding::compress_to_vec(&runs[..], ruzstd::encoding::CompressionLevel::Fastest);
    let mut expected = Trace {
        operations: reads(&[0, 1, 2, 0]),
        records: 3,
    };
    assert_eq!(read("t.trace", &keys).unwrap(), expected);
    assert_eq!(read("t.trace.xz", &xz.finish().unwrap()).unwrap(), expected);
    assert_eq!(read("t.lis.zst", &zstd).unwrap(), expected);

    let csv = "\u{feff}op,size,lbn\r\n28,512,9\r\n2a,512,8\r\n28,512,7\r\n28,512,9\r\n";
    expected.operations[1].kind = Kind::Write;
    for saved in [
        csv.into(),
        csv.replace(',', ";"),
        csv.replace(',', "\t").replace("\r\n", "\r"),
        csv.replace("512", "\"5,12\"").replace("lbn", "\"LBN\""),
        csv.replace("\r\n", "\n,,\n\n"),
    ] {
        assert_eq!(
            read("t.CSV", saved.as_bytes()).unwrap(),
            expected,
            "{saved}"
        );
    }
}

#[test]
fn a_bad_trace_is_named_with_its_fault() {
    for (name, content, fault) in [
        ("t.trace", "", "no requests"),
        ("t.trace", "12345", "inside a 32-bit key"),
        ("t.txt", "1234", "must end in"),
        ("t.trace.xz", "not compressed at all", "t.trace.xz"),
        ("t.lis.zst", "not compressed at all", "t.lis.zst"),
        ("t.lis", "1 1\nx 1\n", "line 2"),
        ("t.lis", "1 99999999999\n", "over 100000000"),
        ("t.lis", &"1".repeat(5000), "line 1 has"),
        ("t.csv", "a,b\n", "header"),
        ("t.csv", "op,lbn\n35,1\n", "opcode 35"),
    ] {
        let error = format!("{:#}", read(name, content.as_bytes()).unwrap_err());
        assert!(error.contains(fault) && error.contains(name), "{error}");
    }
}

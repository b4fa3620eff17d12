//! Properties of the parsers, on generated streams cut at random points.

mod packet;
mod stream;

use fastrand::Rng;
use holdback_memcached::command::{Action, Expiry, MAX_KEY_BYTES, Storage, StoreMode};
use holdback_memcached::wire::Gate;
use holdback_memcached::wire::text::{MAX_KEYS_LINE_BYTES, MAX_LINE_BYTES, Malformed, Reply};

use packet::Packet;
use stream::{MAX_VALUE_BYTES, check_any_cuts, parse};

fn random_bytes(random: &mut Rng, max_length: usize) -> Vec<u8> {
    let mut bytes = vec![0; random.usize(..=max_length)];
    random.fill(&mut bytes);
    bytes
}

/// Lines that are close to commands, among runs of any bytes.
fn noise(random: &mut Rng) -> Vec<u8> {
    const NAMES: &str = "get gets gat gats set add replace append prepend cas delete incr decr \
                         touch flush_all version verbosity stats cache_memlimit \
                         mg mg ms ms md ma me mn";
    const WORDS: &str = "k 0 0 0 1 1 2 101 -1 noreply 4294967296 18446744073709551616 \r \0 \
                         b YQ== v q k I c t Oab T1 N-1 R9 C1 MA MD J5 é";
    let mut stream = Vec::new();
    for _ in 0..random.usize(1..20) {
        let pick = |random: &mut Rng, list: &'static str| {
            let words: Vec<_> = list.split(' ').collect();
            words[random.usize(..words.len())].bytes()
        };
        stream.extend(pick(random, NAMES));
        for _ in 0..random.usize(..7) {
            stream.extend(b" ");
            match random.u8(..60) {
                0 => stream.extend(random_bytes(random, 30)),
                1 => stream.extend(vec![b'k'; MAX_KEY_BYTES + random.usize(..2)]),
                2 => stream.extend(vec![b' '; MAX_LINE_BYTES - random.usize(..20)]),
                _ => stream.extend(pick(random, WORDS)),
            }
        }
        let endings = ["\r\n", "\n", "\r\n\r\n", "\r\nx\r\n", "\r\nxy\r\n", ""];
        stream.extend(endings[random.usize(..endings.len())].bytes());
    }
    stream
}

/// Packets whose parts are mostly of a length that some opcode takes, and a few with a damaged byte.
fn packets(random: &mut Rng) -> Vec<u8> {
    let mut stream = Vec::new();
    for _ in 0..random.usize(1..6) {
        let mut part = |lengths: &[usize]| {
            let mut bytes = vec![0; lengths[random.usize(..lengths.len())]];
            random.fill(&mut bytes);
            bytes
        };
        let packet = Packet {
            extras: part(&[0, 0, 0, 4, 8, 20]),
            key: part(&[0, 1, 1, 5, MAX_KEY_BYTES, MAX_KEY_BYTES + 1]),
            value: part(&[0, 0, 0, 9, MAX_VALUE_BYTES + 1]),
            ..Packet::bare(random.u8(..0x26))
        };
        let mut bytes = packet.bytes();
        if random.u8(..10) == 0 {
            bytes[random.usize(..24)] = random.u8(..);
        }
        stream.extend(bytes);
    }
    stream
}

#[test]
fn requests_do_not_depend_on_how_the_bytes_arrive() {
    for seed in 0..10_000 {
        let mut random = Rng::with_seed(seed);
        let stream = match seed % 10 {
            0 => random_bytes(&mut random, 3000),
            1..6 => packets(&mut random),
            _ => noise(&mut random),
        };
        let checked = std::panic::catch_unwind(|| check_any_cuts(&stream));
        assert!(checked.is_ok(), "seed {seed}");
    }
}

#[test]
fn values_come_through_whole_and_never_run_as_commands() {
    for seed in 0..1000 {
        let mut random = Rng::with_seed(seed);
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for _ in 0..10 {
            let mut data = random_bytes(&mut random, MAX_VALUE_BYTES);
            data.extend(b"\r\nflush_all\r\n");
            let key = "k".repeat(random.usize(1..MAX_KEY_BYTES + 50));
            let flags = random.u32(..);
            stream.extend(format!("set {key} {flags} 0 {}\r\n", data.len()).bytes());
            stream.extend(data.iter().chain(b"\r\n"));
            if key.len() <= MAX_KEY_BYTES && data.len() <= MAX_VALUE_BYTES {
                let action = Action::Store(Storage {
                    mode: StoreMode::Set,
                    flags,
                    expiry: Expiry::Never,
                    version: None,
                    vivify: None,
                    returns_value: false,
                });
                expected.push((action, key.into_bytes(), data, Reply::Status.into()));
            }
        }
        let (mut requests, ended) = parse(&stream, Gate::Open, || random.usize(1..200));
        let replies = requests
            .iter()
            .filter(|parsed| parsed.3 != Reply::Silent.into());
        assert_eq!((replies.count(), ended), (10, false), "seed {seed}");
        requests.retain(|parsed| !matches!(parsed.0, Action::Nothing | Action::Oversized));
        assert_eq!(requests, expected, "seed {seed}");
    }
}

#[test]
fn only_a_list_of_keys_may_be_long_and_even_that_has_a_limit() {
    let line =
        |start: &str, bytes: usize| format!("{start}{}\n", " ".repeat(bytes - 1 - start.len()));
    for (start, limit) in [("version", MAX_LINE_BYTES), ("get k", MAX_KEYS_LINE_BYTES)] {
        assert!(
            !parse(line(start, limit).as_bytes(), Gate::Open, || 999).1,
            "{start}"
        );
        let (requests, ended) = parse(line(start, limit + 1).as_bytes(), Gate::Open, || 999);
        assert_eq!(
            requests[0].3,
            Reply::Malformed(Malformed::LineTooLong).into()
        );
        assert!(ended, "{start}");
    }
}

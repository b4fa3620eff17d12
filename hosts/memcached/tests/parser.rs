//! Properties of the text parser, on generated streams cut at random points.

mod stream;

use fastrand::Rng;
use holdback_memcached::command::{Action, Expiry, MAX_KEY_BYTES, StoreMode};
use holdback_memcached::text::{MAX_KEYS_LINE_BYTES, MAX_LINE_BYTES, Malformed, Reply};

use stream::{MAX_VALUE_BYTES, check_any_cuts, parse};

fn random_bytes(random: &mut Rng, max_length: usize) -> Vec<u8> {
    let mut bytes = vec![0; random.usize(..=max_length)];
    random.fill(&mut bytes);
    bytes
}

/// Lines that are close to commands, among runs of any bytes.
fn noise(random: &mut Rng) -> Vec<u8> {
    const NAMES: &str = "get gets gat gats set add replace append prepend cas delete incr decr \
                         touch flush_all version verbosity stats";
    const WORDS: &str = "k 0 0 0 1 1 2 101 -1 noreply 4294967296 18446744073709551616 \r \0";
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

#[test]
fn requests_do_not_depend_on_how_the_bytes_arrive() {
    for seed in 0..5000 {
        let mut random = Rng::with_seed(seed);
        let stream = match seed % 10 {
            0 => random_bytes(&mut random, 3000),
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
                let action = Action::Store(StoreMode::Set, flags, Expiry::Never);
                expected.push((action, key.into_bytes(), data, Reply::Status));
            }
        }
        let (mut requests, ended) = parse(&stream, || random.usize(1..200));
        let replies = requests.iter().filter(|parsed| parsed.3 != Reply::Silent);
        assert_eq!((replies.count(), ended), (10, false), "seed {seed}");
        requests.retain(|parsed| parsed.0 != Action::Nothing);
        assert_eq!(requests, expected, "seed {seed}");
    }
}

#[test]
fn only_a_list_of_keys_may_be_long_and_even_that_has_a_limit() {
    let line =
        |start: &str, bytes: usize| format!("{start}{}\n", " ".repeat(bytes - 1 - start.len()));
    for (start, limit) in [("version", MAX_LINE_BYTES), ("get k", MAX_KEYS_LINE_BYTES)] {
        assert!(!parse(line(start, limit).as_bytes(), || 999).1, "{start}");
        let (requests, ended) = parse(line(start, limit + 1).as_bytes(), || 999);
        assert_eq!(requests[0].3, Reply::Malformed(Malformed::LineTooLong));
        assert!(ended, "{start}");
    }
}

//! Feeds streams to the text parser. The fuzz target shares this file.

use holdback_memcached::command::{Action, MAX_KEY_BYTES};
use holdback_memcached::text::{MAX_KEYS_LINE_BYTES, Parser, Reply};

pub const MAX_VALUE_BYTES: usize = 100;

pub type Parsed = (Action, Vec<u8>, Vec<u8>, Reply);

/// Feeds the parser as a connection does. Returns its requests, and whether it ended the stream.
pub fn parse(mut stream: &[u8], mut read_size: impl FnMut() -> usize) -> (Vec<Parsed>, bool) {
    let mut parser = Parser::new(MAX_VALUE_BYTES);
    let (mut input, mut requests) = (Vec::new(), Vec::new());
    while !parser.has_ended() {
        let step = parser.parse(&input);
        if let Some(request) = step.request {
            let (key, data) = (request.command.key, request.command.data);
            assert!(key.len() <= MAX_KEY_BYTES && data.len() <= MAX_VALUE_BYTES);
            assert!(!key.contains(&b' ') && !key.contains(&b'\n'));
            let action = request.command.action;
            requests.push((action, key.to_vec(), data.to_vec(), request.reply));
        }
        if !step.is_stuck() {
            input.drain(..step.consumed);
        } else if stream.is_empty() {
            break;
        } else {
            assert!(input.len() < MAX_KEYS_LINE_BYTES, "unbounded input");
            let (read, rest) = stream.split_at(read_size().min(stream.len()));
            input.extend_from_slice(read);
            stream = rest;
        }
    }
    (requests, parser.has_ended())
}

/// Panics if the requests in `stream` depend on how its bytes arrive.
pub fn check_any_cuts(stream: &[u8]) {
    let whole = parse(stream, || usize::MAX);
    assert_eq!(parse(stream, || 1), whole);
    let mut sizes = stream.iter().map(|byte| 1 + usize::from(byte % 50));
    assert_eq!(parse(stream, || sizes.next().unwrap_or(1)), whole);
}

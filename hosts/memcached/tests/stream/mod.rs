//! Feeds streams to the parser. The fuzz targets share this file.

use holdback_memcached::command::{Action, MAX_KEY_BYTES};
use holdback_memcached::wire::text::{MAX_KEYS_LINE_BYTES, MAX_LINE_BYTES};
use holdback_memcached::wire::{Gate, Parser, Reply};

pub const MAX_VALUE_BYTES: usize = 100;

pub type Parsed = (Action, Vec<u8>, Vec<u8>, Reply);

/// Feeds the parser as a connection does. Returns its requests, and whether it ended the stream.
pub fn parse(
    mut stream: &[u8],
    gate: Gate,
    mut read_size: impl FnMut() -> usize,
) -> (Vec<Parsed>, bool) {
    let max_input_bytes = match gate {
        Gate::Locked => 2 * MAX_LINE_BYTES,
        Gate::Open | Gate::Unlocked => MAX_KEYS_LINE_BYTES,
    };
    let mut parser = Parser::new(MAX_VALUE_BYTES, gate);
    let (mut input, mut requests) = (Vec::new(), Vec::new());
    while !parser.has_ended() {
        let step = parser.parse(&input);
        let (is_stuck, consumed) = (step.is_stuck(), step.consumed);
        assert!(
            is_stuck || !input.is_empty(),
            "a connection would miss this"
        );
        if let Some(request) = step.request {
            let command = request.command;
            match command.action {
                Action::Login => assert_ne!(gate, Gate::Open),
                Action::Nothing => {}
                action => {
                    assert_ne!(gate, Gate::Locked, "{action:?}");
                    assert!(command.key.len() <= MAX_KEY_BYTES);
                    assert!(command.data.len() <= MAX_VALUE_BYTES);
                }
            }
            requests.push((
                command.action,
                command.key.into(),
                command.data.into(),
                request.reply,
            ));
        }
        if !is_stuck {
            input.drain(..consumed);
        } else if stream.is_empty() {
            break;
        } else {
            assert!(input.len() < max_input_bytes, "unbounded input");
            let (read, rest) = stream.split_at(read_size().min(stream.len()));
            input.extend_from_slice(read);
            stream = rest;
        }
    }
    (requests, parser.has_ended())
}

/// Panics if the requests in `stream` depend on how its bytes arrive, or if any gets past a lock.
pub fn check_any_cuts(stream: &[u8]) {
    for gate in [Gate::Open, Gate::Locked, Gate::Unlocked] {
        let whole = parse(stream, gate, || usize::MAX);
        assert_eq!(parse(stream, gate, || 1), whole);
        let mut sizes = stream.iter().map(|byte| 1 + usize::from(byte % 50));
        assert_eq!(parse(stream, gate, || sizes.next().unwrap_or(1)), whole);
    }
}

//! The binary protocol's bad input.

use std::io::Write;

use crate::fixture::Fixture;
use crate::packet::*;

const TOO_LARGE: u16 = 0x03;
const INVALID: u16 = 0x04;
const UNKNOWN: u16 = 0x81;

#[test]
fn an_unwanted_body_is_skipped_and_never_run() {
    let fixture = Fixture::with(|builder| builder, |config| config.max_value_bytes = 10);
    fixture.cache.put("k", "old").unwrap();
    let mut client = fixture.client();
    let value = Packet::new(DELETE, &[], "k", "").bytes();
    for (opcode, status) in [(SET, TOO_LARGE), (SET_QUIETLY, TOO_LARGE), (0x7f, UNKNOWN)] {
        let packet = Packet {
            value: value.clone(),
            ..Packet::new(opcode, &[0; 8], "k", "")
        };
        assert_eq!(client.ask(&packet).status, status);
        assert_eq!(client.ask(&Packet::new(GET, &[], "k", "")).value, b"old");
    }
    assert_eq!(fixture.server.monitor().counters().store_too_large, 2);
}

#[test]
fn an_impossible_header_gets_an_error_and_a_close_without_its_body() {
    let fixture = Fixture::new();
    let declaring = |packet: Packet, body_bytes: u32| {
        let mut header = packet.bytes()[..24].to_vec();
        header[8..12].copy_from_slice(&body_bytes.to_be_bytes());
        header
    };
    for (header, status) in [
        (
            declaring(Packet::new(SET, &[0; 8], "k", ""), u32::MAX),
            TOO_LARGE,
        ),
        (declaring(Packet::new(SET, &[0; 8], "k", ""), 3), UNKNOWN),
        (declaring(Packet::new(GET, &[], "k", ""), 1 << 30), INVALID),
        (
            declaring(Packet::new(GET, &[], &"k".repeat(251), ""), 251),
            INVALID,
        ),
        (
            declaring(Packet::new(INCREMENT, &[0; 8], "k", ""), 9),
            INVALID,
        ),
        (declaring(Packet::bare(0x7f), u32::MAX), UNKNOWN),
    ] {
        let mut client = fixture.client();
        client.socket().write_all(&header).unwrap();
        assert_eq!(client.packet().status, status);
        client.expect_closed();
    }
    fixture.client().check_value("k", None);
}

#[test]
fn a_connection_keeps_its_format() {
    let fixture = Fixture::new();
    let mut client = fixture.client();
    client.ask(&Packet::bare(NOOP));
    client.send("set k 0 0 10\r\n0123456789\r\n");
    client.expect_closed();
    fixture.client().check_value("k", None);
}

//! Packets of the binary protocol, as a client makes and reads them.
#![allow(dead_code, reason = "each test program uses a part")]

use std::io::Read;

pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const DELETE: u8 = 0x04;
pub const INCREMENT: u8 = 0x05;
pub const FLUSH: u8 = 0x08;
pub const GET_QUIETLY: u8 = 0x09;
pub const NOOP: u8 = 0x0a;
pub const STAT: u8 = 0x10;
pub const SET_QUIETLY: u8 = 0x11;
pub const LIST_MECHANISMS: u8 = 0x20;
pub const LOG_IN: u8 = 0x21;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub version: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, extras: &[u8], key: &str, value: &str) -> Self {
        Self {
            opcode,
            extras: extras.into(),
            key: key.into(),
            value: value.into(),
            ..Self::default()
        }
    }

    pub fn bare(opcode: u8) -> Self {
        Self::new(opcode, &[], "", "")
    }

    pub fn bytes(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        [
            &[0x80, self.opcode][..],
            &(self.key.len() as u16).to_be_bytes(),
            &[self.extras.len() as u8, 0, 0, 0],
            &(body.len() as u32).to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.version.to_be_bytes(),
            &body,
        ]
        .concat()
    }

    pub fn read(from: &mut impl Read) -> Self {
        let mut take = |bytes: u64| {
            let mut taken = vec![0; bytes as usize];
            from.read_exact(&mut taken).expect("a whole packet");
            taken
        };
        let [magic, opcode, key, extras, _, status, body, opaque, version] =
            [1, 1, 2, 1, 1, 2, 4, 4, 8].map(|bytes| {
                take(bytes)
                    .into_iter()
                    .fold(0, |sum, byte| sum << 8 | u64::from(byte))
            });
        assert_eq!(magic, 0x81);
        Self {
            opcode: opcode as u8,
            status: status as u16,
            opaque: opaque as u32,
            version,
            extras: take(extras),
            key: take(key),
            value: take(body - extras - key),
        }
    }
}

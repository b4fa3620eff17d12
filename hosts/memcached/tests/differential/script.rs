//! Generates requests on a few keys.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;

use crate::packet::{FLUSH, Packet, SET, STAT};

/// No count of this key names a version: if the value is empty and the version wrong, the two
/// servers complain of different things.
const MAY_BE_EMPTY: &str = "k0";

#[derive(Clone, Copy)]
pub enum Format {
    Classic,
    Meta,
    Binary,
}

/// Which of its key's versions a request names: in its packet, or in place of the `#` in its text.
#[derive(Clone, Copy, Debug)]
pub enum Token {
    None,
    Latest,
    Earlier,
    Unknown,
}

pub enum Wire {
    Text(String),
    Binary(Packet),
}

pub struct Request {
    pub key: String,
    pub token: Token,
    pub wire: Wire,
}

impl Request {
    pub fn text(key: &str, text: impl Into<String>) -> Self {
        let (key, wire) = (key.into(), Wire::Text(text.into()));
        Self {
            key,
            token: Token::None,
            wire,
        }
    }

    fn binary(key: &str, packet: Packet) -> Self {
        let (key, wire) = (key.into(), Wire::Binary(packet));
        Self {
            key,
            token: Token::None,
            wire,
        }
    }

    fn with_token(self, random: &mut Rng) -> Self {
        let token = pick(
            random,
            &[Token::Latest, Token::Latest, Token::Earlier, Token::Unknown],
        );
        Self { token, ..self }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match &self.wire {
            Wire::Text(text) => format!("{:?} {}", self.token, text.replace("\r\n", "|")),
            Wire::Binary(packet) => format!("{:?} {packet:?}", self.token),
        })
    }
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// Some of the words of `list` in any order, each with one of its alternatives.
fn some(random: &mut Rng, list: &str) -> String {
    let mut words: Vec<_> = list.split(' ').filter(|_| random.u8(..5) < 2).collect();
    random.shuffle(&mut words);
    let choose = |word: &str| format!(" {}", pick(random, &word.split('|').collect::<Vec<_>>()));
    words.into_iter().map(choose).collect()
}

/// Counters stay at their width, as memcached pads one that has shrunk.
fn value(random: &mut Rng, key: &str) -> String {
    match random.u8(..20) {
        ..5 if key == MAY_BE_EMPTY => String::new(),
        5 => "x".repeat(5000),
        6..9 => "apple".into(),
        _ => random.u32(5000..6000).to_string(),
    }
}

/// The last is a Unix time that has passed.
fn exptime(random: &mut Rng) -> u32 {
    pick(random, &[0, 0, 0, 1000, 2000, 3000, 3000, 2_592_001])
}

/// A request that leaves no mark.
pub fn plain(random: &mut Rng, format: Format) -> Request {
    let key = format!("k{}", random.u8(..5));
    match format {
        Format::Classic => classic(random, &key),
        Format::Meta if random.u8(..5) == 0 => meta(random, &STANDARD.encode("a \r\n\0"), " b"),
        Format::Meta => meta(random, &key, ""),
        Format::Binary => binary(random, &key),
    }
}

fn classic(random: &mut Rng, key: &str) -> Request {
    let (flags, time, data) = (
        pick(random, &[0, 7, u32::MAX]),
        exptime(random),
        value(random, key),
    );
    let (size, noreply) = (data.len(), pick(random, &["", "", "", " noreply"]));
    let text = match random.u8(..100) {
        0 => format!("flush_all{noreply}"),
        1..12 => format!("get {key} k{} absent {key}", random.u8(..5)),
        12..25 => format!("gets {key}"),
        25..32 => format!("{} {time} {key}", pick(random, &["gat", "gats"])),
        32..38 => format!("touch {key} {time}{noreply}"),
        // Without a reply it would load nothing, and count as a hit.
        38..45 if !noreply.is_empty() => format!("get {key}\r\ndelete {key}{noreply}"),
        38..45 => format!("delete {key}"),
        45..58 => format!(
            "{} {key} {}{noreply}",
            pick(random, &["incr", "decr"]),
            random.u8(..9)
        ),
        58..70 => format!("cas {key} {flags} {time} {size} #{noreply}\r\n{data}"),
        _ => {
            let name = pick(
                random,
                &["set", "set", "add", "replace", "append", "prepend"],
            );
            format!("{name} {key} {flags} {time} {size}{noreply}\r\n{data}")
        }
    };
    Request::text(key, text).with_token(random)
}

/// `t` comes last, since memcached gives the time before a later `T` or `N`.
fn meta(random: &mut Rng, key: &str, base64: &str) -> Request {
    let (data, time) = (value(random, key), some(random, "t"));
    let size = data.len();
    let text = match random.u8(..10) {
        0..4 => format!(
            "mg {key}{base64}{}{time}",
            some(random, "c f k O7 q s u v T0|T2000 Pa Lb")
        ),
        4..7 => {
            let flags = some(random, "c C# F9 k Oab q T1000|T3000|T-1 MS|ME|MR|MA|MP");
            format!("ms {key} {size}{base64}{flags}\r\n{data}")
        }
        7 => format!("md {key}{base64}{}", some(random, "C# k O q T1000")),
        _ => {
            let flags = some(random, "c C# D0|D5 k O1 v T0|T2000 MI|M+|MD|M-");
            let flags = if key == MAY_BE_EMPTY {
                flags.replace(" C#", "")
            } else {
                flags
            };
            // memcached answers for a counter that it has created even with `q`.
            let last = pick(random, &["", " q", " N0 J5500", " J5100 N1000"]);
            let (front, back) = if random.bool() {
                (last, &*flags)
            } else {
                (&*flags, last)
            };
            format!("ma {key}{base64}{front}{back}{time}")
        }
    };
    // Once a value has been edited, memcached forgets that its key is binary, and returns that raw.
    let hides_key = !base64.is_empty() && (text.starts_with("mg") || text.starts_with("ma"));
    let text = if hides_key {
        text.replace(" k", "")
    } else {
        text
    };
    Request::text(key, text).with_token(random)
}

fn binary(random: &mut Rng, key: &str) -> Request {
    let (time, data) = (exptime(random).to_be_bytes(), value(random, key));
    let (opcodes, extras, data): (&[u8], Vec<u8>, _) = match random.u8(..20) {
        0..5 => (&[0x00, 0x09, 0x0c, 0x0d], vec![], ""),
        5..7 => (&[0x1c, 0x1d, 0x1e, 0x23, 0x24], time.into(), ""),
        7..13 => (
            &[0x01, 0x02, 0x03, 0x11, 0x12, 0x13],
            [[0, 1, 2, 3], time].concat(),
            &*data,
        ),
        13..15 => (&[0x0e, 0x0f, 0x19, 0x1a], vec![], &data),
        15..17 => (&[0x04, 0x14], vec![], ""),
        _ => {
            let (amount, initial) = (random.u64(..9).to_be_bytes(), 5500_u64.to_be_bytes());
            let time = pick(random, &[time, [0xff; 4]]);
            (
                &[0x05, 0x06, 0x15, 0x16],
                [&amount[..], &initial, &time].concat(),
                "",
            )
        }
    };
    let mut packet = Packet::new(pick(random, opcodes), &extras, key, data);
    packet.opaque = random.u32(..1000);
    let may_name_version = key != MAY_BE_EMPTY || extras.len() < 20;
    match random.u8(..3) {
        0 if may_name_version => Request::binary(key, packet).with_token(random),
        _ => Request::binary(key, packet),
    }
}

/// A request of the kind with which clients share the work of recaching.
pub fn recaching(random: &mut Rng, _: Format) -> Request {
    let key = format!("r{}", random.u8(..3));
    let data = value(random, &key);
    let size = data.len();
    let text = match random.u8(..20) {
        0..10 => {
            let (flags, time) = (
                some(random, "c k q s v T1000|T3000 N1000|N3000|N0"),
                some(random, "t"),
            );
            format!("mg {key}{flags}{time}{}", some(random, "R1500|R2500"))
        }
        10..14 => format!(
            "ms {key} {size}{}\r\n{data}",
            some(random, "c C# q T1000|T2000")
        ),
        14..16 => format!("md {key}{}", some(random, "C# q")),
        16..19 => format!("md {key} I{}", some(random, "C# q T2000")),
        _ => format!(
            "ms {key} 1\r\nx\r\nmd {key} I\r\nms {key} {size} I C#{}\r\n{data}",
            some(random, "c T3000")
        ),
    };
    Request::text(&key, text).with_token(random)
}

/// Requests that are wrong, rare or at an edge, to be sent one by one.
pub fn oddities() -> Vec<Request> {
    let (longest, long, huge) = ("k".repeat(250), "k".repeat(251), "x".repeat(2 << 20));
    let lines = format!(
        "|bogus|get|gat|gat x k|incr k|incr k -1|touch k x|delete k 0|delete k 1|verbosity|verbosity 0|\
         flush_all x|stats bogus|stats reset|stats sizes|cache_memlimit|cache_memlimit x|cache_memlimit 7|\
         cache_memlimit 64|cache_memlimit 64 noreply|cache_memlimit 2000000000|\
         set {longest} 0 0 1\r\nx|mg {longest} k v|get {long}|mg {long}|md {long}|ma {long}|\
         set big 0 0 {0}\r\n{huge}|ms big {0} q\r\n{huge}|\
         set k 0 0 20\r\n18446744073709551615|incr k 2|decr k 9|ma k v MD|\
         mg|md|ma|me|me absent|mg k v v|mg k x|mg k Tx|mg k Nx|mg k Rx|mg k Fx|mg k Dx|mg k Jx|mg k Cx|\
         mg k M|mg Y b|mg k O{1}|mg k O{1}9|md k O{1}9|md k y|md k k k|ma k Dx|ma k Mx|ma k C0 v|\
         ms k 1 Mx\r\nx|ms k 1 x\r\nx|ms k 1 Tx\r\nx|ms k 1 C0\r\nx|ms k 1\r\nx|ms k 1 MA C0\r\nx|\
         mg k h u|mg k h|mg k h|ms k 1\r\ny|mg k h",
        huge.len(),
        "o".repeat(31),
    );
    let packets = [
        Packet::new(SET, &[0; 8], "big", &huge),
        Packet::new(SET, &[0; 8], &longest, "x"),
        Packet::new(STAT, &[], "sizes", ""),
        Packet::new(STAT, &[], "reset", ""),
        Packet::new(STAT, &[], "bogus", ""),
        Packet::new(FLUSH, &[0; 4], "", ""),
        Packet::bare(0x18),
        Packet::bare(0x20),
    ];
    let texts = lines.split('|').map(|line| Request::text("k", line));
    texts
        .chain(packets.map(|packet| Request::binary("k", packet)))
        .collect()
}

//! A TCP port that stays a server's own while the server is down.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

/// Below the ports that the kernel hands out, one of which it could give away at any time.
const PORTS: Range<u16> = 24_000..25_000;

/// A port of 127.0.0.1 that no other test takes until this is dropped.
pub struct Port {
    /// Its number.
    pub number: u16,
    /// The UDP port of the same number is the lock that keeps other tests off.
    _lock: UdpSocket,
}

impl Port {
    /// Finds a free one.
    pub fn reserve() -> Self {
        // Starting apart keeps a process off the port of a server that is just ending.
        let skipped = std::process::id() as usize % PORTS.len();
        let mut numbers = PORTS.cycle().skip(skipped).take(PORTS.len());
        let reserve = |number| {
            let _lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            Some(Self { number, _lock })
        };
        numbers.find_map(reserve).expect("a port is free")
    }
}

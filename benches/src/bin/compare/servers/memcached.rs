//! The system's memcached, with as many threads as Holdback's server has.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use anyhow::Result;
use holdback::Medium;
use holdback_memcached::Config;

use super::{MAX_CONNECTIONS, Process, Server};
use crate::bench::Bench;

pub struct Memcached {
    address: SocketAddr,
    _process: Process,
}

impl Memcached {
    pub fn start(bench: &Bench) -> Result<Self> {
        let site = bench.site(Medium::Emulated)?;
        let ports = site.folder().join("ports");
        let mut command = Command::new("memcached");
        // Port -1 takes a free one and names it in the file. The user matters only to root.
        command.args("-l 127.0.0.1 -p -1 -U 0 -m 1024 -u root".split(' '));
        command.env("MEMCACHED_PORT_FILENAME", &ports);
        command.args(["-c", &MAX_CONNECTIONS.to_string()]);
        command.args(["-t", &Config::default().threads.to_string()]);
        let mut process = Process::start(&mut command)?;
        let port = process.wait_for(|| {
            let text = std::fs::read_to_string(&ports).unwrap_or_default();
            let port = text
                .lines()
                .find_map(|line| line.strip_prefix("TCP INET: "));
            Ok(port.map(str::parse::<u16>).transpose()?)
        })?;
        Ok(Self {
            address: (Ipv4Addr::LOCALHOST, port).into(),
            _process: process,
        })
    }
}

impl Server for Memcached {
    fn address(&self) -> SocketAddr {
        self.address
    }
}

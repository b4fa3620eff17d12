//! The system's Redis, made durable by a sync or by two replicas.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use anyhow::{Context, Result};
use holdback::Medium;

use super::client::Dialect;
use super::{PATIENCE, Process, Server};
use crate::bench::{Bench, Site};

pub struct Redis {
    replicas: Vec<Redis>,
    address: SocketAddr,
    process: Process,
    _site: Site,
}

impl Redis {
    pub fn syncing(bench: &Bench) -> Result<Self> {
        Self::start(bench, "--appendonly yes --appendfsync always")
    }

    /// None of the three writes to the disk.
    pub fn replicated(bench: &Bench) -> Result<Self> {
        let mut primary = Self::start(bench, "--repl-diskless-sync-delay 0")?;
        let options = format!("--replicaof 127.0.0.1 {}", primary.address.port());
        primary.replicas = vec![Self::start(bench, &options)?, Self::start(bench, &options)?];
        primary.wait_for_info(|info| info.matches("state=online").count() == 2)?;
        Ok(primary)
    }

    fn start(bench: &Bench, options: &str) -> Result<Self> {
        let site = bench.site(Medium::Ssd)?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = Command::new("redis-server");
        command.current_dir(site.folder());
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        command
            .args(["--save", "", "--logfile", "log"])
            .args(options.split(' '));
        let mut process = Process::start(&mut command)?;
        // Its log shows that the port is its own, before anything is sent there.
        process.wait_for(|| {
            let log = std::fs::read_to_string(site.folder().join("log")).unwrap_or_default();
            Ok(log.contains("Ready to accept connections").then_some(()))
        })?;
        Ok(Self {
            replicas: Vec::new(),
            address,
            process,
            _site: site,
        })
    }

    fn wait_for_info(&mut self, is_ready: impl Fn(&str) -> bool) -> Result<()> {
        let mut stream = BufReader::new(TcpStream::connect(self.address)?);
        stream.get_ref().set_read_timeout(Some(PATIENCE))?;
        self.process.wait_for(|| {
            stream.get_mut().write_all(b"INFO\r\n")?;
            let mut head = String::new();
            stream.read_line(&mut head)?;
            let length = head.trim().strip_prefix('$').context("INFO has failed")?;
            let mut info = vec![0; length.parse::<usize>()? + 2];
            stream.read_exact(&mut info)?;
            Ok(is_ready(&String::from_utf8_lossy(&info)).then_some(()))
        })
    }
}

impl Server for Redis {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn dialect(&self) -> Dialect {
        if self.replicas.is_empty() {
            Dialect::Resp
        } else {
            Dialect::RespReplicated
        }
    }

    fn settle(&mut self) -> Result<()> {
        self.wait_for_info(|info| info.contains("aof_rewrite_in_progress:0"))
    }
}

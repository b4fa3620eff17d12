//! Redis and its kin, made durable by a sync, by two replicas or by the module.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use holdback::Medium;

use super::client::Dialect;
use super::{PATIENCE, Process, Server};
use crate::bench::{Bench, Site};

pub const REDIS: &str = "redis-server";
/// Two spaces give an empty argument.
pub const SYNCING: &str = "--save  --appendonly yes --appendfsync always";

pub const VOLATILE: &str = "--save ";

pub struct Redis {
    replicas: Vec<Redis>,
    address: SocketAddr,
    process: Process,
    _site: Site,
}

impl Redis {
    pub fn syncing(bench: &Bench) -> Result<Self> {
        Self::start(bench, REDIS, SYNCING)
    }

    pub fn valkey(bench: &Bench) -> Result<Self> {
        Self::start(bench, "valkey-server", SYNCING)
    }

    pub fn kvrocks(bench: &Bench) -> Result<Self> {
        let options = "--dir . --log-dir stdout --rocksdb.write_options.sync yes";
        Self::start(bench, "kvrocks", options)
    }

    /// None of the three writes to the disk.
    pub fn replicated(bench: &Bench) -> Result<Self> {
        let mut primary = Self::start(bench, REDIS, "--save  --repl-diskless-sync-delay 0")?;
        let options = format!("--save  --replicaof 127.0.0.1 {}", primary.address.port());
        let replica = || Self::start(bench, REDIS, &options);
        primary.replicas = vec![replica()?, replica()?];
        primary.wait_for_info(|info| info.matches("state=online").count() == 2)?;
        Ok(primary)
    }

    pub fn start(bench: &Bench, program: &str, options: &str) -> Result<Self> {
        let site = bench.site(Medium::Ssd)?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = Command::new(program);
        command.current_dir(site.folder());
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string()]);
        command.args(options.split(' '));
        command.stdout(File::create(site.folder().join("log"))?);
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
        self.wait_for_info(|info| !info.contains("aof_rewrite_in_progress:1"))
    }
}

/// One with the module, over SQLite and with every default.
pub struct WithModule {
    server: Redis,
    /// Whether the clock stops before the drain.
    is_burst: bool,
    _journal: Site,
}

impl WithModule {
    pub fn start(
        bench: &Bench,
        (program, module): (&str, &Path),
        medium: Medium,
        is_burst: bool,
    ) -> Result<Self> {
        let site = bench.site(medium)?;
        let journal = std::path::absolute(site.journal())?;
        let options = format!(
            "{VOLATILE} --loadmodule {} journal={} medium={medium}",
            module.display(),
            journal.display()
        );
        Ok(Self {
            server: Redis::start(bench, program, &options)?,
            is_burst,
            _journal: site,
        })
    }

    fn order(&self, command: &str) -> Result<()> {
        let (mut stream, mut reply) = (
            BufReader::new(TcpStream::connect(self.address())?),
            String::new(),
        );
        stream
            .get_mut()
            .write_all(format!("{command}\r\n").as_bytes())?;
        stream.read_line(&mut reply)?;
        ensure!(reply == "+OK\r\n", "{command} has failed: {reply}");
        Ok(())
    }
}

impl Server for WithModule {
    fn address(&self) -> SocketAddr {
        self.server.address
    }

    fn dialect(&self) -> Dialect {
        Dialect::Resp
    }

    fn drain(&mut self) -> Result<()> {
        if self.is_burst { Ok(()) } else { self.settle() }
    }

    fn settle(&mut self) -> Result<()> {
        self.order("HOLDBACK.CHECKPOINT 600000")
    }

    fn evict(&mut self) -> Result<()> {
        self.order("FLUSHALL")
    }
}

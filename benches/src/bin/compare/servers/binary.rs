//! `holdback serve` of any build, which `--holdback` names. Its store is SQLite, beside its journal.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use holdback_benches::drive::DRAIN_TIMEOUT;

use super::holdback::STORE_FILE;
use super::{MAX_CONNECTIONS, Process, Server};
use crate::bench::Site;

pub struct Binary {
    program: PathBuf,
    address: SocketAddr,
    _process: Process,
    site: Site,
}

impl Binary {
    pub fn label(program: &Path) -> String {
        format!("{}, SQLite store", program.display())
    }

    pub fn start(program: &Path, site: Site, memory_bytes: u64) -> Result<Self> {
        let log = site.folder().join("log");
        let options = format!(
            "-l 127.0.0.1 -p 0 -c {MAX_CONNECTIONS} --medium {} --journal-size {} --memory {memory_bytes}",
            site.medium, site.journal_bytes
        );
        let mut serve = command(program, "serve", &site);
        serve.args(options.split(' ')).stderr(File::create(&log)?);
        let mut process = Process::start(&mut serve)?;
        let address = process.wait_for(|| {
            let log = std::fs::read_to_string(&log)?;
            let rest = log.split_once("listening on ").map(|(_, rest)| rest);
            let line = rest.and_then(|rest| rest.split_once('\n'));
            Ok(line.map(|(address, _)| address.parse()).transpose()?)
        })?;
        Ok(Self {
            program: program.into(),
            address,
            _process: process,
            site,
        })
    }

    pub fn store_file(&self) -> PathBuf {
        self.site.folder().join(STORE_FILE)
    }
}

/// Without the caller's variables, which could name another store.
fn command(program: &Path, name: &str, site: &Site) -> Command {
    let mut command = Command::new(program);
    for (variable, _) in std::env::vars_os() {
        if variable.as_encoded_bytes().starts_with(b"HOLDBACK_") {
            command.env_remove(variable);
        }
    }
    command.arg(name).arg("--dir").arg(site.folder());
    command
}

impl Server for Binary {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn drain(&mut self) -> Result<()> {
        let mut checkpoint = command(&self.program, "checkpoint", &self.site);
        checkpoint.arg(format!("--drain-timeout={}", DRAIN_TIMEOUT.as_secs()));
        let output = checkpoint.output()?;
        let error = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "cannot drain: {error}");
        Ok(())
    }

    fn evict(&mut self) -> Result<()> {
        self.drain()?;
        let (mut stream, mut reply) = (TcpStream::connect(self.address)?, String::new());
        stream.write_all(b"flush_all\r\nquit\r\n")?;
        stream.read_to_string(&mut reply)?;
        ensure!(reply == "OK\r\n", "cannot evict: {reply}");
        Ok(())
    }
}

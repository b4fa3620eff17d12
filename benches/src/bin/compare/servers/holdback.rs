//! The server of `holdback serve`, in a child of this program so that it can have the array store.
//!
//! The child prints its address, and then answers each order on its standard input with a line.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use holdback::{Cache, Medium};
use holdback_benches::array_store::ArrayStore;
use holdback_benches::drive::DRAIN_TIMEOUT;
use holdback_cli::display::print;
use holdback_cli::workload::KEY_PREFIX;
use holdback_memcached::{Address, Config, Listener};
use holdback_stores::SqliteStore;

use super::{MAX_CONNECTIONS, Process, Server};
use crate::bench::Site;

/// The SQLite file, in the folder of the journal.
pub const STORE_FILE: &str = "store.db";

#[derive(Clone, Copy)]
pub enum Backing {
    /// With so many records, of so many bytes.
    Array(u32, usize),
    Sqlite,
    /// Every key is volatile.
    None,
}

pub struct Holdback {
    address: SocketAddr,
    answers: BufReader<ChildStdout>,
    process: Process,
    site: Site,
}

impl Holdback {
    pub fn start(site: Site, backing: Backing, memory_bytes: u64) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("server-child").arg(site.journal());
        command.args([site.journal_bytes.to_string(), site.medium.to_string()]);
        command.arg(memory_bytes.to_string());
        if let Backing::Array(records, bytes) = backing {
            command.args([records.to_string(), bytes.to_string()]);
        }
        command.args(matches!(backing, Backing::None).then_some("--volatile"));
        let mut process = Process::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let mut answers = BufReader::new(process.child.stdout.take().context("no output")?);
        Ok(Self {
            address: answer(&mut answers)?.parse()?,
            answers,
            process,
            site,
        })
    }

    pub fn store_file(&self) -> PathBuf {
        self.site.folder().join(STORE_FILE)
    }

    fn order(&mut self, order: &str) -> Result<()> {
        let input = self.process.child.stdin.as_mut().context("no input")?;
        input.write_all(format!("{order}\n").as_bytes())?;
        answer(&mut self.answers).map(drop)
    }
}

fn answer(answers: &mut impl BufRead) -> Result<String> {
    let mut line = String::new();
    ensure!(answers.read_line(&mut line)? > 0, "the server has ended");
    Ok(line.trim().into())
}

impl Server for Holdback {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn drain(&mut self) -> Result<()> {
        self.order("drain")
    }

    fn evict(&mut self) -> Result<()> {
        self.order("evict")
    }
}

#[derive(clap::Args)]
pub struct Child {
    journal: PathBuf,
    journal_bytes: u64,
    medium: Medium,
    memory_bytes: u64,
    /// Without these, the store is SQLite
    array_records: Option<u32>,
    value_bytes: Option<usize>,
    #[arg(long)]
    volatile: bool,
}

impl Child {
    pub fn run(self) -> Result<()> {
        let builder = Cache::builder(&self.journal).journal_size(self.journal_bytes);
        let builder = builder.medium(self.medium).memory(self.memory_bytes);
        let cache = match self.array_records.zip(self.value_bytes) {
            Some((records, bytes)) => builder.open(ArrayStore::new(records, bytes))?,
            None => builder.open(SqliteStore::open(self.journal.with_file_name(STORE_FILE))?)?,
        };
        let listener = Listener::tcp((Ipv4Addr::LOCALHOST, 0).into())?;
        let &Address::Tcp(address) = listener.address() else {
            bail!("the listener has no port");
        };
        let mut config = Config::default();
        config.max_connections = MAX_CONNECTIONS;
        config
            .volatile_prefixes
            .extend(self.volatile.then(|| KEY_PREFIX.into()));
        config.volatile_bytes = self.memory_bytes;
        let _server = holdback_memcached::Server::start(cache.clone(), vec![listener], config)?;
        print(address)?;
        for order in std::io::stdin().lines() {
            cache.checkpoint(DRAIN_TIMEOUT)?;
            if order? == "evict" {
                cache.invalidate_all();
            }
            print("done")?;
        }
        Ok(())
    }
}

//! The two servers, and a client that words their replies so that they can be compared.
//!
//! Versions are each server's own, so they become their place among the key's versions seen so far.
//! Remaining times are rounded, since the two clocks tick apart.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use holdback::{Cache, Medium};
use holdback_memcached::{Config, FlushAll, Listener, Server};
use holdback_stores::MemoryStore;
use tempfile::TempDir;

use crate::packet::{NOOP, Packet};
use crate::script::{Request, Token, Wire};

const PATIENCE: Duration = Duration::from_secs(60);
const BARRIER: u32 = u32::MAX;

pub struct Running {
    memcached: Option<Child>,
    _holdback: Option<Server>,
    socket: PathBuf,
    _folder: TempDir,
}

impl Running {
    /// A thread that holds an item changes how a counter is edited, so this one has no such thread.
    pub fn memcached() -> Self {
        Self::memcached_with(&["-o", "no_lru_maintainer,no_lru_crawler"])
    }

    pub fn memcached_with(flags: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("socket");
        let mut command = Command::new("memcached");
        command.args(flags);
        // It reads -u only when it runs as root, and then insists on it.
        let child = command
            .args(["-u", "root", "-t", "1", "-s"])
            .arg(&socket)
            .spawn();
        Self {
            memcached: Some(child.expect("memcached is installed")),
            _holdback: None,
            socket,
            _folder: folder,
        }
    }

    pub fn holdback(medium: Medium) -> Self {
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("socket");
        let builder = Cache::builder(folder.path().join("journal")).journal_size(8 << 20);
        let cache = builder.medium(medium).open(MemoryStore::new()).unwrap();
        let mut config = Config::default();
        config.flush_all = FlushAll::Delete;
        let listeners = vec![Listener::unix(&socket).unwrap()];
        Self {
            memcached: None,
            _holdback: Some(Server::start(cache, listeners, config).unwrap()),
            socket,
            _folder: folder,
        }
    }

    fn connect(&self) -> BufReader<UnixStream> {
        let started = Instant::now();
        loop {
            match UnixStream::connect(&self.socket) {
                Ok(stream) => {
                    stream.set_read_timeout(Some(PATIENCE)).unwrap();
                    return BufReader::new(stream);
                }
                Err(error) => assert!(started.elapsed() < PATIENCE, "{error}"),
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(child) = &mut self.memcached {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

pub struct Peer {
    text: BufReader<UnixStream>,
    binary: BufReader<UnixStream>,
    versions: HashMap<String, Vec<u64>>,
}

impl Peer {
    /// Empties the server, and resets its counts.
    pub fn new(server: &Running) -> Self {
        let mut peer = Self {
            text: server.connect(),
            binary: server.connect(),
            versions: HashMap::new(),
        };
        let replies = peer.run(&[Request::text("", "flush_all\r\nstats reset")]);
        assert_eq!(replies, ["OK|RESET|"]);
        peer
    }

    pub fn stats(&mut self, argument: &str) -> HashMap<String, String> {
        let replies = self.run(&[Request::text("", format!("stats {argument}"))]);
        let lines = replies[0]
            .strip_suffix("END|")
            .expect("an END")
            .split_terminator('|');
        let figure = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", name, figure] => (name.into(), figure.into()),
            _ => panic!("{line:?} is no STAT line"),
        };
        lines.map(figure).collect()
    }

    /// Runs requests of one protocol. Each `ma` waits for earlier replies: while one of those holds
    /// the counter, memcached edits a copy, and applies `T` and `c` to the original.
    pub fn run(&mut self, batch: &[Request]) -> Vec<String> {
        let may_follow = |_: &Request, next: &Request| !matches!(&next.wire, Wire::Text(text) if text.starts_with("ma "));
        batch
            .chunk_by(may_follow)
            .flat_map(|part| self.run_together(part))
            .collect()
    }

    /// A no-op behind each request tells whose replies are whose.
    fn run_together(&mut self, batch: &[Request]) -> Vec<String> {
        let bytes: Vec<u8> = batch
            .iter()
            .flat_map(|request| self.encode(request))
            .collect();
        let is_binary = matches!(batch[0].wire, Wire::Binary(_));
        let socket = if is_binary { &self.binary } else { &self.text };
        socket.get_ref().write_all(&bytes).unwrap();
        let read = if is_binary {
            Self::read_packets
        } else {
            Self::read_lines
        };
        batch
            .iter()
            .map(|request| read(self, &request.key))
            .collect()
    }

    fn encode(&self, request: &Request) -> Vec<u8> {
        let seen = self
            .versions
            .get(&request.key)
            .map_or(&[][..], Vec::as_slice);
        let version = match (request.token, seen) {
            (Token::None, _) => 0,
            (Token::Latest, [.., version]) | (Token::Earlier, [.., version, _]) => *version,
            _ => i64::MAX as u64,
        };
        match &request.wire {
            Wire::Text(text) => (text.replace('#', &version.to_string()) + "\r\nmn\r\n").into(),
            Wire::Binary(packet) => {
                let barrier = Packet {
                    opaque: BARRIER,
                    ..Packet::bare(NOOP)
                };
                [
                    Packet {
                        version,
                        ..packet.clone()
                    }
                    .bytes(),
                    barrier.bytes(),
                ]
                .concat()
            }
        }
    }

    fn place(&mut self, key: &str, version: u64) -> u64 {
        if version == 0 {
            return 0;
        }
        let seen = self.versions.entry(key.into()).or_default();
        if !seen.contains(&version) {
            seen.push(version);
        }
        seen.iter().position(|&other| other == version).unwrap() as u64 + 1
    }

    fn read_packets(&mut self, key: &str) -> String {
        let mut replies = String::new();
        loop {
            let mut packet = Packet::read(&mut self.binary);
            if packet.opaque == BARRIER {
                return replies;
            }
            packet.version = self.place(key, packet.version);
            replies += &format!("{packet:?}");
        }
    }

    /// No script's value holds a line break, or starts like a reply.
    fn read_lines(&mut self, key: &str) -> String {
        let mut replies = String::new();
        loop {
            let mut line = String::new();
            self.text.read_line(&mut line).unwrap();
            let line = line.strip_suffix("\r\n").expect("a whole line");
            if line == "MN" {
                return replies;
            }
            let mut words: Vec<_> = line.split(' ').map(String::from).collect();
            match (line.split(' ').next().unwrap(), &mut words[..]) {
                ("VALUE", [_, key, _, _, version]) => {
                    *version = self.place(key, version.parse().unwrap()).to_string();
                }
                ("VA" | "HD", [_, flags @ ..]) => {
                    flags.iter_mut().for_each(|flag| self.even_out(key, flag))
                }
                _ => {}
            }
            replies += &(words.join(" ") + "|");
        }
    }

    fn even_out(&mut self, key: &str, flag: &mut String) {
        let (letter, token) = flag.split_at(flag.len().min(1));
        match (letter, token.parse::<u64>()) {
            ("c", Ok(version)) => *flag = format!("c{}", self.place(key, version)),
            ("t", Ok(seconds)) => *flag = format!("t{}", (seconds + 500) / 1000 * 1000),
            _ => {}
        }
    }
}

//! A server over an in-memory store, and a client that checks its replies byte for byte.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use holdback::{Builder, Cache, Medium};
use holdback_memcached::{Address, Config, Listener, Server};
use holdback_stores::MemoryStore;
use tempfile::TempDir;

use crate::packet::Packet;

/// Only a hang takes this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Fixture {
    pub server: Server,
    pub cache: Cache,
    pub store: MemoryStore,
    pub folder: TempDir,
    pub address: SocketAddr,
}

impl Fixture {
    pub fn new() -> Self {
        Self::with(|builder| builder, |_| {})
    }

    pub fn with(engine: impl FnOnce(Builder) -> Builder, edit: impl FnOnce(&mut Config)) -> Self {
        let (folder, store) = (TempDir::new().unwrap(), MemoryStore::new());
        let builder = Cache::builder(folder.path().join("journal"))
            .journal_size(8 << 20)
            .medium(Medium::Ssd);
        let cache = engine(builder).open(store.clone()).unwrap();

        // With one event loop, anything that blocks it stalls every client.
        let mut config = Config::default();
        config.threads = NonZeroUsize::MIN;
        edit(&mut config);
        let tcp = Listener::tcp(([127, 0, 0, 1], 0).into()).unwrap();
        let &Address::Tcp(address) = tcp.address() else {
            panic!("a TCP listener has a TCP address");
        };
        let unix = Listener::unix(folder.path().join("socket")).unwrap();
        Self {
            server: Server::start(cache.clone(), vec![tcp, unix], config).unwrap(),
            cache,
            store,
            folder,
            address,
        }
    }

    pub fn client(&self) -> Client {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Client(BufReader::new(stream))
    }
}

pub struct Client(BufReader<TcpStream>);

impl Client {
    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn send(&mut self, request: &str) {
        self.socket().write_all(request.as_bytes()).unwrap();
    }

    pub fn ask(&mut self, request: &Packet) -> Packet {
        self.socket().write_all(&request.bytes()).unwrap();
        self.packet()
    }

    pub fn packet(&mut self) -> Packet {
        Packet::read(&mut self.0)
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line
    }

    #[track_caller]
    pub fn expect(&mut self, reply: &str) {
        for expected in reply.split_inclusive('\n') {
            let line = self.line();
            assert!(line == expected, "got {line:.200?}, not {expected:.200?}");
        }
    }

    #[track_caller]
    pub fn check(&mut self, request: &str, reply: &str) {
        self.send(request);
        self.expect(reply);
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: &str) {
        self.check(&set(key, value), "STORED\r\n");
    }

    #[track_caller]
    pub fn check_value(&mut self, key: &str, value: Option<&str>) {
        let block = value.map(|value| value_block(key, value));
        let reply = block.unwrap_or_default() + "END\r\n";
        self.check(&format!("get {key}\r\n"), &reply);
    }

    /// Checks that no stray reply is on its way, and that the next request is understood.
    #[track_caller]
    pub fn check_in_step(&mut self) {
        self.check("verbosity 0\r\n", "OK\r\n");
    }

    #[track_caller]
    pub fn expect_closed(&mut self) {
        let read = self.0.read(&mut [0]).map_err(|error| error.kind());
        let is_closed = matches!(read, Ok(0) | Err(ErrorKind::ConnectionReset));
        assert!(is_closed, "{read:?}");
    }

    /// Whether a reply has arrived.
    pub fn has_reply(&self) -> bool {
        self.socket().set_nonblocking(true).unwrap();
        let arrived = self.socket().peek(&mut [0]).is_ok();
        self.socket().set_nonblocking(false).unwrap();
        arrived || !self.0.buffer().is_empty()
    }

    pub fn stats(&mut self) -> HashMap<String, String> {
        self.send("stats\r\n");
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END\r\n");
        let figure = |line: String| match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["STAT", name, figure] => (name.into(), figure.into()),
            _ => panic!("{line:?} is no STAT line"),
        };
        lines.map(figure).collect()
    }
}

pub fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())
}

pub fn value_block(key: &str, value: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len())
}

#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

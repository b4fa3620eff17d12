//! One thread that keeps a request in flight on each of 64 connections, with epoll.
//!
//! A request costs one write and, nearly always, one read. Each connection has keys of its own, so every
//! reply is known beforehand, and is compared byte for byte in place of being parsed.

use std::io::{ErrorKind, Read, Write};
use std::net::{self, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use holdback_cli::workload::RecordKey;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::PATIENCE;
use crate::load::Done;
use crate::writer::Writer;

const CONNECTIONS: u32 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Memcached,
    Resp,
    /// Each set is sent together with a `WAIT` for two replicas.
    RespReplicated,
}

#[derive(Clone, Copy)]
pub enum Request {
    Get,
    Set,
}

struct Connection {
    stream: TcpStream,
    expected: Vec<u8>,
    received: usize,
    sent: Instant,
}

pub struct Client {
    poll: Poll,
    connections: Vec<Connection>,
    dialect: Dialect,
    writer: Writer,
    /// The length of a value, in decimal.
    length: String,
    buffer: Vec<u8>,
    request: Vec<u8>,
}

pub fn connect(address: SocketAddr) -> Result<net::TcpStream> {
    let stream = net::TcpStream::connect(address).context("cannot connect")?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

fn extend(bytes: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
}

impl Dialect {
    /// Appends a request to `out`, and its reply to `reply`. `value` appends the record's value, whose
    /// `length` is in decimal.
    #[inline]
    pub fn word(
        self,
        request: Request,
        record: u32,
        length: &str,
        value: impl FnOnce(&mut Vec<u8>),
        [out, reply]: [&mut Vec<u8>; 2],
    ) {
        const _: () = assert!(size_of::<RecordKey>() == 19);
        let key = RecordKey::new(record);
        let (key, length) = (key.as_ref(), length.as_bytes());
        match (request, self) {
            (Request::Get, Self::Memcached) => {
                extend(out, &[b"get ", key, b"\r\n"]);
                extend(reply, &[b"VALUE ", key, b" 0 ", length, b"\r\n"]);
                value(reply);
                extend(reply, &[b"\r\nEND\r\n"]);
            }
            (Request::Get, _) => {
                extend(out, &[b"*2\r\n$3\r\nGET\r\n$19\r\n", key, b"\r\n"]);
                extend(reply, &[b"$", length, b"\r\n"]);
                value(reply);
                extend(reply, &[b"\r\n"]);
            }
            (Request::Set, Self::Memcached) => {
                extend(out, &[b"set ", key, b" 0 0 ", length, b"\r\n"]);
                value(out);
                extend(out, &[b"\r\n"]);
                extend(reply, &[b"STORED\r\n"]);
            }
            (Request::Set, _) => {
                extend(out, &[b"*3\r\n$3\r\nSET\r\n$19\r\n", key, b"\r\n"]);
                extend(out, &[b"$", length, b"\r\n"]);
                value(out);
                extend(out, &[b"\r\n"]);
                extend(reply, &[b"+OK\r\n"]);
                if self == Self::RespReplicated {
                    extend(out, &[b"*3\r\n$4\r\nWAIT\r\n$1\r\n2\r\n$1\r\n0\r\n"]);
                    extend(reply, &[b":2\r\n"]);
                }
            }
        }
    }
}

impl Client {
    pub fn connect(
        address: SocketAddr,
        dialect: Dialect,
        records: u32,
        value_bytes: usize,
    ) -> Result<Self> {
        let poll = Poll::new()?;
        let open = |index| {
            let stream = connect(address)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            poll.registry()
                .register(&mut stream, Token(index), Interest::READABLE)?;
            Ok(Connection {
                stream,
                expected: Vec::new(),
                received: 0,
                sent: Instant::now(),
            })
        };
        Ok(Self {
            connections: (0..CONNECTIONS as usize).map(open).collect::<Result<_>>()?,
            poll,
            dialect,
            writer: Writer::new(records / CONNECTIONS * CONNECTIONS, value_bytes),
            length: value_bytes.to_string(),
            buffer: vec![0; 2 * value_bytes + 256],
            request: Vec::new(),
        })
    }

    /// Asks for uniformly chosen records.
    pub fn run_for(&mut self, request: Request, duration: Duration) -> Result<Done> {
        let (mut random, each) = (fastrand::Rng::new(), self.writer.records() / CONNECTIONS);
        self.run(request, |_, elapsed| {
            (elapsed < duration).then(|| random.u32(..each))
        })
    }

    pub fn run_once_each(&mut self, request: Request) -> Result<()> {
        let mut left = vec![0..self.writer.records() / CONNECTIONS; CONNECTIONS as usize];
        self.run(request, |index, _| left[index].next()).map(drop)
    }

    /// `choose` gives the next of a connection's own records, or `None` when that is to stop.
    fn run(
        &mut self,
        request: Request,
        mut choose: impl FnMut(usize, Duration) -> Option<u32>,
    ) -> Result<Done> {
        let mut events = Events::with_capacity(CONNECTIONS as usize);
        let (mut done, mut in_flight, started) = (Done::default(), 0, Instant::now());
        for index in 0..self.connections.len() {
            if let Some(choice) = choose(index, Duration::ZERO) {
                self.send(index, request, choice, Instant::now())?;
                in_flight += 1;
            }
        }
        while in_flight > 0 {
            match self.poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            ensure!(!events.is_empty(), "the server does not answer");
            for Token(index) in events.iter().map(|event| event.token()) {
                if !self.receive(index)? {
                    continue;
                }
                let now = Instant::now();
                done.latencies.record(now - self.connections[index].sent);
                (done.steps, done.elapsed) = (done.steps + 1, now - started);
                match choose(index, done.elapsed) {
                    Some(choice) => self.send(index, request, choice, now)?,
                    None => in_flight -= 1,
                }
            }
        }
        Ok(done)
    }

    fn send(&mut self, index: usize, request: Request, choice: u32, now: Instant) -> Result<()> {
        let record = choice * CONNECTIONS + index as u32;
        let (connection, out) = (&mut self.connections[index], &mut self.request);
        out.clear();
        connection.expected.clear();
        if let Request::Set = request {
            self.writer.next_for(record);
        }
        let value = |bytes: &mut Vec<u8>| self.writer.recall(record, bytes);
        let buffers = [&mut *out, &mut connection.expected];
        (self.dialect).word(request, record, &self.length, value, buffers);
        (connection.received, connection.sent) = (0, now);
        // The socket's buffer is empty, and larger than any request.
        connection.stream.write_all(out).context("cannot send")
    }

    /// Says whether this completed a reply.
    fn receive(&mut self, index: usize) -> Result<bool> {
        let connection = &mut self.connections[index];
        // The buffer is longer than a reply, so one read takes all that has arrived.
        let bytes = match connection.stream.read(&mut self.buffer) {
            Ok(0) => bail!("the server has closed a connection"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            count => &self.buffer[..count?],
        };
        let is_right = connection.expected[connection.received..].starts_with(bytes);
        ensure!(
            is_right,
            "a wrong reply: {}",
            bytes[..bytes.len().min(80)].escape_ascii()
        );
        connection.received += bytes.len();
        Ok(connection.received == connection.expected.len())
    }
}

/// Connections to a memcached server that have been served once, and then stay silent.
pub struct Idlers(Vec<net::TcpStream>);

impl Idlers {
    pub fn connect(address: SocketAddr, count: u32) -> Result<Self> {
        let open = |_| {
            let mut stream = connect(address)?;
            ask(&mut stream).map(|()| stream)
        };
        (0..count).map(open).collect::<Result<_>>().map(Self)
    }

    /// Checks that the server has kept each one.
    pub fn check(&mut self) -> Result<()> {
        self.0.iter_mut().try_for_each(ask)
    }
}

fn ask(stream: &mut net::TcpStream) -> Result<()> {
    let mut reply = [0; 5];
    stream.write_all(b"get absent\r\n")?;
    stream
        .read_exact(&mut reply)
        .context("an idle connection is not served")?;
    ensure!(
        &reply == b"END\r\n",
        "an idle connection gets a wrong reply"
    );
    Ok(())
}

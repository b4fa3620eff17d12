//! A TCP proxy that fails on cue, as networks do.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use crate::Database;

/// Stands between a store and its database server. It can tell a `COMMIT` only without TLS.
pub struct Proxy {
    address: SocketAddr,
    url: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    closed: bool,
    /// Where new connections go, if not where the first did.
    server: Option<SocketAddr>,
    silent: bool,
    replies_to_drop: usize,
    replies_dropped: usize,
    fail_begin: bool,
    delay_commit: bool,
    /// A `COMMIT`, and the server that still waits for it.
    delayed: Option<(Vec<u8>, Arc<Link>)>,
    connections: usize,
    /// So many of the first connections are silent.
    forgotten: usize,
    hung_up: usize,
    requests: usize,
}

struct Link {
    /// How many connections came before it.
    number: usize,
    client: TcpStream,
    server: TcpStream,
    drop_reply: AtomicBool,
    /// How many of PostgreSQL's answers must be in before the client gets the first.
    answers_to_gather: AtomicUsize,
}

impl Proxy {
    /// Starts a proxy for `database` on 127.0.0.1.
    pub fn start(database: &Database) -> Self {
        Self::start_at(Ipv4Addr::LOCALHOST, database)
    }

    /// Starts a proxy on another loopback address.
    pub fn start_at(ip: Ipv4Addr, database: &Database) -> Self {
        Self::start_for(ip, database.server().address(), &database.url())
    }

    /// Starts a proxy for the `server` that `url` names.
    pub(crate) fn start_for(ip: Ipv4Addr, server: SocketAddr, url: &str) -> Self {
        assert!(ip.is_loopback());
        let listener = TcpListener::bind((ip, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !shared.lock().closed) {
                let server = shared.lock().server.unwrap_or(server);
                // A client whose server is down is hung up on.
                let _ = connect(client, server, &shared);
            }
        });
        let url = url.replace(&server.to_string(), &address.to_string());
        Self {
            address,
            url,
            state,
        }
    }

    /// The database's URL by way of the proxy.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends new connections to `server`, as a name that has moved does. Open ones stay where they are.
    pub fn point_to(&self, server: SocketAddr) {
        self.state.lock().server = Some(server);
    }

    /// Lets the next `COMMIT` take effect, and then hangs up in place of the reply.
    pub fn drop_next_commit_reply(&self) {
        self.state.lock().replies_to_drop += 1;
    }

    /// How many replies to `COMMIT` have been dropped.
    pub fn replies_dropped(&self) -> usize {
        self.state.lock().replies_dropped
    }

    /// Misspells PostgreSQL's next `BEGIN`, which then opens no transaction, as if it had been
    /// cancelled. The client hears of it once the server has run all that was sent along with it.
    pub fn fail_next_begin(&self) {
        self.state.lock().fail_begin = true;
    }

    /// Keeps the next `COMMIT` from the server, and hangs up on the client alone.
    pub fn delay_next_commit(&self) {
        self.state.lock().delay_commit = true;
    }

    /// Sends the delayed `COMMIT` after all.
    pub fn deliver_delayed_commit(&self) {
        let (commit, link) = self.state.lock().delayed.take().expect("a COMMIT came");
        (&link.server).write_all(&commit).unwrap();
    }

    /// While the proxy is silent it keeps connections open, and throws away what is sent.
    pub fn set_silent(&self, silent: bool) {
        self.state.lock().silent = silent;
    }

    /// Silences the connections that are open, as a firewall does. New ones work.
    pub fn forget_connections(&self) {
        let mut state = self.state.lock();
        state.forgotten = state.connections;
    }

    /// How many connections the client still has.
    pub fn open_connections(&self) -> usize {
        let state = self.state.lock();
        state.connections - state.hung_up
    }

    /// How many pieces of data clients have sent.
    pub fn requests(&self) -> usize {
        self.state.lock().requests
    }

    /// How many connections have been made.
    pub fn connections(&self) -> usize {
        self.state.lock().connections
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().closed = true;
        // Wakes the listener.
        let _ = TcpStream::connect(self.address);
    }
}

fn connect(client: TcpStream, server: SocketAddr, state: &Arc<Mutex<State>>) -> io::Result<()> {
    let server = TcpStream::connect(server)?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let number = state.lock().connections;
    state.lock().connections += 1;
    let link = Arc::new(Link {
        number,
        client,
        server,
        drop_reply: AtomicBool::new(false),
        answers_to_gather: AtomicUsize::new(0),
    });
    let passes = [pass_requests, pass_replies];
    for (pass, is_clients) in passes.into_iter().zip([true, false]) {
        let (link, state) = (link.clone(), state.clone());
        thread::spawn(move || {
            // Each direction ends with an error, unless the server is to be kept waiting.
            if pass(&link, &state).is_err() {
                let _ = link.server.shutdown(Shutdown::Both);
            }
            let _ = link.client.shutdown(Shutdown::Both);
            state.lock().hung_up += usize::from(is_clients);
        });
    }
    Ok(())
}

fn receive(link: &Link, mut from: &TcpStream, state: &Mutex<State>) -> io::Result<Vec<u8>> {
    let mut buffer = [0; 1 << 14];
    loop {
        match from.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            _ if state.lock().silent => {}
            _ if link.number < state.lock().forgotten => {}
            len => return Ok(buffer[..len].into()),
        }
    }
}

fn pass_requests(link: &Arc<Link>, state: &Mutex<State>) -> io::Result<()> {
    loop {
        let mut request = receive(link, &link.client, state)?;
        state.lock().requests += 1;
        if request.get(5..10) == Some(b"BEGIN") && std::mem::take(&mut state.lock().fail_begin) {
            request[9] = b'M';
            let syncs = count(&request, b"S\0\0\0\x04");
            link.answers_to_gather.store(1 + syncs, SeqCst);
        }
        // The stores send a COMMIT alone, so it arrives in one piece.
        if matches!(
            &request[..],
            b"Q\0\0\0\x0bCOMMIT\0" | b"\x07\0\0\0\x03COMMIT"
        ) || count(&request, b"\x10commitTransaction\0") > 0
        {
            let mut state = state.lock();
            if std::mem::take(&mut state.delay_commit) {
                state.delayed = Some((request, link.clone()));
                return Ok(());
            }
            if state.replies_to_drop > 0 {
                state.replies_to_drop -= 1;
                link.drop_reply.store(true, SeqCst);
            }
        }
        (&link.server).write_all(&request)?;
    }
}

fn pass_replies(link: &Arc<Link>, state: &Mutex<State>) -> io::Result<()> {
    loop {
        let mut reply = receive(link, &link.server, state)?;
        let answers = link.answers_to_gather.swap(0, SeqCst);
        while count(&reply, b"Z\0\0\0\x05") < answers {
            reply.extend(receive(link, &link.server, state)?);
        }
        if link.drop_reply.load(SeqCst) {
            state.lock().replies_dropped += 1;
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        (&link.client).write_all(&reply)?;
    }
}

fn count(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).filter(|at| *at == part).count()
}

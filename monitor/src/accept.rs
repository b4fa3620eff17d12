//! Gives each client of a listener a thread, until it is dropped.
//!
//! At the limit on connections the oldest is closed, so that slow clients cannot keep a health check out.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use socket2::Socket;

const MAX_CONNECTIONS: usize = 32;
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);
/// How long a stop waits for the answers that are under way.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Acceptor {
    /// Closing it ends the thread. Shutting the listener down would too, but for systemd as well.
    bell: UnixStream,
    thread: Option<JoinHandle<()>>,
}

type Open = VecDeque<(Arc<Socket>, JoinHandle<()>)>;

impl Acceptor {
    pub fn start(
        name: &'static str,
        listener: Socket,
        converse: impl Fn(&Socket) + Clone + Send + 'static,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let (bell, rung) = UnixStream::pair()?;
        let thread = move || thread::Builder::new().name(name.into());
        let accept = move |open: &mut Open, listener: &Socket| {
            let (client, converse) = (Arc::new(listener.accept()?.0), converse.clone());
            client.set_nonblocking(false)?;
            open.retain(|(_, thread)| !thread.is_finished());
            if open.len() >= MAX_CONNECTIONS
                && let Some((oldest, _)) = open.pop_front()
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            let shared = Arc::clone(&client);
            let thread = thread().spawn(move || {
                converse(&shared);
                let _ = shared.shutdown(Shutdown::Both);
            })?;
            open.push_back((client, thread));
            io::Result::Ok(())
        };
        let run = move || {
            let mut open = Open::new();
            loop {
                let mut watched = [
                    PollFd::new(&rung, PollFlags::IN),
                    PollFd::new(&listener, PollFlags::IN),
                ];
                let _ = poll(&mut watched, None);
                if !watched[0].revents().is_empty() {
                    return end(open);
                }
                if accept(&mut open, &listener).is_err_and(|it| it.kind() != ErrorKind::WouldBlock)
                {
                    thread::sleep(ACCEPT_BACKOFF);
                }
            }
        };
        let thread = Some(thread().spawn(run)?);
        Ok(Self { bell, thread })
    }
}

/// A thread that waits for a checkpoint ends by itself, later.
fn end(open: Open) {
    let deadline = Instant::now() + GRACE;
    (open.iter()).for_each(|(client, _)| drop(client.shutdown(Shutdown::Read)));
    for (client, thread) in open {
        while !thread.is_finished() && Instant::now() < deadline {
            thread::sleep(GRACE / 1000);
        }
        let _ = client.shutdown(Shutdown::Both);
        if thread.is_finished() {
            let _ = thread.join();
        }
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        let _ = self.bell.shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Writes to a client. One that has left raises no SIGPIPE, which would end a C host.
pub struct Sender<'a>(pub &'a Socket);

impl io::Write for Sender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(
            self.0,
            bytes,
            rustix::net::SendFlags::NOSIGNAL,
        )?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

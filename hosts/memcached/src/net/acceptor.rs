//! Accepts clients, up to the limit, and deals them out to the workers in turn.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use mio::{Events, Poll, Token};
use parking_lot::RwLock;

use super::inbox::{INBOX, Inbox, Message};
use super::listener::Listener;
use super::stream::Stream;
use crate::{Config, Monitor};

/// No event tells that a file descriptor has come free.
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// A flood on one listener must not hide the others, or the order to stop.
const ACCEPTS_PER_TURN: usize = 64;

pub(crate) struct Acceptor {
    poll: Poll,
    inbox: Arc<Inbox>,
    listeners: Vec<Listener>,
    workers: Vec<Arc<Inbox>>,
    next_worker: usize,
    monitor: Monitor,
    config: Arc<RwLock<Config>>,
    is_failing: bool,
}

impl Acceptor {
    pub fn new(
        mut listeners: Vec<Listener>,
        workers: Vec<Arc<Inbox>>,
        monitor: Monitor,
        config: Arc<RwLock<Config>>,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        for (index, listener) in listeners.iter_mut().enumerate() {
            listener.register(poll.registry(), Token(index))?;
        }
        Ok(Self {
            inbox: Inbox::new(poll.registry())?,
            poll,
            listeners,
            workers,
            next_worker: 0,
            monitor,
            config,
            is_failing: false,
        })
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Arc::clone(&self.inbox)
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(self.listeners.len() + 1);
        let mut timeout = None;
        loop {
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                // The only message that an acceptor gets is the order to stop.
                _ if events.iter().any(|event| event.token() == INBOX) => return Ok(()),
                _ => {}
            }
            let listeners = 0..self.listeners.len();
            timeout = listeners.filter_map(|index| self.accept(index)).min();
        }
    }

    /// Accepts waiting clients. If some may be left, says how soon to try again.
    fn accept(&mut self, listener: usize) -> Option<Duration> {
        for _ in 0..ACCEPTS_PER_TURN {
            let accepted = self.listeners[listener].accept(&self.config.read());
            match accepted {
                Ok(stream) => self.deal(stream),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut self.is_failing, true) {
                        tracing::warn!(%error, "cannot accept clients for now");
                    }
                    return Some(RETRY_DELAY);
                }
            }
        }
        Some(Duration::ZERO)
    }

    fn deal(&mut self, mut stream: Box<dyn Stream>) {
        self.is_failing = false;
        let Some(seat) = self.monitor.take_seat() else {
            // The client is turned away whether or not it hears why.
            let _ = stream.write(b"ERROR Too many open connections\r\n");
            return;
        };
        self.workers[self.next_worker].send(Message::Adopt(stream, seat));
        self.next_worker = (self.next_worker + 1) % self.workers.len();
    }
}

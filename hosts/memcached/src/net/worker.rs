//! An event loop. Each round gives one bounded turn to every connection that has work.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use super::buffers::Spares;
use super::connection::{Connection, Turn};
use super::inbox::{INBOX, Inbox, Message};
use crate::command::executor::Executor;
use crate::wire::{Gate, Parser};

const EVENTS_PER_ROUND: usize = 1024;
/// How long a stopping server waits to answer the commands that it has started.
const STOP_GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Worker {
    poll: Poll,
    inbox: Arc<Inbox>,
    executor: Executor,
    connections: Slab<Connection>,
    /// The connections that get a turn in the next round, each listed once.
    scheduled: Vec<Token>,
    /// The connections whose turn will go on at the end of this round.
    unsynced: Vec<Token>,
    spares: Spares,
    stop_at: Option<Instant>,
}

impl Worker {
    pub fn new(executor: Executor) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            inbox: Inbox::new(poll.registry())?,
            poll,
            spares: Spares::new(Arc::downgrade(&executor.statistics.buffers)),
            unsynced: Vec::new(),
            executor,
            connections: Slab::new(),
            scheduled: Vec::new(),
            stop_at: None,
        })
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Arc::clone(&self.inbox)
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(EVENTS_PER_ROUND);
        let mut messages = Vec::new();
        let mut round = Vec::new();
        loop {
            let grace = (self.stop_at).map(|at| at.saturating_duration_since(Instant::now()));
            if grace.is_some_and(|left| left.is_zero() || self.connections.is_empty()) {
                return Ok(());
            }
            let has_work = !self.scheduled.is_empty() || !self.inbox.go_to_sleep();
            let timeout = has_work.then_some(Duration::ZERO).or(grace);
            if let Err(error) = self.poll.poll(&mut events, timeout)
                && error.kind() != ErrorKind::Interrupted
            {
                return Err(error);
            }

            self.inbox.wake_up(&mut messages);
            for event in events.iter().filter(|event| event.token() != INBOX) {
                if let Some(connection) = self.connections.get_mut(event.token().0) {
                    connection.notice(event);
                    self.schedule(event.token());
                }
            }
            messages.drain(..).for_each(|message| self.obey(message));

            std::mem::swap(&mut round, &mut self.scheduled);
            for token in round.drain(..) {
                self.connections[token.0].is_scheduled = false;
                self.give(token, Connection::take_turn);
            }
            std::mem::swap(&mut round, &mut self.unsynced);
            round
                .drain(..)
                .for_each(|token| self.give(token, Connection::reply));
        }
    }

    fn obey(&mut self, message: Message) {
        match message {
            Message::Resume(token) => self.schedule(token),
            Message::Adopt(..) if self.stop_at.is_some() => {}
            Message::Adopt(mut stream, seat) => {
                let entry = self.connections.vacant_entry();
                let token = Token(entry.key());
                let registry = self.poll.registry();
                if let Err(error) = registry.register(&mut stream, token, Interest::READABLE) {
                    return tracing::warn!(%error, "cannot take on a client");
                }
                let waker = self.inbox.waker(token);
                let config = &self.executor.config;
                let gate = config.users.as_ref().map_or(Gate::Open, |_| Gate::Locked);
                let parser = Parser::new(config.max_value_bytes, gate);
                entry.insert(Connection::new(stream, seat, parser, waker));
            }
            Message::Reload => self.executor.reload(),
            Message::Stop => {
                self.stop_at = Some(Instant::now() + STOP_GRACE);
                let open: Vec<_> = self.connections.iter().map(|(index, _)| index).collect();
                for index in open {
                    self.connections[index].wind_down();
                    self.schedule(Token(index));
                }
            }
        }
    }

    fn schedule(&mut self, token: Token) {
        if let Some(connection) = self.connections.get_mut(token.0)
            && !std::mem::replace(&mut connection.is_scheduled, true)
        {
            self.scheduled.push(token);
        }
    }

    fn give(
        &mut self,
        token: Token,
        turn: impl FnOnce(&mut Connection, &Executor, &mut Spares) -> io::Result<Turn>,
    ) {
        let connection = &mut self.connections[token.0];
        let turn = turn(connection, &self.executor, &mut self.spares).and_then(|turn| {
            if !matches!(turn, Turn::Unsynced) {
                connection.update_interest(self.poll.registry(), token)?;
            }
            Ok(turn)
        });
        match turn {
            Ok(Turn::Waiting) => {}
            Ok(Turn::Unfinished) => self.schedule(token),
            Ok(Turn::Unsynced) => self.unsynced.push(token),
            Ok(Turn::Closed) => drop(self.connections.remove(token.0)),
            Err(error) => {
                tracing::debug!(error = ?error.to_string(), "lost a client");
                self.connections.remove(token.0);
            }
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.inbox.close();
    }
}

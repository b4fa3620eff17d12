//! How other threads reach an event loop.

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};

use mio::{Registry, Token};
use parking_lot::Mutex;

use super::stream::Stream;
use crate::counters::Seat;

/// The token of the event that announces messages.
pub(super) const INBOX: Token = Token(usize::MAX);

pub(super) enum Message {
    /// Serve this new client.
    Adopt(Box<dyn Stream>, Seat),
    /// A command of this connection has finished. If the connection is gone and another has its
    /// token, that one gets a harmless extra turn.
    Resume(Token),
    Stop,
}

pub(crate) struct Inbox {
    messages: Mutex<Vec<Message>>,
    bell: mio::Waker,
}

impl Inbox {
    pub(super) fn new(registry: &Registry) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            messages: Mutex::default(),
            bell: mio::Waker::new(registry, INBOX)?,
        }))
    }

    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    pub(super) fn send(&self, message: Message) {
        let mut messages = self.messages.lock();
        let is_first = messages.is_empty();
        messages.push(message);
        drop(messages);
        // One sync finishes the writes of many connections, and only the first pays for a syscall.
        if is_first && let Err(error) = self.bell.wake() {
            tracing::error!(%error, "cannot wake an event loop");
        }
    }

    /// Trades the waiting messages for an empty list, so that neither side allocates.
    pub(super) fn swap(&self, empty: &mut Vec<Message>) {
        std::mem::swap(&mut *self.messages.lock(), empty);
    }

    /// A waker that sends [`Message::Resume`].
    pub(super) fn waker(self: &Arc<Self>, token: Token) -> Waker {
        Arc::new(Resumer(Arc::clone(self), token)).into()
    }
}

struct Resumer(Arc<Inbox>, Token);

impl Wake for Resumer {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.0.send(Message::Resume(self.1));
    }
}

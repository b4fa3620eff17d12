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
    /// The options have changed.
    Reload,
    Stop,
}

pub(crate) struct Inbox {
    state: Mutex<State>,
    bell: mio::Waker,
}

#[derive(Default)]
struct State {
    messages: Vec<Message>,
    /// Whether the loop will look for messages before it next sleeps.
    will_look: bool,
    /// The loop has ended. A client that was dealt to it must be closed, and not left waiting.
    is_closed: bool,
}

impl Inbox {
    pub(super) fn new(registry: &Registry) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            state: Mutex::default(),
            bell: mio::Waker::new(registry, INBOX)?,
        }))
    }

    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    pub fn reload(&self) {
        self.send(Message::Reload);
    }

    /// Drops the messages that nobody will read, and all later ones.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.messages.clear();
    }

    pub(super) fn send(&self, message: Message) {
        let mut state = self.state.lock();
        if state.is_closed {
            return;
        }
        state.messages.push(message);
        let needs_bell = !std::mem::replace(&mut state.will_look, true);
        drop(state);
        // One sync finishes the writes of many connections. At most the first pays for a syscall.
        if needs_bell && let Err(error) = self.bell.wake() {
            tracing::error!(%error, "cannot wake an event loop");
        }
    }

    /// Has the next message ring the bell, unless one is waiting. Says whether the loop may sleep.
    pub(super) fn go_to_sleep(&self) -> bool {
        let mut state = self.state.lock();
        state.will_look = !state.messages.is_empty();
        !state.will_look
    }

    /// Trades the waiting messages for an empty list, so that neither side allocates.
    pub(super) fn wake_up(&self, empty: &mut Vec<Message>) {
        let mut state = self.state.lock();
        state.will_look = true;
        std::mem::swap(&mut state.messages, empty);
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

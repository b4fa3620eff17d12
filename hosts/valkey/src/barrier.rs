//! Keeps each reply back until the writes before it are durable.
//!
//! The server sends its replies just after it has told modules that it will sleep, so one sync there serves a whole
//! pass of its loop. Where a reply can leave before that, each write is synced at once.

use std::cell::{Cell, RefCell};

use crate::clients::hang_up_on_all;
use crate::host::Host;
use crate::server::{Context, EventLoop};

pub struct Barrier {
    event_loop: RefCell<EventLoop>,
    is_due: Cell<bool>,
    /// Whether a reply can leave before the next hook, if that is known.
    is_exposed: Cell<Option<bool>>,
}

impl Barrier {
    pub fn new() -> Self {
        Self {
            event_loop: EventLoop::find().into(),
            is_due: Cell::default(),
            is_exposed: Cell::default(),
        }
    }
}

impl Host {
    pub fn has_journaled(&self) {
        let Barrier {
            event_loop,
            is_due,
            is_exposed,
        } = &self.barrier;
        is_due.set(true);
        is_exposed.set(
            is_exposed
                .get()
                .or_else(|| Some(event_loop.borrow_mut().may_write_early())),
        );
        if is_exposed.get() == Some(true) {
            self.sync();
        }
    }

    fn sync(&self) {
        if self.barrier.is_due.replace(false)
            && let Err(cause) = self.cache.sync()
        {
            self.stop(&cause.to_string());
        }
    }

    /// A script that runs for long lets the server send replies, and tells no module.
    pub fn before_script(&self) {
        self.sync();
        (self.barrier.is_exposed).update(|it| it.filter(|is_exposed| *is_exposed));
    }

    pub fn before_sleep(&self, context: &Context) {
        self.end_unit();
        self.sync();
        self.copies.unpin();
        self.replicate_copies(context);
        // Clients that have been blocked go on after this.
        self.barrier.is_exposed.set(Some(true));
    }

    pub fn after_sleep(&self) {
        self.barrier.is_exposed.set(None);
    }

    /// The copies and the waiting replies may show what the journal lacks. So no covered key is served from here on.
    pub fn stop(&self, cause: &str) {
        tracing::error!("covered keys are refused until a restart: {cause}");
        self.failure.get_or_init(|| cause.into());
        hang_up_on_all(&self.server);
    }
}

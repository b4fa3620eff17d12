//! Knows ahead of a write whether the journal will take it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use holdback::{Cache, Error, WhenFull};

/// How long the whole server waits for room that the drain is making.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Gate {
    /// Without a choice of the user's, the cache fails a write that has no room, and the gate decides on a wait.
    when_full: Option<WhenFull>,
    refusal: RefCell<Option<String>>,
    is_tight: Cell<bool>,
    is_stuck: Cell<bool>,
    /// How many may be written before the next look.
    spare_bytes: Cell<u64>,
}

impl Gate {
    pub fn new(when_full: Option<WhenFull>) -> Self {
        Self {
            when_full,
            refusal: RefCell::default(),
            is_tight: Cell::new(true),
            is_stuck: Cell::default(),
            spare_bytes: Cell::default(),
        }
    }

    pub fn look(&self, cache: &Cache) {
        let stats = cache.stats();
        self.is_stuck
            .set(stats.failure.is_some() || stats.paused || stats.halted);
        let is_refusing = self
            .when_full
            .map_or(self.is_stuck.get(), |it| it == WhenFull::Fail);
        self.is_tight.set(
            stats.journal_full
                || self.is_stuck.get()
                || stats.journal_used_bytes > stats.journal_bytes / 4 * 3,
        );
        self.spare_bytes.set(stats.journal_bytes / 32);
        self.refusal.replace(match stats.journal_failure {
            Some(cause) => Some(format!("the journal has failed: {cause}")),
            None if stats.stopped => Some("the cache has stopped".into()),
            None if stats.journal_full && is_refusing => Some(format!(
                "the journal is full: {}",
                stats.failure.as_deref().unwrap_or("the store is behind")
            )),
            None => None,
        });
    }

    /// Whether a write could be refused though [`Gate::check`] has passed.
    pub fn is_tight(&self) -> bool {
        self.is_tight.get() || self.refusal.borrow().is_some()
    }

    pub fn check(&self) -> Result<()> {
        match &*self.refusal.borrow() {
            Some(cause) => bail!("{cause}"),
            None => Ok(()),
        }
    }

    /// Makes a write of about so many bytes.
    pub fn pass<T>(
        &self,
        cache: &Cache,
        bytes: usize,
        mut write: impl FnMut() -> holdback::Result<T>,
    ) -> Result<T> {
        let mut full_since = None;
        loop {
            let written = write();
            match self.spare_bytes.get().checked_sub(bytes as u64 + 100) {
                Some(spare) if written.is_ok() => self.spare_bytes.set(spare),
                _ => self.look(cache),
            }
            let waits = matches!(written, Err(Error::JournalFull { .. }))
                && self.when_full.is_none()
                && !self.is_stuck.get();
            if !waits || full_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return Ok(written?);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

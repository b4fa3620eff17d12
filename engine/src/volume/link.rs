//! The volume's side of the backing: guarded calls, shared flushes, and how far it is trusted.
//!
//! A write or flush that fails is a *fault*. It may have lost any unflushed write, and may itself land
//! late, so nothing more is written until a claim that began after it has fenced the backing.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use holdback_journal::sabotage::{self, Sabotage};
use holdback_journal::sync::Mutex;

use super::Backing;
use super::aligned::Aligned;
use super::backing::in_parallel;
use super::sectors;
use crate::error::catch_panic;
use crate::record::blocks::{Content, Piece};
use crate::runtime::gate::{self, Gate};
use crate::stats::Calls;
use crate::{Error, Result, StoreError};

/// A backing whose failures and panics become errors that name it.
#[derive(Clone)]
pub(super) struct Device {
    backing: Arc<dyn Backing>,
    gate: Arc<Gate>,
    /// Those of a volume that is open.
    pub calls: Option<Arc<Calls>>,
    pub name: Arc<str>,
}

impl Device {
    pub fn new(backing: Arc<dyn Backing>) -> Self {
        let name = catch_panic(|| backing.describe()).unwrap_or_else(|_| "the backing".into());
        Self {
            backing: Arc::new(Aligned::new(backing)),
            gate: Arc::default(),
            calls: None,
            name: name.into(),
        }
    }

    /// Another device, whose calls are counted and stopped together with this one's.
    pub fn companion(&self, backing: Arc<dyn Backing>) -> Self {
        Self {
            gate: Arc::clone(&self.gate),
            calls: self.calls.clone(),
            ..Self::new(backing)
        }
    }

    pub fn call<T>(
        &self,
        action: &str,
        call: impl FnOnce(&dyn Backing) -> io::Result<T>,
    ) -> Result<T> {
        let _pass = self.gate.enter().ok_or(Error::Closed)?;
        let _under_way = self.calls.as_ref().map(|calls| calls.begin(None));
        catch_panic(|| call(&*self.backing))
            .and_then(|outcome| outcome.map_err(|cause| cause.to_string()))
            .map_err(|cause| {
                let message = format_args!("cannot {action} {}: {cause}", self.name);
                Error::Store(StoreError::transient(message))
            })
    }

    /// Writes pieces that ascend and do not overlap, without a flush.
    pub fn apply<'a>(&self, pieces: impl Iterator<Item = Piece<'a>>) -> Result<()> {
        let (pieces, patches) = sectors::split(pieces);
        let mut writes: Vec<_> = patches.iter().map(|(at, it)| (*at, &it[..])).collect();
        let mut blanks = Vec::new();
        for piece in pieces {
            match piece.content {
                Content::Bytes(bytes) => writes.push((piece.range.start, bytes)),
                Content::Zeroes | Content::Trimmed => blanks.push(piece),
            }
        }
        writes.sort_by_key(|(offset, _)| *offset);
        self.call("write to", |backing| {
            in_parallel(
                backing.parallelism(),
                &blanks,
                |Piece { range, content }| match content {
                    Content::Trimmed => backing.trim(range.start, range.end - range.start),
                    _ => backing.write_zeroes(range.start, range.end - range.start),
                },
            )?;
            gate::step(Some(&self.gate), || match writes[..] {
                [] => Ok(()),
                [(offset, bytes)] => backing.write(offset, bytes),
                _ => backing.write_many(&writes),
            })
        })
    }

    pub fn flush(&self) -> Result<()> {
        self.call("flush", |backing| backing.flush())
    }
}

/// The count of faults when some writes began.
#[derive(Clone, Copy)]
pub(super) struct Trust(u64);

struct Devices {
    backing: Device,
    store_journal: Option<Device>,
}

pub(super) struct Link {
    /// Gone once the volume has stopped, which frees any lock that they hold.
    devices: Mutex<Option<Devices>>,
    faults: AtomicU64,
    /// The faults that the last claim has fenced.
    fenced_faults: AtomicU64,
    /// The writes that callers are making on their own threads.
    direct_writes: AtomicU64,
    pub gate: Arc<Gate>,
    /// Whether the store-side journal was given to the builder, and so is not the backing's own.
    pub is_store_journal_given: bool,
    /// Whether a claim has succeeded in this opening.
    pub was_claimed: AtomicBool,
    flushes_started: AtomicU64,
    /// The number of the last flush to succeed. Flushes take turns under this lock, because a system
    /// may report a lost write to only one of them.
    flushed: Mutex<u64>,
}

impl Link {
    pub fn new(backing: Device, store_journal: Option<Arc<dyn Backing>>) -> Self {
        let store_journal = store_journal.map(|given| backing.companion(given));
        Self {
            gate: Arc::clone(&backing.gate),
            is_store_journal_given: store_journal.is_some(),
            devices: Mutex::new(Some(Devices {
                backing,
                store_journal,
            })),
            // An earlier process may have left writes on their way.
            faults: AtomicU64::new(1),
            fenced_faults: AtomicU64::new(0),
            direct_writes: AtomicU64::new(0),
            was_claimed: AtomicBool::new(false),
            flushes_started: AtomicU64::new(0),
            flushed: Mutex::new(0),
        }
    }

    pub fn backing(&self) -> Result<Device> {
        let devices = self.devices.lock();
        Ok(devices.as_ref().ok_or(Error::Closed)?.backing.clone())
    }

    pub fn store_journal(&self) -> Option<Device> {
        self.devices.lock().as_ref()?.store_journal.clone()
    }

    pub fn set_store_journal(&self, device: Option<Device>) {
        if let Some(devices) = &mut *self.devices.lock() {
            devices.store_journal = device;
        }
    }

    pub fn let_go(&self) {
        let devices = self.devices.lock().take();
        drop(devices);
    }

    /// Gives `None` while a fault has not been fenced.
    pub fn trust(&self) -> Option<Trust> {
        let faults = self.faults.load(SeqCst);
        (faults == self.fenced_faults.load(SeqCst)).then_some(Trust(faults))
    }

    pub fn note_fault(&self) {
        self.faults.fetch_add(1, SeqCst);
    }

    /// Fences the backing. Writes may start once the result has been given to [`Link::restore`].
    pub fn fence(&self) -> Result<Trust> {
        let trust = Trust(self.faults.load(SeqCst));
        // A fence may reconnect, and they must not reach what it finds before that has been checked.
        if self.direct_writes.load(SeqCst) > 0 {
            return Err(self.distrust("is still under way"));
        }
        if !sabotage::is_on(Sabotage::NoBackingFence) {
            self.backing()?.call("reach", |backing| backing.fence())?;
        }
        Ok(trust)
    }

    pub fn restore(&self, trust: Trust) {
        self.fenced_faults.store(trust.0, SeqCst);
    }

    /// Writes and flushes for the checkpointer.
    pub fn store(&self, pieces: &mut dyn Iterator<Item = Piece<'_>>, trust: Trust) -> Result<()> {
        self.backing()?.apply(pieces)?;
        self.flush(trust)
    }

    /// Writes and flushes on the caller's thread, unless there has been a fault since `trust`.
    pub fn write_directly(&self, piece: Piece<'_>, trust: Trust) -> Result<()> {
        let backing = self.backing()?;
        self.direct_writes.fetch_add(1, SeqCst);
        let written = match self.faults.load(SeqCst) == trust.0 {
            true => backing
                .apply(std::iter::once(piece))
                .inspect_err(|_| self.note_fault()),
            false => Err(self.distrust("has failed")),
        };
        self.direct_writes.fetch_sub(1, SeqCst);
        written.and_then(|()| self.flush(trust))
    }

    fn distrust(&self, why: &str) -> Error {
        let distrust = |Device { name, .. }| {
            let cause = format!("another write or flush of {name} {why}");
            Error::Store(StoreError::transient(cause))
        };
        self.backing().map_or_else(|closed| closed, distrust)
    }

    /// Makes durable the writes that began under `trust` and have returned.
    pub fn flush(&self, trust: Trust) -> Result<()> {
        let backing = self.backing()?;
        let started = self.flushes_started.load(SeqCst);
        let mut flushed = self.flushed.lock();
        let is_sound = || self.faults.load(SeqCst) == trust.0;
        if *flushed <= started && is_sound() {
            let number = self.flushes_started.fetch_add(1, SeqCst) + 1;
            let mut outcome = backing.flush();
            if sabotage::is_on(Sabotage::TrustedRetry) {
                outcome = outcome.or_else(|_| backing.flush());
            }
            outcome.inspect_err(|_| self.note_fault())?;
            *flushed = number;
        }
        if is_sound() {
            return Ok(());
        }
        Err(self.distrust("has failed"))
    }
}

//! One atomic change to the journal and its state, and who may take the reserve for it.

use holdback_journal::sabotage::{self, Sabotage};

use super::{Log, Place, Position, Reader};
use crate::record::{Body, Dependency, Effect, Header, Kind, State};
use crate::{JournalError, Result, Sequence, Value};

/// How much of the journal's reserve a record for the shelf may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// It leaves enough to tidy the shelf.
    Ordinary,
    /// It leaves enough to tidy in small steps. Something cannot leave a full journal without it.
    ForExit,
    /// All. It is being moved, or will leave before anything else must be.
    Reserve,
}

/// Proof that the drain's progress is durable, or that the journal has failed and no write can follow.
/// Either way, no crash can replay a delivered write over a newer one.
pub(crate) struct Durable(());

/// Nothing takes effect before a commit. Released records stay readable at their places until the edit
/// is dropped, which gives the owner time to stop pointing at them.
pub(crate) struct Edit<'a> {
    log: &'a Log,
    pub(super) inner: holdback_journal::Edit<'a>,
    /// What the commit makes the state.
    pub state: State,
}

impl Log {
    /// Starts an edit, after any other has ended.
    pub fn edit(&self) -> Edit<'_> {
        let inner = self.journal.edit();
        Edit {
            log: self,
            inner,
            state: self.state(),
        }
    }
}

impl Edit<'_> {
    /// Frees the records up to `position`, which is brought up to date if they have moved.
    pub fn release(&mut self, position: &mut Position) -> Result<()> {
        let log = self.log;
        if position.moves != Some(*log.moves.read()) {
            *position = log.reader(position, position.sequence)?.position();
        }
        self.inner.release(&position.cursor);
        Ok(())
    }

    /// Frees what a reader of the [shelf](Log::shelf) has passed.
    pub fn release_shelved(&mut self, reader: &Reader<'_>) {
        self.inner.release(&reader.scan.cursor());
    }

    /// Puts a record on the shelf, where it holds up the release of no other.
    pub fn shelve(
        &mut self,
        room: Room,
        sequence: Sequence,
        header: Header,
        body: &[&[u8]],
    ) -> Result<Place, JournalError> {
        let encoded = header.encode();
        let parts = [&[&encoded[..]], body].concat();
        let address = match room {
            Room::Ordinary => self.inner.shelve(sequence, &parts),
            Room::ForExit => self.inner.shelve_for_exit(sequence, &parts),
            Room::Reserve => self.inner.shelve_in_reserve(sequence, &parts),
        }?;
        Ok(Place {
            sequence,
            address,
            len: parts.iter().map(|part| part.len()).sum::<usize>() as u32,
            queue: header.queue,
            is_session: false,
        })
    }

    /// Shelves the store's value of `key` from just before the merge at `under`.
    pub fn shelve_base(
        &mut self,
        room: Room,
        key: &[u8],
        under: Dependency,
        value: Option<&Value>,
    ) -> Result<(), JournalError> {
        let (header, mut body) = (Header::untimed(Kind::Base, under.queue), Body::default());
        body.effect(key, &value.cloned().map_or(Effect::Delete, Effect::Put));
        self.shelve(room, under.sequence, header, &[&body.bytes])
            .map(drop)
    }

    /// How much one edit can move, even in a full journal.
    pub fn step_bytes(&self) -> u64 {
        self.inner.step_bytes()
    }

    pub fn commit(&mut self) -> Result<()> {
        let log = self.log;
        (self.inner.commit(&self.state.encode())).map_err(|cause| log.error(cause))?;
        log.state.lock().clone_from(&self.state);
        Ok(())
    }

    /// Commits the drain's progress. In a journal that has failed that is kept in memory, so that what
    /// it holds can still be delivered.
    pub fn commit_progress(&mut self) -> Result<Durable> {
        let log = self.log;
        let is_forward = log.with_state(|old| {
            let mut pairs = old.queues.iter().zip(&self.state.queues);
            pairs.all(|(old, new)| old.marked <= new.marked)
        });
        assert!(is_forward, "a queue's progress never goes back");
        match self.commit() {
            Err(_) if log.has_failed() => {
                self.inner.commit_in_memory();
                log.state.lock().clone_from(&self.state);
            }
            committed => committed?,
        }
        Ok(Durable(()))
    }

    /// Leaves the commit to the next edit, for a simulation that must notice this.
    pub fn pretend_to_commit(&mut self) -> Durable {
        assert!(sabotage::is_on(Sabotage::EarlyRetire));
        self.log.state.lock().clone_from(&self.state);
        Durable(())
    }
}

impl Log {
    /// Notes that the store has every write up to `through`, and that the edit which released them has
    /// been dropped. Paced writers speed up with it.
    pub fn note_delivered(&self, through: Sequence) {
        self.merged.lock().forget_through(through);
        (self.directories.lock()).forget_while(|_, sequence| sequence <= through);
        self.pace.note_delivered(through);
        let usage = self.usage();
        self.pace.note_usage(&usage);
        self.note_reach(through, &usage);
    }
}

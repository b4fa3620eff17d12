//! A write that goes to the backing on its caller's thread, and to the journal if the backing fails.
//!
//! It holds its range until it is durable in one or the other. Nothing pending overlaps that range, so
//! no replay of the journal can undo it.

use std::ops::Range;

use super::engine::Engine;
use super::link::Trust;
use super::write::Part;
use crate::runtime::Moment;
use crate::{Error, Result, StoreError};

impl Engine {
    /// The caller has listed the part's range as written through.
    pub fn write_through(&self, part: &Part<'_>, trust: Trust) -> Result<()> {
        let piece = &part.piece;
        let stored = self.link.write_directly(piece.clone(), trust);
        let outcome = stored.clone().or_else(|error| self.fall_back(part, &error));

        let mut index = self.index.write();
        if stored.is_ok() {
            self.publish(&mut index, piece);
        } else if outcome.is_err() {
            index.publish(&piece.range, None);
        }
        index.written_through.retain(|range| *range != piece.range);
        drop(index);
        self.changed.raise();
        outcome
    }

    fn fall_back(&self, part: &Part<'_>, error: &Error) -> Result<()> {
        self.note_failure(error);
        self.checkpoint_wanted.raise();
        let mut deadline = None;
        let journaled = loop {
            let seen = self.changed.count();
            let appended = self.append(&mut self.index.write(), part);
            match appended.map_err(|cause| self.await_room(cause, seen, &mut deadline)) {
                Ok(sequence) => break self.wait_durable(sequence),
                Err(Ok(())) => {}
                Err(Err(error)) => break Err(error),
            }
        };
        journaled.map_err(|cause| {
            Error::InDoubt(StoreError::ambiguous(format_args!("{cause}; {error}")))
        })
    }

    pub fn await_written_through(&self, range: &Range<u64>, deadline: Moment) -> Result<()> {
        let has_ended = || (!self.index.read().is_written_through(range)).then_some(());
        (self.runtime.wait_for(&self.changed, deadline, has_ended))
            .ok_or_else(|| self.timed_out("another write of the same range"))
    }
}

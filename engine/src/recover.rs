//! Rebuilds the pending index from the journal.
//!
//! Reading and checking records costs about as much as indexing them, so each has a thread. On an
//! SSD, another waits for the device.

use std::sync::mpsc;
use std::time::Duration;

use holdback_journal::Scan;

use crate::engine::Engine;
use crate::index::Place;
use crate::log::file::OnProgress;
use crate::record::{Item, Kind, Record, State, Trace};
use crate::{Error, Key, Result, Sequence};

const CHANGES_AT_A_TIME: usize = 1024;
/// How far ahead the indexer has a key's bucket fetched from DRAM.
const CHANGES_AHEAD: usize = 8;

/// A pending record's trace on one key or, with `None`, its clear of all.
type Change = (Option<(Key, Trace)>, Place, Duration);

impl Engine {
    /// Gives the commit time of the oldest pending record.
    pub fn recover(&self, state: &State, progress: OnProgress) -> Result<Option<Duration>> {
        std::thread::scope(|scope| {
            let (sender, receiver) = mpsc::sync_channel(8);
            let indexer = move || receiver.into_iter().for_each(|changes| self.index(changes));
            let is_shared = self.runtime.has_threads()
                && std::thread::Builder::new()
                    .spawn_scoped(scope, indexer)
                    .is_ok();
            let mut scan = self.journal.scan(self.journal.durable());
            if is_shared && !self.journal.medium().is_pmem() {
                scan.read_ahead_in(scope);
            }
            self.read_pending_records(scan, state, progress, |changes| match is_shared {
                // If it has panicked, the scope will.
                true => drop(sender.send(changes)),
                false => self.index(changes),
            })
        })
    }

    fn read_pending_records(
        &self,
        mut scan: Scan<'_>,
        state: &State,
        mut progress: OnProgress,
        index: impl Fn(Vec<Change>),
    ) -> Result<Option<Duration>> {
        let (mut oldest, mut previous, mut pending) = (Duration::MAX, Sequence(0), 0);
        let mut changes = Vec::new();
        while let Some(found) = scan
            .next_record()
            .map_err(|cause| self.journal_error(cause))?
        {
            let (sequence, record) = (found.sequence, Record::decode(found.payload)?);
            let (queue, time) = (record.header.queue, record.header.time);
            if std::mem::replace(&mut previous, sequence) >= sequence
                || queue.index() >= state.queues.len()
            {
                return Err(Error::Unreadable("a record"));
            }
            match record.header.kind {
                Kind::Point => self.board.note_point(sequence),
                Kind::Session if sequence <= state.marked(queue) => {}
                Kind::Session => {
                    self.check_recovered(state, &record)?;
                    let place = Place {
                        sequence,
                        address: found.address,
                        len: found.payload.len() as u32,
                        queue,
                    };
                    changes.extend(
                        record
                            .traces()
                            .map(|(key, trace)| (Some((Key::new(key), trace)), place, time)),
                    );
                    for item in record.items() {
                        match item {
                            Item::Clear => changes.push((None, place, time)),
                            Item::Attempt(attempt) => self.link.slots.hold_until(attempt, sequence),
                            item if item.is_command() => *self.board.last_command.lock() = sequence,
                            _ => {}
                        }
                    }
                    (oldest, pending) = (oldest.min(time), pending + 1);
                }
                _ => return Err(Error::Unreadable("a record")),
            }
            if changes.len() >= CHANGES_AT_A_TIME
                || sequence.0.is_multiple_of(CHANGES_AT_A_TIME as u64)
            {
                index(std::mem::replace(
                    &mut changes,
                    Vec::with_capacity(CHANGES_AT_A_TIME),
                ));
                let (done, total) = scan.progress();
                progress(done, total);
            }
        }
        index(changes);
        let (_, total) = scan.progress();
        progress(total, total);
        self.shards.at(0).shard.write().recovered = pending;
        Ok((pending > 0).then_some(oldest))
    }

    /// Refuses a record that could not be delivered.
    pub fn check_recovered(&self, state: &State, record: &Record<'_>) -> Result<()> {
        let operators = &self.options.operators;
        record.check(state.queues.len(), |name| operators.find(name).map(drop))
    }

    fn index(&self, changes: Vec<Change>) {
        let mut shards: Vec<_> = self.shards.iter().map(|cell| self.lock(cell)).collect();
        let mut changes = changes.into_iter();
        while let Some((change, place, time)) = changes.next() {
            if let Some((Some((key, _)), ..)) = changes.as_slice().get(CHANGES_AHEAD) {
                let shard = &shards[self.shards.index(key)];
                shard.pending.prefetch_bucket(shard.cached.hash(key));
            }
            match change {
                Some((key, trace)) => {
                    shards[self.shards.index(&key)].remember(&key, trace, place, time)
                }
                None => shards
                    .iter_mut()
                    .for_each(|shard| shard.publish_clear(place)),
            }
        }
    }
}

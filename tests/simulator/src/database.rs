//! What the simulated store holds and refuses. It is checked against the model after every commit.

use std::collections::{BTreeMap, BTreeSet};

use holdback::store::{Change, MarkMove};
use holdback::{Policy, StoreError, Value};

use crate::failover::Past;
use crate::model::{Applied, Contents, KEYS, Model, Session, digest, unexpired};
use crate::world::Shared;
use crate::{Deltas, Setup, rows};

/// A picky store rejects a value that starts with this, and a command that ends with it.
pub(crate) const POISON: u8 = b'!';
/// A picky store lets only one row start with this, and checks that at the commit.
pub(crate) const UNIQUE: u8 = b'?';

/// One transaction.
#[derive(Clone)]
pub(crate) struct Call {
    pub marks: Vec<MarkMove>,
    pub changes: Vec<Change>,
    /// The session that it writes through.
    pub direct: Option<u64>,
    /// The dead letters when it was sent.
    pub letters: BTreeSet<u64>,
    /// Whether the process that sent it has ended.
    pub is_orphan: bool,
}

/// What a store holds.
#[derive(Clone, Default)]
pub struct Database {
    /// How many deletes have found their row.
    pub deleted_rows: usize,
    /// Its values.
    pub rows: BTreeMap<Vec<u8>, Value>,
    /// Whether it rejects anything.
    pub is_picky: bool,
    /// Whether a clear leaves some keys.
    pub(crate) has_rows: bool,
    pub(crate) marks: BTreeMap<String, String>,
    pub(crate) log: Vec<(u64, usize)>,
    pub(crate) direct: BTreeSet<u64>,
    /// Calls that have timed out, and may still land.
    pub(crate) late: Vec<Call>,
    pub(crate) past: Past,
}

pub(crate) fn field(mark: &str, name: &str) -> u64 {
    let found = mark
        .split(' ')
        .find_map(|field| field.strip_prefix(name)?.strip_prefix('=')?.parse().ok());
    found.expect("a mark has the field")
}

fn queue_of(mark_name: &str) -> &str {
    mark_name.split_once('/').map_or("", |(_, queue)| queue)
}

fn puts(change: &Change, first_byte: u8) -> bool {
    matches!(change, Change::Put(_, value) if value.first() == Some(&first_byte))
}

impl Call {
    pub fn retries(&self, letter: u64) -> bool {
        (self.marks.iter()).any(|mark| self.direct.is_none() && field(&mark.to, "letter") == letter)
    }
}

impl Database {
    pub(crate) fn marked(&self) -> BTreeMap<&str, u64> {
        let queues = (self.marks.iter()).filter(|(name, _)| !name.contains("#slot"));
        queues
            .map(|(name, mark)| (queue_of(name), field(mark, "sequence")))
            .collect()
    }

    pub(crate) fn has_passed(&self, session: &Session) -> bool {
        session.sequence.as_ref() <= self.marked().get(session.queue)
    }

    pub(crate) fn change(&mut self, change: &Change) {
        match change {
            Change::Put(key, value) => drop(self.rows.insert(key.to_vec(), value.clone())),
            Change::Delete(key) => {
                self.deleted_rows += usize::from(self.rows.remove(&**key).is_some())
            }
            Change::Clear => self
                .rows
                .retain(|key, _| self.has_rows && rows::is_row(key)),
            Change::Command(command) => {
                let (id, reads) = command.split_first_chunk().unwrap_or((&[0; 8], &[]));
                let seen = if reads == [1] {
                    digest(self.rows.get(KEYS[0].as_bytes()))
                } else {
                    0
                };
                self.log.push((u64::from_le_bytes(*id), seen));
            }
            other => panic!("the workload never writes {other:?}"),
        }
    }

    /// What it would hold after `changes`.
    fn after<'a>(&self, changes: impl Iterator<Item = &'a Change>) -> Self {
        let mut after = Self {
            rows: self.rows.clone(),
            has_rows: self.has_rows,
            ..Self::default()
        };
        changes.for_each(|change| after.change(change));
        after
    }

    /// Turns the deltas of a chunk into puts, as a transaction does that has made the `earlier` changes.
    pub(crate) fn resolve<'a>(
        &self,
        earlier: impl Iterator<Item = &'a Change>,
        chunk: &[Change],
        setup: &Setup,
    ) -> Result<Vec<Change>, StoreError> {
        if !chunk
            .iter()
            .any(|change| matches!(change, Change::Merge(..)))
        {
            return Ok(chunk.into());
        }
        assert!(
            setup.keeps_marks && setup.deltas != Deltas::None,
            "a delta is unasked for"
        );
        let rows = self.after(earlier).rows;
        let resolve = |change: &Change| match change {
            Change::Merge(key, delta) => {
                Ok(Change::Put(key.clone(), delta.apply(rows.get(&**key))?))
            }
            other => Ok(other.clone()),
        };
        chunk.iter().map(resolve).collect()
    }

    pub(crate) fn check_marks(&self, marks: &[MarkMove]) -> Result<(), StoreError> {
        let moved = marks
            .iter()
            .find(|mark| self.marks.get(&mark.name) != mark.from.as_ref());
        moved.map_or(Ok(()), |mark| Err(StoreError::fenced(&mark.name)))
    }

    pub(crate) fn check_chunk(&self, chunk: &[Change], setup: &Setup) -> Result<(), StoreError> {
        let objection = |change: &Change| match change {
            Change::Clear if setup.rejects_clears => Some("no clears"),
            Change::Command(command) if command.last() == Some(&POISON) => Some("a bad command"),
            change => puts(change, POISON).then_some("poison"),
        };
        let objection = chunk.iter().find_map(objection).filter(|_| self.is_picky);
        objection.map_or(Ok(()), |cause| Err(StoreError::rejected(cause)))
    }

    /// Checks the deferred constraint, as it would stand after `changes`.
    pub(crate) fn check_commit(&self, changes: &[Change]) -> Result<(), StoreError> {
        if !self.is_picky || !changes.iter().any(|change| puts(change, UNIQUE)) {
            return Ok(());
        }
        let after = self.after(changes.iter());
        let mut claims = (after.rows.values()).filter(|value| value.first() == Some(&UNIQUE));
        match claims.nth(1) {
            Some(_) => Err(StoreError::rejected("a deferred constraint")),
            None => Ok(()),
        }
    }

    pub(crate) fn assert_holds(&self, expected: &Contents, unix_seconds: u64) {
        for (index, key) in KEYS.iter().enumerate() {
            let found = unexpired(self.rows.get(key.as_bytes()), unix_seconds);
            let wanted = expected.read(index, unix_seconds);
            assert!(
                wanted.as_ref().is_none_or(|wanted| *wanted == found),
                "the store has {key} = {found:?}, not {wanted:?}"
            );
        }
        assert_eq!(self.log, expected.log, "the store has run other commands");
    }
}

impl Shared {
    pub fn commit(&mut self, call: &Call, setup: &Setup) -> Result<(), StoreError> {
        let (database, model) = (&mut self.database, &mut self.model);
        database.check_marks(&call.marks)?;
        if setup.goes_back {
            database.remember(self.now, call.is_orphan);
        }
        (call.changes.iter()).for_each(|change| database.change(change));
        database.direct.extend(call.direct);
        let moved = (call.marks.iter()).map(|mark| (mark.name.clone(), mark.to.clone()));
        database.marks.extend(moved);
        if !self.is_modelled
            || !setup.keeps_marks
            || (call.changes.is_empty() && call.letters.is_empty())
        {
            return Ok(());
        }
        for mark in call.marks.iter().filter(|_| call.direct.is_none()) {
            note_move(model, mark, &call.letters, setup.has_points);
        }
        // The model cannot tell what a letter had absorbed at an earlier mark, nor order queues there.
        let is_plain = !setup.has_poison && setup.has_one_order();
        if database.has_lost_for_good() || (database.is_behind() && !is_plain) {
            return Ok(());
        }
        let unix_seconds = self.unix_time.as_secs();
        let expected = model.expect_in_store(&Applied {
            marks: database.marked(),
            direct: &database.direct,
            listed: &call.letters,
            rows: &database.rows,
            unix_seconds,
            may_coalesce: setup.changes_policy || setup.policy != Policy::Ordered,
        });
        database.assert_holds(&expected, unix_seconds);
        Ok(())
    }
}

/// Tells the model which letters a queue's mark has passed or delivered.
fn note_move(model: &mut Model, mark: &MarkMove, letters: &BTreeSet<u64>, has_points: bool) {
    let before = |name| mark.from.as_ref().map_or(0, |from| field(from, name));
    let passed = before("sequence") + 1..=field(&mark.to, "sequence");
    for &letter in letters.iter().filter(|letter| passed.contains(letter)) {
        if model.session(model.index_of(letter)).queue == queue_of(&mark.name) {
            model.set_aside.insert(letter);
        }
    }
    model.set_aside.remove(&field(&mark.to, "letter"));
    if has_points && !passed.is_empty() {
        let point = model.points.iter().rfind(|point| *point <= passed.end());
        let is_beyond = |sequence| Some(&sequence) > point && sequence <= *passed.end();
        let mut sequences = model.sessions().filter_map(|session| session.sequence);
        assert!(!sequences.any(is_beyond), "the store is between two points");
    }
}

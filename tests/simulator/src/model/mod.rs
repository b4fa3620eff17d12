//! What the cache and the store should hold: a list of sessions, and the result of applying some.

mod discards;
mod session;
mod stored;

use std::collections::BTreeSet;
use std::sync::Arc;

use holdback::Value;

pub(crate) use session::{Cell, Contents, Edit, Effect, Merge, Session, count, digest, unexpired};
pub(crate) use stored::Applied;

/// The texts come first, and then the counters.
pub(crate) const KEYS: [&str; 6] = [
    "a",
    "b",
    "c",
    "a-key-that-is-too-long-to-be-inline",
    "m",
    "n",
];
pub(crate) const FIRST_COUNTER: usize = 4;
/// A derived entry: the number of commands that have run.
pub(crate) const DERIVED: &str = "commands";

#[derive(Clone)]
pub(crate) struct Model {
    /// In commit order, each with the contents after it.
    sessions: Vec<Arc<(Session, Contents)>>,
    empty: Contents,
    /// No crash may take back the sessions before this index.
    pub promised: usize,
    pub points: Vec<u64>,
    /// The store is known to have the sessions before this index.
    stored: usize,
    /// The sequences that a mark has passed without their changes.
    pub set_aside: BTreeSet<u64>,
    /// The letters whose discard has been ordered, and may yet take effect.
    pub doomed: BTreeSet<u64>,
    discarded: BTreeSet<u64>,
    /// How often the past has changed. A read that overlaps such a change may show either side of it.
    pub revisions: u64,
    /// Whether the journal has been so full that it may have had no room for a merge's base.
    pub has_been_full: bool,
}

impl Model {
    pub fn new() -> Self {
        let empty = Contents {
            cells: vec![Some(None); KEYS.len()],
            log: Vec::new(),
        };
        Self {
            sessions: Vec::new(),
            empty,
            promised: 0,
            points: vec![0],
            stored: 0,
            set_aside: BTreeSet::new(),
            doomed: BTreeSet::new(),
            discarded: BTreeSet::new(),
            revisions: 0,
            has_been_full: false,
        }
    }

    pub fn len(&self) -> usize {
        self.sessions.len()
    }

    fn after(&self, count: usize) -> &Contents {
        count
            .checked_sub(1)
            .map_or(&self.empty, |last| &self.sessions[last].1)
    }

    pub fn latest(&self) -> &Contents {
        self.after(self.len())
    }

    pub fn session(&self, index: usize) -> &Session {
        &self.sessions[index].0
    }

    pub fn sessions(&self) -> impl DoubleEndedIterator<Item = &Session> + ExactSizeIterator {
        self.sessions.iter().map(|session| &session.0)
    }

    pub fn push(&mut self, session: Session) {
        let mut contents = self.latest().clone();
        contents.apply(&session);
        self.sessions.push(Arc::new((session, contents)));
    }

    /// Changes or, if `edit` says no, drops the sessions from `first` on.
    pub fn rewrite(&mut self, first: usize, mut edit: impl FnMut(usize, &mut Session) -> bool) {
        self.stored = self.stored.min(first);
        for (index, session) in (first..).zip(self.sessions.split_off(first)) {
            let mut session = session.0.clone();
            if edit(index, &mut session) {
                self.push(session);
            } else {
                assert!(
                    index >= self.promised,
                    "an acknowledged or revealed write is lost: {session:?}"
                );
            }
        }
    }

    /// Changes what the sessions from `first` on have done.
    fn revise(&mut self, first: usize, mut edit: impl FnMut(usize, &mut Session)) {
        self.revisions += 1;
        self.rewrite(first, |index, session| {
            edit(index, session);
            true
        });
    }

    /// Notes that the store may have lost any session.
    pub fn go_back(&mut self) {
        self.stored = 0;
    }

    pub fn promise(&mut self, count: usize) {
        self.promised = self.promised.max(count);
    }

    /// Holds the cache to the newest session that touches `key`, unless that was deferred.
    pub fn promise_newest(&mut self, key: usize) {
        let newest = self.sessions().rposition(|session| session.touches(key));
        if let Some(index) = newest.filter(|index| {
            !self.sessions[*index].0.is_deferred && self.sessions[*index].0.is_journaled()
        }) {
            self.promise(index + 1);
        }
    }

    /// A read of `key` that begins now must see at least this many sessions.
    pub fn floor(&self, key: usize) -> usize {
        let has_returned = |session: &Session| session.has_returned && session.touches(key);
        self.sessions()
            .rposition(has_returned)
            .map_or(0, |index| index + 1)
            .max(self.promised)
    }

    /// Checks a read, and holds the cache to what that has revealed.
    pub fn check_read(
        &mut self,
        key: usize,
        floor: usize,
        found: &Option<Value>,
        unix_seconds: u64,
    ) {
        let fits = |count: &usize| {
            self.after(*count)
                .read(key, unix_seconds)
                .is_none_or(|value| value == *found)
        };
        let Some(seen) = (floor..=self.len()).find(fits) else {
            panic!(
                "a read of key {key} gave {found:?}, not {:?}",
                self.latest().read(key, unix_seconds)
            );
        };
        if seen > floor
            && !self.sessions[seen - 1].0.is_deferred
            && self.sessions[seen - 1].0.is_journaled()
        {
            self.promise(seen);
        }
    }

    /// The newest write of `key`, if it was made on a known value, so that reading it needs no store.
    pub fn self_contained_write(&self, key: usize) -> Option<&Session> {
        let newest = self.sessions().rfind(|session| session.touches(key))?;
        let is_known = match newest.effects_on(key).next_back()? {
            Effect::Put(..) | Effect::Delete(_) | Effect::Clear { .. } => true,
            Effect::Merge(_, merge) => merge.had_base && !self.has_been_full,
            Effect::Unknown(_) | Effect::Command { .. } => false,
        };
        (is_known && newest.sequence.is_some() && !self.is_in_doubt(key)).then_some(newest)
    }
}

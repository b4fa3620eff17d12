//! What the cache and the store should hold: a list of sessions, and the result of applying some.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use holdback::Value;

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

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Put(usize, Value),
    Delete(usize),
    Add(usize, i64),
    Append(usize, Vec<u8>),
    /// What a discarded dead letter leaves, or a failed write on a store with no transactions.
    Unknown(usize),
    Clear,
    /// Logs the session's id, and perhaps the first key's value.
    Command {
        reads: bool,
    },
}

impl Effect {
    pub fn touches(&self, key: usize) -> bool {
        match self {
            Self::Put(own, _)
            | Self::Delete(own)
            | Self::Add(own, _)
            | Self::Append(own, _)
            | Self::Unknown(own) => *own == key,
            Self::Clear => true,
            Self::Command { .. } => key == KEYS.len(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub id: u64,
    /// Its record, if it has one or may yet get one.
    pub sequence: Option<u64>,
    pub queue: &'static str,
    pub effects: Vec<Effect>,
    pub unix_seconds: u64,
    pub is_deferred: bool,
    /// Whether it is under way, and may reach the store without a record.
    pub may_go_through: bool,
    /// Whether its call has returned, though perhaps as deferred.
    pub has_returned: bool,
}

impl Session {
    /// If so, whatever makes it durable does the same for all before it.
    fn is_journaled(&self) -> bool {
        self.sequence.is_some() && !self.may_go_through
    }

    /// Leaves it open what the session's keys hold after it.
    pub fn forget_effects(&mut self) {
        let keys =
            (0..KEYS.len()).filter(|key| self.effects.iter().any(|effect| effect.touches(*key)));
        self.effects = keys.map(Effect::Unknown).collect();
    }
}

/// `None` is a value that the model does not know.
pub(crate) type Cell = Option<Option<Value>>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Contents {
    pub cells: Vec<Cell>,
    pub log: Vec<(u64, usize)>,
}

pub(crate) fn unexpired(value: Option<&Value>, unix_seconds: u64) -> Option<Value> {
    value
        .filter(|value| value.expires_at().is_none_or(|at| at > unix_seconds))
        .cloned()
}

/// What a command logs of a value. One that expires may be swept at any time.
pub(crate) fn digest(value: Option<&Value>) -> usize {
    let lasting = value.filter(|value| value.expires_at().is_none());
    lasting.map_or(0, |value| {
        value.iter().take(8).fold(value.len(), |sum, byte| {
            sum.wrapping_mul(31) ^ usize::from(*byte)
        })
    })
}

pub(crate) fn count(value: Option<&Value>) -> i64 {
    value.map_or(0, |value| {
        str::from_utf8(value)
            .ok()
            .and_then(|text| text.parse().ok())
            .expect("a counter holds a number")
    })
}

impl Contents {
    fn apply(&mut self, session: &Session) {
        let edit = |cell: &mut Cell, bytes: &dyn Fn(Option<&Value>) -> Vec<u8>| {
            if let Some(value) = cell {
                let base = unexpired(value.as_ref(), session.unix_seconds);
                let (flags, expiry) = base
                    .as_ref()
                    .map_or((0, None), |base| (base.flags(), base.expires_at()));
                *value = Some(
                    Value::new(bytes(base.as_ref()))
                        .with_flags(flags)
                        .with_expiry(expiry),
                );
            }
        };
        for effect in &session.effects {
            match effect {
                Effect::Put(key, value) => self.cells[*key] = Some(Some(value.clone())),
                Effect::Delete(key) => self.cells[*key] = Some(None),
                Effect::Add(key, amount) => edit(&mut self.cells[*key], &|base| {
                    (count(base) + amount).to_string().into()
                }),
                Effect::Append(key, bytes) => edit(&mut self.cells[*key], &|base| {
                    [base.map_or(&[][..], |base| base), bytes].concat()
                }),
                Effect::Unknown(key) => self.cells[*key] = None,
                Effect::Clear => self.cells.fill(Some(None)),
                Effect::Command { reads } => {
                    let seen = self.cells[0]
                        .as_ref()
                        .filter(|_| *reads)
                        .map_or(0, |value| digest(value.as_ref()));
                    self.log.push((session.id, seen));
                }
            }
        }
    }

    /// What a read of `key` gives. Past the keys is the derived entry.
    pub fn read(&self, key: usize, unix_seconds: u64) -> Cell {
        match self.cells.get(key) {
            Some(cell) => cell
                .as_ref()
                .map(|value| unexpired(value.as_ref(), unix_seconds)),
            None => Some(Some(Value::new(self.log.len().to_string()))),
        }
    }
}

/// What the store says it has.
pub(crate) struct Applied<'a> {
    /// By queue.
    pub marks: BTreeMap<&'a str, u64>,
    /// The ids of the sessions that were written through.
    pub direct: &'a BTreeSet<u64>,
    /// The sequences of the dead letters.
    pub letters: &'a BTreeSet<u64>,
}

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

    pub fn promise(&mut self, count: usize) {
        self.promised = self.promised.max(count);
    }

    /// Holds the cache to the newest session that touches `key`, unless that was deferred.
    pub fn promise_newest(&mut self, key: usize) {
        let newest = self
            .sessions()
            .rposition(|session| session.effects.iter().any(|effect| effect.touches(key)));
        if let Some(index) = newest.filter(|index| {
            !self.sessions[*index].0.is_deferred && self.sessions[*index].0.is_journaled()
        }) {
            self.promise(index + 1);
        }
    }

    /// A read of `key` that begins now must see at least this many sessions.
    pub fn floor(&self, key: usize) -> usize {
        let has_returned = |session: &Session| {
            session.has_returned && session.effects.iter().any(|effect| effect.touches(key))
        };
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

    /// What the store must hold, given what it says it has. Also checks that this is a set of sessions
    /// that it may have, and holds the cache to them.
    pub fn expect_in_store(&mut self, applied: &Applied<'_>) -> Contents {
        let (mut contents, mut stored) = (self.after(self.stored).clone(), self.stored);
        // For each key, whether an earlier session that touches it is missing, or is a dead letter.
        let (mut is_behind, mut is_doubtful) = ([false; KEYS.len() + 1], [false; KEYS.len() + 1]);
        let mut durable = 0;
        for (index, session) in self.sessions().enumerate().skip(self.stored) {
            let is_marked = session
                .sequence
                .is_some_and(|sequence| Some(&sequence) <= applied.marks.get(session.queue));
            let is_letter = session
                .sequence
                .is_some_and(|sequence| applied.letters.contains(&sequence));
            let is_applied = is_marked || applied.direct.contains(&session.id);
            for key in (0..=KEYS.len())
                .filter(|key| session.effects.iter().any(|effect| effect.touches(*key)))
            {
                assert!(
                    !(is_applied && is_behind[key]),
                    "{session:?} has overtaken an earlier session"
                );
                is_behind[key] |= !is_applied;
                is_doubtful[key] |= is_letter;
            }
            if is_applied && !is_letter {
                contents.apply(session);
                stored += usize::from(stored == index);
            }
            if is_marked {
                durable = index + 1;
            }
        }
        self.promise(durable);
        self.stored = stored;
        for (cell, _) in contents
            .cells
            .iter_mut()
            .zip(is_doubtful)
            .filter(|(_, is_doubtful)| *is_doubtful)
        {
            *cell = None;
        }
        contents
    }
}

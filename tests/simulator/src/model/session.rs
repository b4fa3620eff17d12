//! One session of a history, and what it makes of the keys.

use holdback::Value;

use super::KEYS;
use crate::rows::is_row;

/// What a merge, an increment, an append or a touch does to a value.
#[derive(Clone, Debug)]
pub(crate) enum Edit {
    Add(i64),
    Append(Vec<u8>),
    Touch(Option<u64>),
}

/// An edit, and the circumstances in which it was made.
#[derive(Clone, Debug)]
pub(crate) struct Merge {
    pub edit: Edit,
    /// Whether it cannot apply to a key with no value.
    pub needs_value: bool,
    pub unix_seconds: u64,
    /// Whether the cache knew the value, so that the key must be readable in an outage.
    pub had_base: bool,
    /// Whether the key had a dead letter. If not, a cache that is short of memory may have journaled
    /// the result in place of the merge.
    pub follows_letter: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Effect {
    Put(usize, Value),
    Delete(usize),
    Merge(usize, Merge),
    /// A write whose result the model cannot know, such as a failed one on a store with no transactions.
    Unknown(usize),
    /// It leaves the keys that are rows, if the store has any.
    Clear {
        has_rows: bool,
    },
    /// Logs the session's id, and perhaps the first key's value.
    Command {
        reads: bool,
    },
}

impl Merge {
    fn result(&self, value: Option<&Value>) -> Option<Value> {
        let base = unexpired(value, self.unix_seconds);
        if base.is_none() && self.needs_value {
            return None;
        }
        let (flags, expiry) =
            (base.as_ref()).map_or((0, None), |base| (base.flags(), base.expires_at()));
        let bytes = base.as_deref().unwrap_or_default();
        let (edited, expiry) = match &self.edit {
            Edit::Add(amount) => (
                Value::new((count(base.as_ref()) + amount).to_string()),
                expiry,
            ),
            Edit::Append(tail) => (Value::new([bytes, tail].concat()), expiry),
            Edit::Touch(expiry) => (Value::new(bytes), *expiry),
        };
        Some(edited.with_flags(flags).with_expiry(expiry))
    }
}

impl Effect {
    /// Past the keys is the derived entry.
    pub fn touches(&self, key: usize) -> bool {
        match self {
            Self::Put(own, _) | Self::Delete(own) | Self::Merge(own, _) | Self::Unknown(own) => {
                *own == key
            }
            Self::Clear { has_rows } => {
                !(*has_rows && KEYS.get(key).is_some_and(|it| is_row(it.as_bytes())))
            }
            Self::Command { .. } => key == KEYS.len(),
        }
    }

    /// Reads pass over a merge that does not apply.
    fn apply(&self, cell: &mut Cell) {
        match (self, cell) {
            (Self::Put(_, value), cell) => *cell = Some(Some(value.clone())),
            (Self::Delete(_) | Self::Clear { .. }, cell) => *cell = Some(None),
            (Self::Merge(_, merge), Some(value)) => {
                *value = merge.result(value.as_ref()).or(value.take())
            }
            (Self::Unknown(_), cell) => *cell = None,
            (Self::Merge(..) | Self::Command { .. }, _) => {}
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
    pub is_deferred: bool,
    /// Whether it is under way, and may reach the store without a record.
    pub may_go_through: bool,
    /// Whether its call has returned, though perhaps as deferred.
    pub has_returned: bool,
}

impl Session {
    /// If so, whatever makes it durable does the same for all before it.
    pub(super) fn is_journaled(&self) -> bool {
        self.sequence.is_some() && !self.may_go_through
    }

    pub fn touches(&self, key: usize) -> bool {
        self.effects.iter().any(|effect| effect.touches(key))
    }

    /// The keys that it touches, the derived entry among them.
    pub(super) fn keys(&self) -> impl Iterator<Item = usize> {
        (0..=KEYS.len()).filter(|key| self.touches(*key))
    }

    pub(super) fn effects_on(&self, key: usize) -> impl DoubleEndedIterator<Item = &Effect> {
        (self.effects.iter()).filter(move |effect| effect.touches(key))
    }

    /// Whether it writes one key, and does nothing else.
    pub(super) fn is_lone(&self) -> bool {
        self.keys().count() == 1 && !self.touches(KEYS.len())
    }

    pub(super) fn clears(&self) -> bool {
        matches!(self.effects[..], [Effect::Clear { .. }])
    }

    /// Whether it leaves nothing of the key's earlier value.
    pub(super) fn overwrites(&self, key: usize) -> bool {
        self.effects_on(key)
            .any(|effect| !matches!(effect, Effect::Merge(..) | Effect::Command { .. }))
    }

    /// Whether its record may hold the key's whole value.
    pub(super) fn may_be_put(&self, key: usize) -> bool {
        let is_free = |effect| matches!(effect, &Effect::Merge(_, Merge { follows_letter, .. }) if !follows_letter);
        self.overwrites(key) || self.effects_on(key).any(is_free)
    }

    pub(super) fn apply_to(&self, key: usize, cell: &mut Cell) {
        self.effects_on(key).for_each(|effect| effect.apply(cell));
    }

    /// Whether one of its edits finds no value in `before`, or may find none.
    pub(super) fn may_be_stranded(&self, before: &Contents) -> bool {
        self.effects.iter().any(|effect| match effect {
            Effect::Merge(key, merge) if merge.needs_value => {
                before.read(*key, merge.unix_seconds).flatten().is_none()
            }
            effect => matches!(effect, Effect::Unknown(_)),
        })
    }

    /// Leaves it open what the session's keys hold after it.
    pub fn forget_effects(&mut self) {
        let keys = (0..KEYS.len()).filter(|key| self.touches(*key));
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
    pub(super) fn apply(&mut self, session: &Session) {
        for (key, cell) in self.cells.iter_mut().enumerate() {
            session.apply_to(key, cell);
        }
        if let Some(Effect::Command { reads }) = session.effects.last() {
            let seen = (self.cells[0].as_ref().filter(|_| *reads))
                .map_or(0, |value| digest(value.as_ref()));
            self.log.push((session.id, seen));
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

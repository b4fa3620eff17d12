//! The commands whose effect depends on a key's [mark](crate::marks), or that change it.

use holdback::{Lookup, Value, Version, Write};

use super::{Call, Progress, Running, Sequel};
use crate::command::{
    Action, Answer, Emptying, Expiry, Inspection, Item, Storage, StoreMode, writes,
};
use crate::marks::Mark;

impl Call<'_> {
    pub(super) fn store(&self, key: &[u8], data: &[u8], mut storage: Storage) -> Running {
        let marked = self.marks.find(key);
        if let Some((_, mark)) = &marked {
            if mark.is_placeholder && storage.version == Some(mark.token) {
                // A delete takes the token away under the same lock, and a write defeats the add.
                (storage.mode, storage.version) = (StoreMode::Add, None);
            } else if mark.is_stale && storage.mode == StoreMode::SetOverStale {
                return self.read(key).then(Sequel::Judge(data.into()));
            }
        }
        self.write_under(marked, key, writes::store(key, data, storage))
    }

    pub(super) fn delete(&self, key: &[u8], version: Option<Version>) -> Running {
        self.remove(
            key,
            version,
            writes::conditional(Write::remove_anyway(key), version),
        )
    }

    /// A key that is known to be absent takes no record, and no other takes a load.
    pub(super) fn erase(&self, key: &[u8]) -> Running {
        match self.look_up(key) {
            Lookup::Unknown => self.remove(key, None, Write::delete(key)),
            _ => self.delete(key, None),
        }
    }

    fn remove(&self, key: &[u8], version: Option<Version>, write: Write) -> Running {
        let mut marked = self.marks.find(key);
        if let Some((entry, mark)) = &mut marked
            && mark.is_placeholder
            && version.is_none_or(|version| version == mark.token)
        {
            entry.remove();
        }
        self.write_under(marked, key, write)
    }

    pub(super) fn is_stale(&self, key: &[u8]) -> bool {
        self.marks.find(key).is_some_and(|(_, mark)| mark.is_stale)
    }

    /// Ends a write that started while its key had `mark`.
    pub(super) fn settle(
        &self,
        action: &Action,
        key: &[u8],
        mark: &Mark,
        answer: Answer,
    ) -> Answer {
        let mut entry = self.marks.entry(key);
        entry.count_writer(mark.token, -1);
        if let Some(current) = entry.get() {
            let is_same = current.token == mark.token;
            let has_expired = current
                .expires_at
                .is_some_and(|at| at <= crate::command::unix_seconds());
            match (action, &answer) {
                (Action::Count(counting), Answer::Found(_))
                    if is_same && counting.initial.is_some() && has_expired =>
                {
                    entry.remove()
                }
                (Action::Touch(_) | Action::Count(_), Answer::Found(value))
                    if current.is_stale || !current.is_placeholder =>
                {
                    entry.put(current.for_value(value.expires_at()));
                }
                (
                    _,
                    Answer::Found(_) | Answer::Stored(_) | Answer::Done | Answer::DeletedUnseen,
                ) if is_same => entry.remove(),
                (Action::Store(storage), Answer::Stored(_) | Answer::Found(_))
                    if current.is_stale && current.is_placeholder =>
                {
                    entry.put(current.for_value(storage.expiry.at()));
                }
                _ => {}
            }
        }
        if !(mark.is_placeholder && matches!(answer, Answer::Absent)) {
            return answer;
        }
        match action {
            Action::Delete(version) if version.is_none_or(|given| given == mark.token) => {
                Answer::Done
            }
            Action::Delete(_) => Answer::Exists,
            Action::Store(storage) if storage.is_swap() => Answer::Exists,
            _ => answer,
        }
    }

    /// Goes on with a command that has read its key.
    pub(super) fn judge(&self, action: &Action, key: &[u8], data: &[u8], read: Answer) -> Running {
        let value = match read {
            Answer::Found(value) => Some(value),
            Answer::Absent => None,
            failure => return failure.into(),
        };
        match *action {
            Action::Inspect(inspection) => self.inspect(key, value, inspection).into(),
            Action::Invalidate(version, expiry) => self.invalidate(key, value, version, expiry),
            Action::Empty(emptying) => self.empty_stale(key, value, emptying),
            Action::Store(storage) => self.store_over_stale(key, data, value, storage),
            _ => (value.map_or(Answer::Absent, |value| {
                self.accessed(key, value.into(), false)
            }))
            .into(),
        }
    }

    fn accessed(&self, key: &[u8], mut item: Item, is_access: bool) -> Answer {
        item.last_access = self.accesses.last(key, item.version);
        if is_access {
            self.accesses.note(key, item.version, true);
        }
        Answer::Inspected(item)
    }

    fn inspect(&self, key: &[u8], value: Option<Value>, inspection: Inspection) -> Answer {
        let is_plain = |asked: Option<Expiry>| asked.is_none() && self.marks.count() == 0;
        let item = match value {
            Some(value) if is_plain(inspection.recache) => value.into(),
            Some(value) => self.marks.entry(key).inspect_value(value, inspection),
            None if is_plain(inspection.vivify) => return Answer::Absent,
            None => {
                let is_absent = || self.look_up(key) == Lookup::Absent;
                match self.marks.entry(key).inspect_absence(inspection, is_absent) {
                    Answer::Inspected(item) => item,
                    answer => return answer,
                }
            }
        };
        self.accessed(key, item, inspection.is_access)
    }

    /// The row may have been changed behind the cache, which is a common reason to invalidate. So
    /// the cached copy is dropped and never written back, and the next load brings a new version.
    /// Only a client that names the version has had that version touched already.
    fn invalidate(
        &self,
        key: &[u8],
        value: Option<Value>,
        version: Option<Version>,
        expiry: Option<Expiry>,
    ) -> Running {
        let mut entry = self.marks.entry(key);
        let (current, expires_at) = match (&value, entry.get()) {
            (Some(value), _) => (value.version(), value.expires_at()),
            (None, Some(mark)) if mark.is_placeholder => (mark.token, mark.expires_at),
            (None, _) => {
                self.cache.invalidate(key);
                return Answer::Absent.into();
            }
        };
        if version.is_some_and(|version| version != current) {
            return Answer::Exists.into();
        }
        if !entry.make_stale(value.is_none(), expiry.map_or(expires_at, Expiry::at)) {
            return Answer::OutOfMarks.into();
        }
        self.cache.invalidate(key);
        match expiry.filter(|_| value.is_some() && version.is_none()) {
            Some(expiry) => {
                (self.submit(key, expiry.apply(Write::touch(key)))).then(Sequel::Confirm)
            }
            None => Answer::Done.into(),
        }
    }

    /// The mark comes first, so that nobody takes the empty value for a fresh one.
    fn empty_stale(&self, key: &[u8], value: Option<Value>, emptying: Emptying) -> Running {
        let is_present = value.is_some();
        let marked = self.invalidate(key, value, emptying.version, None);
        match marked.progress {
            Progress::Ready(Answer::Done) if is_present => {
                (self.submit(key, writes::empty(key, emptying))).then(Sequel::Confirm)
            }
            _ => marked,
        }
    }

    /// A client that lost a race may replace a value only while that is stale anyway.
    fn store_over_stale(
        &self,
        key: &[u8],
        data: &[u8],
        value: Option<Value>,
        mut storage: Storage,
    ) -> Running {
        let mut marked = self.marks.find(key);
        if let Some((entry, mark)) = &mut marked
            && mark.is_stale
            && mark.writers == 0
            && mark.is_placeholder == value.is_none()
        {
            let current = value.as_ref().map_or(mark.token, Value::version);
            if storage.version.is_some_and(|given| given.0 < current.0) {
                let expires_at = value.as_ref().map_or(mark.expires_at, Value::expires_at);
                storage.expiry = expires_at.map_or(Expiry::Never, Expiry::At);
                (storage.mode, storage.version) = match value {
                    Some(_) => (StoreMode::Set, Some(current)),
                    None => (StoreMode::Add, None),
                };
                entry.renew(*mark);
            }
        }
        self.write_under(marked, key, writes::store(key, data, storage))
    }
}

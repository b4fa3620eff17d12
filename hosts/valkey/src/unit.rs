//! Journals what a *unit* has changed, as one session. That is a command, or a whole transaction or script.
//!
//! A notification can come before its command has done all, so it only notes the key. The value is read at the end.

use std::cell::{Cell, RefCell};

use anyhow::{Result, anyhow, ensure};
use holdback::{Durability, Key, Write, WriteRef};
use indexmap::IndexMap;

use crate::host::Host;
use crate::rows::{Aftermath, Intent, UNWRAPPED_DELTA};
use crate::server::{Context, Text};
use crate::values::{Stored, expiry_of};

/// What has happened to a key.
#[derive(Default)]
struct Change {
    /// A row's deltas and deletes.
    writes: Vec<Write>,
    /// Whether its whole value follows them.
    is_whole: bool,
    /// Its new expiry, if that follows them.
    touch: Option<u64>,
    /// Whether a command has changed it, and not just the passing of time.
    is_commanded: bool,
    aftermath: Aftermath,
}

type Changes = IndexMap<Key, Change, foldhash::fast::RandomState>;

#[derive(Default)]
pub struct Unit {
    changes: RefCell<Changes>,
    /// What the command that is about to run does to its row, if it does anything.
    pub intent: RefCell<Option<Intent>>,
    /// Why none of it may take effect.
    refusal: RefCell<Option<String>>,
    is_armed: Cell<bool>,
    pub late_refusals: Cell<u64>,
}

impl Unit {
    pub fn has_changed(&self, key: &[u8]) -> bool {
        self.changes.borrow().contains_key(key)
    }

    pub fn is_open(&self) -> bool {
        !self.changes.borrow().is_empty() || self.refusal.borrow().is_some()
    }

    pub fn refuse(&self, cause: impl ToString) {
        self.refusal
            .borrow_mut()
            .get_or_insert_with(|| cause.to_string());
    }
}

fn put(key: &[u8], stored: Option<Stored<'_>>) -> Write {
    stored.map_or_else(
        || Write::delete(key),
        |it| {
            Write::put(key, it.bytes)
                .flags(it.flags)
                .expires_at(it.expires_at)
        },
    )
}

impl Host {
    /// Takes a keyspace notification.
    pub fn notice(&self, context: &Context, event: &[u8], key: &[u8]) {
        let is_expiry = event == b"expired";
        self.has_expired
            .update(|it| it || (is_expiry && self.is_quiet.get()));
        if (self.is_quiet.get() && !is_expiry)
            || self.is_loading.get()
            || context.database() != 0
            || !self.covers(key)
        {
            return;
        }
        match event {
            b"evicted" if self.unit.has_changed(key) => self
                .unit
                .refuse("a key was evicted before it was journaled"),
            b"evicted" => self.restore_if_needed(key),
            b"new"
                if self.copies.is_expected(key)
                    || self.copies.is_absent(key)
                    || self.unit.has_changed(key) => {}
            b"new" => self.unit.refuse(format_args!(
                "{:?} was written by a command that does not name it",
                Key::new(key)
            )),
            // The table keeps an expired row. On Valkey, an expiry in the past also ends here.
            b"expired" if self.rows_of(key).is_some() && !self.is_setting_expiry(key) => {
                self.copies.set_absent(key, true)
            }
            _ => {
                self.note_change(event, key);
                if (!is_expiry || self.unit_end.suits_expiry()) && !self.unit.is_armed.replace(true)
                {
                    self.unit_end.arm(context);
                }
            }
        }
    }

    fn is_setting_expiry(&self, key: &[u8]) -> bool {
        !self.is_quiet.get()
            && self
                .unit
                .intent
                .borrow()
                .as_ref()
                .is_some_and(|it| it.is_expiry_of(key))
    }

    fn note_change(&self, event: &[u8], key: &[u8]) {
        let is_touch = matches!(event, b"expire" | b"persist") && self.rows_of(key).is_some();
        let touch =
            is_touch.then(|| self.quietly(|| expiry_of(&self.server.open(&Text::new(key)))));
        let mut changes = self.unit.changes.borrow_mut();
        let change = changes.entry(Key::new(key)).or_default();
        change.is_commanded |= event != b"expired" || self.is_setting_expiry(key);
        if self.rows_of(key).is_none() {
            change.is_whole = true;
            return;
        }
        let mut intent = self.unit.intent.borrow_mut();
        match (event, intent.as_mut().and_then(|it| it.delta_of(key))) {
            // The copy must expire just when the row does, or a delta would start from other values than its command.
            _ if is_touch => (change.touch, change.aftermath) = (touch, Aftermath::Drop),
            // The `del` behind the `hdel` of a hash's last field deletes no row.
            (_, Some(delta)) => {
                if let Some((merge, aftermath)) = delta.take().filter(|_| !change.is_whole) {
                    change.writes.push(Write::merge(key, merge));
                    change.aftermath.follow_with(aftermath);
                }
            }
            (b"del" | b"expired" | b"rename_from" | b"move_from", None) => {
                change.writes.push(Write::delete(key));
                (change.is_whole, change.touch, change.aftermath) = (false, None, Aftermath::Drop);
            }
            (b"hset" | b"hdel" | b"hincrby" | b"hincrbyfloat" | b"incrby", None) => {
                self.unit.refuse(UNWRAPPED_DELTA)
            }
            (_, None) => (change.is_whole, change.aftermath) = (true, Aftermath::Drop),
        }
    }

    /// A flush may have taken the key that Redis 7.0 needs for that.
    pub fn arm_again(&self, context: &Context) {
        if self.unit.is_armed.get() {
            self.unit_end.arm(context);
        }
    }

    pub fn unit_has_ended(&self) {
        self.unit.is_armed.set(false);
        // The module's own commands end too, in the midst of its work.
        if !self.is_quiet.get() {
            self.end_unit();
        }
    }

    /// Journals the unit, whose replies are waiting already.
    pub fn end_unit(&self) {
        if let Err(cause) = self.commit() {
            tracing::warn!(
                "closing a connection, as its write was refused after it had run: {cause}"
            );
            self.unit.late_refusals.update(|it| it + 1);
            self.clients.hang_up_on_last(&self.server);
        }
    }

    /// After an error, the server has no copy of the unit's keys.
    pub fn commit(&self) -> Result<()> {
        self.unit.intent.take();
        if !self.unit.is_open() {
            return Ok(());
        }
        self.unit.is_armed.set(false);
        let (refusal, mut changes) = (self.unit.refusal.take(), self.unit.changes.take());
        if changes.is_empty() {
            return Ok(());
        }
        let journaled = match refusal {
            Some(cause) => Err(anyhow!(cause)),
            None => (self.gate.check()).and_then(|()| self.quietly(|| self.journal(&mut changes))),
        };
        // The store's own expiry follows within a second.
        if journaled.is_err() && !changes.values().any(|it| it.is_commanded) {
            changes
                .keys()
                .for_each(|key| self.copies.set_absent(key, true));
            return Ok(());
        }
        for (key, change) in changes {
            self.settle(
                &key,
                if journaled.is_ok() {
                    change.aftermath
                } else {
                    Aftermath::Drop
                },
            );
        }
        journaled.map(|()| self.has_journaled())
    }

    fn journal(&self, changes: &mut Changes) -> Result<()> {
        let (is_lone, mut writes, mut bytes) = (changes.len() == 1, Vec::new(), 0);
        for (key, change) in changes {
            bytes += key.len() + 100 * change.writes.len();
            writes.append(&mut change.writes);
            if change.is_whole {
                self.with_stored((key, key), |stored| {
                    self.copies.set_absent(key, stored.is_none());
                    match stored {
                        // Its bytes go from the server's memory straight into the journal.
                        Some(Stored {
                            bytes,
                            flags,
                            expires_at,
                        }) if is_lone && writes.is_empty() => {
                            let put = || {
                                WriteRef::put(&**key, &bytes)
                                    .flags(flags)
                                    .expires_at(expires_at)
                            };
                            let write =
                                || self.cache.write_ref(put().durability(Durability::Deferred));
                            self.gate
                                .pass(&self.cache, key.len() + bytes.len(), write)?;
                        }
                        stored => {
                            bytes += stored.as_ref().map_or(0, |it| it.bytes.len());
                            writes.push(put(key, stored));
                        }
                    }
                    Ok(())
                })?;
            } else if let Some(expires_at) = change.touch {
                writes.push(Write::touch(&**key).expires_at(expires_at));
            }
        }
        let writes = Vec::from_iter(
            writes
                .into_iter()
                .map(|it| it.durability(Durability::Deferred)),
        );
        let outcomes = self.gate.pass(&self.cache, bytes, || match &writes[..] {
            [] => Ok(Vec::new()),
            [write] => self.cache.write(write.clone()).map(|it| vec![it]),
            _ => self.cache.submit_session(writes.clone())?.wait(),
        })?;
        ensure!(
            outcomes.iter().all(|it| it.is_written()),
            "another program has deleted the row"
        );
        Ok(())
    }

    fn settle(&self, key: &[u8], aftermath: Aftermath) {
        match (aftermath, self.hash_rows_of(key)) {
            (Aftermath::Keep, _) => {}
            (Aftermath::Replace(row), Some(rows))
                if self.quietly(|| self.put_row(rows, key, &row, None)).is_ok() =>
            {
                self.note_for_replicas(key)
            }
            _ => self.drop_copy(key),
        }
    }

    /// Stores a key from the server's memory, unless the store has it.
    pub fn import(&self, key: &[u8]) -> Result<()> {
        self.with_stored((key, key), |stored| {
            let Some(Stored {
                bytes,
                flags,
                expires_at,
            }) = stored
            else {
                return Ok(());
            };
            let add = Write::add(key, &bytes)
                .flags(flags)
                .expires_at(expires_at)
                .durability(Durability::Deferred);
            self.gate
                .pass(&self.cache, bytes.len(), || self.cache.write(add.clone()))
                .map(drop)
        })
    }
}

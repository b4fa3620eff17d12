//! Which keys the server's memory can answer for: those that it holds, and those that are known to be absent.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use anyhow::{Result, anyhow};
use foldhash::HashSet;
use holdback::limits::MAX_KEY_BYTES;
use holdback::{Key, Value};

use crate::holds::{Holder, Holds};
use crate::host::Host;
use crate::server::{Context, Text, Type};

const MOST_ABSENT_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Copies {
    absent: RefCell<HashSet<Key>>,
    absent_bytes: Cell<usize>,
    /// Those of the command that is about to run. Eviction comes between it and the filter.
    pinned: RefCell<HashSet<Key>>,
    pins_are_blind: Cell<bool>,
    pub holds: Holds,
    /// Those that have changed by no command, which the replicas have yet to be told of.
    unreplicated: RefCell<HashSet<Key>>,
    /// Where a pass that drops every copy has come to.
    sweep: RefCell<Option<Vec<u8>>>,
    pub loads: Cell<u64>,
    pub loads_on_the_spot: Cell<u64>,
}

impl Copies {
    pub fn pin<'a>(&self, keys: impl Iterator<Item = &'a [u8]>, are_blind: bool) {
        self.unpin();
        self.pinned.borrow_mut().extend(keys.map(Key::new));
        self.pins_are_blind.set(are_blind);
    }

    pub fn unpin(&self) {
        let mut pinned = self.pinned.borrow_mut();
        pinned.clear();
        pinned.shrink_to(16);
    }

    /// Whether the filter has seen to this key for a command that has yet to end.
    pub fn is_expected(&self, key: &[u8]) -> bool {
        self.pinned.borrow().contains(key) || self.holds.has(key)
    }

    pub fn is_absent(&self, key: &[u8]) -> bool {
        // No other key can ever have been stored.
        !(1..=MAX_KEY_BYTES).contains(&key.len()) || self.absent.borrow().contains(key)
    }

    pub fn absent_keys(&self) -> usize {
        self.absent.borrow().len()
    }

    pub fn set_absent(&self, key: &[u8], is_absent: bool) {
        let mut absent = self.absent.borrow_mut();
        if !is_absent {
            absent.remove(key);
        } else if absent.insert(Key::new(key)) {
            self.absent_bytes.update(|bytes| bytes + key.len() + 64);
        }
    }

    fn forget_absences(&self) {
        self.absent.borrow_mut().retain(|key| self.is_expected(key));
        self.absent_bytes.set(0);
    }

    pub fn start_sweep(&self) {
        self.forget_absences();
        self.sweep.borrow_mut().get_or_insert_with(|| b"0".into());
    }
}

impl Host {
    pub fn is_in_memory(&self, key: &Text) -> bool {
        self.quietly(|| self.server.open(key).kind() != Type::None)
    }

    pub fn is_known(&self, key: &Text) -> bool {
        self.is_in_memory(key) || self.copies.is_absent(key) || self.unit.has_changed(key)
    }

    /// Takes in what a read of a key that is not known has given.
    pub fn take_load(&self, key: &[u8], loaded: holdback::Result<Option<Value>>) -> Result<()> {
        self.copies.loads.update(|loads| loads + 1);
        let taken = self.quietly(|| {
            loaded?.map_or(Ok(()), |value| self.put_copy(key, &value))?;
            // It may have just expired, or be a row of nulls.
            self.copies
                .set_absent(key, !self.is_in_memory(&Text::new(key)));
            self.note_for_replicas(key);
            anyhow::Ok(())
        });
        taken.map_err(|cause| anyhow!("cannot load {:?}: {cause:#}", Key::new(key)))
    }

    /// Holds up the whole server.
    pub fn load_on_the_spot(&self, key: &Text) -> Result<()> {
        if self.is_known(key) {
            return Ok(());
        }
        self.copies.loads_on_the_spot.update(|loads| loads + 1);
        self.take_load(key, self.cache.get(&**key))
    }

    /// Follows the loss of a copy. A command that still needs it and cannot have it neither answers nor takes effect.
    pub fn restore_if_needed(&self, key: &[u8]) {
        let Copies {
            pinned,
            pins_are_blind,
            holds,
            ..
        } = &self.copies;
        let is_pinned = !pins_are_blind.get() && pinned.borrow().contains(key);
        if (is_pinned || holds.has(key))
            && let Err(cause) = self.load_on_the_spot(&Text::new(key))
        {
            if is_pinned {
                tracing::warn!("closing a connection: {cause}");
                self.unit.refuse(&cause);
                self.clients.hang_up_on_running(&self.server);
            }
            (holds.holders(Some(key)).into_iter()).for_each(|holder| self.abandon(holder, &cause));
        }
    }

    pub fn hold(&self, holder: Holder, keys: &[&Text]) {
        if !self.copies.holds.add(holder, keys.iter().map(|it| &***it)) {
            self.abandon(holder, &"too many keys are kept in memory for it");
        }
    }

    /// Gives up on commands that have yet to run.
    fn abandon(&self, holder: Holder, cause: &dyn std::fmt::Display) {
        tracing::warn!("closing a connection that is in a transaction, or blocked: {cause}");
        self.copies.holds.release(holder);
        self.clients.hang_up_on(&self.server, holder);
    }

    pub fn restore_held(&self) {
        (self.copies.holds.keys().iter()).for_each(|key| self.restore_if_needed(key));
    }

    pub fn drop_copy(&self, key: &[u8]) {
        let name = Text::new(key);
        self.quietly(|| self.server.open(&name).remove());
        self.server.signal_change(&name);
        self.copies.set_absent(key, false);
        self.note_for_replicas(key);
        if self.copies.holds.has(key) {
            self.restore_if_needed(key);
        }
    }

    /// The covered keys of one step of a scan, which has ended once `cursor` is `None`.
    pub fn scan(&self, cursor: &mut Option<Vec<u8>>) -> Result<Vec<Key>> {
        let Some(at) = cursor.take() else {
            return Ok(Vec::new());
        };
        let page = self.quietly(|| self.server.ask([b"SCAN", &at, b"COUNT", b"500"]))?;
        *cursor = Some(page.item(0).bytes().to_vec()).filter(|it| it != b"0");
        Ok(page
            .item(1)
            .items()
            .iter()
            .map(|it| it.bytes())
            .filter(|key| self.covers(key))
            .map(Key::new)
            .collect())
    }

    /// Goes on with a sweep until `deadline`, and keeps the absences within their memory.
    pub fn tidy_copies(&self, deadline: Instant) -> Result<()> {
        if self.copies.absent_bytes.get() > MOST_ABSENT_BYTES {
            self.copies.forget_absences();
        }
        let mut cursor = self.copies.sweep.take();
        while cursor.is_some() && Instant::now() < deadline {
            self.scan(&mut cursor)?
                .iter()
                .for_each(|key| self.drop_copy(key));
        }
        self.copies.sweep.replace(cursor);
        Ok(())
    }

    pub fn note_for_replicas(&self, key: &[u8]) {
        if self.clients.has_replicas.get() {
            self.copies.unreplicated.borrow_mut().insert(Key::new(key));
        }
    }

    /// Replicas repeat commands, and would do so on other values.
    pub fn replicate_copies(&self, context: &Context) {
        if self.copies.unreplicated.borrow().is_empty() || !context.may_replicate() {
            return;
        }
        for key in self.copies.unreplicated.take() {
            let (dump, expiry) = self.quietly(|| {
                (
                    self.server.ask([b"DUMP", &&*key]),
                    self.server.open(&Text::new(&*key)).expiry(),
                )
            });
            match dump.as_ref().map_or(&[][..], |it| it.bytes()) {
                [] => context.replicate(c"DEL", &[Text::new(&*key)]),
                dump => {
                    let expiry = expiry.unwrap_or(0).to_string();
                    context.replicate(
                        c"RESTORE",
                        &[&key, expiry.as_bytes(), dump, b"ABSTTL", b"REPLACE"].map(Text::new),
                    );
                }
            }
        }
    }
}

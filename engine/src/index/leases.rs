//! Who may read or write a key next.
//!
//! A writer voids the shared leases of holders that have not validated. Any other clash makes the
//! newcomer wait or give up. Only an older holder waits while it holds leases, so waits form no
//! cycle. Waiters line up by age, and each listens to the one before it, so the end of a lease wakes one.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use foldhash::fast::SeedableRandomState;
use holdback_journal::sync::Mutex;

use crate::Key;
use crate::runtime::{Moment, NEVER, Signal};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Active,
    /// Writers can no longer void it, though it can still expire.
    Validated,
    /// It neither expires nor waits for a lease.
    Committing,
    /// It is committing, and the store may have its changes before the cache shows them.
    Sending,
    /// Voided, expired or done. Its leases count for nothing.
    Over,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    Shared,
    Exclusive,
}

/// One run of a session, or one plain write that had to wait.
pub(crate) struct Holder {
    /// Lower is older. A session keeps its age when it runs again.
    pub age: u64,
    expires: Moment,
    /// Raised when it is over, or has left a line for anything but an exclusive lease. Not when it expires.
    pub changed: Signal,
    phase: Mutex<Phase>,
}

impl Holder {
    pub fn new(age: u64, expires: Moment) -> Arc<Self> {
        Arc::new(Self {
            age,
            expires,
            changed: Signal::default(),
            phase: Mutex::new(Phase::Active),
        })
    }

    pub fn phase(&self, now: Moment) -> Phase {
        self.change(now, |phase| phase)
    }

    /// Moves on to `next`, unless the holder is over, and says whether it did.
    pub fn enter(&self, next: Phase, now: Moment) -> bool {
        self.change(now, |_| next) == next
    }

    /// When it will be over if nothing happens.
    pub fn expires(&self, now: Moment) -> Moment {
        match self.phase(now) {
            Phase::Active | Phase::Validated => self.expires,
            Phase::Committing | Phase::Sending => NEVER,
            Phase::Over => now,
        }
    }

    /// Says whether it is over.
    fn void(&self, now: Moment) -> bool {
        let void = |phase| match phase {
            Phase::Active => Phase::Over,
            phase => phase,
        };
        let is_over = self.change(now, void) == Phase::Over;
        if is_over {
            self.changed.raise();
        }
        is_over
    }

    fn change(&self, now: Moment, next: impl FnOnce(Phase) -> Phase) -> Phase {
        let mut phase = self.phase.lock();
        let has_expired = matches!(*phase, Phase::Active | Phase::Validated) && now >= self.expires;
        *phase = if has_expired || *phase == Phase::Over {
            Phase::Over
        } else {
            next(*phase)
        };
        *phase
    }
}

#[derive(Default)]
struct Lease {
    holders: Vec<(Arc<Holder>, Access)>,
    /// Those that wait for the key, by age.
    line: BTreeMap<u64, Arc<Holder>>,
}

pub(crate) struct Leases(HashMap<Key, Lease, SeedableRandomState>);

impl Leases {
    pub fn new(hasher: SeedableRandomState) -> Self {
        Self(HashMap::with_hasher(hasher))
    }

    pub fn is_held(&self, key: &[u8]) -> bool {
        self.0.contains_key(key)
    }

    /// Voids the readers of `key` for a write that takes no lease, unless a holder is in its way. It
    /// delays nobody, so it need not join the line.
    #[inline]
    pub fn admit_write(&mut self, key: &[u8], now: impl FnOnce() -> Moment) -> bool {
        self.0
            .get_mut(key)
            .is_none_or(|lease| lease.clear_way(None, Access::Exclusive, now()).is_ok())
    }

    /// Grants a lease, or puts `holder` in line and returns who is in its way.
    pub fn acquire(
        &mut self,
        key: &Key,
        holder: &Arc<Holder>,
        access: Access,
        now: Moment,
    ) -> Result<(), Arc<Holder>> {
        let lease = self.0.entry(key.clone()).or_default();
        let mut ahead = lease.line.range(..holder.age).rev().map(|(_, it)| it);
        let ahead = ahead.find(|it| it.phase(now) != Phase::Over).cloned();
        if let Err(other) = ahead.map_or_else(|| lease.clear_way(Some(holder), access, now), Err) {
            lease.line.insert(holder.age, Arc::clone(holder));
            return Err(other);
        }
        if lease.remove(holder) && access == Access::Shared {
            holder.changed.raise();
        }
        lease.holders.push((Arc::clone(holder), access));
        Ok(())
    }

    /// Takes `holder` out of the key's line, and with `with_lease` ends its lease too.
    pub fn release(&mut self, key: &[u8], holder: &Arc<Holder>, with_lease: bool) {
        if let Some(lease) = self.0.get_mut(key) {
            lease.line.remove(&holder.age);
            if with_lease {
                lease.remove(holder);
            }
            if lease.holders.is_empty() && lease.line.is_empty() {
                self.0.remove(key);
            }
        }
    }

    /// Voids every holder that can be, and returns one that cannot.
    pub fn void_all(&self, now: Moment) -> Option<Arc<Holder>> {
        let mut holders = self.0.values().flat_map(|lease| &lease.holders);
        let (holder, _) = holders.find(|(holder, _)| !holder.void(now))?;
        Some(Arc::clone(holder))
    }

    pub(super) fn wake_all(&self) {
        for lease in self.0.values() {
            let holders = lease.holders.iter().map(|(holder, _)| holder);
            (holders.chain(lease.line.values())).for_each(|it| it.changed.raise());
        }
    }

    /// The holder that is sending a write of `key` to the store.
    pub fn sender(&self, key: &[u8], now: impl Fn() -> Moment) -> Option<Arc<Holder>> {
        let (sender, _) = self.0.get(key)?.holders.iter().find(|(holder, access)| {
            *access == Access::Exclusive && holder.phase(now()) == Phase::Sending
        })?;
        Some(Arc::clone(sender))
    }
}

impl Lease {
    /// Says whether it was in line.
    fn remove(&mut self, holder: &Arc<Holder>) -> bool {
        self.holders
            .retain(|(other, _)| !Arc::ptr_eq(other, holder));
        self.line.remove(&holder.age).is_some()
    }

    fn clear_way(
        &mut self,
        holder: Option<&Arc<Holder>>,
        access: Access,
        now: Moment,
    ) -> Result<(), Arc<Holder>> {
        self.holders
            .retain(|(other, _)| other.phase(now) != Phase::Over);
        let is_other =
            |other: &Arc<Holder>| holder.is_none_or(|holder| !Arc::ptr_eq(other, holder));
        let others = || self.holders.iter().filter(|(other, _)| is_other(other));
        if let Some((writer, _)) = others().find(|(_, held)| *held == Access::Exclusive) {
            return Err(Arc::clone(writer));
        }
        if access == Access::Exclusive
            && let Some((reader, _)) = others().find(|(reader, _)| !reader.void(now))
        {
            return Err(Arc::clone(reader));
        }
        Ok(())
    }
}

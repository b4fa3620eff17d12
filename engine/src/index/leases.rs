//! Who may read or write a key next.
//!
//! A writer voids the shared leases of holders that have not validated. Any other clash makes the
//! newcomer wait or give up. Only an older holder waits while it holds leases, so waits form no
//! cycle, and the oldest waiter has the key reserved, so it cannot be passed over forever.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::SeedableRandomState;
use holdback_journal::sync::Mutex;

use crate::Key;
use crate::runtime::Moment;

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
    pub expires: Moment,
    phase: Mutex<Phase>,
}

impl Holder {
    pub fn new(age: u64, expires: Moment) -> Arc<Self> {
        Arc::new(Self {
            age,
            expires,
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

    fn void(&self, now: Moment) -> Phase {
        self.change(now, |phase| {
            if phase == Phase::Active {
                Phase::Over
            } else {
                phase
            }
        })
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
    /// The oldest holder that waits for the key.
    reserved: Option<Arc<Holder>>,
}

pub(crate) struct Leases(HashMap<Key, Lease, SeedableRandomState>);

impl Leases {
    pub fn new(hasher: SeedableRandomState) -> Self {
        Self(HashMap::with_hasher(hasher))
    }

    pub fn is_held(&self, key: &[u8]) -> bool {
        self.0.contains_key(key)
    }

    /// Voids the readers of `key` for a write that takes no lease, unless someone is in its way.
    #[inline]
    pub fn admit_write(&mut self, key: &[u8], now: impl FnOnce() -> Moment) -> bool {
        self.0
            .get_mut(key)
            .is_none_or(|lease| lease.clear_way(None, Access::Exclusive, now()).is_ok())
    }

    /// Grants a lease, or returns who is in the way.
    pub fn acquire(
        &mut self,
        key: &Key,
        holder: &Arc<Holder>,
        access: Access,
        now: Moment,
    ) -> Result<(), Arc<Holder>> {
        let lease = self.0.entry(key.clone()).or_default();
        lease.clear_way(Some(holder), access, now)?;
        lease.remove(holder);
        lease.holders.push((Arc::clone(holder), access));
        Ok(())
    }

    /// Keeps younger holders from taking `key` while `holder` waits for it.
    pub fn reserve(&mut self, key: &[u8], holder: &Arc<Holder>) {
        if let Some(lease) = self.0.get_mut(key)
            && lease
                .reserved
                .as_ref()
                .is_none_or(|other| holder.age < other.age)
        {
            lease.reserved = Some(Arc::clone(holder));
        }
    }

    pub fn release(&mut self, key: &[u8], holder: &Arc<Holder>) {
        if let Some(lease) = self.0.get_mut(key) {
            lease.remove(holder);
            if lease.holders.is_empty() && lease.reserved.is_none() {
                self.0.remove(key);
            }
        }
    }

    /// Voids every holder that can be, and returns one that cannot.
    pub fn void_all(&self, now: Moment) -> Option<Arc<Holder>> {
        let mut holders = self.0.values().flat_map(|lease| &lease.holders);
        holders
            .find(|(holder, _)| holder.void(now) != Phase::Over)
            .map(|(holder, _)| Arc::clone(holder))
    }

    pub fn is_being_sent(&self, key: &[u8], now: impl Fn() -> Moment) -> bool {
        let mut holders = self.0.get(key).into_iter().flat_map(|lease| &lease.holders);
        holders.any(|(holder, access)| {
            *access == Access::Exclusive && holder.phase(now()) == Phase::Sending
        })
    }
}

impl Lease {
    fn remove(&mut self, holder: &Arc<Holder>) {
        self.holders
            .retain(|(other, _)| !Arc::ptr_eq(other, holder));
        self.reserved.take_if(|other| Arc::ptr_eq(other, holder));
    }

    fn clear_way(
        &mut self,
        holder: Option<&Arc<Holder>>,
        access: Access,
        now: Moment,
    ) -> Result<(), Arc<Holder>> {
        self.holders
            .retain(|(other, _)| other.phase(now) != Phase::Over);
        self.reserved
            .take_if(|other| other.phase(now) == Phase::Over);
        let is_other =
            |other: &Arc<Holder>| holder.is_none_or(|holder| !Arc::ptr_eq(other, holder));
        let others = || self.holders.iter().filter(|(other, _)| is_other(other));
        if let Some((writer, _)) = others().find(|(_, held)| *held == Access::Exclusive) {
            return Err(Arc::clone(writer));
        }
        if let Some(waiter) = &self.reserved
            && holder.is_none_or(|holder| waiter.age < holder.age)
        {
            return Err(Arc::clone(waiter));
        }
        if access == Access::Exclusive
            && let Some((reader, _)) = others().find(|(reader, _)| reader.void(now) != Phase::Over)
        {
            return Err(Arc::clone(reader));
        }
        Ok(())
    }
}

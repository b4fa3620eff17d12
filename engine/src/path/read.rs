//! Reads: the cache, then pending writes, then the store.
//!
//! A miss starts a *flight*, which later readers of the key join. A write takes the flight off its
//! shard's list, so that it can no longer be joined or fill the cache. Those who had joined began
//! before that write, and so may still have the flight's answer.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::engine::Engine;
use super::help::PATIENCE;
use crate::error::check_key;
use crate::index::Locked;
use crate::index::{Base, Cell, Flight};
use crate::log::Place;
use crate::record::Record;
use crate::runtime::{Moment, Promise};
use crate::{Error, Key, Merge, Result, Sequence, StoreMode, Value};

pub(super) enum Boarding {
    Hit(Option<Value>),
    Join(Flight),
    /// The caller must [fly](Engine::fly) it.
    Lead(Flight),
}

/// How a flight will get its value.
struct Route {
    base: Base,
    first_merge: Sequence,
    has_merges: bool,
}

impl Engine {
    /// The answer that DRAM has, if it has one.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<Option<Value>> {
        self.peek_as::<true>(key)
    }

    #[inline(always)]
    fn peek_as<const COUNTED: bool>(&self, key: &[u8]) -> Option<Option<Value>> {
        let (cell, hash) = self.index.locate(key);
        let mut shard = cell.shard.read();
        if shard.is_behind(|| self.log.durable()) {
            drop(shard);
            self.catch_up(cell);
            shard = cell.shard.read();
        }
        let Some(found) = shard.cached.get_hashed(hash, key) else {
            shard.cached.prefetch_admission(hash, &shard.pending);
            return None;
        };
        if COUNTED {
            cell.hits.fetch_add(1, Relaxed);
        }
        Some(self.unexpired(found))
    }

    #[cold]
    fn catch_up(&self, cell: &Cell) {
        drop(self.index.lock(cell));
    }

    #[inline]
    pub(super) fn unexpired(&self, value: Option<Value>) -> Option<Value> {
        value.filter(|value| !value.has_expired(|| self.runtime.unix_time()))
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Value>> {
        match self.peek_as::<true>(key) {
            Some(value) => Ok(value),
            None => self.miss_now(key),
        }
    }

    #[cold]
    fn miss_now(&self, key: &[u8]) -> Result<Option<Value>> {
        self.miss(key, self.deadline())
    }

    pub(super) fn miss(&self, key: &[u8], deadline: Moment) -> Result<Option<Value>> {
        match self.board_flight(key)? {
            Boarding::Hit(value) => Ok(value),
            Boarding::Join(flight) => self.join(&flight, deadline),
            Boarding::Lead(flight) => self.fly(key, &flight, deadline),
        }
    }

    /// Reads several keys, with one store call for those that only the store has.
    pub fn get_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>> {
        self.get_many_as::<true>(keys)
    }

    /// Like [`Engine::get_many`], but counts neither hits nor misses.
    pub fn preload(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        self.get_many_as::<false>(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>())
    }

    fn get_many_as<const COUNTED: bool>(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>> {
        keys.iter().try_for_each(|key| check_key(key))?;
        let deadline = self.deadline();
        let board = |key: &&[u8]| {
            self.peek_as::<COUNTED>(key).map_or_else(
                || self.board_flight_as::<COUNTED>(key),
                |value| Ok(Boarding::Hit(value)),
            )
        };
        let boarded: Vec<_> = keys.iter().map(board).collect();

        let (mut direct, mut others) = (Vec::new(), Vec::new());
        for (&key, boarding) in keys.iter().zip(&boarded) {
            if let Ok(Boarding::Lead(flight)) = boarding {
                match self.route(key, flight) {
                    route @ Route {
                        base: Base::Store, ..
                    } => direct.push((key, flight, route)),
                    _ => others.push((key, flight)),
                }
            }
        }
        // What the journal can answer goes first, so that those who join it do not wait for the store.
        let needs_no_store = |(key, _): &mut (&[u8], &Flight)| !self.needs_store(key);
        for (key, flight) in others.extract_if(.., needs_no_store).collect::<Vec<_>>() {
            let _ = self.fly(key, flight, deadline);
        }
        if !direct.is_empty() {
            let loaded = self.load(
                &direct.iter().map(|(key, ..)| *key).collect::<Vec<_>>(),
                deadline,
            );
            for (index, (key, flight, route)) in direct.into_iter().enumerate() {
                let base = loaded
                    .as_ref()
                    .map(|values| values[index].clone())
                    .map_err(Clone::clone);
                match base
                    .and_then(|base| self.land(key, flight, &route, base, deadline))
                    .transpose()
                {
                    Some(answer) => self.end_flight(key, flight, &answer),
                    None => others.push((key, flight)),
                }
            }
        }
        for (key, flight) in others {
            let _ = self.fly(key, flight, deadline);
        }
        let answer = |boarding: Result<Boarding>| match boarding? {
            Boarding::Hit(value) => Ok(value),
            Boarding::Join(flight) | Boarding::Lead(flight) => self.join(&flight, deadline),
        };
        boarded.into_iter().map(answer).collect()
    }

    pub(super) fn board_flight(&self, key: &[u8]) -> Result<Boarding> {
        self.board_flight_as::<true>(key)
    }

    fn board_flight_as<const COUNTED: bool>(&self, key: &[u8]) -> Result<Boarding> {
        check_key(key)?;
        let cell = self.index.of(key);
        if COUNTED {
            cell.misses.fetch_add(1, Relaxed);
        }
        let mut shard = self.index.lock(cell);
        self.board.check_readable()?;
        if let Some(value) = shard.cached.get(key) {
            return Ok(Boarding::Hit(self.unexpired(value)));
        }
        let flights = shard.flights.entry(Key::new(key)).or_default();
        Ok(flights.last().cloned().map_or_else(
            || Boarding::Lead(Arc::clone(flights.push_mut(Arc::new(Promise::new())))),
            Boarding::Join,
        ))
    }

    fn join(&self, flight: &Flight, deadline: Moment) -> Result<Option<Value>> {
        flight
            .wait(&self.runtime, deadline)
            .ok_or_else(|| Error::timed_out("a load"))?
            .answer
    }

    /// Works out a flight's answer, and gives it to all on board.
    pub(super) fn fly(
        &self,
        key: &[u8],
        flight: &Flight,
        deadline: Moment,
    ) -> Result<Option<Value>> {
        let answer = self.guarded(|| {
            self.help_recovery(key);
            loop {
                let route = self.route(key, flight);
                if let Some(base) = self.read_base(key, &route.base, deadline)?
                    && let Some(answer) = self.land(key, flight, &route, base, deadline)?
                {
                    return Ok(answer);
                }
                if self.runtime.now() >= deadline {
                    return Err(Error::timed_out("a load"));
                }
            }
        });
        self.end_flight(key, flight, &answer);
        answer
    }

    /// Whether only the store can tell the key's value, unless that is cached.
    pub(super) fn needs_store(&self, key: &[u8]) -> bool {
        matches!(
            self.index.lock_key(key).base(key).0,
            Base::Store | Base::Behind(_)
        )
    }

    fn end_flight(&self, key: &[u8], flight: &Flight, answer: &Result<Option<Value>>) {
        if answer.is_err() {
            unlist(&mut self.index.lock_key(key), key, flight);
        }
        flight.keep(answer.clone().into());
    }

    /// TARD: during recovery, a miss has its key's pending writes applied first.
    fn help_recovery(&self, key: &[u8]) {
        let options = &self.options;
        if options.policy.is_synchronous()
            && options.recovery.on_misses()
            && self.board.mode() == StoreMode::Recovery
        {
            let Some(newest) = self.index.lock_key(key).newest_published(key) else {
                return;
            };
            // The journal can answer as well, so a failure here is no reason to fail the read.
            let hurry = |patience| {
                drop((self.board).hurry(newest.dependency(), self.runtime.after(patience)))
            };
            (self.help(|| hurry(PATIENCE))).unwrap_or_else(|| hurry(Duration::ZERO));
        }
    }

    /// Lists the flight again if a write has taken it off.
    fn route(&self, key: &[u8], flight: &Flight) -> Route {
        let mut shard = self.index.lock_key(key);
        if !shard
            .flights
            .get(key)
            .is_some_and(|flights| flights.iter().any(|listed| Arc::ptr_eq(listed, flight)))
        {
            shard
                .flights
                .entry(Key::new(key))
                .or_default()
                .push(Arc::clone(flight));
        }
        let (base, first_merge) = shard.base(key);
        Route {
            base,
            first_merge,
            has_merges: shard.pending.ends_in_merge(key),
        }
    }

    /// Gives `None` if the base has moved.
    fn read_base(
        &self,
        key: &[u8],
        base: &Base,
        deadline: Moment,
    ) -> Result<Option<Option<Value>>> {
        match base {
            Base::Known(value) => return Ok(Some(value.clone())),
            Base::Journal(place) => return self.read_pending(key, *place),
            Base::Behind(place) => self.await_stored(key, *place, deadline)?,
            Base::Store => {}
        }
        Ok(self.load(&[key], deadline)?.pop())
    }

    fn read_pending(&self, key: &[u8], place: Place) -> Result<Option<Option<Value>>> {
        let value_of = |payload: &[u8]| Record::decode(payload)?.value_of(key);
        match self.log.read(place, value_of) {
            Ok(value) => value.map(Some),
            Err(_) if !matches!(self.index.lock_key(key).base(key).0, Base::Journal(now) if now == place) => {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Waits until the write at `place`, which touches `key`, is in the store.
    pub(super) fn await_stored(&self, key: &[u8], place: Place, deadline: Moment) -> Result<()> {
        self.board.hurry(place.dependency(), deadline)?;
        let letter = self
            .index
            .lock_key(key)
            .pending
            .letter(key)
            .filter(|letter| *letter <= place.sequence);
        letter
            .and_then(|letter| self.board.letter_error(letter))
            .map_or(Ok(()), Err)
    }

    /// Locks a key's shard once no synchronous write of the key is between the store and the cache.
    /// Until then, what the store showed could reveal half of a session.
    pub(super) fn lock_unsent(&self, key: &[u8], deadline: Moment) -> Result<Locked<'_>> {
        let cell = self.index.of(key);
        let unsent = || {
            Some(self.index.lock(cell))
                .filter(|shard| !shard.leases.is_being_sent(key, || self.runtime.now()))
        };
        let shard = unsent().or_else(|| self.runtime.wait_for(&cell.released, deadline, unsent));
        shard.ok_or_else(|| Error::timed_out("a write of the key to reach the store"))
    }

    /// Lays the pending merges over `value` and fills the cache. Gives `None` if the flight must
    /// start again.
    fn land(
        &self,
        key: &[u8],
        flight: &Flight,
        route: &Route,
        mut value: Option<Value>,
        deadline: Moment,
    ) -> Result<Option<Option<Value>>> {
        let mut shard = self.lock_unsent(key, deadline)?;
        // One that does not apply is on its way to be a dead letter.
        let merged = |value: Option<Value>, (merge, time): (&Merge, Duration)| {
            self.options
                .operators
                .apply(merge, value.as_ref(), time)
                .map_or(value, Some)
        };
        let loaded = (route.has_merges && matches!(route.base, Base::Store)).then(|| value.clone());
        let mut first = route.first_merge;
        if let Some(newest) = shard.newest_published(key).filter(|_| route.has_merges) {
            // There may be thousands, so only those that arrive meanwhile are applied under the lock.
            let merges: Vec<_> = shard
                .pending
                .merges(key, first)
                .map(|(merge, time)| (merge.clone(), time))
                .collect();
            drop(shard);
            value = merges
                .iter()
                .map(|(merge, time)| (merge, *time))
                .fold(value, merged);
            first = Sequence(newest.sequence.0 + 1);
            shard = self.lock_unsent(key, deadline)?;
        }
        // The drain takes flights off the list too, which does not outdate a put that is still the newest.
        let is_newest = |shard: &Locked<'_>| match (&route.base, shard.newest_published(key)) {
            (Base::Journal(read), Some(newest)) => !route.has_merges && *read == newest,
            _ => false,
        };
        if unlist(&mut shard, key, flight) || is_newest(&shard) {
            value = shard.pending.merges(key, first).fold(value, merged);
            loaded
                .into_iter()
                .for_each(|base| shard.pin_loaded(key, base));
            shard.renew_pin(key);
            // Another flight may have landed since, and its readers hold that version.
            match shard.cached.get(key) {
                Some(cached) => value = cached,
                None => shard.fill(key, &mut value),
            }
        } else if route.has_merges {
            return Ok(None);
        } else if let Some(value) = &mut value {
            shard.cached.restamp(value);
        }
        Ok(Some(self.unexpired(value)))
    }
}

/// Takes a flight off the list, and says whether it was on it.
fn unlist(shard: &mut Locked<'_>, key: &[u8], flight: &Flight) -> bool {
    let Some(flights) = shard.flights.get_mut(key) else {
        return false;
    };
    let was_listed = flights
        .extract_if(.., |listed| Arc::ptr_eq(listed, flight))
        .count()
        > 0;
    if flights.is_empty() {
        shard.flights.remove(key);
    }
    was_listed
}

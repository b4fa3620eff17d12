//! Keys that stay in memory for commands which run later, in no wrapper and unseen by the filter.

use std::cell::RefCell;

use foldhash::{HashMap, HashSet};
use holdback::Key;

use crate::clients::Client;

const MOST_KEYS: usize = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Holder {
    Transaction(Client),
    Blocked(Client),
}

#[derive(Default)]
pub struct Holds {
    by_holder: RefCell<HashMap<Holder, HashSet<Key>>>,
    /// How many holders each has.
    keys: RefCell<HashMap<Key, usize>>,
}

impl Holds {
    /// Says whether the holder is within its limit.
    pub fn add<'a>(&self, holder: Holder, keys: impl Iterator<Item = &'a [u8]>) -> bool {
        let mut by_holder = self.by_holder.borrow_mut();
        let own = by_holder.entry(holder).or_default();
        for key in keys.map(Key::new).filter(|key| own.insert(key.clone())) {
            *self.keys.borrow_mut().entry(key).or_default() += 1;
        }
        own.len() <= MOST_KEYS
    }

    pub fn release(&self, holder: Holder) {
        let mut keys = self.keys.borrow_mut();
        for key in self
            .by_holder
            .borrow_mut()
            .remove(&holder)
            .into_iter()
            .flatten()
        {
            match keys.get_mut(&key) {
                Some(holders @ 2..) => *holders -= 1,
                _ => _ = keys.remove(&key),
            }
        }
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.keys.borrow().contains_key(key)
    }

    pub fn keys(&self) -> Vec<Key> {
        self.keys.borrow().keys().cloned().collect()
    }

    /// Those of `key`, or all.
    pub fn holders(&self, key: Option<&[u8]>) -> Vec<Holder> {
        let by_holder = self.by_holder.borrow();
        let holders = by_holder
            .iter()
            .filter(|(_, keys)| key.is_none_or(|key| keys.contains(key)));
        holders.map(|(holder, _)| *holder).collect()
    }
}

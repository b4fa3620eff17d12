//! Decides which of the loads that wait go to the store together, and when.
//!
//! A few calls may start at once. Beyond those, keys gather until a call ends or a moment has passed, so
//! a burst of misses costs few calls, and one that hangs holds up no other key for long.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::runtime::{Moment, Promise};
use crate::{Key, Result, Value};

pub(super) const MOST_CALLS: usize = 32;
const EAGER_CALLS: usize = 4;
const MOST_KEYS: usize = 256;
/// A call's values are held together, so it takes fewer keys once they turn out large.
const MOST_BYTES: usize = 8 << 20;
const ASSUMED_VALUE_BYTES: usize = MOST_BYTES / 32;
pub(super) const GATHERING: Duration = Duration::from_millis(2);

/// `None` if the store has turned out to have gone back.
pub(super) type Loaded = Result<Option<Vec<Option<Value>>>>;

pub(super) fn largest(loaded: &Loaded) -> Option<usize> {
    let values = loaded.as_ref().ok()?.iter().flatten();
    (values.map(|value| value.as_ref().map_or(0, |it| it.len()))).max()
}

pub(super) struct Request {
    pub keys: Vec<Key>,
    pub deadline: Moment,
    /// A call that it shared has failed, perhaps for another's key.
    pub is_alone: bool,
    pub promise: Arc<Promise<Loaded>>,
}

#[derive(Default)]
pub(crate) struct Loads {
    requests: VecDeque<Request>,
    keys: usize,
    calls: usize,
    last_call: Moment,
    /// The largest value of the last few calls.
    value_bytes: Option<usize>,
    /// Whether someone will look again after [`GATHERING`].
    pub(super) is_timed: bool,
}

/// `in_bulk` is whether the store loads several keys at once, if that is known.
impl Loads {
    /// Says whether a thread should make its own call. If so, [`Loads::end_call`] follows.
    pub(super) fn begin_own_call(&mut self, now: Moment) -> bool {
        let may_begin = self.calls < EAGER_CALLS && self.requests.is_empty();
        if may_begin {
            (self.calls, self.last_call) = (self.calls + 1, now);
        }
        may_begin
    }

    /// `largest` is the length of its largest value, if it has loaded any.
    pub(super) fn end_call(&mut self, largest: Option<usize>) {
        self.calls -= 1;
        if let Some(largest) = largest {
            self.value_bytes = Some(largest.max(self.value_bytes.unwrap_or(0) / 2));
        }
    }

    pub(super) fn most_keys(&self) -> usize {
        (MOST_BYTES / self.value_bytes.unwrap_or(ASSUMED_VALUE_BYTES).max(1)).clamp(1, MOST_KEYS)
    }

    pub(super) fn push(&mut self, request: Request) {
        self.keys += request.keys.len();
        self.requests.push_back(request);
    }

    pub(super) fn take_all(&mut self) -> VecDeque<Request> {
        self.keys = 0;
        std::mem::take(&mut self.requests)
    }

    /// Whether time alone would start another call.
    pub(super) fn is_gathering(&self) -> bool {
        !self.requests.is_empty() && self.calls < MOST_CALLS
    }

    /// The requests of a call that should start now. [`Loads::end_call`] follows.
    pub(super) fn next_call(&mut self, in_bulk: Option<bool>, now: Moment) -> Option<Vec<Request>> {
        let (most_keys, is_full) = match in_bulk {
            _ if self.requests.front()?.is_alone => (1, true),
            Some(true) => (self.most_keys(), self.keys >= self.most_keys()),
            Some(false) => (1, true),
            None => (2, false),
        };
        let is_due = is_full || self.calls < EAGER_CALLS || now >= self.last_call + GATHERING;
        if !is_due || self.calls >= MOST_CALLS {
            return None;
        }
        let (mut call, mut keys) = (Vec::new(), 0);
        while let Some(request) = (self.requests)
            .pop_front_if(|it| keys == 0 || (!it.is_alone && keys + it.keys.len() <= most_keys))
        {
            keys += request.keys.len().max(1);
            self.keys -= request.keys.len();
            call.push(request);
        }
        (self.calls, self.last_call) = (self.calls + 1, now);
        Some(call)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(loads: &mut Loads, count: usize) {
        (0..count).for_each(|_| {
            loads.push(Request {
                keys: vec![Key::new("k")],
                deadline: Moment::ZERO,
                is_alone: false,
                promise: Arc::new(Promise::new()),
            })
        });
    }

    fn calls(loads: &mut Loads, in_bulk: Option<bool>, now: Moment) -> Vec<usize> {
        std::iter::from_fn(|| Some(loads.next_call(in_bulk, now)?.len())).collect()
    }

    #[test]
    fn keys_gather_behind_a_few_calls_until_one_ends_or_a_moment_has_passed() {
        let (mut loads, bulk) = (Loads::default(), Some(true));
        assert!(loads.begin_own_call(Moment::ZERO) && loads.most_keys() == 32);
        loads.end_call(Some(100));
        while loads.begin_own_call(Moment::ZERO) {}
        push(&mut loads, MOST_KEYS + 9);
        assert_eq!(calls(&mut loads, bulk, Moment::ZERO), [MOST_KEYS]);
        assert_eq!(calls(&mut loads, bulk, GATHERING), [9]);
        push(&mut loads, 5);
        assert!(calls(&mut loads, bulk, GATHERING).is_empty() && loads.is_gathering());
        (0..3).for_each(|_| loads.end_call(Some(MOST_BYTES / 3)));
        assert_eq!(calls(&mut loads, bulk, GATHERING), [3]);
    }

    #[test]
    fn a_store_that_loads_one_key_at_a_time_is_called_in_parallel() {
        let mut loads = Loads::default();
        push(&mut loads, 100);
        assert_eq!(calls(&mut loads, None, Moment::ZERO), [2; EAGER_CALLS]);
        let rest = calls(&mut loads, Some(false), Moment::ZERO);
        assert_eq!(rest, [1; MOST_CALLS - EAGER_CALLS]);
    }
}

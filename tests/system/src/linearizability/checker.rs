//! Decides whether the calls on one key fit some order that respects their times.
//!
//! It sweeps through time with every *world* that is still possible: the key's value, and which of
//! the open calls have taken effect. When a call returns, only worlds in which it has can go on.

use std::collections::{BTreeSet, HashSet};

/// A call together with its answer.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Got(Option<u64>),
    Set(Option<u64>),
    Added(u64),
    Swapped {
        from: u64,
        to: u64,
    },
    Incremented {
        to: u64,
    },
    Merged {
        amount: u64,
    },
    /// An add or a swap was refused. A swap may be, whatever the value: a reload changes versions.
    FoundSome,
    FoundNone,
}

impl Step {
    /// The value afterwards, if the answer is possible with `value`.
    fn take(self, value: Option<u64>) -> Option<Option<u64>> {
        match self {
            Self::Got(seen) => (seen == value).then_some(value),
            Self::Set(new) => Some(new),
            Self::Added(new) => value.is_none().then_some(Some(new)),
            Self::Swapped { from, to } => (value == Some(from)).then_some(Some(to)),
            Self::Incremented { to } => (value? + 1 == to).then_some(Some(to)),
            Self::Merged { amount } => Some(Some(value.unwrap_or(0) + amount)),
            Self::FoundSome => value.is_some().then_some(value),
            Self::FoundNone => value.is_none().then_some(value),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timed {
    pub began: u64,
    pub ended: u64,
    pub step: Step,
}

/// Gives the first call that no order explains. The key starts with no value.
pub fn first_violation(calls: &[Timed]) -> Option<Timed> {
    let events = calls
        .iter()
        .enumerate()
        .flat_map(|(index, call)| [(call.began, index), (call.ended, index)]);
    let mut open = BTreeSet::new();
    let mut worlds = HashSet::from([(None, BTreeSet::new())]);
    for (_, returning) in events.collect::<BTreeSet<_>>() {
        if open.insert(returning) {
            continue;
        }
        let mut unexplored: Vec<_> = worlds.drain().collect();
        let mut seen = HashSet::new();
        while let Some((value, mut taken)) = unexplored.pop() {
            if taken.remove(&returning) {
                worlds.insert((value, taken));
                continue;
            }
            for &next in open.difference(&taken) {
                if let Some(value) = calls[next].step.take(value) {
                    let world = (value, &taken | &BTreeSet::from([next]));
                    if seen.insert(world.clone()) {
                        unexplored.push(world);
                    }
                }
            }
        }
        open.remove(&returning);
        if worlds.is_empty() {
            return Some(calls[returning]);
        }
    }
    None
}

fn is_linearizable(calls: &[(u64, u64, Step)]) -> bool {
    let timed = |&(began, ended, step)| Timed { began, ended, step };
    first_violation(&calls.iter().map(timed).collect::<Vec<_>>()).is_none()
}

#[test]
fn overlapping_calls_may_take_effect_in_either_order() {
    for last in [1, 2] {
        assert!(is_linearizable(&[
            (0, 5, Step::Set(Some(1))),
            (1, 4, Step::Set(Some(2))),
            (2, 3, Step::Got(None)),
            (6, 7, Step::Got(Some(last))),
        ]));
    }
}

#[test]
fn bad_histories_are_rejected() {
    use Step::*;
    let one = (0, 1, Set(Some(1)));
    let swap = |to| Swapped { from: 1, to };
    let histories: [(&str, &[_]); 7] = [
        (
            "a stale read",
            &[one, (2, 3, Set(Some(2))), (4, 5, Got(Some(1)))],
        ),
        (
            "a read from the future",
            &[(0, 1, Got(Some(1))), (2, 3, Set(Some(1)))],
        ),
        (
            "a write that is seen and then is not",
            &[
                (0, 9, Set(Some(1))),
                (1, 2, Got(Some(1))),
                (3, 4, FoundNone),
            ],
        ),
        (
            "a lost increment",
            &[
                one,
                (2, 5, Incremented { to: 2 }),
                (3, 4, Incremented { to: 2 }),
            ],
        ),
        (
            "a merge that counts twice",
            &[(0, 9, Merged { amount: 1 }), (1, 2, Got(Some(2)))],
        ),
        (
            "two swaps that win",
            &[one, (2, 5, swap(2)), (3, 4, swap(3))],
        ),
        ("two adds that win", &[(0, 3, Added(1)), (1, 2, Added(2))]),
    ];
    for (fault, history) in histories {
        assert!(!is_linearizable(history), "{fault}");
    }
}

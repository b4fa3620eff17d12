//! The marks that a load may find: for each row, the last that was confirmed before the load began, and any
//! that has been sent since. Another shows that the store has gone back, or has a new owner.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use holdback_journal::sync::{AtomicBool, AtomicU64, Mutex, Ordering::SeqCst};

use super::mark::Mark;
use crate::Sequence;
use crate::store::MarkMove;

/// A count of confirmations.
type Tick = u64;
const CURRENT: Tick = u64::MAX;

pub(crate) struct Expected {
    state: Mutex<State>,
    is_doubted: AtomicBool,
    doubts: AtomicU64,
}

#[derive(Default)]
struct Row {
    /// Oldest first, each with when a later one was confirmed.
    marks: VecDeque<(String, Tick)>,
    /// The sequence and the letter of the first that was.
    first: Option<(Sequence, Sequence)>,
}

struct State {
    rows: BTreeMap<String, Row>,
    /// The main row, and those that have come further in this opening. A store that has lost anything
    /// earlier has also lost the opening's move of the main row.
    names: Arc<[String]>,
    now: Tick,
    /// When each load that is under way began, in that order.
    loads: VecDeque<Tick>,
    /// An earlier load may have seen a store that was half healed.
    whole_since: Tick,
}

/// One load's view.
pub(super) struct Load<'a> {
    expected: &'a Expected,
    pub names: Arc<[String]>,
    began: Tick,
}

impl Expected {
    pub(super) fn new(name: &str) -> Self {
        Self {
            state: Mutex::new(State {
                rows: BTreeMap::new(),
                names: [name.into()].into(),
                now: 0,
                loads: VecDeque::new(),
                whole_since: 0,
            }),
            is_doubted: AtomicBool::new(false),
            doubts: AtomicU64::new(0),
        }
    }

    pub(super) fn note_sending(&self, moves: &[MarkMove]) {
        let mut state = self.state.lock();
        for MarkMove { name, to, .. } in moves {
            let marks = &mut state.rows.entry(name.clone()).or_default().marks;
            if marks
                .back()
                .is_none_or(|last| last.0 != *to || last.1 != CURRENT)
            {
                marks.push_back((to.clone(), CURRENT));
            }
        }
    }

    pub(super) fn note_committed(&self, moves: &[MarkMove]) {
        let state = &mut *self.state.lock();
        state.now += 1;
        let oldest = state.loads.front().map_or(state.now, |began| *began);
        for MarkMove { name, to, .. } in moves {
            let Row { marks, first } = state.rows.get_mut(name).expect("it has been sent");
            let current = marks.iter_mut().rev().take_while(|it| it.1 == CURRENT);
            current.skip(1).for_each(|it| it.1 = state.now);
            marks.drain(..marks.partition_point(|it| it.1 <= oldest));

            // A row's first move is a fence. So is the one that follows a batch whose reply was lost.
            let progress =
                || Mark::parse(to).map_or_else(Default::default, |it| (it.sequence, it.letter));
            if !state.names.contains(name) && *first.get_or_insert_with(progress) != progress() {
                state.names = state.names.iter().chain([name]).cloned().collect();
            }
        }
    }

    pub(super) fn begin_load(&self) -> Load<'_> {
        let state = &mut *self.state.lock();
        state.loads.push_back(state.now);
        Load {
            expected: self,
            names: Arc::clone(&state.names),
            began: state.now,
        }
    }

    /// Whether the drain has yet to find out what is behind an unexpected mark, or to mend that.
    pub fn is_doubted(&self) -> bool {
        self.is_doubted.load(SeqCst)
    }

    /// How often the store has come to be doubted.
    pub fn doubts(&self) -> u64 {
        self.doubts.load(SeqCst)
    }

    pub fn doubt(&self) {
        self.doubts.fetch_add(1, SeqCst);
        self.is_doubted.store(true, SeqCst);
    }

    /// Fails every load from now until [`Expected::trust`], whatever marks it finds.
    pub fn note_behind(&self) {
        self.state.lock().whole_since = CURRENT;
        self.doubt();
    }

    pub fn trust(&self) {
        let state = &mut *self.state.lock();
        if state.whole_since == CURRENT {
            state.now += 1;
            state.whole_since = state.now;
        }
        self.is_doubted.store(false, SeqCst);
    }
}

impl Load<'_> {
    pub fn accepts(&self, name: &str, mark: Option<&str>) -> bool {
        let state = self.expected.state.lock();
        let marks = state
            .rows
            .get(name)
            .into_iter()
            .flat_map(|row| &row.marks)
            .rev();
        let mut recent = marks.take_while(|(_, until)| *until > self.began);
        let is_expected =
            self.began >= state.whole_since && recent.any(|(text, _)| Some(&**text) == mark);
        if !is_expected {
            self.expected.doubt();
        }
        is_expected
    }
}

impl Drop for Load<'_> {
    fn drop(&mut self) {
        let loads = &mut self.expected.state.lock().loads;
        loads.remove(loads.partition_point(|began| *began < self.began));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn commit(expected: &Expected, mark: &str) {
        let moves = [MarkMove::new("n", None, mark)];
        expected.note_sending(&moves);
        expected.note_committed(&moves);
    }

    fn accepted(load: &Load<'_>) -> String {
        let marks = ["1", "2", "3", "4"].into_iter();
        marks.filter(|it| load.accepts("n", Some(it))).collect()
    }

    #[test]
    fn a_load_takes_the_mark_that_it_began_at_and_any_sent_since() {
        let expected = Expected::new("n");
        ["1", "2"].iter().for_each(|mark| commit(&expected, mark));
        let slow = expected.begin_load();
        commit(&expected, "3");
        expected.note_sending(&[MarkMove::new("n", None, "4")]);
        assert_eq!(accepted(&slow), "234");
        assert_eq!(accepted(&expected.begin_load()), "34");
        drop(slow);
        commit(&expected, "4");
        assert_eq!(expected.state.lock().rows["n"].marks.len(), 1);
    }

    #[test]
    fn a_load_that_overlaps_a_healing_takes_none() {
        let expected = Expected::new("n");
        commit(&expected, "3");
        let slow = expected.begin_load();
        expected.note_behind();
        ["2", "3"].iter().for_each(|mark| commit(&expected, mark));
        expected.trust();
        assert_eq!(accepted(&expected.begin_load()), "3");
        assert_eq!(accepted(&slow), "");
    }
}

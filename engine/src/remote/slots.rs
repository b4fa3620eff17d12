//! The rows that synchronous writes move: a pool, so that writes of different keys share none.

use holdback_journal::sabotage::{self, Sabotage};
use holdback_journal::sync::{AtomicBool, Mutex, Ordering};

use super::Remote;
use super::mark::Mark;
use crate::record::Attempt;
use crate::runtime::Signal;
use crate::store::{Batch, MarkMove};
use crate::{Error, Mismatch, MismatchKind, Result, Sequence, StoreError};

#[derive(Clone, Default)]
struct State {
    /// What the row holds, unless it is in doubt.
    mark: Option<Mark>,
    /// The token of the last write that has taken it.
    attempted: u64,
    is_taken: bool,
    is_in_doubt: bool,
    /// A pending record asks what the row holds, so it stays as it is until that is checkpointed.
    held_until: Sequence,
}

pub(crate) struct Slots {
    name: String,
    journal: u128,
    keeps_marks: bool,
    states: Mutex<Vec<State>>,
    has_doubts: AtomicBool,
    pub returned: Signal,
}

/// A slot that one write has to itself.
pub(crate) struct Slot<'a> {
    slots: &'a Slots,
    pub attempt: Attempt,
    from: Option<Mark>,
}

impl Slots {
    /// If slots are in use, an earlier process may have left a call under way on any of them.
    pub fn new(name: &str, journal: u128, keeps_marks: bool, are_used: bool) -> Self {
        let is_in_doubt = are_used && keeps_marks;
        Self {
            name: name.into(),
            journal,
            keeps_marks,
            states: Mutex::new(vec![
                State {
                    is_in_doubt,
                    ..State::default()
                };
                Attempt::SLOTS
            ]),
            has_doubts: AtomicBool::new(is_in_doubt),
            returned: Signal::default(),
        }
    }

    fn row(&self, slot: usize) -> String {
        format!("{}/#slot{slot}", self.name)
    }

    pub fn has_doubts(&self) -> bool {
        self.has_doubts.load(Ordering::SeqCst)
    }

    pub fn are_all_returned(&self) -> bool {
        self.states.lock().iter().all(|state| !state.is_taken)
    }

    /// Gives `None` if one may be returned soon, and `Some(None)` if none will.
    pub fn take(
        &self,
        checkpointed: Sequence,
        random: impl FnOnce() -> u64,
    ) -> Option<Option<Slot<'_>>> {
        let mut states = self.states.lock();
        let is_usable = |state: &State| !state.is_in_doubt && state.held_until <= checkpointed;
        let Some(index) = states
            .iter()
            .position(|state| is_usable(state) && !state.is_taken)
        else {
            return (!states.iter().any(is_usable)).then_some(None);
        };
        let token = random();
        (states[index].is_taken, states[index].attempted) = (true, token);
        Some(Some(Slot {
            slots: self,
            attempt: Attempt {
                slot: index as u8,
                token,
            },
            from: states[index].mark,
        }))
    }

    /// Has the slots that are in use fenced again. One that is taken will be if it has moved.
    pub fn doubt_all(&self) {
        let mut states = self.states.lock();
        for state in (states.iter_mut()).filter(|it| it.mark.is_some() && !it.is_taken) {
            state.is_in_doubt = true;
            self.has_doubts.store(true, Ordering::SeqCst);
        }
    }

    pub fn hold_until(&self, attempt: Attempt, sequence: Sequence) {
        if let Some(state) = self.states.lock().get_mut(usize::from(attempt.slot)) {
            state.held_until = state.held_until.max(sequence);
        }
    }

    /// Whether a write committed. Its slot must have been fenced since.
    pub fn has_committed(&self, attempt: Attempt) -> bool {
        let mark = self
            .states
            .lock()
            .get(usize::from(attempt.slot))
            .and_then(|state| state.mark);
        mark.is_some_and(|mark| mark.sequence.0 == attempt.token)
    }

    /// Learns what the slots in doubt hold, and makes sure that no late call changes that.
    pub fn fence(&self, remote: &Remote, fence: u64, take_over: bool) -> Result<()> {
        let states = self.states.lock().clone();
        let (mut moves, mut fenced, mut has_lost) = (Vec::new(), Vec::new(), false);
        for (index, state) in states
            .iter()
            .enumerate()
            .filter(|(_, state)| state.is_in_doubt)
        {
            let name = self.row(index);
            let from = remote
                .call(|store| store.mark(&name))
                .map_err(Error::Store)?;
            let found = from.as_deref().and_then(Mark::parse);
            let ours = found.filter(|mark| mark.journal == self.journal);
            if from.is_some() && ours.is_none() && state.mark.is_some() {
                return Err(Error::Store(StoreError::fenced(&name)));
            }
            let token = ours.unwrap_or_default().sequence;
            has_lost |= state.mark.is_some_and(|known| {
                token != known.sequence && (token.0 != state.attempted || token.0 == 0)
            });
            if from.is_some() && found.is_none() && !take_over {
                let message = Mismatch::unknown_mark(format_args!(
                    "the mark {name} in {}",
                    remote.description
                ));
                return Err(Mismatch::error(MismatchKind::UnknownMark, message));
            }
            let fence = ours
                .filter(|_| sabotage::is_on(Sabotage::NoSlotFence))
                .map_or(fence, |ours| ours.fence);
            let mark = Mark {
                journal: self.journal,
                fence,
                ..ours.unwrap_or_default()
            };
            moves.push(MarkMove {
                name,
                from,
                to: mark.to_string(),
            });
            fenced.push((index, mark));
        }
        if has_lost {
            remote.expected.note_behind();
        }
        remote
            .apply(&mut Batch::new(&moves, &[]))
            .map_err(Error::Store)?;
        // Only now: the read alone may have come from a former primary.
        if has_lost {
            let store = &remote.description;
            return Err(Mismatch::error(
                MismatchKind::RestoredStore,
                format!(
                    "{store} has gone back, and has lost synchronous writes, of which the journal keeps no copy\n  restore a later backup, or go on without them by starting again"
                ),
            ));
        }
        let mut states = self.states.lock();
        for (index, mark) in fenced {
            (states[index].mark, states[index].is_in_doubt) = (Some(mark), false);
        }
        self.has_doubts.store(
            states.iter().any(|state| state.is_in_doubt),
            Ordering::SeqCst,
        );
        Ok(())
    }
}

impl Slot<'_> {
    fn to(&self) -> Mark {
        Mark {
            sequence: Sequence(self.attempt.token),
            ..self.from.unwrap_or_default()
        }
    }

    fn edit(&self, edit: impl FnOnce(&mut State)) {
        edit(&mut self.slots.states.lock()[usize::from(self.attempt.slot)]);
    }

    pub fn moves(&self) -> Vec<MarkMove> {
        let name = self.slots.row(self.attempt.slot.into());
        let moved = MarkMove {
            name,
            from: self.from.map(|mark| mark.to_string()),
            to: self.to().to_string(),
        };
        self.slots
            .keeps_marks
            .then_some(moved)
            .into_iter()
            .collect()
    }

    pub fn committed(&mut self) {
        self.edit(|state| state.mark = Some(self.to()));
    }

    pub fn doubt(&mut self) {
        if self.slots.keeps_marks {
            self.edit(|state| {
                state.is_in_doubt = true;
                self.slots.has_doubts.store(true, Ordering::SeqCst);
            });
        }
    }

    pub fn hold_until(&mut self, sequence: Sequence) {
        self.slots.hold_until(self.attempt, sequence);
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.edit(|state| state.is_taken = false);
        self.slots.returned.raise();
    }
}

//! One connection's commands in flight.
//!
//! Commands overlap, so that writes share a sync and misses load together, but the client must
//! not be able to tell:
//!
//! - Answers leave in the order of the commands.
//! - A read and a write of one key never overlap, since a write is invisible until it is durable.
//! - Writes enter the journal, and so the store, in the order in which they were sent.
//! - A command on the whole cache runs alone.

use std::collections::{HashMap, VecDeque};
use std::task::{Poll, Waker};

use holdback::Key;

use super::executor::{Executor, Progress};
use super::{Action, Answer, Command};

const MAX_COMMANDS: usize = 512;
/// For values being written, and values read that wait behind another command.
const MAX_HELD_BYTES: usize = 2 << 20;
/// For commands that will return a value, whose size is not known until then.
const MAX_UNSIZED: usize = 16;

/// `Tag` is what a wire format needs to know to encode an answer.
pub(crate) struct Pipeline<Tag> {
    slots: VecDeque<Slot<Tag>>,
    /// The keys of unfinished commands: how each is used, and by how many.
    busy_keys: HashMap<Key, (Access, usize)>,
    held_bytes: usize,
    unsized_count: usize,
}

/// A finished command.
pub(crate) struct Finished<Tag> {
    pub tag: Tag,
    pub action: Action,
    pub key: Key,
    pub answer: Answer,
}

struct Slot<Tag> {
    tag: Tag,
    action: Action,
    key: Key,
    progress: Progress,
    held_bytes: usize,
    holds_key: bool,
    is_unsized: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    None,
    Read,
    Write,
    Everything,
}

impl Access {
    fn of(action: Action) -> Self {
        match action {
            Action::Nothing | Action::Login => Self::None,
            Action::Get => Self::Read,
            Action::Flush(_) | Action::Stats => Self::Everything,
            Action::GetAndTouch(_)
            | Action::Store(..)
            | Action::Delete
            | Action::Increment(_)
            | Action::Decrement(_)
            | Action::Touch(_) => Self::Write,
        }
    }
}

impl<Tag> Pipeline<Tag> {
    pub fn new() -> Self {
        Self {
            slots: VecDeque::new(),
            busy_keys: HashMap::new(),
            held_bytes: 0,
            unsized_count: 0,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Whether `command` may start now. If not, it may once earlier ones have finished.
    pub fn admits(&self, command: Command<'_>) -> bool {
        let Some(first) = self.slots.front() else {
            return true;
        };
        let is_full = self.slots.len() >= MAX_COMMANDS
            || self.held_bytes >= MAX_HELD_BYTES
            || self.unsized_count >= MAX_UNSIZED;
        if is_full || Access::of(first.action) == Access::Everything {
            return false;
        }
        let key_allows = |access| {
            let busy = self.busy_keys.get(command.key);
            busy.is_none_or(|&(held, _)| held == access)
        };
        match Access::of(command.action) {
            Access::None => true,
            Access::Read => key_allows(Access::Read),
            Access::Write => key_allows(Access::Write) && !self.has_queued_write(),
            Access::Everything => false,
        }
    }

    /// Whether a write has no place in the journal yet. Only the last one can be in that state.
    pub fn has_queued_write(&self) -> bool {
        let mut newest_first = self.slots.iter().rev();
        let queued = newest_first.find_map(|slot| match &slot.progress {
            Progress::Writing(ticket) => Some(ticket.is_queued()),
            _ => None,
        });
        queued == Some(true)
    }

    /// Starts an admitted command. Returns its answer if that is ready and next in line.
    pub fn start(
        &mut self,
        executor: &Executor,
        command: Command<'_>,
        tag: Tag,
        waker: &Waker,
    ) -> Option<Answer> {
        let Command { action, key, data } = command;
        let mut progress = executor.start(command);
        if self.is_empty()
            && let Poll::Ready(answer) = progress.poll(waker)
        {
            executor.count(action, &answer);
            return Some(answer);
        }

        let (held_bytes, holds_key, is_unsized) = match (&progress, action) {
            (Progress::Ready(Answer::Found(value)), _) => (value.len(), false, false),
            (Progress::Ready(_) | Progress::Flushing(_), _) => (0, false, false),
            (_, Action::Get | Action::GetAndTouch(_) | Action::Touch(_)) => (0, true, true),
            _ => (data.len(), true, false),
        };
        self.held_bytes += held_bytes;
        self.unsized_count += usize::from(is_unsized);
        if holds_key {
            let entry = self.busy_keys.entry(Key::new(key));
            entry.or_insert((Access::of(action), 0)).1 += 1;
        }
        self.slots.push_back(Slot {
            tag,
            action,
            key: Key::new(key),
            progress,
            held_bytes,
            holds_key,
            is_unsized,
        });
        None
    }

    /// Takes the oldest command if it has finished. Otherwise `waker` is called when it has.
    pub fn finish(&mut self, executor: &Executor, waker: &Waker) -> Option<Finished<Tag>> {
        let Poll::Ready(answer) = self.slots.front_mut()?.progress.poll(waker) else {
            return None;
        };
        let slot = self.slots.pop_front()?;
        self.held_bytes -= slot.held_bytes;
        self.unsized_count -= usize::from(slot.is_unsized);
        if slot.holds_key {
            match self.busy_keys.get_mut(&slot.key) {
                Some((_, users @ 2..)) => *users -= 1,
                _ => drop(self.busy_keys.remove(&slot.key)),
            }
        }
        executor.count(slot.action, &answer);
        Some(Finished {
            tag: slot.tag,
            action: slot.action,
            key: slot.key,
            answer,
        })
    }
}

//! One connection's commands in flight.
//!
//! Commands overlap, so that writes share a sync and misses load together, but the client must
//! not be able to tell:
//!
//! - Answers leave in the order of the commands.
//! - A read and a write of one key never overlap, since a write is invisible until it is durable.
//! - Writes enter the journal, and so the store, in the order in which they were sent.
//! - A volatile write, such as the release of a lock, waits until the durable ones before it can be seen.
//! - A command on the whole cache runs alone, and so does one that reads before it writes.

use std::collections::VecDeque;
use std::task::{Poll, Waker};
use std::time::Instant;

use foldhash::HashMap;
use holdback::Key;

use super::executor::{Call, Executor, Progress, Running};
use super::{Action, Answer, Command, StoreMode};

pub(crate) const MAX_COMMANDS: usize = 512;
/// For values being written, and values read that wait behind another command.
pub(crate) const MAX_HELD_BYTES: usize = 2 << 20;
/// For loads, whose size is not known until they end. See [`Pipeline::shed_loads`].
const MAX_LOADS: usize = 16;
/// What a touch counts as if its value is not cached. Unlike a load, it cannot be made again.
const UNKNOWN_TOUCH_BYTES: usize = MAX_HELD_BYTES / 2;

/// `Tag` is what a wire format needs to know to encode an answer.
pub(crate) struct Pipeline<Tag> {
    slots: VecDeque<Slot<Tag>>,
    /// The keys of unfinished commands: how each is used, and by how many. A command that started
    /// in an empty pipeline is left out, so a client that sends one at a time hashes nothing.
    busy_keys: HashMap<Key, (Access, usize)>,
    held_bytes: usize,
    loads: usize,
}

struct Slot<Tag> {
    tag: Tag,
    action: Action,
    key: Key,
    running: Running,
    arrived: Instant,
    held_bytes: usize,
    is_listed: bool,
    is_load: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    None,
    Read,
    Write,
    /// A write that shares its key with nothing, because it changes the key's mark as it ends.
    Sole,
    Everything,
}

impl Access {
    fn of(action: &Action) -> Self {
        match action {
            Action::Nothing | Action::Oversized | Action::Login => Self::None,
            Action::Inspect(inspection) if inspection.touch.is_some() => Self::Sole,
            Action::Get | Action::Inspect(_) | Action::Describe => Self::Read,
            Action::Store(storage) if storage.mode == StoreMode::SetOverStale => Self::Everything,
            Action::Empty(emptying) if emptying.invalidates => Self::Everything,
            Action::Store(_)
            | Action::Delete(_)
            | Action::Erase
            | Action::Empty(_)
            | Action::Count(_)
            | Action::Touch(_) => Self::Write,
            Action::Invalidate(..)
            | Action::List
            | Action::Flush(_)
            | Action::SetMemory(_)
            | Action::Stats(_)
            | Action::ResetStats => Self::Everything,
        }
    }
}

impl<Tag> Default for Pipeline<Tag> {
    fn default() -> Self {
        Self {
            slots: VecDeque::new(),
            busy_keys: HashMap::default(),
            held_bytes: 0,
            loads: 0,
        }
    }
}

impl<Tag> Pipeline<Tag> {
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Whether `command` may start now. If not, it may once earlier ones have finished.
    pub fn admits(&self, executor: &Executor, command: &Command<'_>) -> bool {
        let Some(first) = self.slots.front() else {
            return true;
        };
        let is_full = self.slots.len() >= MAX_COMMANDS
            || self.held_bytes >= MAX_HELD_BYTES
            || self.loads >= MAX_LOADS;
        let (access, first_access) = (Access::of(&command.action), Access::of(&first.action));
        if is_full || first_access == Access::Everything {
            return false;
        }
        let key_allows = || {
            let listed = self.busy_keys.get(&*command.key).map(|&(held, _)| held);
            let held = listed.or((*first.key == *command.key).then_some(first_access));
            held.is_none_or(|held| held == access && access != Access::Sole)
        };
        match access {
            Access::None => true,
            Access::Read => key_allows(),
            Access::Write | Access::Sole if executor.config.is_volatile(&command.key) => {
                let is_writing =
                    |slot: &Slot<_>| matches!(slot.running.progress, Progress::Writing(_));
                key_allows() && !self.slots.iter().any(is_writing)
            }
            Access::Write | Access::Sole => key_allows() && !self.has_queued_write(),
            Access::Everything => false,
        }
    }

    /// Whether several reads wait for their keys.
    pub fn is_loading(&self) -> bool {
        self.loads > 1
    }

    /// Whether a write has no place in the journal yet. Only the last one can be in that state.
    pub fn has_queued_write(&self) -> bool {
        let mut newest_first = self.slots.iter().rev();
        let queued = newest_first.find_map(|slot| match &slot.running.progress {
            Progress::Writing(ticket) => Some(ticket.is_queued()),
            _ => None,
        });
        queued == Some(true)
    }

    /// Starts an admitted command. Returns its answer if that is ready and next in line. It asks for
    /// no sync: [`Pipeline::finish`] does.
    #[inline]
    pub fn start(
        &mut self,
        executor: &Executor,
        command: &Command<'_>,
        arrived: Instant,
        tag: &Tag,
        waker: &Waker,
    ) -> Option<Answer>
    where
        Tag: Copy,
    {
        let call = Call::new(executor, arrived);
        let action = executor.bounded(command);
        let mut running = call.start(action, &command.key, command.data);
        if self.is_empty()
            && action != Action::List
            && !(executor.shares_syncs && matches!(running.progress, Progress::Writing(_)))
            && let Poll::Ready(answer) = call.poll(&mut running, &action, &command.key, waker)
        {
            return Some(answer);
        }

        let (held_bytes, is_load) = match (&running.progress, &command.action) {
            (Progress::Ready(Answer::Found(value)), _) => (value.len(), false),
            (Progress::Ready(_), _) => (0, false),
            (Progress::Loading(_), _) => (0, true),
            (_, Action::Touch(_) | Action::Inspect(_)) => {
                let cached_bytes = executor.cached_bytes(&command.key);
                (cached_bytes.unwrap_or(UNKNOWN_TOUCH_BYTES), false)
            }
            _ => (command.data.len(), false),
        };
        self.held_bytes += held_bytes;
        self.loads += usize::from(is_load);
        let is_settled = matches!(
            (&running.progress, &command.action),
            (
                Progress::Ready(_),
                Action::Get | Action::Nothing | Action::Oversized | Action::Login
            )
        );
        let is_listed = !is_settled && !self.is_empty();
        if is_listed {
            let entry = self.busy_keys.entry(Key::new(&command.key));
            entry.or_insert((Access::of(&command.action), 0)).1 += 1;
        }
        self.slots.push_back(Slot {
            tag: *tag,
            action,
            key: Key::new(&command.key),
            running,
            arrived,
            held_bytes,
            is_listed,
            is_load,
        });
        None
    }

    /// Lets go of the values that have been loaded, or soon will be, for a client that is not reading.
    /// Each is read again at its turn, which no later write of its key can pass.
    pub fn shed_loads(&mut self) {
        if self.loads == 0 {
            return;
        }
        for slot in &mut self.slots {
            if let Progress::Loading(_) = slot.running.progress {
                slot.running.progress = Progress::Shed;
            }
        }
    }

    /// Gives the oldest command to `encode` if it has finished, and says whether it had. Otherwise
    /// `waker` is called when it has.
    #[inline]
    pub fn finish(
        &mut self,
        executor: &Executor,
        waker: &Waker,
        encode: impl FnOnce(&Tag, &Action, &[u8], Answer),
    ) -> bool {
        let Some(slot) = self.slots.front_mut() else {
            return false;
        };
        let call = Call::new(executor, slot.arrived);
        let Poll::Ready(answer) = call.poll(&mut slot.running, &slot.action, &slot.key, waker)
        else {
            return false;
        };
        let has_more = matches!(answer, Answer::Page(_));
        encode(&slot.tag, &slot.action, &slot.key, answer);
        if has_more {
            return true;
        }
        self.held_bytes -= slot.held_bytes;
        self.loads -= usize::from(slot.is_load);
        if slot.is_listed {
            match self.busy_keys.get_mut(&slot.key) {
                Some((_, users @ 2..)) => *users -= 1,
                _ => drop(self.busy_keys.remove(&slot.key)),
            }
        }
        self.slots.pop_front();
        true
    }
}

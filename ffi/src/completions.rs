//! Submitted calls, and one descriptor that tells an event loop when some have ended.
//!
//! A waker only notes its slot and raises the descriptor. Tickets are polled on the loop's thread.

use std::collections::VecDeque;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::{self, Read, Write as _};
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsRawFd, FromRawFd};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::time::Duration;

use holdback::{Cache, Outcome, Sequence, Ticket, Value, Watch};

use crate::arguments::{give, key_at, required, tell};
use crate::cache::{cache_of, holdback_cache_t};
use crate::error::{Answer, Failure, Result, free, guard};
use crate::fork::Local;
use crate::session::{self, holdback_session_t};
use crate::sized::{Growing, SizedOut};
use crate::status::*;
use crate::value::holdback_value_t;
use crate::write::{Given, holdback_outcome_t, holdback_write_t, writes_at};

/// The calls that one event loop has submitted and not yet collected. Only freeing it may wait.
pub struct holdback_completions_t(Local<Completions>);

/// How a submitted call has ended. A sized struct.
#[repr(C)]
pub struct holdback_completion_t {
    pub size: usize,
    /// What the call was submitted with.
    pub tag: u64,
    /// What the blocking call would have returned. An error's message is in `holdback_error_message`.
    pub status: holdback_status_t,
    /// As in `holdback_outcome_t`.
    pub version: u64,
    pub counter: u64,
    /// What a fetch has found, or a write has returned. You must release it.
    pub value: holdback_value_t,
    /// The record of a write or a session, as in `holdback_outcome_t`. For word of delivery, how far the
    /// store has come.
    pub sequence: u64,
    /// 1 if a fetch's key has been written, cleared or invalidated since it began, and else 0.
    pub is_overtaken: u64,
}

// SAFETY: it starts with its size, and has only integers and raw pointers.
unsafe impl Growing for holdback_completion_t {
    const FIRST_SIZE: usize = 136;
}

enum Call {
    Write(Ticket<Outcome>),
    Read(Ticket<Option<Value>>, Option<Watch>),
    Session(Ticket<Vec<Outcome>>),
    Commit(Ticket<Option<Sequence>>),
    Barrier(Ticket<()>),
    Delivery(Ticket<Sequence>),
}

enum Ended {
    Write(Outcome, Option<Sequence>),
    Read(Option<Value>, Option<Watch>),
    Other(holdback_status_t, u64, Option<Sequence>),
}

impl Call {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<holdback::Result<Ended>> {
        let done = |sequence| Ended::Other(HOLDBACK_OK, 0, sequence);
        Poll::Ready(Ok(match self {
            Self::Write(ticket) => Ended::Write(
                ready!(Pin::new(&mut *ticket).poll(context))?,
                ticket.sequence(),
            ),
            Self::Read(ticket, watch) => {
                Ended::Read(ready!(Pin::new(ticket).poll(context))?, watch.take())
            }
            Self::Session(ticket) => match &ready!(Pin::new(&mut *ticket).poll(context))?[..] {
                [made @ .., last] if !last.is_written() => {
                    Ended::Other(last.status(), made.len() as u64, None)
                }
                _ => done(ticket.sequence()),
            },
            Self::Commit(ticket) => done(ready!(Pin::new(ticket).poll(context))?),
            Self::Barrier(ticket) => ready!(Pin::new(ticket).poll(context)).map(|()| done(None))?,
            Self::Delivery(ticket) => done(Some(ready!(Pin::new(ticket).poll(context))?)),
        }))
    }
}

/// The descriptor is readable exactly while `is_raised`.
struct Bell {
    descriptor: File,
    state: Mutex<Rung>,
}

#[derive(Default)]
struct Rung {
    slots: Vec<usize>,
    is_raised: bool,
}

impl Bell {
    fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer.
        let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: it is open, and nothing else owns it.
        let descriptor = unsafe { File::from_raw_fd(descriptor) };
        Ok(Self {
            descriptor,
            state: Mutex::default(),
        })
    }

    fn lock(&self) -> MutexGuard<'_, Rung> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ring(&self, slot: Option<usize>) {
        let mut state = self.lock();
        state.slots.extend(slot);
        if !mem::replace(&mut state.is_raised, true) {
            // This fails only if the counter would overflow, and it is 0.
            let _ = (&self.descriptor).write(&1_u64.to_ne_bytes());
        }
    }

    /// Takes the slots that were woken, or lowers the descriptor if there are none.
    fn take(&self, woken: &mut Vec<usize>) {
        let mut state = self.lock();
        mem::swap(&mut state.slots, woken);
        if woken.is_empty() && mem::take(&mut state.is_raised) {
            // This fails only if the host has read it, which has the same effect.
            let _ = (&self.descriptor).read(&mut [0; 8]);
        }
    }
}

struct SlotWaker(Arc<Bell>, usize);

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.0.ring(Some(self.1));
    }
}

/// A late wake of a slot that is in use again only costs a poll.
struct Slot {
    waker: Waker,
    call: Option<(u64, Call)>,
}

struct Completions {
    cache: Cache,
    capacity: usize,
    bell: Arc<Bell>,
    slots: Vec<Slot>,
    vacant: Vec<usize>,
    woken: Vec<usize>,
    ended: VecDeque<(u64, holdback::Result<Ended>)>,
    /// That of the last call to be collected, if it was a fetch.
    watch: Option<Watch>,
}

impl Completions {
    fn start(&mut self, tag: u64, start: impl FnOnce(&Cache) -> Result<Call>) -> Result<()> {
        if self.slots.len() - self.vacant.len() + self.ended.len() >= self.capacity {
            return Err(Failure::new(
                HOLDBACK_ERROR_BUSY,
                format_args!("{} submitted calls have not been collected", self.capacity),
            ));
        }
        let call = start(&self.cache)?;
        let index = self.vacant.pop().unwrap_or_else(|| {
            let index = self.slots.len();
            let waker = Arc::new(SlotWaker(Arc::clone(&self.bell), index)).into();
            self.slots.push(Slot { waker, call: None });
            index
        });
        self.slots[index].call = Some((tag, call));
        self.poll(index);
        if !self.ended.is_empty() {
            self.bell.ring(None);
        }
        Ok(())
    }

    fn poll(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        let context = &mut Context::from_waker(&slot.waker);
        if let Some((tag, call)) = &mut slot.call
            && let Poll::Ready(ended) = call.poll(context)
        {
            let tag = *tag;
            slot.call = None;
            self.vacant.push(index);
            self.ended.push_back((tag, ended));
        }
    }

    fn next(&mut self) -> Option<(u64, holdback::Result<Ended>)> {
        while self.ended.is_empty() {
            let mut woken = mem::take(&mut self.woken);
            self.bell.take(&mut woken);
            let is_idle = woken.is_empty();
            woken.drain(..).for_each(|index| self.poll(index));
            self.woken = woken;
            if is_idle {
                break;
            }
        }
        self.ended.pop_front()
    }
}

impl holdback_completion_t {
    /// Leaves a fetch's watch in `kept`.
    fn new(tag: u64, ended: holdback::Result<Ended>, kept: &mut Option<Watch>) -> Self {
        let mut done = Self {
            size: size_of::<Self>(),
            tag,
            status: HOLDBACK_OK,
            version: 0,
            counter: 0,
            value: holdback_value_t::empty(),
            sequence: 0,
            is_overtaken: 0,
        };
        match ended {
            Ok(Ended::Write(outcome, sequence)) => {
                done.status = outcome.status();
                let made = holdback_outcome_t::new(outcome, sequence);
                (done.version, done.counter) = (made.version, made.counter);
                (done.value, done.sequence) = (made.value, made.sequence);
            }
            Ok(Ended::Read(value, watch)) => {
                done.status = value.as_ref().map_or(HOLDBACK_NOT_FOUND, |_| HOLDBACK_OK);
                done.value = holdback_value_t::of(value);
                done.version = done.value.version;
                done.is_overtaken = watch.as_ref().is_some_and(Watch::is_overtaken).into();
                *kept = watch;
            }
            Ok(Ended::Other(status, counter, sequence)) => {
                (done.status, done.counter) = (status, counter);
                done.sequence = sequence.unwrap_or_default().0;
            }
            Err(error) => done.status = Failure::from(error).raise(),
        }
        done
    }
}

fn completions_of(handle: Option<&mut holdback_completions_t>) -> Result<&mut Completions> {
    required(handle, "completions")?.0.get_mut()
}

/// Makes the completions of one event loop. With `capacity` calls submitted and not collected, the next
/// fails with `HOLDBACK_ERROR_BUSY`.
///
/// Ownership: gives `completions`. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_new(
    cache: Option<&holdback_cache_t>,
    capacity: usize,
    completions: Option<&mut MaybeUninit<*mut holdback_completions_t>>,
) -> holdback_status_t {
    let make = || {
        let cache = cache_of(cache)?.clone();
        if capacity == 0 {
            return Err(Failure::invalid("`capacity` must be above 0"));
        }
        let bell = Bell::new().map_err(|cause| {
            Failure::new(
                HOLDBACK_ERROR_SYSTEM,
                format_args!("cannot make an eventfd: {cause}"),
            )
        })?;
        Ok(holdback_completions_t(Local::new(Completions {
            cache,
            capacity,
            bell: Arc::new(bell),
            slots: Vec::new(),
            vacant: Vec::new(),
            woken: Vec::new(),
            ended: VecDeque::new(),
            watch: None,
        })))
    };
    guard(|| give(completions, "completions", make))
}

/// Gives the descriptor to poll for input. It is readable from when a call may have ended until
/// `holdback_completions_next` returns `HOLDBACK_EMPTY`, so edge-triggered polling works too.
///
/// Ownership: lends `fd` until the completions are freed; do not read or close it. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_fd(
    completions: Option<&holdback_completions_t>,
    fd: Option<&mut MaybeUninit<c_int>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(fd, "fd")?.write(-1);
        *out = required(completions, "completions")?
            .0
            .get()?
            .bell
            .descriptor
            .as_raw_fd();
        Ok(())
    })
}

/// Starts a write, which its completion acknowledges. If this fails, there will be no completion.
///
/// Writes of one key take effect in the order of submission. So do those of different keys, unless one
/// is queued for a load, a lease, room or the store. `is_queued` tells, and may be NULL.
///
/// Ownership: borrows, and is done with the key and the value when it returns. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_completions_submit(
    completions: Option<&mut holdback_completions_t>,
    write: *const holdback_write_t,
    tag: u64,
    is_queued: Option<&mut MaybeUninit<bool>>,
) -> holdback_status_t {
    let submit = |cache: &Cache| {
        // SAFETY: the header's rule for sized structs.
        let ticket = cache.submit_ref(unsafe { Given::at(write) }?.borrowed()?)?;
        tell(is_queued, ticket.is_queued());
        Ok(Call::Write(ticket))
    };
    guard(|| completions_of(completions)?.start(tag, submit))
}

/// Starts a read. If this fails, there will be no completion. A read sees a submitted write once that
/// has completed. `holdback_cache_try_get` is the quicker way to a hit.
///
/// Ownership: borrows; it copies the key. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_completions_fetch(
    completions: Option<&mut holdback_completions_t>,
    key: *const c_void,
    key_len: usize,
    tag: u64,
) -> holdback_status_t {
    let fetch = |cache: &Cache| {
        // SAFETY: the header's rule for buffers.
        let (ticket, watch) = cache.fetch_watched(unsafe { key_at(key, key_len) }?);
        Ok(Call::Read(ticket, Some(watch)))
    };
    guard(|| completions_of(completions)?.start(tag, fetch))
}

/// Starts a session of `count` writes, with the first one's queue and durability. If one writes nothing,
/// as when a version has changed, none does. The completion then has its status, and its index in `counter`.
///
/// It follows the writes of its keys that were submitted before. Later ones may pass it until it completes.
///
/// Ownership: borrows; it copies the keys and the values. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_completions_session(
    completions: Option<&mut holdback_completions_t>,
    writes: *const holdback_write_t,
    count: usize,
    tag: u64,
) -> holdback_status_t {
    let submit = |cache: &Cache| {
        // SAFETY: the header's rule for sized structs.
        let writes = unsafe { writes_at(writes, count) }?;
        let writes = writes.iter().map(Given::owned).collect::<Result<_>>()?;
        Ok(Call::Session(cache.submit_session(writes)?))
    };
    guard(|| completions_of(completions)?.start(tag, submit))
}

/// Starts the commit of a session from `holdback_cache_begin`.
///
/// Ownership: takes `session`, also if it fails. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_completions_commit(
    completions: Option<&mut holdback_completions_t>,
    session: *mut holdback_session_t,
    tag: u64,
) -> holdback_status_t {
    // SAFETY: the header's rule for handles.
    unsafe {
        session::end(session, |session| {
            completions_of(completions)?.start(tag, |_| Ok(Call::Commit(session.submit()?)))
        })
    }
}

/// Starts a `holdback_cache_sync`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_sync(
    completions: Option<&mut holdback_completions_t>,
    tag: u64,
) -> holdback_status_t {
    let sync = |cache: &Cache| Ok(Call::Barrier(cache.submit_sync()));
    guard(|| completions_of(completions)?.start(tag, sync))
}

/// Starts a `holdback_cache_checkpoint`.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_checkpoint(
    completions: Option<&mut holdback_completions_t>,
    timeout_ms: u64,
    tag: u64,
) -> holdback_status_t {
    let timeout = Duration::from_millis(timeout_ms);
    let checkpoint = |cache: &Cache| Ok(Call::Barrier(cache.submit_checkpoint(timeout)));
    guard(|| completions_of(completions)?.start(tag, checkpoint))
}

/// Asks for word once the store has every write up to `sequence`. It starts no checkpoint. The completion is
/// an error after `timeout_ms`, or if that write is a dead letter or lies behind one that halts its queue.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_when_checkpointed(
    completions: Option<&mut holdback_completions_t>,
    sequence: u64,
    timeout_ms: u64,
    tag: u64,
) -> holdback_status_t {
    let (sequence, timeout) = (Sequence(sequence), Duration::from_millis(timeout_ms));
    let ask = |cache: &Cache| Ok(Call::Delivery(cache.when_checkpointed(sequence, timeout)));
    guard(|| completions_of(completions)?.start(tag, ask))
}

/// Collects a call that has ended, in no fixed order, or returns `HOLDBACK_EMPTY`.
///
/// Ownership: gives `completion->value`. Threads: one at a time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_completions_next(
    completions: Option<&mut holdback_completions_t>,
    completion: *mut holdback_completion_t,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the header's rule for sized structs.
        let out = unsafe { SizedOut::new(completion, "completion") }?;
        let completions = completions_of(completions)?;
        completions.watch = None;
        let Some((tag, ended)) = completions.next() else {
            return Ok(HOLDBACK_EMPTY);
        };
        out.fill(holdback_completion_t::new(
            tag,
            ended,
            &mut completions.watch,
        ));
        Ok(HOLDBACK_OK)
    })
}

/// Tells anew whether the fetch that has just been collected is overtaken. A host with several threads asks
/// under the lock that guards its own entry.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_is_overtaken(
    completions: Option<&mut holdback_completions_t>,
    is_overtaken: Option<&mut MaybeUninit<bool>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(is_overtaken, "is_overtaken")?.write(true);
        let watch = completions_of(completions)?.watch.as_ref();
        let none = || Failure::invalid("the last call to be collected was no fetch that succeeded");
        *out = watch.ok_or_else(none)?.is_overtaken();
        Ok(())
    })
}

/// Frees the completions. Writes that were submitted are not taken back, and if one fails from now on, the
/// next sync, checkpoint or close says so. Stop polling the descriptor first.
/// If the cache's handles are all gone, this stops the cache, and waits as `holdback_cache_free` does.
///
/// Ownership: takes `completions`. Threads: alone.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_completions_free(completions: Option<Box<holdback_completions_t>>) {
    free(completions);
}

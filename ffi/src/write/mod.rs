//! A write of one key as C describes it, and how it ended.

mod shorthand;

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::time::Duration;

use holdback::{Outcome, Sequence, Version, Write, WriteRef};

use crate::arguments::{array, key_at, required, room, tell, value_at};
use crate::cache::{cache_of, holdback_cache_t, with_cache};
use crate::choices::{Choice, holdback_durability_t, unknown};
use crate::control::holdback_queue_t;
use crate::error::{Answer, Failure, Result, guard};
use crate::operator::{holdback_merge_t, merge_at};
use crate::sized::{Growing, SizedOut, each_sized, read_sized};
use crate::status::{
    self, HOLDBACK_ERROR_INVALID, HOLDBACK_EXISTS, HOLDBACK_NOT_FOUND, HOLDBACK_OK,
    holdback_status_t,
};
use crate::value::{holdback_bytes_t, holdback_value_t};

/// What a write does: a `HOLDBACK_WRITE_*`.
pub type holdback_write_kind_t = u32;
/// Sets the key to `value`.
pub const HOLDBACK_WRITE_PUT: holdback_write_kind_t = 0;
/// Sets it if it has no value.
pub const HOLDBACK_WRITE_ADD: holdback_write_kind_t = 1;
/// Sets it if it has a value.
pub const HOLDBACK_WRITE_REPLACE: holdback_write_kind_t = 2;
/// Sets it if its value still has `version`.
pub const HOLDBACK_WRITE_COMPARE_AND_SWAP: holdback_write_kind_t = 3;
/// Deletes it, without reading whether it has a value.
pub const HOLDBACK_WRITE_DELETE: holdback_write_kind_t = 4;
/// Deletes it, and tells whether it had a value.
pub const HOLDBACK_WRITE_REMOVE: holdback_write_kind_t = 5;
/// Deletes it if its value still has `version`.
pub const HOLDBACK_WRITE_COMPARE_AND_REMOVE: holdback_write_kind_t = 6;
/// Adds `amount` to an unsigned 64-bit decimal, which wraps around.
pub const HOLDBACK_WRITE_INCREMENT: holdback_write_kind_t = 7;
/// Subtracts `amount` from one, which stops at 0.
pub const HOLDBACK_WRITE_DECREMENT: holdback_write_kind_t = 8;
/// Adds `value` behind the key's value, if it has one.
pub const HOLDBACK_WRITE_APPEND: holdback_write_kind_t = 9;
/// Adds `value` before it.
pub const HOLDBACK_WRITE_PREPEND: holdback_write_kind_t = 10;
/// Gives the key's value this write's expiry, or none. Its version stays.
pub const HOLDBACK_WRITE_TOUCH: holdback_write_kind_t = 11;
/// Makes the edit in `merge`.
pub const HOLDBACK_WRITE_MERGE: holdback_write_kind_t = 12;

/// What else a write does: any of `HOLDBACK_IF_VERSION`, `HOLDBACK_AND_TOUCH` and `HOLDBACK_RETURNING`.
pub type holdback_modifiers_t = u32;
/// It is made only if the key's value still has `version`. A merge then reads the key.
pub const HOLDBACK_IF_VERSION: holdback_modifiers_t = 1;
/// An increment, a decrement, an append or a prepend also gives the value this write's expiry, or none.
pub const HOLDBACK_AND_TOUCH: holdback_modifiers_t = 2;
/// Its outcome has the value that it leaves, in place of `counter`. A merge then reads the key.
pub const HOLDBACK_RETURNING: holdback_modifiers_t = 4;

/// Any write of one key. Flags, an expiry, a version or `or_insert` that it has no use for make it
/// fail with `HOLDBACK_ERROR_INVALID`. A sized struct.
#[repr(C)]
pub struct holdback_write_t {
    pub size: usize,
    pub kind: holdback_write_kind_t,
    /// In a session, the session's own counts.
    pub durability: holdback_durability_t,
    pub key: *const c_void,
    pub key_len: usize,
    pub value: *const c_void,
    pub value_len: usize,
    /// The flags of a whole new value. Other writes keep those that are there.
    pub flags: u32,
    pub modifiers: holdback_modifiers_t,
    /// Makes a whole new value, or a touched one, expire after this long, rounded up to a second.
    pub ttl_ms: u64,
    /// The same, at a Unix time in seconds. Set at most one of the two.
    pub expires_at: u64,
    pub version: u64,
    pub amount: u64,
    pub merge: *const holdback_merge_t,
    /// Sends the write to the store through a named queue. In a session, the session's own counts.
    pub queue: *const holdback_queue_t,
    /// Where the write would return `HOLDBACK_NOT_FOUND`, it writes this value, with its own flags and
    /// expiry. The reference stays yours.
    pub or_insert: *const holdback_value_t,
    /// In place of `value`: its pieces, one behind the other.
    pub parts: *const holdback_bytes_t,
    pub part_count: usize,
}

// SAFETY: it starts with its size, and has only integers and raw pointers.
unsafe impl Growing for holdback_write_t {
    const FIRST_SIZE: usize = 112;
}

/// What a write has made, beyond its status. A sized struct.
#[repr(C)]
pub struct holdback_outcome_t {
    pub size: usize,
    /// The version of a value that was set, appended to, prepended to or touched.
    pub version: u64,
    /// What a counter holds after an increment or a decrement.
    pub counter: u64,
    /// The value after a touch or with `HOLDBACK_RETURNING`, which you must release. Else it is empty.
    pub value: holdback_value_t,
    /// The write's record in the journal. It is 0 in a session, and if the write wrote nothing or went
    /// straight to the store.
    pub sequence: u64,
}

// SAFETY: it starts with its size, and has only integers and raw pointers.
unsafe impl Growing for holdback_outcome_t {
    const FIRST_SIZE: usize = 120;
}

impl holdback_outcome_t {
    pub fn new(outcome: Outcome, sequence: Option<Sequence>) -> Self {
        let (version, counter, value) = match outcome {
            Outcome::Stored(version) => (version.0, 0, None),
            Outcome::Counter(counter) => (0, counter, None),
            Outcome::Touched(value) | Outcome::Returned(value) => {
                (value.version().0, 0, Some(value))
            }
            _ => (0, 0, None),
        };
        Self {
            size: size_of::<Self>(),
            version,
            counter,
            value: holdback_value_t::of(value),
            sequence: sequence.unwrap_or_default().0,
        }
    }
}

impl Answer for &Outcome {
    #[inline]
    fn status(self) -> holdback_status_t {
        match self {
            Outcome::NotFound => HOLDBACK_NOT_FOUND,
            Outcome::Exists => HOLDBACK_EXISTS,
            _ => HOLDBACK_OK,
        }
    }
}

/// A write as C has given it. It borrows what that points to.
pub struct Given<'a> {
    write: holdback_write_t,
    parts: Vec<&'a [u8]>,
}

impl<'a> Given<'a> {
    /// # Safety
    /// `write` keeps the header's rules for sized structs, buffers and handles, for `'a`.
    #[inline]
    pub unsafe fn at(write: *const holdback_write_t) -> Result<Self> {
        // SAFETY: the caller vouches for the struct, and for all that it points to.
        unsafe {
            let write = read_sized(write, "write")?;
            let parts = array(write.parts, write.part_count, "parts")?.iter();
            let parts = parts.map(|part| value_at(part.data, part.len, "parts"));
            let parts: Vec<_> = parts.collect::<Result<_>>()?;
            if !parts.is_empty() && write.value_len > 0 {
                return Err(Failure::invalid("a write has `value` or `parts`, not both"));
            }
            let len = parts.iter().map(|part| part.len()).sum();
            if len > holdback::limits::MAX_VALUE_BYTES {
                return Err(holdback::Error::ValueTooLarge(len).into());
            }
            Ok(Self { write, parts })
        }
    }

    /// Borrows the value of a plain put.
    #[inline]
    pub fn borrowed(&self) -> Result<WriteRef<'_>> {
        let given = &self.write;
        let is_plain = (given.kind, given.modifiers, given.version) == (HOLDBACK_WRITE_PUT, 0, 0)
            && given.or_insert.is_null()
            && (given.ttl_ms == 0 || given.expires_at == 0);
        if !is_plain {
            return self.owned().map(WriteRef::from);
        }
        // SAFETY: whoever made this has vouched for all that the struct points to.
        let (key, value, queue) = unsafe {
            let value = value_at(given.value, given.value_len, "value")?;
            (
                key_at(given.key, given.key_len)?,
                value,
                given.queue.as_ref(),
            )
        };
        let put = match self.parts.is_empty() {
            true => WriteRef::put(key, value),
            false => WriteRef::put_parts(key, &self.parts),
        };
        let put = match given.ttl_ms {
            0 => put.expires_at(given.expires_at),
            ttl_ms => put.ttl(Duration::from_millis(ttl_ms)),
        };
        let put = (put.flags(given.flags)).durability(Choice::from_code(given.durability)?);
        Ok(queue.into_iter().fold(put, |put, queue| put.queue(queue.0)))
    }

    pub fn owned(&self) -> Result<Write> {
        // SAFETY: whoever made this has vouched for all that the struct points to.
        unsafe { copy_write(&self.write, &self.parts.concat()) }
    }
}

/// # Safety
/// As [`Given::at`], for each of `count` structs, which all have the first one's size.
pub unsafe fn writes_at<'a>(
    writes: *const holdback_write_t,
    count: usize,
) -> Result<Vec<Given<'a>>> {
    // SAFETY: the caller vouches for them.
    unsafe { (each_sized(writes, count, "writes")?.map(|write| Given::at(write))).collect() }
}

/// # Safety
/// All that `given` points to keeps the header's rules for buffers and handles.
unsafe fn copy_write(given: &holdback_write_t, parts: &[u8]) -> Result<Write> {
    // SAFETY: the caller vouches for it.
    unsafe {
        let (key, version) = (key_at(given.key, given.key_len)?, Version(given.version));
        let value = || match parts {
            [] => value_at(given.value, given.value_len, "value"),
            parts => Ok(parts),
        };
        let write = match given.kind {
            HOLDBACK_WRITE_PUT => Write::put(key, value()?),
            HOLDBACK_WRITE_ADD => Write::add(key, value()?),
            HOLDBACK_WRITE_REPLACE => Write::replace(key, value()?),
            HOLDBACK_WRITE_COMPARE_AND_SWAP => Write::compare_and_swap(key, version, value()?),
            HOLDBACK_WRITE_DELETE => Write::delete(key),
            HOLDBACK_WRITE_REMOVE => Write::remove(key),
            HOLDBACK_WRITE_COMPARE_AND_REMOVE => Write::compare_and_remove(key, version),
            HOLDBACK_WRITE_INCREMENT => Write::increment(key, given.amount),
            HOLDBACK_WRITE_DECREMENT => Write::decrement(key, given.amount),
            HOLDBACK_WRITE_APPEND => Write::append(key, value()?),
            HOLDBACK_WRITE_PREPEND => Write::prepend(key, value()?),
            HOLDBACK_WRITE_TOUCH => Write::touch(key),
            HOLDBACK_WRITE_MERGE => Write::merge(key, merge_at(given.merge)?),
            kind => return Err(unknown(kind, "WRITE")),
        };
        let mut write = given.modify(write)?;
        if let Some(queue) = given.queue.as_ref() {
            write = write.queue(queue.0);
        }
        if let Some(value) = given.or_insert.as_ref() {
            write = write.or_insert(required(value.share(), "or_insert->data")?);
        }
        Ok(write)
    }
}

impl holdback_write_t {
    fn modify(&self, write: Write) -> Result<Write> {
        let mut write = match (self.ttl_ms, self.expires_at) {
            (0, 0) => write,
            (ttl_ms, 0) => write.ttl(Duration::from_millis(ttl_ms)),
            (0, expires_at) => write.expires_at(expires_at),
            _ => {
                return Err(Failure::invalid(
                    "a write has `ttl_ms` or `expires_at`, not both",
                ));
            }
        };
        let unknown =
            self.modifiers & !(HOLDBACK_IF_VERSION | HOLDBACK_AND_TOUCH | HOLDBACK_RETURNING);
        if unknown != 0 {
            return Err(Failure::invalid(format_args!(
                "`write->modifiers` has the unknown bits {unknown:#x}"
            )));
        }
        if self.modifiers & HOLDBACK_IF_VERSION != 0 {
            write = write.if_version(Version(self.version));
        } else if self.version != 0
            && !matches!(
                self.kind,
                HOLDBACK_WRITE_COMPARE_AND_SWAP | HOLDBACK_WRITE_COMPARE_AND_REMOVE
            )
        {
            return Err(Failure::invalid(
                "this write has no use for `version`: add HOLDBACK_IF_VERSION to its modifiers",
            ));
        }
        if self.modifiers & HOLDBACK_AND_TOUCH != 0 {
            write = write.and_touch();
        }
        if self.modifiers & HOLDBACK_RETURNING != 0 {
            write = write.returning();
        }
        Ok(write
            .flags(self.flags)
            .durability(Choice::from_code(self.durability)?))
    }
}

/// Runs the body of a call that makes a write and tells its outcome.
///
/// # Safety
/// `out` is null or keeps the header's rule for sized structs.
pub unsafe fn give_outcome(
    out: *mut holdback_outcome_t,
    write: impl FnOnce() -> Result<(Outcome, Option<Sequence>)>,
) -> holdback_status_t {
    guard(|| {
        // SAFETY: the caller vouches for it.
        let out = unsafe { SizedOut::optional(out, "outcome") }?;

        let (outcome, sequence) = write()?;
        let status = outcome.status();
        if let Some(out) = out {
            out.fill(holdback_outcome_t::new(outcome, sequence));
        }
        Ok(status)
    })
}

/// Makes any write, and returns once it is durable. One whose condition does not hold returns
/// `HOLDBACK_NOT_FOUND` or `HOLDBACK_EXISTS`. `outcome` may be NULL.
///
/// Ownership: gives `outcome->value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_write(
    cache: Option<&holdback_cache_t>,
    write: *const holdback_write_t,
    outcome: *mut holdback_outcome_t,
) -> holdback_status_t {
    // SAFETY: the header's rule for sized structs.
    unsafe {
        give_outcome(outcome, || {
            let receipt = cache_of(cache)?.write_ref(Given::at(write)?.borrowed()?)?;
            Ok((receipt.outcome, receipt.sequence))
        })
    }
}

/// Makes `count` writes, which share their syncs and loads, and returns once all have ended. Each succeeds
/// or fails by itself, and the call returns the first error. `statuses` has room for `count`, or is NULL.
/// So has `outcomes`, each with its size set.
///
/// Ownership: gives each of `outcomes[i].value`. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_cache_write_many(
    cache: Option<&holdback_cache_t>,
    writes: *const holdback_write_t,
    count: usize,
    statuses: *mut holdback_status_t,
    outcomes: *mut holdback_outcome_t,
) -> holdback_status_t {
    with_cache(cache, |cache| {
        let counted = |is_null: bool| if is_null { 0 } else { count };
        // SAFETY: the header's rules for buffers and sized structs.
        let (writes, statuses, outcomes) = unsafe {
            let outcomes = each_sized(outcomes, counted(outcomes.is_null()), "outcomes")?;
            let outcomes = outcomes.map(|out| SizedOut::new(out.cast_mut(), "outcomes"));
            let outcomes: Vec<_> = outcomes.collect::<Result<_>>()?;
            let statuses = room(statuses, counted(statuses.is_null()), "statuses")?;
            (writes_at(writes, count), statuses, outcomes)
        };
        // What a write has if the call is refused before any is made.
        statuses.fill(MaybeUninit::new(HOLDBACK_ERROR_INVALID));
        let writes = writes?;
        let writes: Vec<_> = writes.iter().map(Given::borrowed).collect::<Result<_>>()?;
        let (mut statuses, mut outcomes) = (statuses.iter_mut(), outcomes.into_iter());
        let mut first_error = Ok(());
        for ended in cache.write_many(writes) {
            let status = (ended.as_ref()).map_or_else(status::of_error, |it| it.outcome.status());
            tell(statuses.next(), status);
            match (ended, outcomes.next()) {
                (Ok(it), Some(out)) => out.fill(holdback_outcome_t::new(it.outcome, it.sequence)),
                (ended, _) => first_error = first_error.and(ended.map(drop)),
            }
        }
        Ok(first_error?)
    })
}

/// Deletes every key, from the store too. It is a write like any other, and keeps its place among them.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_cache_clear(cache: Option<&holdback_cache_t>) -> holdback_status_t {
    with_cache(cache, |cache| Ok(cache.clear()?))
}

//! What a store made of callbacks is given to apply.

use std::ffi::{CString, c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use holdback::StoreError;
use holdback::store::{Batch, Change, Delta};

use crate::arguments::{c_string, required};
use crate::error::{Failure, guard};
use crate::sql::holdback_param_t;
use crate::status::{HOLDBACK_EMPTY, HOLDBACK_OK, holdback_status_t};
use crate::value::{give_value, holdback_value_t};

/// What a change does: a `HOLDBACK_CHANGE_*`.
pub type holdback_change_kind_t = u32;
/// Inserts or replaces `key`, with `value`, `flags` and `expires_at`.
pub const HOLDBACK_CHANGE_PUT: holdback_change_kind_t = 1;
/// Deletes `key`, if it is there.
pub const HOLDBACK_CHANGE_DELETE: holdback_change_kind_t = 2;
/// Deletes every key. Progress marks stay.
pub const HOLDBACK_CHANGE_CLEAR: holdback_change_kind_t = 3;
/// Runs `statement` with `params`. Only a store that admits commands gets one.
pub const HOLDBACK_CHANGE_SQL: holdback_change_kind_t = 4;
/// Runs the command in `value`, under the same condition.
pub const HOLDBACK_CHANGE_COMMAND: holdback_change_kind_t = 5;
/// Edits what the store holds for `key`. Lock and read that, and write what `holdback_batch_apply_merge` makes of
/// it. Only a store that takes deltas gets one.
pub const HOLDBACK_CHANGE_MERGE: holdback_change_kind_t = 6;

/// One change to a store's data. Reject one whose kind you do not know. A lent struct.
#[repr(C)]
pub struct holdback_change_t {
    pub size: usize,
    pub kind: holdback_change_kind_t,
    pub flags: u32,
    pub key: *const c_void,
    pub key_len: usize,
    pub value: *const c_void,
    pub value_len: usize,
    /// In Unix seconds, or 0 for never.
    pub expires_at: u64,
    pub statement: *const c_char,
    pub params: *const holdback_param_t,
    pub param_count: usize,
    /// How many more changes are in its chunk. A chunk holds each key at most once, so it suits one
    /// set-based statement. Apply all of it before you ask for a change of the next.
    pub left_in_chunk: usize,
}

/// A compare-and-set of one progress mark. To a store, marks are opaque text. A lent struct.
#[repr(C)]
pub struct holdback_mark_move_t {
    pub size: usize,
    pub name: *const c_char,
    /// What the mark must hold now. NULL means that it must not exist.
    pub from: *const c_char,
    /// What it holds afterwards.
    pub to: *const c_char,
}

/// A change as C sees it. It points into the [`Change`] that it was made from.
pub struct Shown {
    pub change: holdback_change_t,
    delta: Option<Delta>,
    _statement: Option<CString>,
    _params: Vec<holdback_param_t>,
}

impl Shown {
    pub fn new(change: &Change, left_in_chunk: usize) -> Result<Self, StoreError> {
        let (kind, value, sql) = match change {
            Change::Put(_, value) => (HOLDBACK_CHANGE_PUT, Some(value), None),
            Change::Delete(_) => (HOLDBACK_CHANGE_DELETE, None, None),
            Change::Clear => (HOLDBACK_CHANGE_CLEAR, None, None),
            Change::Sql(sql) => (HOLDBACK_CHANGE_SQL, None, Some(sql)),
            Change::Command(_) => (HOLDBACK_CHANGE_COMMAND, None, None),
            Change::Merge(..) => (HOLDBACK_CHANGE_MERGE, None, None),
            _ => return Err(StoreError::rejected("C has no such kind of change")),
        };
        let bytes = match change {
            Change::Command(command) => Some(&**command),
            _ => value.map(|value| &**value),
        };
        let statement = sql.map(|sql| CString::new(sql.statement()));
        let statement = statement.transpose().map_err(StoreError::rejected)?;
        let params = sql.into_iter().flat_map(|sql| sql.params());
        let params: Vec<_> = params
            .map(holdback_param_t::new)
            .collect::<Result<_, _>>()?;
        let key = change.key().map(|key| &**key);
        Ok(Self {
            change: holdback_change_t {
                left_in_chunk,
                statement: statement.as_ref().map_or(ptr::null(), |text| text.as_ptr()),
                params: params.as_ptr(),
                param_count: params.len(),
                ..holdback_change_t::new(kind, key, bytes, value)
            },
            delta: match change {
                Change::Merge(_, delta) => Some(delta.clone()),
                _ => None,
            },
            _statement: statement,
            _params: params,
        })
    }
}

impl holdback_change_t {
    pub fn new(
        kind: holdback_change_kind_t,
        key: Option<&[u8]>,
        bytes: Option<&[u8]>,
        value: Option<&holdback::Value>,
    ) -> Self {
        Self {
            size: size_of::<Self>(),
            kind,
            flags: value.map_or(0, |value| value.flags()),
            key: key.map_or(ptr::null(), |key| key.as_ptr().cast()),
            key_len: key.map_or(0, <[u8]>::len),
            value: bytes.map_or(ptr::null(), |bytes| bytes.as_ptr().cast()),
            value_len: bytes.map_or(0, <[u8]>::len),
            expires_at: value.and_then(|value| value.expires_at()).unwrap_or(0),
            statement: ptr::null(),
            params: ptr::null(),
            param_count: 0,
            left_in_chunk: 0,
        }
    }
}

/// The changes and mark moves that a store commits together. It lasts for one call of `apply`.
pub struct holdback_batch_t<'a, 'b> {
    batch: &'a mut Batch<'b>,
    marks: Vec<(holdback_mark_move_t, [Option<CString>; 3])>,
    marks_given: usize,
    /// Points into the batch's current chunk.
    chunk: Vec<Shown>,
    changes_given: usize,
    /// How reading has ended, if it has.
    end: Option<Result<(), StoreError>>,
}

impl<'a, 'b> holdback_batch_t<'a, 'b> {
    pub fn new(batch: &'a mut Batch<'b>) -> Self {
        let marks = batch.marks().iter().map(|mark| {
            let texts = [Some(&mark.name), mark.from.as_ref(), Some(&mark.to)];
            let texts = texts.map(|text| text.map(c_string));
            let [name, from, to] = texts
                .each_ref()
                .map(|text| text.as_ref().map_or(ptr::null(), |text| text.as_ptr()));
            let size = size_of::<holdback_mark_move_t>();
            (
                holdback_mark_move_t {
                    size,
                    name,
                    from,
                    to,
                },
                texts,
            )
        });
        Self {
            marks: marks.collect(),
            batch,
            marks_given: 0,
            chunk: Vec::new(),
            changes_given: 0,
            end: None,
        }
    }

    fn next(&mut self) -> Result<Option<&holdback_change_t>, StoreError> {
        while self.changes_given == self.chunk.len() && self.end.is_none() {
            self.end = self.read_chunk().map_or_else(
                |error| Some(Err(error)),
                |has_chunk| (!has_chunk).then_some(Ok(())),
            );
        }
        if let Some(end) = &self.end {
            return end.clone().map(|()| None);
        }
        self.changes_given += 1;
        Ok(Some(&self.chunk[self.changes_given - 1].change))
    }

    fn read_chunk(&mut self) -> Result<bool, StoreError> {
        self.chunk.clear();
        self.changes_given = 0;
        let Some(chunk) = self.batch.next_chunk()? else {
            return Ok(false);
        };
        for (change, left) in chunk.iter().zip((0..chunk.len()).rev()) {
            self.chunk.push(Shown::new(change, left)?);
        }
        Ok(true)
    }

    /// Judges what `apply` has returned. A success counts only if it has seen all of the batch, since
    /// the journal then lets the writes go.
    pub fn conclude(self, applied: Result<(), StoreError>) -> Result<(), StoreError> {
        match (applied, self.end) {
            (Err(_), Some(Err(withdrawal))) => Err(withdrawal),
            (Err(error), _) => Err(error),
            (Ok(()), Some(Ok(()))) if self.marks_given == self.marks.len() => Ok(()),
            (Ok(()), _) => Err(StoreError::ambiguous(
                "the callback `apply` returned HOLDBACK_OK before it had read its batch to HOLDBACK_EMPTY",
            )),
        }
    }
}

/// Gives the next change, or `HOLDBACK_EMPTY` after the last. An error means that Holdback has
/// withdrawn the batch: roll back, and return that status.
///
/// Ownership: lends `change` until you ask for one past its chunk. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_batch_next_change(
    batch: Option<&mut holdback_batch_t>,
    change: Option<&mut MaybeUninit<*const holdback_change_t>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(change, "change")?.write(ptr::null());
        Ok(required(batch, "batch")?
            .next()?
            .map_or(HOLDBACK_EMPTY, |change| {
                *out = change;
                HOLDBACK_OK
            }))
    })
}

/// Gives what a `HOLDBACK_CHANGE_MERGE` of the current chunk makes of the `stored` value, with its flags and
/// expiry. `stored` is NULL or empty if the store has no such key. After an error, roll back and return it.
///
/// Ownership: borrows `stored`; release `value`. Threads: one at a time.
///
/// # Safety
/// `stored` is NULL, empty, or filled by this library and not released.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_batch_apply_merge(
    batch: Option<&holdback_batch_t>,
    change: *const holdback_change_t,
    stored: Option<&holdback_value_t>,
    value: Option<&mut MaybeUninit<holdback_value_t>>,
) -> holdback_status_t {
    give_value::<holdback_status_t>(value, || {
        let chunk = &required(batch, "batch")?.chunk;
        let place = change.addr().wrapping_sub(chunk.as_ptr().addr()) / size_of::<Shown>();
        let shown = chunk.get(place).filter(|it| ptr::eq(&it.change, change));
        let delta = shown.and_then(|it| it.delta.as_ref());
        let delta =
            delta.ok_or_else(|| Failure::invalid("`change` is no merge of the current chunk"))?;
        // SAFETY: the caller's promise.
        let stored = stored.and_then(|stored| unsafe { stored.share() });
        Ok(Ok(delta.apply(stored.as_ref())?))
    })
}

/// Gives the next progress mark to move, or `HOLDBACK_EMPTY` after the last. There are none for a
/// store that keeps no marks.
///
/// Ownership: lends `mark` until `apply` returns. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_batch_next_mark(
    batch: Option<&mut holdback_batch_t>,
    mark: Option<&mut MaybeUninit<*const holdback_mark_move_t>>,
) -> holdback_status_t {
    guard(|| {
        let out = required(mark, "mark")?.write(ptr::null());
        let batch = required(batch, "batch")?;
        let Some((mark, _)) = batch.marks.get(batch.marks_given) else {
            return Ok(HOLDBACK_EMPTY);
        };
        batch.marks_given += 1;
        *out = mark;
        Ok(HOLDBACK_OK)
    })
}

/// Tells whether the changes inside a chunk must be applied in the order given. If not, a store may
/// apply a chunk's puts, in order, and then its deletes.
///
/// Ownership: borrows. Threads: one at a time.
#[unsafe(no_mangle)]
pub extern "C" fn holdback_batch_is_ordered(
    batch: Option<&holdback_batch_t>,
    is_ordered: Option<&mut MaybeUninit<bool>>,
) -> holdback_status_t {
    guard(|| {
        required(is_ordered, "is_ordered")?.write(required(batch, "batch")?.batch.is_ordered());
        Ok(())
    })
}

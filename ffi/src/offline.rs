//! Looks at a journal that is not in use, or copies it.

use std::ffi::{CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use holdback::offline::{self, Report};

use crate::arguments::{c_string, nonzero, path_at, required};
use crate::choices::{Choice, holdback_medium_t, holdback_policy_t, holdback_when_rejected_t};
use crate::error::{Result, call_back, guard};
use crate::status::holdback_status_t;

/// A stretch of a journal that was once durable and no longer reads back. A lent struct.
#[repr(C)]
pub struct holdback_damage_t {
    pub size: usize,
    /// Where it starts, in bytes from the start of the journal.
    pub offset: u64,
    /// The records lost there have sequences from the first to the last.
    pub first_sequence: u64,
    pub last_sequence: u64,
    pub cause: *const c_char,
}

/// What a journal holds. A lent struct.
#[repr(C)]
pub struct holdback_report_t {
    pub size: usize,
    /// Its id, as the store's marks give it.
    pub journal_id: *const c_char,
    pub format_version: u32,
    /// The policy of its last opening, and whether that used consistency points.
    pub policy: holdback_policy_t,
    pub consistency_points: bool,
    pub size_bytes: u64,
    /// The unit in which its space is taken and freed.
    pub segment_bytes: u64,
    pub used_bytes: u64,
    /// The cache's name in the store. A volume's is empty.
    pub name: *const c_char,
    /// How the store, or a volume's backing, described itself.
    pub store: *const c_char,
    pub last_sequence: u64,
    /// The store is known to have every write up to here, but for dead letters.
    pub checkpointed: u64,
    pub pending_writes: u64,
    pub pending_keys: u64,
    pub dead_letters: u64,
    /// The offsets at which a crash has left part of a write. That is no damage.
    pub torn_tails: *const u64,
    pub torn_tail_count: usize,
    pub damage: *const *const holdback_damage_t,
    pub damage_count: usize,
    /// The size of the volume if the journal is a volume's, or else 0.
    pub volume_bytes: u64,
    /// The original, if this is the copy from a resize that is not known to have handed over, or NULL.
    pub interrupted_resize_from: *const c_char,
    /// The identity of a volume's backing, or NULL.
    pub backing_identity: *const c_char,
    /// What its last opening chose to follow a rejected write, or 0 for its policy's default.
    pub when_rejected: holdback_when_rejected_t,
}

/// Takes a report, which lasts for the call. The call that made it returns this one's status.
pub type holdback_report_fn = Option<
    unsafe extern "C" fn(
        context: *mut c_void,
        report: *const holdback_report_t,
    ) -> holdback_status_t,
>;

/// # Safety
/// `visit` may be called with `context`.
unsafe fn show(
    visit: holdback_report_fn,
    context: *mut c_void,
    make: impl FnOnce() -> Result<Report>,
) -> holdback_status_t {
    guard(|| {
        let (visit, report) = (required(visit, "visit")?, make()?);
        let causes: Vec<_> = report
            .damage
            .iter()
            .map(|damage| c_string(&damage.cause))
            .collect();
        let damage = report
            .damage
            .iter()
            .zip(&causes)
            .map(|(damage, cause)| holdback_damage_t {
                size: size_of::<holdback_damage_t>(),
                offset: damage.offset,
                first_sequence: damage.sequences.start().0,
                last_sequence: damage.sequences.end().0,
                cause: cause.as_ptr(),
            });
        let damage: Vec<_> = damage.collect();
        let places: Vec<_> = damage.iter().map(ptr::from_ref).collect();
        let [journal_id, name, store] =
            [&report.journal_id, &report.name, &report.store].map(c_string);
        let original = report.interrupted_resize_from.as_ref();
        let original = original.and_then(|path| CString::new(path.as_os_str().as_bytes()).ok());
        let identity = report.backing_identity.as_ref().map(c_string);
        let shown = holdback_report_t {
            size: size_of::<holdback_report_t>(),
            journal_id: journal_id.as_ptr(),
            format_version: report.format_version,
            policy: report.policy.code(),
            consistency_points: report.consistency_points,
            size_bytes: report.size_bytes,
            segment_bytes: report.segment_bytes,
            used_bytes: report.used_bytes,
            name: name.as_ptr(),
            store: store.as_ptr(),
            last_sequence: report.last_sequence.0,
            checkpointed: report.checkpointed.0,
            pending_writes: report.pending_writes,
            pending_keys: report.pending_keys,
            dead_letters: report.dead_letters,
            torn_tails: report.torn_tails.as_ptr(),
            torn_tail_count: report.torn_tails.len(),
            damage: places.as_ptr(),
            damage_count: places.len(),
            volume_bytes: report.volume_bytes.unwrap_or(0),
            interrupted_resize_from: original.as_ref().map_or(ptr::null(), |path| path.as_ptr()),
            backing_identity: identity.as_ref().map_or(ptr::null(), |it| it.as_ptr()),
            when_rejected: report.when_rejected.map_or(0, Choice::code),
        };
        // SAFETY: the caller vouches for the callback, and what the report points to outlives the call.
        call_back("visit", || unsafe { visit(context, &raw const shown) })
    })
}

/// Reads and checks the whole of a journal that is not in use, and changes nothing.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_offline_inspect(
    journal: *const c_char,
    visit: holdback_report_fn,
    context: *mut c_void,
) -> holdback_status_t {
    // SAFETY: the header's rules for strings and callbacks.
    unsafe {
        show(visit, context, || {
            Ok(offline::inspect(path_at(journal, "journal")?)?)
        })
    }
}

/// Copies what is readable of a journal to a new one, which the store accepts in its place. The report
/// lists what was not.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_offline_salvage(
    journal: *const c_char,
    new_journal: *const c_char,
    visit: holdback_report_fn,
    context: *mut c_void,
) -> holdback_status_t {
    // SAFETY: the header's rules for strings and callbacks.
    unsafe {
        show(visit, context, || {
            Ok(offline::salvage(
                path_at(journal, "journal")?,
                path_at(new_journal, "new_journal")?,
            )?)
        })
    }
}

/// Moves a journal that is not in use to `to`, which may be its own path, and reports on the result. A
/// file gets `size_bytes`, or the old size for 0. After a crash, calling this again finishes the move.
///
/// Ownership: borrows. Threads: any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn holdback_offline_resize(
    journal: *const c_char,
    to: *const c_char,
    size_bytes: u64,
    medium: holdback_medium_t,
    visit: holdback_report_fn,
    context: *mut c_void,
) -> holdback_status_t {
    // SAFETY: the header's rules for strings and callbacks.
    unsafe {
        show(visit, context, || {
            let (journal, to) = (path_at(journal, "journal")?, path_at(to, "to")?);
            let medium = Choice::from_code(medium)?;
            Ok(offline::resize(journal, to, nonzero(size_bytes), medium)?)
        })
    }
}

//! Checks that a [`Store`] does what Holdback relies on.
//!
//! The checks write and delete rows, and clear the store, so give them an empty one made for the
//! purpose. They adapt to the store: what [`Store::admit`] refuses is not written, and the checks
//! of an optional method that the store lacks are listed in [`Report::skipped`].
//!
//! ```
//! use holdback_stores::{MemoryStore, conformance};
//!
//! let report = conformance::run(&MemoryStore::new())?;
//! assert!(report.skipped.is_empty());
//! # Ok::<(), conformance::Failure>(())
//! ```

mod listing;
mod marks;
mod rehearsals;
mod rows;
mod subject;

use std::fmt;

use holdback::Store;
use holdback::store::Change;

use subject::{Outcome, Stop, Subject};

type Check = (&'static str, fn(&Subject<'_>) -> Outcome);

macro_rules! checks {
    ($($module:ident::$check:ident,)*) => {
        &[$((stringify!($check), $module::$check)),*]
    };
}

const CHECKS: &[Check] = checks![
    rows::clear_deletes_every_key,
    rows::last_write_is_what_loads,
    rows::values_come_back_byte_for_byte,
    rows::flags_and_expiry_follow_the_value,
    rows::similar_keys_stay_apart,
    rows::load_many_answers_in_order,
    rows::chunks_apply_in_order,
    rows::large_batch_applies_whole,
    rows::withdrawn_batch_fails,
    rows::threads_share_the_store,
    marks::mark_moves_only_from_what_it_holds,
    marks::fenced_batch_changes_nothing,
    marks::withdrawn_batch_changes_nothing,
    marks::uncommitted_changes_stay_unseen,
    marks::racing_moves_have_one_winner,
    marks::clear_keeps_marks,
    marks::checked_load_shows_the_marks_and_heeds_the_answer,
    rehearsals::rehearsal_changes_nothing,
    rehearsals::rehearsal_reads_each_step_to_its_end,
    listing::scan_lists_each_key_of_a_prefix_once,
    listing::sweep_deletes_only_expired_rows,
];

/// The names of the checks that a store passed, and of those that do not apply to it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The checks that ran.
    pub passed: Vec<&'static str>,
    /// The checks of marks, rehearsals, scans or sweeps, if the store has none.
    pub skipped: Vec<&'static str>,
}

/// The first check that a store failed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The name of the check, which states the rule.
    pub check: &'static str,
    /// What the store did instead.
    pub cause: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the store failed {}: {}", self.check, self.cause)
    }
}

impl std::error::Error for Failure {}

/// Runs every check on `store`, **deleting all of its rows**. A few progress marks whose names
/// start with `conformance` stay behind.
///
/// # Errors
/// The store failed a check, or its [`Store::scan`] shows that it has rows, which are then left
/// alone.
pub fn run(store: &dyn Store) -> Result<Report, Failure> {
    let mut report = Report::default();
    if !store.scan(b"", None, 1).unwrap_or_default().is_empty() {
        return Err(Failure {
            check: "store_starts_empty",
            cause: "it has rows, which the checks would delete".into(),
        });
    }
    let subject = Subject::new(store);
    for &(check, run) in CHECKS {
        let outcome = run(&subject);
        let cleared = subject.write(vec![Change::Clear]);
        match outcome.and(cleared) {
            Ok(()) => report.passed.push(check),
            Err(Stop::Lacking) => report.skipped.push(check),
            Err(Stop::Wrong(cause)) => return Err(Failure { check, cause }),
        }
    }
    Ok(report)
}

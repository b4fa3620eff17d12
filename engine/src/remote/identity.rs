//! Whether a journal and a store belong together.

use std::path::Path;

use super::mark::Mark;
use crate::record::{QueueId, State};
use crate::{Error, Mismatch, MismatchKind, Sequence};

/// The error for a cache whose journal has `pending` writes.
pub(crate) fn mismatch(
    kind: MismatchKind,
    path: &Path,
    state: &State,
    store: &str,
    pending: u64,
) -> Error {
    let journal = path.display();
    let (name, former_store) = (state.name.escape_debug(), state.store.escape_debug());
    let writes = format_args!(
        "{pending} pending write{}",
        if pending == 1 { "" } else { "s" }
    );
    let message = match kind {
        MismatchKind::OtherStore => format!(
            "{journal} holds {writes} for another store\n  it was opened with {former_store}, and {store} has no record of it\n  to deliver them there: holdback drain --store <that store>\n  to go on with this store: --take-over"
        ),
        MismatchKind::OtherName => format!(
            "{journal} holds {writes} under the name {name}\n  open it with --name {name}, or rename it with --take-over"
        ),
        MismatchKind::OtherJournal => format!(
            "another journal has taken over the name {name} in {store}\n  {journal} holds {writes}, which could overwrite newer data\n  to deliver them all the same, and leave the name to its new owner: holdback drain --take-over --name <an unused one>\n  to take the name back: --take-over"
        ),
        MismatchKind::MissingJournal => format!(
            "the name {name} in {store} belongs to a journal that was not drained, and {journal} is not that one\n  put that journal back, or choose another --name\n  if it is lost, give up its pending writes with --take-over"
        ),
        MismatchKind::StaleCopy => format!(
            "{journal} is a stale copy: {store} has had later writes from another\n  open the newer copy, or deliver this one's {writes} over them with --take-over"
        ),
        MismatchKind::RestoredStore => unreachable!("only the drain can tell what is missing"),
        MismatchKind::UnknownMark => {
            Mismatch::unknown_mark(format_args!("a mark of the name {name} in {store}"))
        }
    };
    Mismatch::error(kind, message)
}

/// A queue's row, as it was just read.
pub(crate) struct Row<'a> {
    pub queue: QueueId,
    pub text: Option<&'a str>,
    /// Whether this opening has written it.
    pub is_claimed: bool,
}

/// Gives the row's mark if this journal wrote it, and `None` if the row is free to take.
pub(crate) fn judge(
    row: &Row<'_>,
    state: &State,
    journal: u128,
    last: Sequence,
) -> Result<Option<Mark>, MismatchKind> {
    let marked = state.marked(row.queue);
    let is_main = row.queue == QueueId::DEFAULT;
    let must_be_ours = row.is_claimed
        || if is_main {
            state.is_bound
        } else {
            marked > Sequence(0)
        };
    let parse = |text| Mark::parse(text).ok_or(MismatchKind::UnknownMark);
    let mark = row.text.map(parse).transpose()?;
    let fault = match mark {
        Some(mark) if mark.journal == journal => {
            let is_known = state
                .epochs
                .iter()
                .any(|epoch| epoch.id == mark.epoch && mark.sequence <= epoch.end.min(last));
            match is_known {
                true if mark.sequence >= marked => return Ok(Some(mark)),
                true => return Err(MismatchKind::RestoredStore),
                false => MismatchKind::StaleCopy,
            }
        }
        _ if row.text.is_none() && is_main => MismatchKind::OtherStore,
        _ if row.text.is_none() => MismatchKind::RestoredStore,
        _ if must_be_ours => MismatchKind::OtherJournal,
        _ => MismatchKind::MissingJournal,
    };
    // Only the main row says who owns the name. Any other may be left over from a former owner.
    let is_abandoned = row.text.is_none()
        || !is_main
        || mark.is_some_and(|mark| mark.is_drained && mark.journal != journal);
    if is_abandoned && !must_be_ours {
        Ok(None)
    } else {
        Err(fault)
    }
}

//! Which counters a finished command moves. The rules are memcached's.

use holdback::Error;

use super::{Action, Answer, Direction, Inspection};
use crate::counters::{Count, Tally};

#[inline]
pub(super) fn count(tally: &Tally, action: &Action, answer: &Answer) {
    let hit_or_miss = |hits: &Count, misses: &Count| match answer {
        Answer::Found(_) | Answer::Inspected(_) | Answer::Stored(_) | Answer::Done => hits.add(1),
        Answer::Absent => misses.add(1),
        _ => {}
    };
    let is_refused = matches!(answer, Answer::Exists);
    match (action, answer) {
        (Action::Get | Action::Inspect(Inspection { touch: None, .. }), _)
        | (Action::Inspect(_), Answer::Absent) => {
            tally.cmd_get.add(1);
            hit_or_miss(&tally.get_hits, &tally.get_misses);
        }
        (Action::Touch(_) | Action::Inspect(_), _) => {
            tally.cmd_touch.add(1);
            hit_or_miss(&tally.touch_hits, &tally.touch_misses);
        }
        (Action::Store(storage), _) => {
            tally.cmd_set.add(1);
            (tally.total_items).add(matches!(answer, Answer::Stored(_) | Answer::Found(_)).into());
            if storage.is_swap() {
                hit_or_miss(&tally.cas_hits, &tally.cas_misses);
                tally.cas_badval.add(is_refused.into());
            }
        }
        (Action::Delete(_) | Action::Erase | Action::Empty(_), _)
        | (Action::Invalidate(..), Answer::Absent | Answer::Exists) => {
            hit_or_miss(&tally.delete_hits, &tally.delete_misses);
            tally.delete_misses.add(is_refused.into());
        }
        (Action::Count(counting), _) => match counting.direction {
            Direction::Up => hit_or_miss(&tally.incr_hits, &tally.incr_misses),
            Direction::Down => hit_or_miss(&tally.decr_hits, &tally.decr_misses),
        },
        (Action::Describe, _) => tally.cmd_meta.add(1),
        (Action::Flush(_), _) => tally.cmd_flush.add(1),
        (Action::Oversized, _) => tally.store_too_large.add(1),
        (Action::Login, _) => {
            tally.auth_cmds.add(1);
            (tally.auth_errors).add(matches!(answer, Answer::Forbidden).into());
        }
        _ => {}
    }
    match answer {
        Answer::Failed(error) => match **error {
            Error::NotANumber => {}
            Error::ValueTooLarge(_) => tally.store_too_large.add(1),
            _ => tally.server_errors.add(1),
        },
        Answer::OutOfMarks | Answer::DeletedUnseen => tally.server_errors.add(1),
        _ => {}
    }
}

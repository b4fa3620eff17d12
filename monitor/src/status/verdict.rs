//! Whether it is safe to stop.

use holdback::{Medium, Stats};
use serde::{Deserialize, Serialize};

use crate::display::{self, count};
use crate::subject::Host;

/// What a stop would leave behind.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The store has every write.
    #[default]
    Drained,
    /// A stop should deliver what is pending.
    Draining,
    /// Some writes may stay in the journal alone.
    KeepJournal,
    /// It takes no more writes.
    Broken,
}

/// Why the server takes no more writes, if it does not.
pub(crate) fn breakage(host: &Host, stats: &Stats) -> Option<String> {
    if let Some(failure) = host.failure.get() {
        Some(format!("The server is stopping, since {failure}."))
    } else if stats.journal_displaced {
        Some("The journal has been moved, deleted or replaced, and refuses writes.".into())
    } else if stats.journal_failed {
        Some("The journal has failed, and refuses writes.".into())
    } else if stats.stopped {
        Some("The cache has stopped.".into())
    } else {
        None
    }
}

/// The verdict, a headline, and an explanation.
pub(super) fn judge(host: &Host, stats: &Stats) -> (Verdict, &'static str, String) {
    if let Some(breakage) = breakage(host, stats) {
        let pending = count(stats.pending_writes, "pending write");
        let mut headline = "Restart it, and keep the journal";
        let sequel = match (stats.stopped, stats.journal_displaced, stats.pending_writes) {
            (true, _, 0) => "Its failure says why.".into(),
            (true, ..) => format!("The journal has the only copy of {pending}."),
            (_, true, 0) => "Every write is in the store, so a restart loses none.".into(),
            (_, true, _) => {
                headline = "Do not stop it yet";
                format!("A restart would not find {pending}: wait until none is left.")
            }
            _ => "Acknowledged writes are safe.".into(),
        };
        return (Verdict::Broken, headline, format!("{breakage} {sequel}"));
    }
    let (verdict, explanation) = judge_backlog(host, stats);
    let is_stuck = stats.longest_store_call >= Stats::STUCK_CALL;
    match verdict {
        _ if stats.journal_full => (Verdict::KeepJournal, "The journal is full", explanation),
        _ if is_stuck => (
            Verdict::KeepJournal,
            "A call to the store is stuck",
            explanation,
        ),
        Verdict::KeepJournal => (verdict, "Safe to stop, but keep the journal", explanation),
        _ => (verdict, "Safe to stop", explanation),
    }
}

fn judge_backlog(host: &Host, stats: &Stats) -> (Verdict, String) {
    let drain_timeout = *host.drain_timeout.lock();
    let pending = count(stats.pending_writes, "pending write");
    let obstacle = match stats.drain_time {
        _ if stats.pending_writes == 0 => None,
        _ if stats.healing => Some("The store has gone back".into()),
        _ if stats.failure.is_some() => Some("The store is failing".into()),
        _ if stats.halted => Some("A dead letter has halted the queue".into()),
        _ if stats.paused => Some("Checkpointing is paused".into()),
        _ if stats.longest_store_call >= Stats::STUCK_CALL => {
            Some("The store does not answer".into())
        }
        Some(time) if let Some(limit) = drain_timeout.filter(|limit| time > *limit) => {
            Some(format!(
                "Draining takes about {} and a stop waits for {}",
                display::duration(time),
                display::duration(limit)
            ))
        }
        _ => None,
    };

    let mut kept = Vec::new();
    kept.extend(
        obstacle.map(|why| format!("{why}, so the journal has the only copy of {pending}.")),
    );
    if stats.dead_letters > 0 {
        let letters = count(stats.dead_letters, "dead letter");
        kept.push(format!(
            "The journal holds {letters} that the store rejected."
        ));
    }
    if !kept.is_empty() {
        if stats.medium == Medium::Emulated {
            kept.push("It is on emulated pmem, which survives no power cut.".into());
        }
        return (Verdict::KeepJournal, kept.join(" "));
    }
    if stats.pending_writes == 0 {
        return (Verdict::Drained, "Every write is in the store.".into());
    }
    let time = match (stats.drain_time, drain_timeout) {
        (Some(time), _) if time.as_secs() == 0 => ", in under a second".into(),
        (Some(time), _) => format!(", in about {}", display::duration(time)),
        (None, Some(limit)) => format!(", for up to {}", display::duration(limit)),
        (None, None) => String::new(),
    };
    let explanation = match drain_timeout {
        Some(_) => format!("A stop first delivers {pending}{time}."),
        None => format!("The store is getting {pending}{time}."),
    };
    (Verdict::Draining, explanation)
}

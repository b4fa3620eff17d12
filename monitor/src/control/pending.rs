//! The rows of `holdback pending`, from a running cache or from a journal at rest.

use std::time::{Duration, SystemTime};

use holdback::{PendingChange, PendingWrite};
use serde::{Deserialize, Serialize};

use super::text::Text;

/// Which changes to list.
#[derive(Clone, Serialize, Deserialize)]
pub struct Filter {
    /// With one, changes that have no key are left out.
    pub prefix: Option<Text>,
    pub queue: Option<String>,
    pub older_than: Duration,
}

/// One pending change.
#[derive(Serialize, Deserialize)]
pub struct Row {
    pub sequence: u64,
    pub age_seconds: f64,
    pub queue: String,
    pub kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Text>,
    /// Where in a volume.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,
    pub bytes: u64,
}

/// The default queue has no name of its own.
pub fn queue_name(name: &str) -> &str {
    if name.is_empty() { "default" } else { name }
}

impl Filter {
    /// Gives a function that adds the chosen changes of a write to a page, with their ages as of now.
    pub fn selector(&self) -> impl Fn(PendingWrite, &mut Vec<Row>) {
        let now = SystemTime::UNIX_EPOCH + holdback::unix_time();
        let prefix = self.prefix.as_ref().map(Text::to_bytes);
        move |write, page| {
            let age = now.duration_since(write.committed).unwrap_or_default();
            let queue = queue_name(&write.queue);
            let is_other = |chosen: &String| queue_name(chosen) != queue;
            if age < self.older_than || self.queue.as_ref().is_some_and(is_other) {
                return;
            }
            let is_chosen = |change: &&PendingChange| {
                (prefix.as_ref())
                    .is_none_or(|it| change.key().is_some_and(|key| key.starts_with(it)))
            };
            page.extend(write.changes.iter().filter(is_chosen).map(|change| {
                let (kind, bytes, offset) = summary(change);
                Row {
                    sequence: write.sequence.0,
                    age_seconds: age.as_millis() as f64 / 1000.0,
                    queue: queue.into(),
                    kind,
                    key: change.key().map(|key| Text::new(key)),
                    offset,
                    bytes,
                }
            }));
        }
    }
}

/// Its kind, the size of what it writes, and its offset in a volume.
pub(super) fn summary(change: &PendingChange) -> (String, u64, Option<u64>) {
    let (kind, bytes) = match change {
        PendingChange::Put(_, value) => ("put".into(), value.len()),
        PendingChange::Delete(_) => ("delete".into(), 0),
        PendingChange::Merge(_, merge) => {
            let (operator, operand) = merge.describe();
            (operator, operand.len())
        }
        PendingChange::Clear => ("clear".into(), 0),
        PendingChange::Sql(sql) => ("sql".into(), sql.statement().len()),
        PendingChange::Command(bytes) => ("command".into(), bytes.len()),
        PendingChange::Range(range) => {
            return ("write".into(), range.end - range.start, Some(range.start));
        }
        _ => ("other".into(), 0),
    };
    (kind, bytes as u64, None)
}

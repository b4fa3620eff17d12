//! What `holdback dead-letters` shows and does, in a running cache or in one that it has opened.

use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};
use holdback::{Cache, DeadLetter, Param, PendingChange, Sequence};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Sequences;
use super::pending::{queue_name, summary};
use super::text::Text;
use crate::display;

/// A dead letter as it is shown. The key and the reason are escaped.
#[derive(Serialize, Deserialize)]
pub struct Letter {
    pub sequence: u64,
    pub halts_queue: bool,
    pub key: Option<String>,
    pub reason: String,
    pub committed_unix_seconds: u64,
}

impl From<DeadLetter> for Letter {
    fn from(letter: DeadLetter) -> Self {
        let committed = letter.committed.duration_since(UNIX_EPOCH);
        Self {
            sequence: letter.sequence.0,
            halts_queue: letter.halts_queue,
            key: letter.key.map(|key| key.to_string()),
            reason: display::escaped(letter.reason),
            committed_unix_seconds: committed.unwrap_or_default().as_secs(),
        }
    }
}

/// A dead letter with all that it would do. Nothing in it is escaped.
#[derive(Serialize, Deserialize)]
pub struct Whole {
    pub sequence: u64,
    pub queue: String,
    pub halts_queue: bool,
    pub committed_unix_seconds: u64,
    pub reason: String,
    pub changes: Vec<Change>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Change {
    pub kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Text>,
    /// A put's value, a merge's operand, or a command.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flags: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub statement: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parameters: Option<Vec<Value>>,
}

impl From<&PendingChange> for Change {
    fn from(pending: &PendingChange) -> Self {
        let mut change = Self {
            kind: summary(pending).0,
            key: pending.key().map(|key| Text::new(key)),
            ..Self::default()
        };
        match pending {
            PendingChange::Put(_, value) => {
                change.value = Some(Text::new(value));
                (change.flags, change.expires_at) = (Some(value.flags()), value.expires_at());
            }
            PendingChange::Merge(_, merge) => change.value = Some(Text::new(&merge.describe().1)),
            PendingChange::Command(bytes) => change.value = Some(Text::new(bytes)),
            PendingChange::Sql(sql) => {
                change.statement = Some(sql.statement().into());
                change.parameters = Some(sql.params().iter().map(parameter).collect());
            }
            _ => {}
        }
        change
    }
}

fn parameter(param: &Param) -> Value {
    match param {
        Param::Bool(truth) => json!(truth),
        Param::Int(number) => json!(number),
        Param::Float(number) if number.is_finite() => json!(number),
        Param::Float(number) => json!({ "float": number.to_string() }),
        Param::Text(text) => json!(text),
        Param::Bytes(bytes) => json!(Text::binary(bytes)),
        _ => Value::Null,
    }
}

/// Reads the chosen letters one at a time. One that has ended meanwhile is left out.
pub fn read(cache: &Cache, sequences: &Sequences) -> Result<impl Iterator<Item = Result<Whole>>> {
    let chosen = choose(cache, sequences)?;
    let mut letters = cache.dead_letters();
    letters.retain(|letter| chosen.binary_search(&letter.sequence).is_ok());
    Ok(letters.into_iter().filter_map(|letter| {
        let write = match cache.read_dead_letter(letter.sequence) {
            Err(holdback::Error::NoSuchLetter(_)) => return None,
            Err(error) => return Some(Err(error.into())),
            Ok(write) => write,
        };
        let committed = letter.committed.duration_since(UNIX_EPOCH);
        Some(Ok(Whole {
            sequence: letter.sequence.0,
            queue: queue_name(&letter.queue).into(),
            halts_queue: letter.halts_queue,
            committed_unix_seconds: committed.unwrap_or_default().as_secs(),
            reason: letter.reason,
            changes: write.changes.iter().map(Change::from).collect(),
        }))
    }))
}

/// What a `discard` has done. It cannot be undone, so a failure halfway must not hide the first half.
#[derive(Default, Serialize, Deserialize)]
pub struct Discards {
    /// Each letter, with the later writes that may have read it.
    pub done: Vec<(u64, Vec<u64>)>,
    pub failure: Option<String>,
}

impl Discards {
    pub fn make(cache: &Cache, sequences: &Sequences) -> Result<Self> {
        let mut discards = Self::default();
        for sequence in choose(cache, sequences)? {
            match cache.discard_dead_letter_with_readers(sequence) {
                Ok(discarded) => {
                    let readers = discarded.readers.iter().map(|reader| reader.0);
                    discards.done.push((sequence.0, readers.collect()));
                }
                Err(error) => {
                    discards.failure = Some(format!("cannot discard {sequence}: {error}"));
                    break;
                }
            }
        }
        Ok(discards)
    }
}

pub fn order_retries(cache: &Cache, chosen: &[Sequence]) -> holdback::Result<()> {
    chosen
        .iter()
        .try_for_each(|&sequence| match cache.retry_dead_letter(sequence) {
            // It waited behind an earlier one, and has followed that to the store.
            Err(holdback::Error::NoSuchLetter(_)) => Ok(()),
            ordered => ordered,
        })
}

/// Checks the whole choice, so that a typo changes nothing. The oldest comes first.
pub fn choose(cache: &Cache, sequences: &Sequences) -> Result<Vec<Sequence>> {
    let letters = cache.dead_letters();
    let mut chosen: Vec<_> = letters.iter().map(|letter| letter.sequence).collect();
    if let Some(sequences) = sequences {
        for &sequence in sequences {
            ensure!(
                chosen.binary_search(&Sequence(sequence)).is_ok(),
                "there is no dead letter {sequence}\nto see them: holdback dead-letters list"
            );
        }
        chosen.retain(|sequence| sequences.contains(&sequence.0));
    }
    Ok(chosen)
}

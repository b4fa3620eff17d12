//! Merges as a store sees them.

use std::sync::Arc;
use std::time::Duration;

use super::edit::{Edit, Verb};
use super::{Merge, Operators, row};
use crate::store::{Delta, Merges, Operation, Step};
use crate::{Key, StoreError, Value};

impl Merge {
    /// What it does to a value's bytes, and the expiry that it sets.
    pub(super) fn operation(&self) -> (Operation<'_>, Option<u64>) {
        let (name, operand) = (str::from_utf8(&self.operator).unwrap_or(""), &*self.operand);
        let known = match name {
            "add" => (operand.try_into().ok()).map(|it| Operation::Add(i64::from_le_bytes(it))),
            "append" => Some(Operation::Append(operand)),
            "json" => Some(Operation::Json(operand)),
            row::NAME if let Some((_, expires_at, rest)) = row::decode(operand) => {
                return (Operation::Replace(rest), Some(expires_at));
            }
            _ if self.is_edit()
                && let Ok(edit) = Edit::decode(operand) =>
            {
                let operation = match edit.verb {
                    Verb::Increment => Operation::Increment(edit.amount().unwrap_or(0)),
                    Verb::Decrement => Operation::Decrement(edit.amount().unwrap_or(0)),
                    Verb::Append => Operation::Append(edit.argument),
                    Verb::Prepend => Operation::Prepend(edit.argument),
                    Verb::Touch => Operation::Touch,
                };
                return (operation, edit.expires_at);
            }
            _ => None,
        };
        (known.unwrap_or(Operation::Custom(name, operand)), None)
    }

    pub(super) fn of(operation: Operation<'_>) -> Self {
        let edit = |verb, argument: &[u8]| {
            Self::edit(Edit {
                verb,
                argument,
                expires_at: None,
            })
        };
        match operation {
            Operation::Add(amount) => Self::add(amount),
            Operation::Increment(amount) => edit(Verb::Increment, &amount.to_le_bytes()),
            Operation::Decrement(amount) => edit(Verb::Decrement, &amount.to_le_bytes()),
            Operation::Append(bytes) => Self::append(bytes),
            Operation::Prepend(bytes) => edit(Verb::Prepend, bytes),
            Operation::Touch => edit(Verb::Touch, &[]),
            Operation::Json(text) => Self::new("json", text),
            Operation::Replace(operand) => row::replacement(&Value::new([]), operand),
            Operation::Custom(name, operand) => Self::new(name, operand),
        }
    }
}

struct KeyMerges {
    key: Key,
    merges: Vec<(Merge, Duration)>,
    operators: Arc<Operators>,
}

impl Operators {
    /// `merges` come with their commit times.
    pub fn delta(self: &Arc<Self>, key: Key, merges: Vec<(Merge, Duration)>) -> Delta {
        Delta(Arc::new(KeyMerges {
            key,
            merges,
            operators: Arc::clone(self),
        }))
    }
}

impl Merges for KeyMerges {
    fn steps(&self) -> Vec<Step<'_>> {
        let steps = self.merges.iter().map(|(merge, time)| {
            let (operation, expires_at) = merge.operation();
            Step {
                operation,
                expires_at,
                committed: time.as_secs(),
            }
        });
        steps.collect()
    }

    fn apply(&self, stored: Option<&Value>) -> Result<Value, StoreError> {
        let mut value = stored.cloned();
        for (merge, time) in &self.merges {
            let merged = (self.operators).apply(&self.key, merge, value.as_ref(), *time);
            value = Some(merged.map_err(crate::Error::into_rejection)?);
        }
        value.ok_or_else(|| StoreError::rejected("the delta has no merge"))
    }
}

/// A delta of built-in merges, for testing a store.
impl FromIterator<Merge> for Delta {
    fn from_iter<I: IntoIterator<Item = Merge>>(merges: I) -> Self {
        let merges = merges.into_iter().map(|merge| (merge, Duration::ZERO));
        Arc::new(Operators::default()).delta(Key::new(""), merges.collect())
    }
}

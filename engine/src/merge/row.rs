//! Merges of rows. The store's columns decide what they do to the bytes, and the engine does the rest.

use super::{Merge, Operators};
use crate::error::{catch_panic, check_value_len};
use crate::store::{Operation, Rows};
use crate::{Error, Result, StoreError, Value};

/// The operator of a put that must find its row unchanged. No user can name it.
pub(super) const NAME: &str = "holdback.row";

/// The merge that puts the flags and expiry of `value`, and the bytes that the store reads from `operand`.
pub(crate) fn replacement(value: &Value, operand: &[u8]) -> Merge {
    let (flags, expiry) = (value.flags(), value.expires_at().unwrap_or(0));
    let parts = [&flags.to_le_bytes()[..], &expiry.to_le_bytes(), operand];
    Merge::new(NAME, parts.concat())
}

pub(super) fn decode(operand: &[u8]) -> Option<(u32, u64, &[u8])> {
    let (flags, rest) = operand.split_first_chunk()?;
    let (expiry, rest) = rest.split_first_chunk()?;
    Some((
        u32::from_le_bytes(*flags),
        u64::from_le_bytes(*expiry),
        rest,
    ))
}

/// Runs a store's code, whose failure refuses the write.
#[inline]
pub(crate) fn ask<T>(call: impl FnOnce() -> Result<T, StoreError>) -> Result<T> {
    (catch_panic(call).map_err(StoreError::rejected).flatten()).map_err(Error::Refused)
}

/// A column neither wraps nor rounds, so only sums fold that fail exactly when one of their parts would.
pub(super) fn may_fold(first: &Merge, second: &Merge) -> bool {
    use Operation::{Add, Decrement, Increment};
    match (first.operation().0, second.operation().0) {
        (Add(one), Add(other)) => (one < 0) == (other < 0) && one.checked_add(other).is_some(),
        (Increment(one), Increment(other)) | (Decrement(one), Decrement(other)) => {
            one.checked_add(other).is_some()
        }
        _ => false,
    }
}

impl Operators {
    /// The store's row patterns, if one of them matches `key`.
    #[inline]
    pub fn rows_of(&self, key: &[u8]) -> Option<&dyn Rows> {
        self.rows.as_deref().filter(|rows| rows.is_row(key))
    }

    #[inline]
    pub fn is_row(&self, key: &[u8]) -> bool {
        self.rows_of(key).is_some()
    }

    /// Whether a merge may be applied to this pending put of `key`. A row from before a migration lacks columns,
    /// which only the store knows.
    pub fn is_whole(&self, key: &[u8], value: &[u8]) -> bool {
        let is_current =
            |rows: &dyn Rows| ask(|| rows.normalize(key, value)).is_ok_and(|it| it == value);
        self.rows_of(key).is_none_or(is_current)
    }

    fn plain(&self, operation: Operation<'_>, base: Option<&[u8]>) -> Result<Vec<u8>, StoreError> {
        let (merge, base) = (Merge::of(operation), base.map(Value::new));
        let merged = self.apply_plain(&merge, base.as_ref());
        merged.map(|it| it.to_vec()).map_err(Error::into_rejection)
    }

    pub fn check_for_row(&self, rows: &dyn Rows, key: &[u8], merge: &Merge) -> Result<()> {
        ask(|| rows.check(key, merge.operation().0, &|it, base| self.plain(it, base)))
    }

    /// `base` has not expired.
    pub(super) fn apply_to_row(
        &self,
        (rows, key): (&dyn Rows, &[u8]),
        merge: &Merge,
        base: Option<&Value>,
    ) -> Result<Value> {
        let (operation, expires_at) = merge.operation();
        if operation == Operation::Touch || (base.is_none() && merge.is_edit()) {
            return self.apply_plain(merge, base);
        }
        let old = base.map(|base| &**base);
        let bytes = ask(|| rows.apply(key, operation, old, &|it, base| self.plain(it, base)))?;
        check_value_len(bytes.len())?;
        let value = match (operation, decode(&merge.operand), base) {
            (Operation::Replace(_), Some((flags, ..)), _) => Value::new(bytes).with_flags(flags),
            (_, _, Some(base)) => base.with_bytes(&bytes),
            (_, _, None) => Value::new(bytes),
        };
        Ok(match expires_at {
            Some(_) => value.with_expiry(expires_at),
            None => value,
        })
    }
}

//! A write whose key is a row of the user's own table.

use super::{Action, Write};
use crate::error::check_value_len;
use crate::merge::Operators;
use crate::merge::row::{ask, replacement};
use crate::record::{Effect, Holds, Merged};
use crate::store::Rows;
use crate::{Result, Value};

/// What is known of a write's row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Row {
    /// It has none, or has not been asked.
    Unchecked,
    Checked,
    /// A put must name the value that it replaces.
    Versioned,
}

impl Write {
    /// The write with its values in the form that their row gives them. `None` if it can go as it is.
    #[inline]
    pub(crate) fn for_row(&self, operators: &Operators) -> Result<Option<Box<Self>>> {
        match operators.rows_of(&self.key) {
            Some(rows) if self.row == Row::Unchecked => self.normalized(rows, operators).map(Some),
            _ => Ok(None),
        }
    }

    #[inline(never)]
    fn normalized(&self, rows: &dyn Rows, operators: &Operators) -> Result<Box<Self>> {
        let normalize = |value: &Value| {
            let bytes = ask(|| rows.normalize(&self.key, value))?;
            check_value_len(bytes.len()).map(|()| value.with_bytes(&bytes))
        };
        let mut write = Box::new(self.clone());
        match &mut write.action {
            Action::Put(value) => *value = normalize(value)?,
            Action::Merge(merge) => operators.check_for_row(rows, &self.key, merge)?,
            Action::Delete | Action::Edit(..) => {}
        }
        if let Some(fallback) = &mut write.fallback {
            **fallback = normalize(fallback)?;
        }
        write.row = match rows.has_version(&self.key) {
            true => Row::Versioned,
            false => Row::Checked,
        };
        Ok(write)
    }

    /// The effect of a put over `current`, which has not expired. Under a version it is a merge, since a
    /// put could be coalesced away, and its condition with it.
    #[inline]
    pub(super) fn put_effect(
        &self,
        value: Value,
        current: Option<&Value>,
        operators: &Operators,
    ) -> Result<Effect> {
        let rows = (self.row == Row::Versioned).then(|| operators.rows_of(&self.key));
        let Some(rows) = rows.flatten() else {
            return Ok(Effect::Put(value));
        };
        let operand = ask(|| rows.replacement(&self.key, &value, current.map(|it| &**it)))?;
        let merge = replacement(&value, &operand);
        Ok(Effect::Merged(Box::new(Merged {
            after: operators.apply(&self.key, &merge, current, Default::default())?,
            merge,
            before: current.cloned(),
            holds: Holds::Nothing,
        })))
    }
}

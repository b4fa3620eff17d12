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
    /// It has none, has not been asked, or takes the write as it is.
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
            Some(rows) if self.row == Row::Unchecked => self.normalized(rows, operators),
            _ => Ok(None),
        }
    }

    #[inline(never)]
    fn normalized(&self, rows: &dyn Rows, operators: &Operators) -> Result<Option<Box<Self>>> {
        let normalize = |value: &Value| {
            let bytes = ask(|| rows.normalize(&self.key, value))?;
            check_value_len(bytes.len())?;
            Ok::<_, crate::Error>((bytes != **value).then(|| value.with_bytes(&bytes)))
        };
        let changed = match &self.action {
            Action::Put(value) => normalize(value)?,
            Action::Merge(merge) => operators
                .check_for_row(rows, &self.key, merge)
                .map(|()| None)?,
            Action::Delete | Action::Edit(..) => None,
        };
        let has_version = rows.has_version(&self.key);
        if changed.is_none() && self.fallback.is_none() && !has_version {
            return Ok(None);
        }
        let mut write = Box::new(self.clone());
        if let Some(value) = changed {
            write.action = Action::Put(value);
        }
        if let Some(fallback) = &mut write.fallback
            && let Some(value) = normalize(fallback)?
        {
            **fallback = value;
        }
        write.row = match has_version {
            true => Row::Versioned,
            false => Row::Checked,
        };
        Ok(Some(write))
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

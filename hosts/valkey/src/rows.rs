//! Turns a command on a row into a delta, and refuses one that the row cannot take.

use std::cell::Cell;

use anyhow::{Context, Result, bail};
use holdback::store::{Operation, Rows};
use holdback::{Key, Merge};

use crate::commands::{Family, Spec};
use crate::host::Host;
use crate::server::{Text, Type};

pub const UNWRAPPED_DELTA: &str =
    "a transaction can edit a row only if every user may run holdback.*, and tracking is off";

/// What becomes of the server's copy once a change is journaled.
#[derive(Default)]
pub enum Aftermath {
    #[default]
    Keep,
    /// With this value of its row, whose columns have given it their form.
    Replace(Vec<u8>),
    /// Only the store can tell what the row has become.
    Drop,
}

impl Aftermath {
    pub fn follow_with(&mut self, later: Self) {
        if !matches!(self, Self::Drop) {
            *self = later;
        }
    }
}

pub enum Intent {
    /// It is taken once the command has changed the key.
    Delta(Key, Option<(Merge, Aftermath)>),
    Expiry(Key),
}

impl Intent {
    pub fn delta_of(&mut self, key: &[u8]) -> Option<&mut Option<(Merge, Aftermath)>> {
        match self {
            Self::Delta(own, delta) if **own == *key => Some(delta),
            _ => None,
        }
    }

    pub fn is_expiry_of(&self, key: &[u8]) -> bool {
        matches!(self, Self::Expiry(own) if **own == *key)
    }
}

pub enum Edit {
    Json(String),
    Add(i64),
}

impl Edit {
    fn operation(&self) -> Operation<'_> {
        match self {
            Self::Json(edit) => Operation::Json(edit.as_bytes()),
            Self::Add(amount) => Operation::Add(*amount),
        }
    }
}

/// Stands in for the engine's operators, which the columns need only for JSON and for counters in text.
fn unchanged(_: Operation<'_>, base: Option<&[u8]>) -> Result<Vec<u8>, holdback::StoreError> {
    Ok(base.unwrap_or(b"0").into())
}

/// The edit that a write makes of the row `key`, as far as its words tell. `None` if it makes the whole value anew.
pub fn edit_of(rows: &dyn Rows, spec: &Spec, words: &[Text], key: &[u8]) -> Result<Option<Edit>> {
    let name = |text: &Text| Ok::<_, anyhow::Error>(serde_json::to_string(str::from_utf8(text)?)?);
    let edit = match (
        rows.is_object(key),
        &*spec.name,
        &words[2.min(words.len())..],
    ) {
        (true, "hset" | "hmset" | "hsetnx", pairs) => {
            let columns = Vec::from_iter(
                pairs
                    .as_chunks()
                    .0
                    .iter()
                    .map(|[name, text]| (&**name, &**text)),
            );
            Edit::Json(format!(
                r#"{{"$set":{}}}"#,
                rows.join(key, &columns, false)?
            ))
        }
        (true, "hdel", names) => {
            let names = names
                .iter()
                .map(name)
                .collect::<Result<std::collections::BTreeSet<_>>>()?;
            Edit::Json(format!(
                r#"{{"$unset":{{{}:1}}}}"#,
                Vec::from_iter(names).join(":1,")
            ))
        }
        (true, "hincrby" | "hincrbyfloat", [column, amount]) => {
            let amount = str::from_utf8(amount)
                .ok()
                .filter(|it| it.parse::<serde_json::Number>().is_ok());
            Edit::Json(format!(
                r#"{{"$inc":{{{}:{}}}}}"#,
                name(column)?,
                amount.context("the increment is not a number")?
            ))
        }
        (true, ..) if spec.family == Family::Hash => {
            bail!("{} is refused on a row", spec.name.to_uppercase())
        }
        (true, ..)
            if matches!(spec.family, Family::String | Family::Collection)
                && spec.name != "sort" =>
        {
            bail!("the key is a row of several columns, and so must be a hash")
        }
        (false, ..)
            if matches!(spec.family, Family::Hash | Family::Collection) && spec.name != "sort" =>
        {
            bail!("the key is one column of a row, and so must be a string")
        }
        (false, "incr", _) => Edit::Add(1),
        (false, "decr", _) => Edit::Add(-1),
        (false, "incrby", [amount]) if let Some(amount) = amount.integer() => Edit::Add(amount),
        (false, "decrby", [amount])
            if let Some(amount) = amount.integer().and_then(i64::checked_neg) =>
        {
            Edit::Add(amount)
        }
        (false, "set" | "setnx" | "getset", [value, ..])
        | (false, "setex" | "psetex", [_, value]) => {
            return Ok(rows.normalize(key, value).map(|_| None)?);
        }
        _ => return Ok(None),
    };
    rows.check(key, edit.operation(), &unchanged)?;
    Ok(Some(edit))
}

impl Host {
    /// What the command will do to the row `key`, which has been loaded.
    pub fn intent(
        &self,
        rows: &dyn Rows,
        spec: &Spec,
        words: &[Text],
        key: &Text,
    ) -> Result<Option<Intent>> {
        let Some(edit) = edit_of(rows, spec, words, key)? else {
            return Ok(None);
        };
        let base = self.quietly(|| {
            let open = self.server.open(key);
            match open.kind() {
                Type::None => Ok(None),
                Type::String => Ok(Some(open.bytes().to_vec())),
                _ => {
                    drop(open);
                    self.row_of_hash(rows, (key, key), true)
                }
            }
        });
        let is_exact = Cell::new(true);
        let plain = |operation: Operation<'_>, base: Option<&[u8]>| {
            is_exact.set(false);
            unchanged(operation, base)
        };
        let aftermath = match (&base, &edit) {
            // It holds what no write could have given it.
            (Err(_), _) => Aftermath::Drop,
            (Ok(None), _) if spec.name == "hdel" => return Ok(None),
            (Ok(base), _) => match (
                rows.apply(key, edit.operation(), base.as_deref(), &plain)?,
                base,
                &edit,
            ) {
                (_, Some(_), Edit::Add(_)) => Aftermath::Keep,
                (row, Some(_), _) if is_exact.get() => Aftermath::Replace(row),
                _ => Aftermath::Drop,
            },
        };
        let merge = match edit {
            Edit::Json(edit) => Merge::json(edit),
            Edit::Add(amount) => Merge::add(amount),
        };
        Ok(Some(Intent::Delta(
            Key::new(&**key),
            Some((merge, aftermath)),
        )))
    }
}

//! What a merge makes of a row. The cache and the drain both ask here, so they agree.

use std::borrow::Cow;

use holdback::StoreError;
use holdback::store::{Operation, Plain};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::json::{self, NULL};
use super::kind::Kind;
use super::number;
use super::row::{Cell, Row};
use super::table::{Field, Table};

type Result<T> = std::result::Result<T, StoreError>;

/// The operand of a put under a version column.
#[derive(Serialize, Deserialize)]
struct Replacement<'a> {
    /// The row that it replaces, or `None` if there must be none.
    over: Option<Seen>,
    #[serde(borrow)]
    row: &'a RawValue,
}

/// The version alone could match by chance, once a rejected put before this one has been discarded.
#[derive(PartialEq, Serialize, Deserialize)]
struct Seen {
    version: String,
    crc: u32,
}

/// One operator of a JSON edit, at one path.
struct Step<'a> {
    operator: &'a str,
    path: &'a str,
    argument: &'a str,
}

impl Field {
    /// `cell` plus `amount`. NULL counts as 0.
    fn plus(&self, cell: Option<&str>, amount: &str) -> Result<Cell<'static>> {
        let cell = cell.unwrap_or("0");
        let sum = match self.kind {
            Kind::Float { .. } => (cell.parse::<f64>().ok().zip(amount.parse::<f64>().ok()))
                .map(|(cell, amount)| format!("{:e}", cell + amount))
                .ok_or("is not a number".into()),
            _ => number::sum(cell, amount),
        };
        Ok(self
            .check(&sum.map_err(|cause| self.refuse(cause))?)?
            .into_owned()
            .into())
    }

    /// Refuses an amount that no cell could take.
    fn check_amount(&self, amount: &str) -> Result<()> {
        match (&self.kind, number::exact(amount)) {
            (Kind::Integer { .. }, Ok(amount)) if !amount.is_integer() => {
                Err(self.refuse("is not an integer"))
            }
            (_, amount) => amount.map(drop).map_err(|cause| self.refuse(cause)),
        }
    }
}

impl Table {
    /// Refuses an operation that could apply to no value of the row.
    pub(super) fn check_operation(&self, operation: Operation<'_>, plain: Plain<'_>) -> Result<()> {
        let field = self.is_lone.then(|| &self.fields[self.values.start]);
        let is_fit = match (operation, field.map(|field| &field.kind)) {
            (Operation::Json(edit), None) => {
                return each_step(edit, |step| {
                    self.take_step(&mut self.blank(), step, plain, true)
                });
            }
            (Operation::Custom(..) | Operation::Replace(_) | Operation::Touch, _) => true,
            (Operation::Json(_), Some(kind)) => matches!(kind, Kind::Json(_) | Kind::Text { .. }),
            (Operation::Append(_) | Operation::Prepend(_), Some(kind)) => {
                matches!(kind, Kind::Text { .. } | Kind::Bytes { .. })
            }
            (_, Some(kind)) => matches!(
                kind,
                Kind::Integer { .. } | Kind::Decimal(_) | Kind::Text { .. } | Kind::Json(_)
            ),
            (_, None) => false,
        };
        match field {
            _ if is_fit => Ok(()),
            Some(field) => {
                Err(field.refuse("is of a type that this kind of merge does not apply to"))
            }
            None => Err(StoreError::rejected(
                r#"the value of this row is a JSON object, so edit it as one: {"$inc": {"COLUMN": 1}}"#,
            )),
        }
    }

    pub(super) fn apply(
        &self,
        key: &[u8],
        operation: Operation<'_>,
        base: Option<&[u8]>,
        plain: Plain<'_>,
    ) -> Result<Vec<u8>> {
        // A lone column that is NULL has no value, and yet a row.
        if self.is_lone {
            return self.apply_to_lone(operation, base, plain);
        }
        if base.is_none() && !self.pattern.inserts {
            return Err(self.lacks_row());
        }
        let before = base
            .map(|base| self.parse(base, self.blank()))
            .transpose()?;
        let merged;
        let mut row = match operation {
            Operation::Replace(operand) => return self.replace(operand, before.as_ref()),
            Operation::Json(edit) => {
                let mut row = before.clone().unwrap_or_else(|| self.blank());
                each_step(edit, |step| self.take_step(&mut row, step, plain, false))?;
                if before.is_none() {
                    self.fill(&mut row)?;
                }
                row
            }
            _ => {
                self.check_operation(operation, plain)?;
                merged = plain(operation, base)?;
                self.checked(key, &merged)?
            }
        };
        self.set_version(&mut row, before.as_ref())?;
        Ok(self.print(&row))
    }

    pub fn lacks_row(&self) -> StoreError {
        StoreError::rejected(format_args!(
            "there is no such row, and the pattern {} inserts none",
            self.pattern
        ))
    }

    fn apply_to_lone(
        &self,
        operation: Operation<'_>,
        base: Option<&[u8]>,
        plain: Plain<'_>,
    ) -> Result<Vec<u8>> {
        self.check_operation(operation, plain)?;
        let field = &self.fields[self.values.start];
        let default = || {
            Some(
                field
                    .kind
                    .text_of(field.fill.as_deref().filter(|it| *it != NULL)?),
            )
        };
        let base = base.map(Cow::from).or_else(default);
        let cell = base.as_deref().map(String::from_utf8_lossy);
        let plus = |amount: i128| field.plus(cell.as_deref(), &amount.to_string());
        let counts = field.kind.is_number() || matches!(field.kind, Kind::Json(_));
        let sum = match operation {
            Operation::Add(amount) if counts => plus(amount.into())?,
            Operation::Increment(amount) if counts => plus(amount.into())?,
            Operation::Decrement(amount) if counts => {
                let cell = cell.as_deref().unwrap_or("0");
                let is_past_zero =
                    number::sum(cell, &format!("-{amount}")).is_ok_and(|it| it.starts_with('-'));
                match is_past_zero {
                    true if cell.starts_with('-') => plus(0)?,
                    true => field.check("0")?,
                    false => plus(-i128::from(amount))?,
                }
            }
            _ => {
                return Ok(
                    self.print(&self.parse(&plain(operation, base.as_deref())?, self.blank())?)
                );
            }
        };
        Ok(sum.into_owned().into())
    }

    /// With `is_blind`, it refuses only what no row could take.
    fn take_step<'a>(
        &'a self,
        row: &mut Row<'a>,
        step: &Step<'_>,
        plain: Plain<'_>,
        is_blind: bool,
    ) -> Result<()> {
        let (name, inner) = match step.path.split_once('.') {
            Some((name, inner)) if self.find(step.path, 0).is_none() => (name, Some(inner)),
            _ => (step.path, None),
        };
        let Some(at) = self.find(name, 0) else {
            self.check_other(name, NULL)?;
            let cell = edit_inside(row.others.get(name).map(|it| &**it), inner, step, plain)?;
            match cell {
                Some(cell) => row.others.insert(
                    name.to_owned().into(),
                    self.check_other(name, &cell)?.into(),
                ),
                None => row.others.remove(name),
            };
            return Ok(());
        };
        let field = &self.fields[at];
        if Some(at) == self.version {
            return Err(field.refuse("is the version, which every write raises by itself"));
        }
        // A row from before the column was added has its default.
        let old = (row.cells[at].as_deref().or(field.fill.as_deref())).filter(|it| *it != NULL);
        let owned = |cell: Cell<'_>| Some(Cell::from(cell.into_owned()));
        row.cells[at] = match (step.operator, inner, &field.kind) {
            ("$set", None, _) => owned(field.check(step.argument)?),
            ("$unset", None, _) if self.description.is_sparse && !field.is_required => None,
            ("$unset", None, _) => Some(field.check(NULL)?),
            ("$inc", None, kind) if kind.is_number() => {
                field.check_amount(step.argument)?;
                (!is_blind)
                    .then(|| field.plus(old, step.argument))
                    .transpose()?
            }
            // Whether the path leads anywhere depends on the row.
            ("$set", Some(_), Kind::Array(_)) if is_blind => {
                owned(field.check(&json::array(&[step.argument]))?)
            }
            (_, Some(_), Kind::Array(_)) if is_blind => None,
            (_, _, Kind::Json(_))
            | ("$push" | "$addToSet" | "$pull", None, Kind::Array(_))
            | (_, Some(_), Kind::Array(_)) => {
                let argument = comparable(field, step, inner)?;
                let step = Step {
                    argument: &argument,
                    ..*step
                };
                match edit_inside(old.filter(|_| !is_blind), inner, &step, plain) {
                    Ok(Some(cell)) => owned(field.check(&cell)?),
                    Ok(None) => return Ok(()),
                    Err(cause) => {
                        return Err(field.refuse(format_args!("cannot be edited: {cause}")));
                    }
                }
            }
            _ => {
                return Err(field.refuse(format_args!(
                    "takes no {} at {:?}",
                    step.operator, step.path
                )));
            }
        };
        Ok(())
    }

    /// Every write of ours raises the version, so that other programs' checks see it.
    fn set_version<'a>(&'a self, row: &mut Row<'a>, before: Option<&Row<'_>>) -> Result<()> {
        if let Some(at) = self.version {
            let field = &self.fields[at];
            let first = || {
                row.get(at)
                    .or(field.fill.as_deref().filter(|it| *it != NULL))
                    .unwrap_or("1")
            };
            row.cells[at] = Some(match before {
                Some(before) => field.plus(before.get(at), "1")?,
                None => first().to_owned().into(),
            });
        }
        Ok(())
    }

    /// What a put of `row` has seen of `before`. It leaves out the columns that have been added since.
    fn seen(&self, before: &Row<'_>, row: &Row<'_>) -> Seen {
        let mut crc = crc32fast::Hasher::new();
        for at in self.values.clone().filter(|at| row.cells[*at].is_some()) {
            let cell = before.cells[at]
                .as_deref()
                .or(self.fields[at].fill.as_deref());
            crc.update(cell.unwrap_or(NULL).as_bytes());
            crc.update(b",");
        }
        for name in row.others.keys() {
            crc.update(before.others.get(name).map_or(NULL, |it| it).as_bytes());
        }
        let version = self.version.and_then(|at| before.get(at)).unwrap_or("0");
        Seen {
            version: version.into(),
            crc: crc.finalize(),
        }
    }

    pub(super) fn replacement(&self, value: &[u8], current: Option<&[u8]>) -> Result<Vec<u8>> {
        let before = current.map(|it| self.parse(it, self.blank())).transpose()?;
        let mut row = self.parse(value, self.blank())?;
        if let (Some(at), Some(before)) = (self.version, &before)
            && let Some(given) = row.get(at).filter(|given| Some(*given) != before.get(at))
        {
            let now = before.get(at).unwrap_or(NULL);
            return Err(self.fields[at]
                .refuse(format_args!("is {given}, and the row has changed to {now}")));
        }
        self.set_version(&mut row, before.as_ref())?;
        let (over, row) = (
            before.map(|before| self.seen(&before, &row)),
            self.print(&row),
        );
        let row = serde_json::from_slice(&row).map_err(StoreError::rejected)?;
        serde_json::to_vec(&Replacement { over, row }).map_err(StoreError::rejected)
    }

    fn replace(&self, operand: &[u8], before: Option<&Row<'_>>) -> Result<Vec<u8>> {
        let Replacement { over, row } =
            serde_json::from_slice(operand).map_err(StoreError::rejected)?;
        let mut row = self.parse(row.get().as_bytes(), self.blank())?;
        let found = before.map(|before| self.seen(before, &row));
        if found != over {
            let show = |seen: Option<Seen>| {
                seen.map_or("no row".into(), |it| format!("version {}", it.version))
            };
            return Err(StoreError::rejected(format_args!(
                "another program has changed the row: this put was made over {}, and the table has {}",
                show(over),
                show(found)
            )));
        }
        self.check_acknowledged(&mut row)?;
        for at in self.values.clone().filter(|_| !self.description.is_sparse) {
            let kept = before.map_or(self.fields[at].fill.as_deref(), |it| {
                it.cells[at].as_deref()
            });
            row.cells[at] = row.cells[at].take().or(kept.map(Cow::from));
        }
        Ok(self.print(&row))
    }
}

/// The engine has checked the edit's form.
fn each_step(edit: &[u8], mut take: impl FnMut(&Step<'_>) -> Result<()>) -> Result<()> {
    let edit = str::from_utf8(edit).map_err(StoreError::rejected)?;
    for (operator, paths) in json::members(edit).map_err(StoreError::rejected)? {
        for (path, argument) in json::members(paths).map_err(StoreError::rejected)? {
            take(&Step {
                operator: &operator,
                path: &path,
                argument,
            })?;
        }
    }
    Ok(())
}

/// The step's argument with any elements of an array in their column's form, so that equal ones are found.
fn comparable(field: &Field, step: &Step<'_>, inner: Option<&str>) -> Result<String> {
    if !matches!(field.kind, Kind::Array(_)) || inner.is_some() {
        return Ok(step.argument.into());
    }
    match json::members(step.argument).as_deref() {
        Ok([(name, each)]) if name == "$each" => Ok(json::object([(name, field.check(each)?)])),
        _ => {
            let array = json::array(&[step.argument]);
            let array = field.check(&array)?;
            Ok(array[1..array.len() - 1].into())
        }
    }
}

/// Has the engine's own operator take a step at the path `inner` of one cell.
fn edit_inside(
    cell: Option<&str>,
    inner: Option<&str>,
    step: &Step<'_>,
    plain: Plain<'_>,
) -> Result<Option<String>> {
    const NAME: &str = "value";
    let path = inner.map_or(NAME.into(), |inner| format!("{NAME}.{inner}"));
    let edit = json::object([(step.operator, json::object([(path, step.argument)]))]);
    let document = json::object(cell.map(|cell| (NAME, cell)));
    let edited = plain(Operation::Json(edit.as_bytes()), Some(document.as_bytes()))?;
    let members = str::from_utf8(&edited)
        .map_err(StoreError::rejected)
        .and_then(|it| json::members(it).map_err(StoreError::rejected))?;
    Ok(members.first().map(|(_, cell)| (*cell).into()))
}

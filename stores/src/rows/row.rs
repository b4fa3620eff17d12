//! How a key and its value become a row's cells, and back.

use std::borrow::Cow;
use std::collections::BTreeMap;

use holdback::limits::MAX_KEY_BYTES;
use holdback::{Shape, StoreError, Value};
use jiff::Timestamp;

use super::json::{self, NULL, quote};
use super::kind::Kind;
use super::table::{Field, Table};
use crate::rules::admit_extras;

pub(crate) type Cell<'a> = Cow<'a, str>;
type Result<T> = std::result::Result<T, StoreError>;

/// A row's cells, by the index of their [fields](Table::fields). `None` is one that is not given.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Row<'a> {
    pub cells: Vec<Option<Cell<'a>>>,
    /// The members that have no field.
    pub others: BTreeMap<Cow<'a, str>, Cell<'a>>,
}

impl Row<'_> {
    /// `None` for null too.
    pub fn get(&self, field: usize) -> Option<&str> {
        self.cells[field].as_deref().filter(|cell| *cell != NULL)
    }

    pub fn bytes(&self) -> usize {
        (self.cells.iter().flatten().chain(self.others.values()))
            .map(|cell| cell.len())
            .sum()
    }
}

impl Field {
    #[inline]
    pub(super) fn check<'a>(&self, json: &'a str) -> Result<Cell<'a>> {
        self.check_by(Kind::check, json)
    }

    #[inline]
    fn check_by<'a>(
        &self,
        check: impl Fn(&Kind, &'a str) -> std::result::Result<Cell<'a>, String>,
        json: &'a str,
    ) -> Result<Cell<'a>> {
        match json {
            NULL if self.is_nullable || matches!(self.kind, Kind::Json(_)) => Ok(NULL.into()),
            NULL => Err(self.refuse("is null")),
            _ => check(&self.kind, json).map_err(|cause| self.refuse(cause)),
        }
    }

    /// Bytes stand in a key as hex digits.
    fn part_of<'a>(&self, cell: &'a str) -> Cow<'a, [u8]> {
        match self.kind {
            Kind::Bytes { .. } => hex::encode(self.kind.text_of(cell)).into_bytes().into(),
            _ => self.kind.text_of(cell),
        }
    }

    fn cell_of_part<'k>(&self, part: &'k [u8]) -> Result<Cell<'k>> {
        let cell = match self.kind {
            Kind::Bytes { .. } => (hex::decode(part).map_err(|_| "is not hex digits".into()))
                .and_then(|bytes| Ok(self.kind.cell_of_text(&bytes)?.into_owned().into())),
            _ => self.kind.cell_of_text(part),
        };
        let cause = match cell {
            Ok(cell) if *self.part_of(&cell) == *part => return Ok(cell),
            Ok(cell) => format!("must be written {}", self.part_of(&cell).escape_ascii()),
            Err(cause) => cause,
        };
        Err(StoreError::rejected(format_args!(
            "the key's part \"{}\" for the column {:?} {cause}",
            part.escape_ascii(),
            self.name
        )))
    }
}

impl Table {
    pub fn blank<'a>(&self) -> Row<'a> {
        Row {
            cells: vec![None; self.fields.len()],
            others: BTreeMap::new(),
        }
    }

    /// A row with just the cells of `key`. A row has one key, so any other spelling is refused.
    pub fn row_of_key<'a>(&self, key: &'a [u8]) -> Result<Row<'a>> {
        let mut row = self.blank();
        for (at, part) in self.pattern.parts(key).into_iter().enumerate() {
            row.cells[at] = Some(self.fields[at].cell_of_part(part)?);
        }
        Ok(row)
    }

    /// The key that names `row`, if there is one.
    pub fn key_of(&self, row: &Row<'_>) -> Option<Vec<u8>> {
        let parts = self
            .keys()
            .map(|at| Some(self.fields[at].part_of(row.get(at)?)));
        let key = self.pattern.key(&parts.collect::<Option<Vec<_>>>()?)?;
        ((1..=MAX_KEY_BYTES).contains(&key.len()) && self.row_of_key(&key).is_ok()).then_some(key)
    }

    /// The value's field called `name`. Members mostly come in order, so it looks at `guess` first.
    #[inline]
    pub(super) fn find(&self, name: &str, guess: usize) -> Option<usize> {
        let is_it = |at: &usize| self.fields[*at].name == name;
        (Some(guess).filter(|it| self.values.contains(it) && is_it(it)))
            .or_else(|| self.values.clone().find(is_it))
    }

    /// Takes a value apart into `row`. Only a lone column is checked.
    pub(super) fn parse<'a>(&self, value: &'a [u8], mut row: Row<'a>) -> Result<Row<'a>> {
        let mut next = self.values.start;
        if self.is_lone {
            let field = &self.fields[next];
            row.cells[next] = Some(
                field
                    .kind
                    .cell_of_text(value)
                    .map_err(|cause| field.refuse(cause))?,
            );
            return Ok(row);
        }
        let text = str::from_utf8(value).map_err(|_| "is not a JSON object".into());
        if text
            .as_ref()
            .is_ok_and(|text| self.parse_in_order(text, &mut row).is_some())
        {
            return Ok(row);
        }
        row.cells[self.values.clone()].fill(None);
        let members = text.and_then(json::members);
        let refuse =
            |cause: String| StoreError::rejected(format_args!("the value of a row {cause}"));
        for (name, json) in members.map_err(refuse)? {
            let is_repeated = match self.find(&name, next) {
                Some(at) => {
                    next = at + 1;
                    row.cells[at].replace(json.into()).is_some()
                }
                None => row.others.insert(name.clone(), json.into()).is_some(),
            };
            if is_repeated {
                return Err(refuse(format!("has the column {name:?} twice")));
            }
        }
        Ok(row)
    }

    /// The quick way, for what a serialiser writes: every column in order, with no spaces, escapes or nesting.
    #[inline]
    fn parse_in_order<'a>(&self, text: &'a str, row: &mut Row<'a>) -> Option<()> {
        let (mut rest, mut separator) = (text, '{');
        for at in self.values.clone() {
            let field = Some(&self.fields[at])
                .filter(|it| !matches!(it.kind, Kind::Json(_) | Kind::Array(_)))?;
            let cell;
            (cell, rest) =
                json::split_scalar(rest.strip_prefix(separator)?.strip_prefix(&*field.label)?)?;
            (row.cells[at], separator) = (Some(cell.into()), ',');
        }
        (rest == "}" && separator == ',').then_some(())
    }

    pub(super) fn print(&self, row: &Row<'_>) -> Vec<u8> {
        if self.is_lone {
            let at = self.values.start;
            return self.fields[at]
                .kind
                .text_of(row.cells[at].as_deref().unwrap_or(NULL))
                .into();
        }
        let mut text = Vec::with_capacity(row.bytes() + 24 * self.values.len() + 2);
        let mut push = |label: &str, cell: &str| {
            text.push(if text.is_empty() { b'{' } else { b',' });
            text.extend_from_slice(label.as_bytes());
            text.extend_from_slice(cell.as_bytes());
        };
        for at in self.values.clone() {
            (row.cells[at].iter()).for_each(|cell| push(&self.fields[at].label, cell));
        }
        (row.others.iter()).for_each(|(name, cell)| push(&(quote(name) + ":"), cell));
        text.extend_from_slice(if text.is_empty() { b"{}" } else { b"}" });
        text
    }

    /// Checks a member that has no field.
    pub(super) fn check_other(&self, name: &str, json: &str) -> Result<String> {
        let is_taken = self.fields.iter().any(|field| field.name == name);
        let column = self
            .description
            .columns
            .iter()
            .find(|column| column.name == name);
        let cause = match &self.others {
            Some(kind)
                if !is_taken
                    && column.is_none()
                    && !name.contains(['.', '\0'])
                    && !name.starts_with('$') =>
            {
                match kind.check(json) {
                    Ok(cell) => return Ok(cell.into()),
                    Err(cause) => format!("the value of {name:?} {cause}"),
                }
            }
            _ => {
                let names =
                    Vec::from_iter(self.fields[self.values.clone()].iter().map(|it| &it.name));
                let what = if is_taken || column.is_some() {
                    "cannot be written here"
                } else {
                    "is unknown"
                };
                format!("the column {name:?} {what}: the value has {names:?}")
            }
        };
        Err(StoreError::rejected(cause))
    }

    fn check_members<'a>(
        &self,
        row: &mut Row<'a>,
        check: impl Fn(&Kind, &'a str) -> std::result::Result<Cell<'a>, String> + Copy,
    ) -> Result<()> {
        for at in self.values.clone().filter(|_| !self.is_lone) {
            if let Some(Cow::Borrowed(json)) = row.cells[at] {
                row.cells[at] = Some(self.fields[at].check_by(check, json)?);
            }
        }
        for (name, cell) in &mut row.others {
            *cell = self.check_other(name, cell)?.into();
        }
        Ok(())
    }

    /// Gives the cells that a new row leaves out their defaults.
    pub(super) fn fill<'a>(&'a self, row: &mut Row<'a>) -> Result<()> {
        for at in self.values.clone().filter(|at| Some(*at) != self.version) {
            match (&row.cells[at], &self.fields[at]) {
                (Some(_), _) => {}
                (None, field) if field.is_required => {
                    return Err(field.refuse("is missing, and has no default"));
                }
                (None, field) => row.cells[at] = field.fill.as_deref().map(Cow::from),
            }
        }
        Ok(())
    }

    /// The row that a put of `value` makes.
    pub(super) fn checked<'a>(&'a self, key: &[u8], value: &'a [u8]) -> Result<Row<'a>> {
        let mut row = self.parse(value, self.blank())?;
        // A struct may have the key's columns too.
        for at in self.keys().filter(|_| !self.is_lone) {
            let field = &self.fields[at];
            if let Some(json) = row.others.remove(&*field.name)
                && self.row_of_key(key)?.get(at) != Some(&field.check(&json)?)
            {
                return Err(field.refuse("differs from the key's"));
            }
        }
        self.check_members(&mut row, Kind::check)?;
        self.fill(&mut row).map(|()| row)
    }

    /// Refuses a value that the table could not take whatever its bytes are.
    pub fn admit(&self, shape: Shape) -> Result<()> {
        // Bytes travel as hex digits.
        let most = self.description.max_statement_bytes / 2;
        if shape.len > most {
            let len = shape.len;
            return Err(StoreError::rejected(format_args!(
                "the row has {len} bytes, and the limit is {most}"
            )));
        }
        admit_extras(shape, self.flags.is_some(), self.expiry.is_some())?;
        self.extras(shape).try_for_each(|extra| extra.map(drop))
    }

    /// The cells for flags and expiry, each with its field.
    fn extras(&self, shape: Shape) -> impl Iterator<Item = Result<(usize, Cell<'static>)>> {
        let flags = self.flags.map(|at| (at, Some(shape.flags.into())));
        let extras = flags
            .into_iter()
            .chain(self.expiry.map(|at| (at, shape.expires_at)));
        extras.map(|(at, number): (usize, Option<u64>)| {
            let field = &self.fields[at];
            let json = match (number, &field.kind) {
                (None, Kind::Integer { .. }) if !field.is_nullable => "0".into(),
                (None, _) => NULL.into(),
                (Some(number), Kind::Integer { .. }) => number.to_string(),
                (Some(seconds), _) => (Timestamp::from_second(seconds as i64))
                    .map_or_else(|_| seconds.to_string(), |at| format!("\"{at}\"")),
            };
            Ok((at, field.check(&json)?.into_owned().into()))
        })
    }

    fn unchecked_row<'a>(&self, keys: Row<'a>, value: &'a Value) -> Result<Row<'a>> {
        self.admit(value.shape())?;
        let mut row = self.parse(value, keys)?;
        for extra in self.extras(value.shape()) {
            let (at, cell) = extra?;
            row.cells[at] = Some(cell);
        }
        Ok(row)
    }

    /// The row to write for an acknowledged value, which may be older than the table. It lacks the columns that
    /// have been added since, so that those keep what they hold.
    pub fn row_to_put<'a>(&self, key: &'a [u8], value: &'a Value) -> Result<Row<'a>> {
        let mut row = self.unchecked_row(self.row_of_key(key)?, value)?;
        if let (true, Ok(text)) = (self.is_lone, str::from_utf8(value))
            && let field @ Field {
                kind: Kind::Decimal(_) | Kind::Float { .. },
                ..
            } = &self.fields[self.values.start]
        {
            field.check_by(Kind::check_again, text)?;
        }
        self.check_acknowledged(&mut row).map(|()| row)
    }

    pub(super) fn check_acknowledged(&self, row: &mut Row<'_>) -> Result<()> {
        self.check_members(row, Kind::check_again)
    }

    /// The row to write for `merged`, which a delta has made of the value of `stored`.
    pub fn row_of_merged<'a>(
        &self,
        key: &'a [u8],
        merged: &'a Value,
        stored: Option<&Row<'a>>,
    ) -> Result<Row<'a>> {
        let mut row = self.unchecked_row(self.row_of_key(key)?, merged)?;
        // Other programs have other spellings for no flags and for never.
        let before = stored.map(|stored| self.extras_of(stored));
        let extras = [
            (self.flags, before.is_some_and(|it| it.0 == merged.flags())),
            (
                self.expiry,
                before.is_some_and(|it| it.1 == merged.expires_at()),
            ),
        ];
        for (at, stored) in extras
            .iter()
            .filter_map(|&(at, is_same)| at.zip(stored.filter(|_| is_same)))
        {
            row.cells[at].clone_from(&stored.cells[at]);
        }
        for (name, cell) in row.others.iter().filter(|_| self.others.is_none()) {
            self.check_other(name, cell)?;
        }
        Ok(row)
    }

    fn extras_of(&self, row: &Row<'_>) -> (u32, Option<u64>) {
        let number = |at: Option<usize>| {
            let cell = row.get(at?)?;
            let time = || {
                Some(
                    cell.trim_matches('"')
                        .parse::<Timestamp>()
                        .ok()?
                        .as_second()
                        .max(1),
                )
            };
            cell.parse::<i64>().ok().or_else(time)
        };
        let expiry = number(self.expiry).and_then(|at| u64::try_from(at).ok());
        (
            number(self.flags).unwrap_or(0) as u32,
            expiry.filter(|at| *at > 0),
        )
    }

    /// The value of a stored row. A lone column that is NULL has none.
    pub fn value_of(&self, row: &Row<'_>) -> Option<Value> {
        let (flags, expiry) = self.extras_of(row);
        let is_null = self.is_lone && self.is_null(row, self.values.start);
        (!is_null).then(|| {
            Value::new(self.print(row))
                .with_flags(flags)
                .with_expiry(expiry)
        })
    }

    /// Whether a cell is the database's NULL, or is not given. In a column of JSON, `null` is the document if
    /// it is the whole value, or if the column takes no NULL.
    pub fn is_null(&self, row: &Row<'_>, at: usize) -> bool {
        let field = &self.fields[at];
        let is_document =
            matches!(field.kind, Kind::Json(_)) && (self.is_lone || !field.is_nullable);
        row.cells[at]
            .as_deref()
            .is_none_or(|cell| cell == NULL && !is_document)
    }

    /// The cell for the database's NULL.
    pub fn null<'a>(&self, at: usize) -> Option<Cell<'a>> {
        (!(self.is_lone && self.values.contains(&at))).then_some(NULL.into())
    }
}

//! A user's [`Table`] matched against the real one: what fits in it, and how rows become values.

use holdback::{Shape, StoreError, Value};

use super::{Capacity, Catalog, Column, Form, Kind, Param, Put, Row, Statement, Syntax};
use crate::Table;
use crate::rules::admit_extras;

/// A column that is in use.
pub(crate) struct Field<T> {
    /// The quoted name.
    pub sql: String,
    pub holds: T,
    column: Column,
}

impl<T> Field<T> {
    fn refuse(&self, what: &str, cause: &str) -> StoreError {
        let (sql, type_name) = (&self.sql, &self.column.type_name);
        StoreError::rejected(format_args!(
            "the column {sql} ({type_name}) cannot hold this {what}: it {cause}"
        ))
    }
}

impl Field<u64> {
    fn check(&self, what: &str, number: u64) -> Result<(), StoreError> {
        if number <= self.holds {
            return Ok(());
        }
        let cause = format!("is {number}, and the limit is {}", self.holds);
        Err(self.refuse(what, &cause))
    }
}

pub(crate) struct Layout {
    pub syntax: &'static Syntax,
    /// The quoted name.
    pub table: String,
    pub key: Field<Capacity>,
    pub value: Field<Capacity>,
    pub flags: Option<Field<u64>>,
    pub expiry: Option<Field<u64>>,
    /// If not, a put is an update, and an insert only of what that missed.
    pub can_upsert: bool,
    /// The quoted names of the other columns that a new row needs a value for.
    pub required: Vec<String>,
    pub catalog: Catalog,
}

impl Layout {
    /// Fails, with the cause and the way out, for a table that could lose or mix up data.
    pub fn new(syntax: &'static Syntax, table: &Table, catalog: Catalog) -> Result<Self, String> {
        let mut columns = Unclaimed {
            syntax,
            all: &catalog.columns,
            left: catalog.columns.iter().collect(),
        };
        let mut key = columns.bytes("key", &table.key)?;
        let mut value = columns.bytes("value", &table.value)?;
        let flags = columns.integer("flags", table.flags.as_deref())?;
        let expiry = columns.integer("expiry", table.expiry.as_deref())?;
        let (name, key_name) = (syntax.table_beside(&catalog, &catalog.name), &key.sql);
        if let Some(cause) = &key.column.merges_keys {
            return Err(format!(
                "the key column {key_name} would take different keys for the same one: {cause}"
            ));
        }
        if !key.column.unique {
            return Err(format!(
                "the key column {key_name} has no unique index of its own; add one with \
                 CREATE UNIQUE INDEX or make it the primary key"
            ));
        }
        key.holds.max_bytes = key.holds.max_bytes.min(syntax.max_key_bytes);
        let room = catalog.max_statement_bytes;
        let room = room.saturating_sub(key.holds.max_bytes);
        value.holds.max_bytes = value.holds.max_bytes.min(room);
        value.holds.ignores_trailing_spaces = false;
        let hindered = columns.left.iter().any(|column| column.hinders_upsert);
        let required = columns.left.iter().filter(|column| column.is_required);
        Ok(Self {
            syntax,
            table: name,
            key,
            value,
            flags,
            expiry,
            can_upsert: !hindered && !catalog.hinders_upsert,
            required: required.map(|column| syntax.quote(&column.name)).collect(),
            catalog,
        })
    }

    /// Whether nothing has happened between `earlier` and this that could have changed a row.
    pub fn has_identity_and_columns_of(&self, earlier: &Self) -> bool {
        self.catalog.identity == earlier.catalog.identity
            && self.key.column == earlier.key.column
            && self.value.column == earlier.value.column
    }

    /// The quoted name of the expiry column, or `NULL`.
    pub fn expiry_or_null(&self) -> &str {
        self.expiry.as_ref().map_or("NULL", |field| &field.sql)
    }

    pub fn holds_key(&self, key: &[u8]) -> bool {
        self.key.holds.check(key).is_ok()
    }

    /// Refuses what the columns would reject, cut or change.
    pub fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        let checked = self.key.holds.check(key);
        checked.map_err(|cause| self.key.refuse("key", &cause))?;
        let Some(value) = value else { return Ok(()) };
        let checked = self.value.holds.check(value);
        checked.map_err(|cause| self.value.refuse("value", &cause))?;
        self.admit_extras(value.shape())
    }

    pub fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        let holds = &self.value.holds;
        (holds.form != Form::Text && shape.len <= holds.max_bytes)
            && self.key.holds.check(key).is_ok()
            && self.admit_extras(shape).is_ok()
    }

    fn admit_extras(&self, shape: Shape) -> Result<(), StoreError> {
        admit_extras(shape, self.flags.is_some(), self.expiry.is_some())?;
        if let Some(flags) = &self.flags {
            flags.check("flags value", shape.flags.into())?;
        }
        if let Some(expiry) = &self.expiry {
            expiry.check("expiry", shape.expires_at.unwrap_or(0))?;
        }
        Ok(())
    }

    /// The columns that a put writes, the key last.
    pub fn written(&self) -> Vec<&str> {
        let extras = self.flags.iter().chain(&self.expiry);
        let mut columns = vec![&*self.value.sql];
        columns.extend(extras.map(|field| &*field.sql));
        columns.push(&self.key.sql);
        columns
    }

    /// What a put binds, in the order of [`Layout::written`].
    pub fn bind<'a>(&self, (key, value): Put<'a>) -> impl Iterator<Item = Param<'a>> + use<'a> {
        let flags = self.flags.as_ref().map(|_| Param::number(value.flags()));
        let expiry = self.expiry.as_ref().map(|field| match value.expires_at() {
            Some(at) => Param::number(at),
            None if field.column.nullable => Param::Integer(None),
            None => Param::number(0),
        });
        let (key, value) = (self.key.holds.bind(key), self.value.holds.bind(value));
        [Some(value), flags, expiry, Some(key)]
            .into_iter()
            .flatten()
    }

    /// A `SET` list for all written columns but the key. `source` gets a column's place, counted
    /// from 1, and its name.
    pub fn assignments(&self, source: impl Fn(usize, &str) -> String) -> String {
        let mut columns = self.written();
        columns.pop();
        let assign = |(column, n)| format!("{column} = {}", source(n, column));
        let assignments: Vec<_> = columns.into_iter().zip(1..).map(assign).collect();
        assignments.join(", ")
    }

    /// The start of an insert, up to its values.
    pub fn insert_into(&self) -> String {
        format!("INSERT INTO {} ({})", self.table, self.written().join(", "))
    }

    /// The start of a query, up to its condition, whose rows [`Layout::read`] understands. The last two
    /// fields are left for the rows of marks.
    pub fn selection(&self) -> String {
        let flags = self.flags.as_ref().map_or("NULL", |field| &field.sql);
        let expiry = self.expiry_or_null();
        let (key, value, table) = (&self.key.sql, &self.value.sql, &self.table);
        format!("SELECT {key}, {value}, {flags}, {expiry}, NULL, NULL FROM {table}")
    }

    /// The key in a row's first field.
    pub fn read_key<'r>(&self, row: &'r Row) -> Option<&'r [u8]> {
        let mut key = row.bytes(0)?;
        while let (true, [start @ .., b' ']) = (self.key.holds.ignores_trailing_spaces, key) {
            key = start;
        }
        Some(key)
    }

    /// Programs spell "never" as NULL, 0 or a negative number.
    pub fn read_expiry(row: &Row) -> Option<u64> {
        u64::try_from(row.integer(3)?).ok().filter(|&at| at > 0)
    }

    /// A row's key and value, or `None` if the value is NULL.
    pub fn read<'r>(&self, row: &'r Row) -> Option<(&'r [u8], Value)> {
        let value = Value::new(row.bytes(1)?)
            .with_flags(row.integer(2).unwrap_or(0) as u32)
            .with_expiry(Self::read_expiry(row));
        Some((self.read_key(row)?, value))
    }

    /// [`Dialect::page`](super::Dialect::page) for a key column whose values have one type.
    pub fn page<'a>(&self, from: Option<&'a [u8]>, limit: usize) -> Statement<'a> {
        let (key, table, placeholder) = (&self.key.sql, &self.table, self.syntax.placeholder);
        let (condition, rows) = match from {
            Some(_) => (format!(">= {}", placeholder(1)), placeholder(2)),
            None => ("IS NOT NULL".into(), placeholder(1)),
        };
        let from = from.map(|from| self.key.holds.bind(from));
        Statement::new(
            format!(
                "SELECT {key} FROM {table} WHERE {key} {condition} ORDER BY {key} LIMIT {rows}"
            ),
            from.into_iter().chain([Param::number(limit)]),
        )
    }

    /// Whether the keys that start with `prefix` follow it directly in the index.
    pub fn can_seek(&self, prefix: &[u8]) -> bool {
        let key = &self.key.holds;
        key.sorts_by_bytes && (key.form != Form::Text || self.holds_key(prefix))
    }
}

/// Hands out each of a table's columns once.
struct Unclaimed<'c> {
    syntax: &'static Syntax,
    all: &'c [Column],
    left: Vec<&'c Column>,
}

impl Unclaimed<'_> {
    fn claim<T>(
        &mut self,
        (role, name): (&str, &str),
        wanted: &str,
        holds: impl Fn(Kind) -> Option<T>,
    ) -> Result<Field<T>, String> {
        let syntax = self.syntax;
        let sql = syntax.quote(name);
        let named = |column: &Column| syntax.same_name(&column.name, name);
        let Some(at) = self.left.iter().position(|column| named(column)) else {
            if self.all.iter().any(named) {
                return Err(format!("the {role} column {sql} already has another use"));
            }
            let names: Vec<_> = self.all.iter().map(|c| syntax.quote(&c.name)).collect();
            return Err(format!(
                "there is no {role} column {sql}; the table has {}. Name the key and value \
                 columns, and name or turn off the flags and expiry columns",
                names.join(", ")
            ));
        };
        let column = self.left.remove(at).clone();
        match holds(column.kind) {
            Some(holds) => Ok(Field { sql, holds, column }),
            None => Err(format!(
                "the {role} column {sql} has the type {}, and needs {wanted}",
                column.type_name
            )),
        }
    }

    fn bytes(&mut self, role: &str, name: &str) -> Result<Field<Capacity>, String> {
        let wanted = "a text or binary type of varying length, which keeps each byte as it is";
        self.claim((role, name), wanted, |kind| match kind {
            Kind::Bytes(capacity) => Some(capacity),
            _ => None,
        })
    }

    fn integer(&mut self, role: &str, name: Option<&str>) -> Result<Option<Field<u64>>, String> {
        let holds = |kind| match kind {
            Kind::Integer { max } => Some(max),
            _ => None,
        };
        name.map(|name| self.claim((role, name), "an integer type", holds))
            .transpose()
    }
}

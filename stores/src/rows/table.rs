//! A pattern matched against its table: which column has which part of a key and its value.

use std::ops::Range;

use holdback::StoreError;

use super::description::{Column, Description, Source};
use super::json::{NULL, quote};
use super::kind::Kind;
use super::pattern::Pattern;
use super::time::Clock;

/// A column that a pattern uses.
#[derive(Clone)]
pub(crate) struct Field {
    pub name: String,
    pub kind: Kind,
    pub cast: String,
    pub is_nullable: bool,
    /// `"name":`
    pub(super) label: String,
    /// The cell of a put that leaves it out.
    pub(super) fill: Option<String>,
    pub is_required: bool,
    type_name: String,
}

impl Field {
    fn new(column: &Column, mut kind: Kind, is_key: bool, is_sparse: bool) -> Self {
        if let Kind::Text { holds, .. } = &mut kind {
            holds.ignores_trailing_spaces &= is_key;
        }
        let fill = match &column.default {
            Source::Constant(cell) => Some(cell.clone()),
            _ => (column.is_nullable && !is_sparse).then(|| NULL.into()),
        };
        Self {
            name: column.name.clone(),
            kind,
            cast: column.cast.clone(),
            is_nullable: column.is_nullable,
            label: quote(&column.name) + ":",
            is_required: if is_sparse {
                column.is_required
            } else {
                fill.is_none()
            },
            fill,
            type_name: column.type_name.clone(),
        }
    }

    /// `cause` completes "the value …".
    #[cold]
    pub fn refuse(&self, cause: impl std::fmt::Display) -> StoreError {
        let (name, type_name) = (&self.name, &self.type_name);
        StoreError::rejected(format_args!(
            "the column {name:?} ({type_name}) cannot hold this value: it {cause}"
        ))
    }
}

#[derive(Clone)]
pub(crate) struct Table {
    pub pattern: Pattern,
    pub description: Description,
    /// The key's columns, then the value's, and then those for flags and expiry.
    pub fields: Vec<Field>,
    pub(super) values: Range<usize>,
    pub(super) version: Option<usize>,
    pub(super) flags: Option<usize>,
    pub(super) expiry: Option<usize>,
    /// Whether the value is one column's text, and no object.
    pub(super) is_lone: bool,
    /// The type of the value's members that have no column, if it may have such.
    pub others: Option<Kind>,
    /// Whether the columns that it leaves out make no difference to an insert that finds its row.
    pub may_upsert: bool,
    /// What would stop a start. Under a running cache, the table is used as far as it can be.
    pub(super) flaws: Vec<String>,
}

/// Why a pattern cannot be used at all. If it is a rejection, its writes become dead letters, and otherwise wait.
type Unfit = StoreError;

struct Binder<'d> {
    description: &'d Description,
    fields: Vec<Field>,
    ignores_case: bool,
}

impl<'d> Binder<'d> {
    fn find(&self, name: &str) -> Option<&'d Column> {
        let is_alike = |it: &&Column| self.ignores_case && it.name.eq_ignore_ascii_case(name);
        let mut columns = self.description.columns.iter();
        (columns.clone().find(|it| it.name == name)).or_else(|| columns.find(is_alike))
    }

    fn has_taken(&self, column: &Column) -> bool {
        self.fields.iter().any(|field| field.name == column.name)
    }

    /// Adds a column's field, and gives its index. In a document that names no such field, it has the type
    /// `untyped`.
    fn take(&mut self, name: &str, untyped: &Kind, is_key: bool) -> Result<usize, String> {
        let unnamed = Column {
            name: name.into(),
            type_name: "untyped".into(),
            kind: Some(untyped.clone()),
            cast: String::new(),
            is_nullable: true,
            is_required: false,
            default: Source::Nowhere,
            merges_keys: None,
        };
        let description = self.description;
        let is_open = description.others.is_some() && !name.contains('.') && !name.starts_with('$');
        let column = (self.find(name).or(is_open.then_some(&unnamed))).ok_or_else(|| {
            let names = Vec::from_iter(description.columns.iter().map(|it| &it.name));
            format!("the table has no column {name:?}, only {names:?}")
        })?;
        let kind = column.kind.clone().ok_or_else(|| {
            format!(
                "the column {name:?} has the type {}, which rows do not support; list the others, as in \
                 TABLE(a,b)",
                column.type_name
            )
        })?;
        if self.has_taken(column) {
            return Err(format!("it names the column {name:?} twice"));
        }
        if column.default == Source::Generated || (column.default == Source::Identity && !is_key) {
            return Err(format!(
                "the column {name:?} is generated, so no write can set it"
            ));
        }
        (self.fields).push(Field::new(column, kind, is_key, description.is_sparse));
        Ok(self.fields.len() - 1)
    }

    fn take_keys(&mut self, pattern: &Pattern) -> Result<(), String> {
        for name in &pattern.keys {
            let at = self.take(name, &Kind::TEXT, true)?;
            if let Some(cause) = self.find(name).and_then(|it| it.merges_keys.as_ref()) {
                return Err(format!(
                    "the column {name:?} would take different keys for the same one: {cause}"
                ));
            }
            let Field {
                kind, type_name, ..
            } = &self.fields[at];
            if !kind.suits_key() {
                return Err(format!(
                    "the column {name:?} has the type {type_name}, which no key can have"
                ));
            }
        }
        let is_ours = |index: &Vec<String>| {
            index.len() == self.fields.len()
                && self.fields.iter().all(|it| index.contains(&it.name))
        };
        match self.description.unique_indexes.iter().any(is_ours) {
            true => Ok(()),
            false => Err(format!(
                "the table has no unique index on just {:?} that covers every row and compares bytes; add one, \
                 or name the columns of one",
                pattern.keys
            )),
        }
    }

    /// Takes the column for a version, flags or an expiry.
    fn take_number(&mut self, role: &str, name: Option<&String>) -> Result<Option<usize>, String> {
        let Some(name) = name else { return Ok(None) };
        let at = self.take(name, &Kind::signed(64), false)?;
        match &self.fields[at].kind {
            Kind::Integer { .. } => Ok(Some(at)),
            Kind::Time {
                clock: Clock::Utc | Clock::Unix,
                ..
            } if role == "expiry" => Ok(Some(at)),
            _ => Err(format!("the {role} column {name:?} needs an integer type")),
        }
    }
}

impl Table {
    pub(super) fn new(
        pattern: &Pattern,
        description: Description,
        ignores_case: bool,
    ) -> Result<Self, Unfit> {
        let mut binder = Binder {
            description: &description,
            fields: Vec::new(),
            ignores_case,
        };
        binder
            .take_keys(pattern)
            .map_err(StoreError::misconfigured)?;
        let roles = [&pattern.version, &pattern.flags, &pattern.expiry];
        let has_role = |column: &Column| {
            (roles.into_iter().flatten()).any(|name| binder.find(name) == Some(column))
        };
        let is_users = |column: &&Column| {
            matches!(column.default, Source::Nowhere | Source::Constant(_))
                && !binder.has_taken(column)
                && !has_role(column)
        };
        let names = pattern.columns.clone().unwrap_or_else(|| {
            Vec::from_iter(
                description
                    .columns
                    .iter()
                    .filter(is_users)
                    .map(|it| it.name.clone()),
            )
        });
        let (mut flaws, untyped) = (Vec::new(), description.others.clone().unwrap_or(Kind::TEXT));
        // The version is a member of the value, whether or not it is listed.
        for name in names
            .iter()
            .filter(|it| pattern.version.as_ref() != Some(it))
        {
            match binder.take(name, &untyped, false) {
                Err(cause) if pattern.lone_column().is_some() => {
                    return Err(StoreError::rejected(cause));
                }
                taken => flaws.extend(taken.err()),
            }
        }
        let mut take = |role, name: &Option<String>| {
            (binder.take_number(role, name.as_ref())).map_err(StoreError::misconfigured)
        };
        let (version, flags) = (
            take("version", &pattern.version)?,
            take("flags", &pattern.flags)?,
        );
        let expiry = take("expiry", &pattern.expiry)?;
        let left_out = Vec::from_iter(
            description
                .columns
                .iter()
                .filter(|it| !binder.has_taken(it)),
        );
        flaws.extend(left_out.iter().filter(|it| it.is_required && pattern.inserts).map(|column| {
            format!(
                "it leaves out the column {:?}, which a new row needs; list it, give it a default, or add \
                 ;no-insert to change only rows that exist",
                column.name
            )
        }));
        let is_harmless = |it: &&Column| matches!(it.default, Source::Computed | Source::Generated);
        let may_upsert = pattern.inserts
            && left_out.iter().all(is_harmless)
            && !(description.hinders_upsert || description.intercepts_writes);
        let fields = binder.fields;
        Ok(Self {
            values: pattern.keys.len()..flags.or(expiry).unwrap_or(fields.len()),
            fields,
            version,
            flags,
            expiry,
            is_lone: pattern.lone_column().is_some(),
            others: description
                .others
                .clone()
                .filter(|_| pattern.columns.is_none()),
            may_upsert,
            flaws,
            pattern: pattern.clone(),
            description,
        })
    }

    /// The indexes of the key's fields.
    pub fn keys(&self) -> Range<usize> {
        0..self.values.start
    }

    pub fn refers_to_itself(&self) -> bool {
        (self.description.parents.iter()).any(|(schema, name)| self.description.is((schema, name)))
    }

    /// A column that both could write, or that one could write and the other finds its rows by.
    pub(super) fn shared_column<'a>(&'a self, other: &'a Self) -> Option<&'a str> {
        let written_by = |one: &'a Self, other: &'a Self| {
            let mut written = one.fields[one.values.start..].iter();
            let is_shared = |field: &&Field| {
                other.others.is_some() || other.fields.iter().any(|it| it.name == field.name)
            };
            written.find(is_shared).map(|field| &*field.name)
        };
        let are_open = self.others.is_some() && other.others.is_some();
        (written_by(self, other)
            .or_else(|| written_by(other, self))
            .or(are_open.then_some("*")))
        .filter(|_| self.description.is(other.description.place()))
    }
}

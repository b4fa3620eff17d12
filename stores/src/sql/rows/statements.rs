//! The statements for one pattern's table. Each takes a set of rows, as large as suits the database.

use std::borrow::Cow;
use std::ops::Range;

use holdback::StoreError;

use super::Details;
use crate::rows::{Field, Kind, Row, Table};
use crate::sql::{self, Catalog, Connection, Param, Statement, Syntax};

/// A load's first fields are left for the rows of marks.
const MARK_FIELDS: usize = 6;
/// Small enough that the server starts on one statement while the next is on its way.
const STATEMENT_BYTES: usize = 256 << 10;
const MAX_PARAMS: usize = 60_000;
/// MySQL may cut a longer parameter where it takes its type from nothing else.
const MAX_JOINED_BYTES: usize = 8000;

/// How a statement takes several rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sets {
    /// It takes one.
    None,
    /// As lists of parameters, for a power of two of rows, so that a connection prepares only a few.
    Lists,
    /// As one array for each column.
    Arrays,
}

type Describe = fn(&mut dyn Connection, &Catalog, &[sql::Row]) -> Result<Details, StoreError>;

/// What a database supplies for row patterns.
pub(crate) struct RowSyntax {
    pub sets: Sets,
    /// What follows a query to lock its rows.
    pub lock: &'static str,
    /// The query that describes the columns of the table with this schema and name.
    pub columns: for<'a> fn(&'a str, &'a str) -> Statement<'a>,
    /// Takes that query's rows.
    pub details: Describe,
    /// The expression that gives a column in the form that [`Kind::read`] takes.
    pub read: fn(&Kind, &str) -> String,
    /// The parameter for a cell, or for NULL. [`Field::cast`] converts it.
    pub bind: for<'a> fn(&Kind, Option<&'a str>) -> Param<'a>,
}

#[derive(Clone)]
pub(super) struct Statements<'t> {
    syntax: &'static Syntax,
    pub table: &'t Table,
    /// Quoted.
    name: String,
}

/// A statement's rows, each as an expression for each field.
struct Tuples {
    sets: Sets,
    rows: Vec<Vec<String>>,
}

impl Tuples {
    /// A query or a list of values that gives the rows.
    fn source(&self) -> String {
        match self.sets {
            Sets::Arrays => format!("SELECT {}", self.rows[0].join(", ")),
            _ => list(
                self.rows.iter().map(|row| format!("({})", row.join(", "))),
                ", ",
            ),
        }
    }
}

fn list(items: impl Iterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(items).join(separator)
}

impl<'t> Statements<'t> {
    pub fn new(syntax: &'static Syntax, table: &'t Table) -> Self {
        let (schema, name) = table.description.place();
        let name = syntax.qualify(Some(schema), name);
        Self {
            syntax,
            table,
            name,
        }
    }

    fn column(&self, field: usize) -> String {
        self.syntax.quote(&self.table.fields[field].name)
    }

    fn columns(&self, fields: impl Iterator<Item = usize>) -> String {
        list(fields.map(|at| self.column(at)), ", ")
    }

    fn bind<'a>(&self, row: &'a Row<'_>, at: usize) -> Param<'a> {
        let cell = row.cells[at]
            .as_deref()
            .filter(|_| !self.table.is_null(row, at));
        (self.syntax.rows.bind)(&self.table.fields[at].kind, cell)
    }

    fn tuples(&self, fields: &[usize], sets: Sets, rows: usize) -> Tuples {
        let mut numbers = 1..;
        let mut expression = |at: &usize| {
            let param = (self.syntax.placeholder)(numbers.next().unwrap_or(0));
            let source = if sets == Sets::Arrays {
                format!("unnest({param})")
            } else {
                param
            };
            self.table.fields[*at].cast.replacen('?', &source, 1)
        };
        let rows = (0..if sets == Sets::Lists { rows } else { 1 })
            .map(|_| fields.iter().map(&mut expression).collect());
        Tuples {
            sets,
            rows: rows.collect(),
        }
    }

    /// Cuts `rows` into sets, and binds the `fields` of each to the statement that `sql` writes for it. A row that
    /// `is_alone` gets its own.
    fn each_set<'a>(
        &self,
        (mut rows, fields): (&[&'a Row<'_>], &[usize]),
        is_alone: impl Fn(&Row<'_>) -> bool,
        sql: impl Fn(&Tuples) -> String,
    ) -> Vec<Statement<'a>> {
        let (sets, mut statements) = (self.syntax.rows.sets, Vec::new());
        let most_rows = match sets {
            Sets::None => 1,
            Sets::Lists => (MAX_PARAMS / fields.len()).min(512),
            Sets::Arrays => usize::MAX,
        };
        let most_bytes = STATEMENT_BYTES.min(self.table.description.max_statement_bytes / 2);
        let mut text = (0, String::new());
        while !rows.is_empty() {
            let mut bytes = 0;
            let fitting = rows.iter().take(most_rows).take_while(|row| {
                bytes += row.bytes() + 4 * fields.len();
                bytes <= most_bytes && !is_alone(row)
            });
            let (sets, count) = match (fitting.count(), sets) {
                (0 | 1, _) => (Sets::None, 1),
                (count, Sets::Lists) => (sets, 1 << count.ilog2()),
                (count, _) => (sets, count),
            };
            let set = rows.split_off(..count).expect("they have been counted");
            if text.0 != count {
                text = (count, sql(&self.tuples(fields, sets, count)));
            }
            let column =
                |at: &usize| Param::Array(set.iter().map(|row| self.bind(row, *at)).collect());
            let params = match sets {
                Sets::Arrays => Vec::from_iter(fields.iter().map(column)),
                _ => Vec::from_iter(
                    set.iter()
                        .flat_map(|row| fields.iter().map(|at| self.bind(row, *at))),
                ),
            };
            statements.push(Statement::new(Cow::Owned(text.1.clone()), params));
        }
        statements
    }

    /// `fields = values`, joined by `separator`.
    fn pairs(
        &self,
        fields: impl Iterator<Item = usize>,
        values: &[String],
        separator: &str,
    ) -> String {
        list(
            fields
                .zip(values)
                .map(|(at, value)| format!("{} = {value}", self.column(at))),
            separator,
        )
    }

    fn by_key<'a>(
        &self,
        rows: &[&'a Row<'_>],
        singly: bool,
        start: &str,
        end: &str,
    ) -> Vec<Statement<'a>> {
        let keys = self.table.keys();
        self.each_set(
            (rows, &Vec::from_iter(keys.clone())),
            |_| singly,
            |tuples| {
                let condition = match tuples.sets {
                    Sets::None => self.pairs(keys.clone(), &tuples.rows[0], " AND "),
                    _ => format!("({}) IN ({})", self.columns(keys.clone()), tuples.source()),
                };
                format!("{start} WHERE {condition}{end}")
            },
        )
    }

    fn expression(&self, at: usize) -> String {
        (self.syntax.rows.read)(
            &self.table.fields[at].kind,
            &format!("t.{}", self.column(at)),
        )
    }

    fn selection(&self, fields: Range<usize>) -> String {
        let fields = list(fields.map(|at| self.expression(at)), ", ");
        format!(
            "SELECT {}{fields} FROM {} AS t",
            "NULL, ".repeat(MARK_FIELDS),
            self.name
        )
    }

    /// The queries for the stored rows that have the keys of `rows`.
    pub fn select<'a>(&self, rows: &[&'a Row<'_>], locks: bool) -> Vec<Statement<'a>> {
        let lock = if locks { self.syntax.rows.lock } else { "" };
        self.by_key(
            rows,
            false,
            &self.selection(0..self.table.fields.len()),
            lock,
        )
    }

    /// The rows in the answer to a query of this table, without those of marks.
    pub fn read(&self, answer: &[sql::Row]) -> impl Iterator<Item = Row<'static>> {
        let table = self.table;
        answer
            .iter()
            .filter(|it| it.bytes(MARK_FIELDS - 2).is_none())
            .map(move |stored| {
                let mut row = table.blank();
                for (at, cell) in stored.0[MARK_FIELDS..].iter().enumerate() {
                    let Field { kind, .. } = &table.fields[at];
                    row.cells[at] = match cell {
                        sql::Cell::Null => table.null(at),
                        sql::Cell::Integer(integer) => {
                            Some(kind.read(integer.to_string().as_bytes()).into())
                        }
                        sql::Cell::Bytes(bytes) => Some(kind.read(bytes).into()),
                    };
                }
                row
            })
    }

    /// Selects the keys of the first `limit` rows behind `after`.
    pub fn page<'a>(&self, after: Option<&'a Row<'_>>, limit: usize) -> Statement<'a> {
        let keys = self.table.keys();
        // MySQL sorts an enum by its place in the type, and compares it as text.
        let sorted = |at: usize| match (&self.table.fields[at].kind, self.syntax.rows.sets) {
            (Kind::Enum(_), Sets::Lists) => format!("concat(t.{})", self.column(at)),
            _ => format!("t.{}", self.column(at)),
        };
        let (order, fields) = (
            list(keys.clone().map(sorted), ", "),
            Vec::from_iter((0..1).chain(keys.clone())),
        );
        let mut conditions =
            Vec::from_iter(keys.clone().map(|at| format!("{} IS NOT NULL", sorted(at))));
        if after.is_some() {
            // Not every database finds the second in an index.
            let values = &self.tuples(&fields, Sets::None, 1).rows[0];
            conditions.push(format!(
                "{} >= {} AND ({order}) > ({})",
                sorted(0),
                values[0],
                values[1..].join(", ")
            ));
        }
        let (selection, conditions) = (self.selection(keys), conditions.join(" AND "));
        let params = after
            .iter()
            .flat_map(|row| fields.iter().map(|at| self.bind(row, *at)));
        let mut params = Vec::from_iter(params);
        params.push(Param::number(limit));
        let limit = (self.syntax.placeholder)(params.len());
        Statement::new(
            format!("{selection} WHERE {conditions} ORDER BY {order} LIMIT {limit}"),
            params,
        )
    }

    pub fn delete<'a>(&self, rows: &[&'a Row<'_>], singly: bool) -> Vec<Statement<'a>> {
        self.by_key(rows, singly, &format!("DELETE FROM {}", self.name), "")
    }

    /// SQLite's conflict clauses could delete another row.
    fn or_abort(&self) -> &'static str {
        let is_needed =
            self.syntax.rows.sets == Sets::None && self.table.description.hinders_upsert;
        if is_needed { " OR ABORT" } else { "" }
    }

    /// Whether other programs can write beside a transaction.
    pub fn locks_rows(&self) -> bool {
        !self.syntax.rows.lock.is_empty()
    }

    /// Whether the database can be told what to do if a row's key is taken.
    pub fn has_on_conflict(&self) -> bool {
        self.syntax.rows.sets == Sets::Arrays && !self.table.description.hinders_upsert
    }

    /// Inserts the rows' keys and `fields`, in order. Where it [can](Self::has_on_conflict), it `updates` a row that
    /// exists, or else leaves that alone.
    pub fn insert<'a>(
        &self,
        rows: &[&'a Row<'_>],
        fields: &[usize],
        updates: bool,
    ) -> Vec<Statement<'a>> {
        let all = Vec::from_iter(self.table.keys().chain(fields.iter().copied()));
        let excluded = Vec::from_iter(
            fields
                .iter()
                .map(|at| format!("excluded.{}", self.column(*at))),
        );
        let on_conflict = format!(" ON CONFLICT ({}) DO", self.columns(self.table.keys()));
        let end = match self.has_on_conflict() {
            true if updates => format!(
                "{on_conflict} UPDATE SET {}",
                self.pairs(fields.iter().copied(), &excluded, ", ")
            ),
            true => format!("{on_conflict} NOTHING"),
            false => String::new(),
        };
        // The key may be an identity column.
        let overriding = if self.syntax.rows.sets == Sets::Arrays {
            " OVERRIDING SYSTEM VALUE"
        } else {
            ""
        };
        let (name, columns) = (&self.name, self.columns(all.iter().copied()));
        self.each_set(
            (rows, &all),
            |_| false,
            |tuples| {
                let values = if tuples.sets == Sets::Arrays {
                    ""
                } else {
                    "VALUES "
                };
                format!(
                    "INSERT{} INTO {name} ({columns}){overriding} {values}{}{end}",
                    self.or_abort(),
                    tuples.source()
                )
            },
        )
    }

    /// Sets `fields`. Unless it goes `singly`, the database takes the rows of a statement in any order.
    pub fn update<'a>(
        &self,
        rows: &[&'a Row<'_>],
        fields: &[usize],
        singly: bool,
    ) -> Vec<Statement<'a>> {
        let (name, keys) = (&self.name, self.table.keys());
        let all = Vec::from_iter(fields.iter().copied().chain(keys.clone()));
        let is_alone = |row: &Row<'_>| {
            singly || (self.syntax.rows.sets == Sets::Lists && row.bytes() > MAX_JOINED_BYTES)
        };
        let joined = |target: &str, fields: &[usize], separator| {
            list(
                fields
                    .iter()
                    .map(|at| format!("{target}{0} = v.{0}", self.column(*at))),
                separator,
            )
        };
        self.each_set((rows, &all), is_alone, |tuples| {
            let select = |row: &Vec<String>| {
                let named = row
                    .iter()
                    .zip(&all)
                    .map(|(value, at)| format!("{value} AS {}", self.column(*at)));
                format!("SELECT {}", list(named, ", "))
            };
            let (incoming, is_same) = (
                list(tuples.rows.iter().map(select), " UNION ALL "),
                joined("t.", &all[fields.len()..], " AND "),
            );
            match tuples.sets {
                Sets::None => {
                    let (values, key) = tuples.rows[0].split_at(fields.len());
                    let (set, key) = (
                        self.pairs(fields.iter().copied(), values, ", "),
                        self.pairs(keys.clone(), key, " AND "),
                    );
                    format!("UPDATE{} {name} SET {set} WHERE {key}", self.or_abort())
                }
                Sets::Lists => {
                    format!(
                        "UPDATE ({incoming}) AS v STRAIGHT_JOIN {name} AS t ON {is_same} SET {}",
                        joined("t.", fields, ", ")
                    )
                }
                Sets::Arrays => {
                    format!(
                        "UPDATE {name} AS t SET {} FROM ({incoming}) AS v WHERE {is_same}",
                        joined("", fields, ", ")
                    )
                }
            }
        })
    }
}

//! The table of progress marks, with a row for each data table and mark name.

use holdback::StoreError;
use holdback::store::{MarkCheck, MarkMove};

use super::{Catalog, Column, Connection, Kind, Param, Row, Statement, Step, Syntax};
pub(super) use crate::rules::PROGRESS_TABLE as TABLE;

const KEY: [&str; 2] = ["data_table", "name"];
/// What each column must have room for.
const FIELD_BYTES: usize = 255;

/// Refuses a progress table in which a mark could be cut, have two rows, or mean something else.
pub(super) fn check(
    syntax: &Syntax,
    connection: &mut dyn Connection,
    catalog: &Catalog,
) -> Result<(), StoreError> {
    let table = syntax.table_beside(catalog, TABLE);
    let refuse = |cause: String| {
        Err(StoreError::misconfigured(format!(
            "the table {table} {cause}"
        )))
    };
    // No data table has an empty name, so this row is free for a release that changes the tables.
    let format = format!("SELECT mark FROM {table} WHERE data_table = '' AND name = 'format'");
    if let Some(row) = connection.query(&Statement::plain(format))?.first() {
        let format = row.text(0);
        return refuse(format!(
            "has the format {format:?}, of a later release: upgrade Holdback"
        ));
    }
    for name in KEY.into_iter().chain(["mark"]) {
        let mut columns = catalog.columns.iter();
        if !columns.any(|column| syntax.same_name(&column.name, name) && is_exact(column)) {
            return refuse(format!(
                "needs a column {name} that holds any text of {FIELD_BYTES} bytes and compares it \
                 byte for byte, as in {}",
                syntax.progress_definition
            ));
        }
    }
    let is_key = |index: &Vec<String>| {
        let has = |name| index.iter().any(|column| syntax.same_name(column, name));
        index.len() == KEY.len() && KEY.into_iter().all(has)
    };
    if !catalog.unique_indexes.iter().any(is_key) {
        return refuse(format!(
            "has no unique index on its key, so a write could be applied twice: \
             CREATE UNIQUE INDEX {TABLE}_key ON {TABLE} (data_table, name)"
        ));
    }
    Ok(())
}

fn is_exact(column: &Column) -> bool {
    let Kind::Bytes(holds) = column.kind else {
        return false;
    };
    let has_room = holds.max_bytes.min(holds.max_chars) >= FIELD_BYTES;
    has_room && holds.highest_char == char::MAX && column.merges_keys.is_none()
}

/// The names of the data tables that have marks.
pub(super) fn marked_tables(
    syntax: &Syntax,
    connection: &mut dyn Connection,
    catalog: &Catalog,
) -> Result<Vec<String>, StoreError> {
    let table = syntax.table_beside(catalog, TABLE);
    let select = Statement::plain(format!("SELECT DISTINCT data_table FROM {table}"));
    Ok(connection
        .query(&select)?
        .iter()
        .map(|row| row.text(0))
        .collect())
}

/// The statements for one data table's marks.
pub(super) struct Progress {
    data_table: String,
    table: String,
    placeholder: fn(usize) -> String,
    select: String,
    insert: String,
    update: String,
}

impl Progress {
    pub fn new(syntax: &Syntax, data: &Catalog) -> Self {
        let table = syntax.table_beside(data, TABLE);
        let [a, b, c, d] = [1, 2, 3, 4].map(syntax.placeholder);
        let (insert, if_absent) = syntax.insert_if_absent;
        let (row, and_has_begun) = match syntax.has_begun {
            Some(test) => (
                format!("SELECT {a}, {b}, {c} WHERE {test}"),
                format!(" AND {test}"),
            ),
            None => (format!("VALUES ({a}, {b}, {c})"), String::new()),
        };
        Self {
            data_table: data.name.clone(),
            select: format!("SELECT mark FROM {table} WHERE data_table = {a} AND name = {b}"),
            insert: format!("{insert} {table} (mark, data_table, name) {row} {if_absent}"),
            update: format!(
                "UPDATE {table} SET mark = {a} \
                 WHERE data_table = {b} AND name = {c} AND mark = {d}{and_has_begun}"
            ),
            placeholder: syntax.placeholder,
            table,
        }
    }

    /// Makes a load, or an empty statement, also give a row for each mark of `check`. Behind the fields of those, the
    /// load has `more`.
    pub fn add_marks<'a>(&'a self, load: &mut Statement<'a>, check: &MarkCheck<'a>, more: usize) {
        let union = if load.sql.is_empty() {
            ""
        } else {
            " UNION ALL "
        };
        let mut bind = |text| {
            load.params.push(Param::Text(text));
            (self.placeholder)(load.params.len())
        };
        let (table, data_table, names) = (&self.table, bind(&self.data_table), check.names());
        // A power of two of names, so that a connection prepares only a few statements.
        let padded = names.iter().cycle().take(names.len().next_power_of_two());
        let names = Vec::from_iter(padded.map(|name| bind(name))).join(", ");
        load.sql = format!(
            "{}{union}SELECT NULL, NULL, NULL, NULL, name, mark{} FROM {table} \
             WHERE data_table = {data_table} AND name IN ({names})",
            load.sql,
            ", NULL".repeat(more)
        )
        .into();
    }

    /// Judges the marks among the `rows` of such a statement.
    pub fn verify(rows: &[Row], check: &MarkCheck<'_>) -> Result<(), StoreError> {
        check.verify(|name| {
            let row = rows
                .iter()
                .rfind(|row| row.bytes(4) == Some(name.as_bytes()));
            Ok(row.and_then(|row| str::from_utf8(row.bytes(5)?).ok()))
        })
    }

    pub fn read<'a>(&'a self, name: &'a str) -> Statement<'a> {
        Statement::new(&self.select, [&*self.data_table, name].map(Param::Text))
    }

    /// Both the insert and the update wait for a transaction that holds the row, and then compare
    /// with what it left. So of two moves from the same mark, only one ever commits.
    pub fn advance<'a>(&'a self, mark: &'a MarkMove) -> Step<'a> {
        let sql = match mark.from {
            Some(_) => &self.update,
            None => &self.insert,
        };
        let params = [&mark.to, &self.data_table, &mark.name].into_iter();
        let params = params.chain(&mark.from).map(|text| Param::Text(text));
        Statement::new(sql, params)
            .for_bookkeeping()
            .or_fence(&mark.name)
    }
}

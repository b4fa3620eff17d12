//! Describes and creates SQLite tables.

use holdback::StoreError;

use super::SYNTAX;
use crate::sql::{Capacity, Catalog, Column, Connection, Form, Kind, Param, Row, Statement};

/// Completes the message of the default table's own triggers.
const TWIN: &str = "has a row already, as TEXT or as a BLOB";

/// The last three fields are about triggers of others, triggers of ours, and all unique indexes.
const TABLE: &str = "
    SELECT list.name, list.strict, own.rootpage, own.sql, EXISTS (
        SELECT 1 FROM sqlite_schema
        WHERE type = 'trigger' AND tbl_name = list.name COLLATE NOCASE AND NOT instr(sql, ?2)
    ), (
        SELECT count(*) FROM sqlite_schema
        WHERE type = 'trigger' AND tbl_name = list.name COLLATE NOCASE AND instr(sql, ?2)
    ), (SELECT count(*) FROM pragma_index_list(?1) WHERE \"unique\")
    FROM pragma_table_list(?1) AS list
        LEFT JOIN sqlite_schema AS own ON own.name = list.name AND own.type = 'table'
    WHERE list.schema = 'main'";

/// The fourth and fifth fields count the unique indexes on a column alone, and those that compare bytes.
const COLUMNS: &str = "
    WITH own AS (
        SELECT min(part.name) AS name, min(part.coll) AS coll
        FROM pragma_index_list(?1) AS list, pragma_index_xinfo(list.name) AS part
        WHERE list.\"unique\" AND NOT list.partial AND part.key
        GROUP BY list.name HAVING count(*) = 1
    )
    SELECT c.name, upper(c.type), NOT c.\"notnull\",
        (SELECT count(*) FROM own WHERE own.name = c.name),
        (SELECT count(*) FROM own WHERE own.name = c.name AND upper(own.coll) = 'BINARY'),
        c.\"notnull\" AND c.dflt_value IS NULL AND NOT (c.pk AND upper(c.type) = 'INTEGER')
    FROM pragma_table_info(?1) AS c";

const INDEXED: &str = "
    SELECT list.name, iif(upper(part.coll) = 'BINARY', part.name, NULL)
    FROM pragma_index_list(?1) AS list, pragma_index_xinfo(list.name) AS part
    WHERE list.\"unique\" AND NOT list.partial AND part.key ORDER BY 1";

pub(super) fn inspect(
    connection: &mut dyn Connection,
    name: &str,
) -> Result<Option<Catalog>, StoreError> {
    let tables = connection.query(&Statement::new(TABLE, [name, TWIN].map(Param::Text)))?;
    let Some(table) = tables.first() else {
        return Ok(None);
    };
    let columns = connection.query(&Statement::new(COLUMNS, [Param::Text(name)]))?;
    let indexed = connection.query(&Statement::new(INDEXED, [Param::Text(name)]))?;
    let strict = table.is_true(1);
    let unique_indexes = Catalog::group_by_index(&indexed);
    let replaces = SYNTAX
        .lexicon
        .has_words(&table.text(3), ["CONFLICT", "REPLACE"]);
    Ok(Some(Catalog {
        schema: "main".into(),
        name: table.text(0),
        identity: table.text(2),
        columns: columns.iter().map(|row| column(row, strict)).collect(),
        // To make room in another column's index, a write would delete the row of another key.
        hinders_upsert: replaces && unique_indexes.len() > 1,
        replaces_rows: replaces,
        is_as_created: (table.integer(5), table.integer(6)) == (Some(2), Some(1))
            && !table.is_true(4)
            && columns.len() == 4,
        unique_indexes,
        intercepts_writes: table.is_true(4),
        undurable: None,
        max_statement_bytes: usize::MAX,
    }))
}

fn column(row: &Row, strict: bool) -> Column {
    let type_name = row.text(1);
    let has = |part| type_name.contains(part);
    // SQLite's rules of affinity, in their order. A numeric column would turn "007" into 7.
    let kind = if has("INT") {
        Kind::Integer { max: u64::MAX }
    } else if has("CHAR") || has("CLOB") || has("TEXT") {
        let form = if strict { Form::Text } else { Form::Either };
        Kind::Bytes(Capacity::unlimited(form))
    } else if has("BLOB") {
        Kind::Bytes(Capacity::unlimited(Form::Binary))
    } else if type_name.is_empty() || strict && type_name == "ANY" {
        Kind::Bytes(Capacity::unlimited(Form::Either))
    } else {
        Kind::Other
    };
    let way_out = "its unique index has a collation such as NOCASE; use COLLATE BINARY";
    Column {
        name: row.text(0),
        kind,
        nullable: row.is_true(2),
        is_required: row.is_true(5),
        unique: row.is_true(4),
        merges_keys: (row.integer(3) != row.integer(4)).then(|| way_out.into()),
        hinders_upsert: true,
        type_name,
    }
}

/// To SQLite `'a'` and `x'61'` are two keys. The triggers keep other programs from storing both.
pub(super) fn create_table(name: &str) -> String {
    let table = SYNTAX.quote(name);
    let [index, insert, update] = ["expires_at", "one_row_insert", "one_row_update"]
        .map(|part| SYNTAX.quote(&format!("{name}_{part}")));
    let twin = format!(
        "SELECT 1 FROM {table}
         WHERE k = CASE typeof(new.k) WHEN 'blob' THEN CAST(new.k AS TEXT) ELSE CAST(new.k AS BLOB) END"
    );
    let refuse = format!("SELECT RAISE(ABORT, 'this key {TWIN}')");
    format!(
        "BEGIN IMMEDIATE;
         CREATE TABLE {table} (k TEXT NOT NULL PRIMARY KEY, v BLOB NOT NULL, \
             flags INTEGER NOT NULL DEFAULT 0, expires_at INTEGER);
         CREATE INDEX {index} ON {table} (expires_at) WHERE expires_at IS NOT NULL;
         CREATE TRIGGER {insert} BEFORE INSERT ON {table}
         WHEN EXISTS ({twin})
         BEGIN {refuse}; END;
         CREATE TRIGGER {update} BEFORE UPDATE OF k ON {table}
         WHEN EXISTS ({twin} AND rowid <> old.rowid)
         BEGIN {refuse}; END;
         COMMIT"
    )
}

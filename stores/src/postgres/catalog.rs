//! Describes and creates PostgreSQL tables.

use holdback::StoreError;

use super::SYNTAX;
use crate::sql::{Capacity, Catalog, Column, Connection, Form, Kind, Param, Row, Statement};

const TABLE: &str = "
    SELECT n.nspname, c.relname, c.relpersistence = 'p', c.oid::bigint,
        coalesce(pg_relation_filenode(c.oid), 0)::bigint
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = to_regclass($1)";

/// A condition on the `part` of a table, in `pg_class`, as are the next two. The flags there may
/// outlast what they stand for. The triggers that keep foreign keys are internal.
pub(super) const INTERCEPTS_WRITES: &str = "(part.relhasrules OR row_security_active(part.oid) \
    OR part.relhassubclass AND part.relkind = 'r' \
    OR part.relhastriggers \
        AND EXISTS (SELECT FROM pg_trigger WHERE tgrelid = part.oid AND NOT tgisinternal))";

/// `ON CONFLICT` does not see the rows of an inheritance child, is refused beside a rule, and cannot
/// be decided by a deferrable unique index, which has a trigger.
pub(super) const HINDERS_UPSERT: &str = "(part.relhasrules \
    OR part.relhassubclass AND part.relkind = 'r' \
    OR part.relhastriggers AND EXISTS ( \
        SELECT FROM pg_index WHERE indrelid = part.oid AND indisunique AND NOT indimmediate))";

pub(super) const IS_UNDURABLE: &str = "(part.relpersistence = 'u' OR part.relkind = 'f')";

const COLUMNS: &str = "
    WITH own AS (
        SELECT indkey[0] AS attnum, indcollation[0] AS collation_id FROM pg_index
        WHERE indrelid = to_regclass($1) AND indisunique AND indisvalid
            AND indnkeyatts = 1 AND indpred IS NULL
    )
    SELECT a.attname, format_type(a.atttypid, a.atttypmod), format_type(a.atttypid, NULL),
        a.atttypmod - 4, NOT a.attnotnull,
        EXISTS (SELECT FROM own WHERE own.attnum = a.attnum),
        EXISTS (
            SELECT FROM pg_collation c WHERE NOT c.collisdeterministic AND (c.oid = a.attcollation
                OR c.oid IN (SELECT collation_id FROM own WHERE own.attnum = a.attnum))
        ),
        getdatabaseencoding() = 'UTF8' AND EXISTS (
            SELECT FROM pg_collation WHERE oid = a.attcollation AND collname IN ('C', 'POSIX')
        ),
        a.attnotnull AND NOT a.atthasdef AND a.attidentity = ''
            AND (SELECT typdefaultbin IS NULL FROM pg_type WHERE oid = a.atttypid)
            -- A trigger before each inserted row may fill it in.
            AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = a.attrelid AND tgtype & 7 = 7)
    FROM pg_attribute a
    WHERE a.attrelid = to_regclass($1) AND a.attnum > 0 AND NOT a.attisdropped
    ORDER BY a.attnum";

const INDEXED: &str = "
    SELECT i.indexrelid::text, a.attname
    FROM pg_index i CROSS JOIN generate_series(0, i.indnkeyatts - 1) AS part
        LEFT JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[part]
    WHERE i.indrelid = to_regclass($1) AND i.indisunique AND i.indisvalid AND i.indimmediate
        AND i.indpred IS NULL
    ORDER BY 1";

pub(super) fn warn_of_unsynced_commits(connection: &mut dyn Connection) -> Result<(), StoreError> {
    let unsynced = Statement::plain("SELECT current_setting('fsync') = 'off'");
    if connection.query(&unsynced)?.iter().any(|r| r.is_true(0)) {
        tracing::warn!(
            "PostgreSQL runs with fsync = off: a power cut there can lose stored writes"
        );
    }
    Ok(())
}

pub(super) fn creation_schema(
    connection: &mut dyn Connection,
) -> Result<Option<String>, StoreError> {
    let query =
        Statement::plain("SELECT name::text FROM current_schema() AS name WHERE name IS NOT NULL");
    Ok(connection.query(&query)?.first().map(|row| row.text(0)))
}

pub(super) fn has_schema(connection: &mut dyn Connection, name: &str) -> Result<bool, StoreError> {
    let query = "SELECT 1 FROM pg_namespace WHERE nspname = $1::text";
    let rows = connection.query(&Statement::new(query, [Param::Text(name)]))?;
    Ok(!rows.is_empty())
}

pub(super) fn inspect(
    connection: &mut dyn Connection,
    schema: Option<&str>,
    name: &str,
) -> Result<Option<Catalog>, StoreError> {
    let name = SYNTAX.qualify(schema, name);
    let tables = connection.query(&Statement::new(TABLE, [Param::Text(&name)]))?;
    let Some(table) = tables.first() else {
        return Ok(None);
    };
    if !table.is_true(2) {
        return Err(StoreError::misconfigured(format_args!(
            "the table {name} is unlogged, so a crash empties it: ALTER TABLE {name} SET LOGGED"
        )));
    }
    let columns = connection.query(&Statement::new(COLUMNS, [Param::Text(&name)]))?;
    let indexed = connection.query(&Statement::new(INDEXED, [Param::Text(&name)]))?;
    let (oid, file) = (table.integer(3).unwrap_or(0), table.integer(4).unwrap_or(0));
    let parts = connection.query(&Statement::plain(format!(
        "SELECT part.oid::regclass::text, part.relkind = 'f', {IS_UNDURABLE}, {INTERCEPTS_WRITES}, \
             {HINDERS_UPSERT} \
         FROM pg_class part WHERE {} ORDER BY part.oid",
        is_part_of(&oid.to_string())
    )))?;
    let first_part_with = |field| parts.iter().find(|part| part.is_true(field));
    Ok(Some(Catalog {
        schema: table.text(0),
        name: table.text(1),
        identity: format!("{oid} {file}"),
        columns: columns.iter().map(column).collect(),
        unique_indexes: Catalog::group_by_index(&indexed),
        hinders_upsert: first_part_with(4).is_some(),
        replaces_rows: false,
        is_as_created: false,
        intercepts_writes: first_part_with(3).is_some(),
        undurable: first_part_with(2).map(|part| undurable(&name, part)),
        max_statement_bytes: usize::MAX,
    }))
}

/// A condition that `part` is the table `oid`, or a partition or child of it at any depth.
pub(super) fn is_part_of(oid: &str) -> String {
    format!(
        "part.oid = ANY(ARRAY(WITH RECURSIVE parts (oid) AS (SELECT {oid}::oid \
             UNION SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = parts.oid) \
         SELECT oid FROM parts))"
    )
}

fn undurable(table: &str, part: &Row) -> String {
    let name = part.text(0);
    let cause = match part.is_true(1) {
        true => "a foreign table, which commits apart from the marks: detach it".into(),
        false => format!("unlogged, so a crash empties it: ALTER TABLE {name} SET LOGGED"),
    };
    format!("the table {table} keeps rows in {name}, and that is {cause}")
}

fn column(row: &Row) -> Column {
    let integer = |bits: u32| Kind::Integer {
        max: (1 << (bits - 1)) - 1,
    };
    let kind = match &*row.text(2) {
        "bytea" => Kind::Bytes(Capacity::unlimited(Form::Binary)),
        "text" | "character varying" => Kind::Bytes(Capacity {
            // Negative if there is no limit.
            max_chars: (row.integer(3).and_then(|n| n.try_into().ok())).unwrap_or(usize::MAX),
            holds_zero_byte: false,
            sorts_by_bytes: row.is_true(7),
            ..Capacity::unlimited(Form::Text)
        }),
        "smallint" => integer(16),
        "integer" => integer(32),
        "bigint" => integer(64),
        _ => Kind::Other,
    };
    let way_out = "its collation is not deterministic; use one that is, such as \"C\"";
    Column {
        name: row.text(0),
        type_name: row.text(1),
        kind,
        nullable: row.is_true(4),
        is_required: row.is_true(8),
        unique: row.is_true(5),
        merges_keys: row.is_true(6).then(|| way_out.into()),
        // An upsert first builds a whole new row: it checks its constraints and uses up sequences.
        hinders_upsert: true,
    }
}

/// A script is one transaction, so the table never exists without its index.
pub(super) fn create_table(table: &str) -> String {
    format!(
        "CREATE TABLE {table} (k bytea PRIMARY KEY, v bytea NOT NULL, \
             flags bigint NOT NULL DEFAULT 0, expires_at bigint);
         CREATE INDEX ON {table} (expires_at) WHERE expires_at IS NOT NULL"
    )
}

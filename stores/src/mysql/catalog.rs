//! Describes and creates the tables of MySQL and MariaDB.

use holdback::StoreError;

use super::SYNTAX;
use crate::sql::{Capacity, Catalog, Column, Connection, Form, Kind, Param, Row, Statement};

const TABLE: &str = "
    SELECT t.table_schema, t.table_name, coalesce(t.engine, t.table_type), e.transactions = 'YES',
        @@max_allowed_packet, CAST(unix_timestamp(t.create_time) AS CHAR)
    FROM information_schema.tables t LEFT JOIN information_schema.engines e ON e.engine = t.engine
    WHERE t.table_schema = ? AND t.table_name = ?";

const COLUMNS: &str = "
    SELECT column_name, column_type, data_type, is_nullable = 'YES',
        character_maximum_length, character_octet_length, character_set_name, collation_name,
        is_nullable = 'NO' AND column_default IS NULL OR extra LIKE '%auto_increment%',
        is_nullable = 'NO' AND column_default IS NULL AND data_type <> 'enum'
            AND extra NOT LIKE '%auto_increment%' AND extra NOT LIKE '%generated%'
    FROM information_schema.columns
    WHERE table_schema = ? AND table_name = ? ORDER BY ordinal_position";

/// For each unique index: a column, whether the index is on all of that column and no other, and
/// whether it is on just its start. MariaDB's hashed ones do not count, since it never looks a row
/// up in them.
const UNIQUE_INDEXES: &str = "
    SELECT min(column_name), count(*) = 1 AND count(sub_part) = 0 AND min(index_type) <> 'HASH',
        count(*) = 1 AND count(sub_part) = 1
    FROM information_schema.statistics
    WHERE table_schema = ? AND table_name = ? AND non_unique = 0 GROUP BY index_name";

const INDEXED: &str = "
    SELECT index_name, if(sub_part IS NULL, column_name, NULL) FROM information_schema.statistics
    WHERE table_schema = ? AND table_name = ? AND non_unique = 0 ORDER BY 1";

/// A trigger cannot skip a row, but can give it another key. Only a user with the right `TRIGGER`
/// is shown any.
const TRIGGERS: &str = "
    SELECT 1 FROM information_schema.triggers
    WHERE event_object_schema = ? AND event_object_table = ?
        AND action_timing = 'BEFORE' AND event_manipulation <> 'DELETE'";

/// These engines claim to have transactions, whatever the table that they pass rows on to.
const FORWARDING_ENGINES: [&str; 2] = ["FEDERATED", "SPIDER"];

/// With a binary log, MariaDB leaves the sync of a commit to that log, unless told 3.
const UNSYNCED: &str = "
    SELECT @@innodb_flush_log_at_trx_commit = 2,
        @@log_bin AND @@sync_binlog <> 1 AND @@innodb_flush_log_at_trx_commit <> 3";

/// What a packet needs besides a row's key and value.
const PACKET_OVERHEAD_BYTES: usize = 1024;

pub(super) fn warn_of_unsynced_commits(connection: &mut dyn Connection) -> Result<(), StoreError> {
    let rows = connection.query(&Statement::plain(UNSYNCED))?;
    if rows.iter().any(|row| row.is_true(0)) {
        tracing::warn!(
            "the database runs with innodb_flush_log_at_trx_commit = 2: a power cut there can \
             lose stored writes"
        );
    }
    if rows.iter().any(|row| row.is_true(1)) {
        tracing::warn!(
            "the database does not sync its binary log at each commit, so a power cut there can \
             lose stored writes: SET GLOBAL sync_binlog = 1"
        );
    }
    Ok(())
}

pub(super) fn has_schema(connection: &mut dyn Connection, name: &str) -> Result<bool, StoreError> {
    let query = "SELECT 1 FROM information_schema.schemata WHERE schema_name = ?";
    let rows = connection.query(&Statement::new(query, [Param::Text(name)]))?;
    Ok(!rows.is_empty())
}

pub(super) fn inspect(
    connection: &mut dyn Connection,
    schema: &str,
    name: &str,
) -> Result<Option<Catalog>, StoreError> {
    let mut query = |sql| connection.query(&Statement::new(sql, [schema, name].map(Param::Text)));
    let Some(table) = query(TABLE)?.pop() else {
        return Ok(None);
    };
    let (name, engine) = (SYNTAX.quote(name), table.text(2));
    if !table.is_true(3) {
        return Err(StoreError::misconfigured(format_args!(
            "the table {name} ({engine}) has no transactions: ALTER TABLE {name} ENGINE = InnoDB"
        )));
    }
    let (columns, indexes) = (query(COLUMNS)?, query(UNIQUE_INDEXES)?);
    Ok(Some(Catalog {
        schema: table.text(0),
        name: table.text(1),
        identity: table.text(5),
        columns: columns.iter().map(|row| column(row, &indexes)).collect(),
        unique_indexes: Catalog::group_by_index(&query(INDEXED)?),
        // ON DUPLICATE KEY would update whichever row collides in any of them.
        hinders_upsert: indexes.len() > 1,
        replaces_rows: false,
        is_as_created: false,
        intercepts_writes: !query(TRIGGERS)?.is_empty(),
        undurable: FORWARDING_ENGINES.contains(&&*engine).then(|| {
            format!(
                "the table {name} ({engine}) keeps its rows in another, which may not commit with \
                 the progress marks: connect to that table's server"
            )
        }),
        max_statement_bytes: size(&table, 4).saturating_sub(PACKET_OVERHEAD_BYTES),
    }))
}

pub(super) fn size(row: &Row, at: usize) -> usize {
    let size = row.integer(at).and_then(|size| size.try_into().ok());
    size.unwrap_or(usize::MAX)
}

fn column(row: &Row, indexes: &[Row]) -> Column {
    let (name, type_name, collation) = (row.text(0), row.text(1), row.text(7));
    let integer = |bits: u32| Kind::Integer {
        max: u64::MAX >> (64 - bits + u32::from(!type_name.contains("unsigned"))),
    };
    // BINARY and CHAR are missing because they pad or strip what they hold.
    let kind = match &*row.text(2) {
        "varbinary" | "tinyblob" | "blob" | "mediumblob" | "longblob" => Kind::Bytes(Capacity {
            max_bytes: size(row, 5),
            ..Capacity::unlimited(Form::Binary)
        }),
        "varchar" | "tinytext" | "text" | "mediumtext" | "longtext" => Kind::Bytes(text(row)),
        "tinyint" => integer(8),
        "smallint" => integer(16),
        "mediumint" => integer(24),
        "int" => integer(32),
        "bigint" => integer(64),
        _ => Kind::Other,
    };
    let has_index = |field| (indexes.iter()).any(|i| i.is_true(field) && i.text(0) == name);
    let merges_keys = if !collation.is_empty() && !collation.ends_with("_bin") {
        Some(format!(
            "its collation {collation} does not compare bytes; change it to VARBINARY, or to a \
             collation such as utf8mb4_bin"
        ))
    } else {
        has_index(2).then(|| "a unique index covers only its start; index all of it".into())
    };
    Column {
        kind,
        nullable: row.is_true(3),
        is_required: row.is_true(9),
        unique: has_index(1),
        merges_keys,
        hinders_upsert: row.is_true(8),
        name,
        type_name,
    }
}

pub(super) fn text(row: &Row) -> Capacity {
    let collation = row.text(7);
    let pads = !collation.contains("_nopad_") && !collation.contains("_0900_");
    Capacity {
        max_chars: size(row, 4),
        max_bytes: size(row, 5),
        // Only the server knows what else a legacy character set holds, and in a comparison it
        // turns the rest into question marks.
        highest_char: match &*row.text(6) {
            "utf8mb4" => char::MAX,
            "utf8mb3" | "utf8" => '\u{FFFF}',
            _ => '\u{7F}',
        },
        ignores_trailing_spaces: pads,
        sorts_by_bytes: !pads && collation.starts_with("utf8"),
        ..Capacity::unlimited(Form::Text)
    }
}

pub(super) fn create_table(table: &str) -> String {
    format!(
        "CREATE TABLE {table} (k VARBINARY(3072) NOT NULL PRIMARY KEY, v LONGBLOB NOT NULL, \
             flags INT UNSIGNED NOT NULL DEFAULT 0, expires_at BIGINT, INDEX (expires_at)) \
         ENGINE = InnoDB ROW_FORMAT = DYNAMIC"
    )
}

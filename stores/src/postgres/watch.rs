//! SQL that fails once the table is not the one that was inspected.
//!
//! Whatever it notices must show in a new [`Catalog`](crate::sql::Catalog) too, or it would fail
//! for good.

use super::SYNTAX;
use super::catalog::{HINDERS_UPSERT, INTERCEPTS_WRITES, IS_UNDURABLE, is_part_of};
use crate::sql::{Kind, Layout};

/// A condition for a load. It reads no catalogue, and most of it is settled when the statement is
/// planned. A table gets a new file when it is truncated or its rows are rewritten.
pub(super) fn is_same_table(layout: &Layout) -> String {
    let (oid, file) = oid_and_file(layout);
    let name = layout.table.replace('\\', "\\\\").replace('\'', "''");
    let mut conditions = vec![require(&format!(
        "E'{name}'::regclass = {oid}::oid AND coalesce(pg_relation_filenode({oid}), 0) = {file}"
    ))];
    for column in &layout.catalog.columns {
        let (name, type_name) = (SYNTAX.quote(&column.name), &column.type_name);
        if layout.written().contains(&&*name) {
            // Two arrays compare only if they have the very same type.
            let field = format!("(NULL::{}).{name}", layout.table);
            conditions.push(format!("(ARRAY[{field}] = NULL::{type_name}[]) IS NULL"));
        }
    }
    conditions.join(" AND ")
}

/// The statements that start a transaction's work. The first takes a writer's lock, under which
/// the table cannot be altered. `LOCK TABLE` would need a right to all of its columns.
pub(super) fn guard(layout: &Layout) -> [String; 2] {
    let (table, value, catalog) = (&layout.table, &layout.value.sql, &layout.catalog);
    let (oid, file) = oid_and_file(layout);
    let lock = format!("EXPLAIN (COSTS OFF) UPDATE {table} SET {value} = NULL WHERE false");

    // A plain table's first child shows in the table itself.
    let parts = match file == "0" || catalog.intercepts_writes {
        true => is_part_of(oid),
        false => format!("part.oid = {oid}"),
    };
    let (intercepts, hinders) = (catalog.intercepts_writes, catalog.hinders_upsert);
    let is_undurable = catalog.undurable.is_some();
    let has_same_parts = format!(
        "SELECT bool_or({INTERCEPTS_WRITES}) = {intercepts} \
             AND bool_or({HINDERS_UPSERT}) = {hinders} AND bool_or({IS_UNDURABLE}) = {is_undurable} \
         FROM pg_class part WHERE {parts}"
    );
    let lengths = catalog.columns.iter().map(|column| match column.kind {
        Kind::Bytes(holds) if holds.max_chars < usize::MAX => holds.max_chars,
        _ => 0,
    });
    let (count, lengths) = (catalog.columns.len(), lengths.sum::<usize>());
    let has_same_columns = format!(
        "SELECT count(*) = {count} AND coalesce(sum(atttypmod - 4) \
             FILTER (WHERE atttypid = 'varchar'::regtype AND atttypmod > 0), 0) = {lengths} \
         FROM pg_attribute WHERE attrelid = {oid} AND attnum > 0 AND NOT attisdropped"
    );
    let is_same = require(&format!("({has_same_parts}) AND ({has_same_columns})"));
    [
        lock,
        format!("SELECT {} AND {is_same}", is_same_table(layout)),
    ]
}

/// The file is 0 for a partitioned table, which has none.
fn oid_and_file(layout: &Layout) -> (&str, &str) {
    let identity = layout.catalog.identity.split_once(' ');
    identity.expect("an inspection gives both")
}

/// True, or an error: no such setting exists.
fn require(condition: &str) -> String {
    format!(
        "CASE WHEN {condition} THEN true \
         ELSE current_setting('holdback.table_has_changed')::boolean END"
    )
}

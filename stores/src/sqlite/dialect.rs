//! SQLite's statements. With no network in between, each handles one row.
//!
//! A key may have been stored as `TEXT` or as a `BLOB`, which never compare equal. Each statement
//! looks for both, and a put inserts only if it finds neither, so a key never gets a second row.
//!
//! The table that the store creates gets its puts sorted by key, which spares most reads and writes of the
//! index's pages, and as one statement each.

use std::sync::Arc;

use crate::sql::{Dialect, Layout, Param, Put, Statement, Step};

pub(super) struct SqliteDialect {
    layout: Arc<Layout>,
    guard: String,
    select: String,
    update: String,
    insert: String,
    upsert: String,
    delete: String,
    page: String,
}

impl SqliteDialect {
    pub fn new(layout: Arc<Layout>) -> Self {
        let table = &layout.table;
        let key = format!("{} COLLATE BINARY", layout.key.sql);
        // With OR in place of IN, SQLite would read the whole table.
        let is_key = |n| format!("{key} IN (CAST(?{n} AS TEXT), CAST(?{n} AS BLOB))");
        let width = layout.written().len();
        let assignments = layout.assignments(|n, _| format!("?{n}"));
        let placeholders = vec!["?"; width].join(", ");
        // Every text sorts before every blob, so there are two ranges to merge. Unary plus takes
        // the affinity off a cast, which would keep the index from being used.
        let range = |condition: String| {
            format!(
                "SELECT CAST(k AS BLOB) FROM \
                 (SELECT {key} AS k FROM {table} WHERE {condition} ORDER BY {key} LIMIT ?2)"
            )
        };
        let texts = range(format!("{key} >= +CAST(?1 AS TEXT) AND {key} < x''"));
        let blobs = range(format!("{key} >= ?1"));
        // This also overrides the conflict clauses inside triggers, so other tables go without.
        let or_abort = match layout.catalog.hinders_upsert {
            true => "OR ABORT",
            false => "",
        };
        let columns = layout.written().join(", ");
        let twin = format!(
            "iif(typeof(?{width}) = 'blob', CAST(?{width} AS TEXT), CAST(?{width} AS BLOB))"
        );
        let fields: String = (1..width).map(|n| format!("?{n}, ")).collect();
        Self {
            upsert: format!(
                "INSERT INTO {table} ({columns}) \
                 VALUES ({fields}coalesce((SELECT {key} FROM {table} WHERE {key} = {twin}), ?{width})) \
                 ON CONFLICT ({key}) DO UPDATE SET {assignments}"
            ),
            guard: format!("{} WHERE 0", layout.selection()),
            select: format!("{} WHERE {}", layout.selection(), is_key(1)),
            update: format!(
                "UPDATE {or_abort} {table} SET {assignments} WHERE {}",
                is_key(width)
            ),
            insert: format!("INSERT {or_abort} INTO {table} ({columns}) VALUES ({placeholders})"),
            delete: format!("DELETE FROM {table} WHERE {}", is_key(1)),
            page: format!("{texts} UNION {blobs} ORDER BY 1 LIMIT ?2"),
            layout,
        }
    }
}

impl Dialect for SqliteDialect {
    fn load<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>> {
        let select = |key: &&'a [u8]| Statement::new(&self.select, [Param::Bytes(key)]);
        keys.iter().map(select).collect()
    }

    fn guard<'a>(&'a self, steps: &mut Vec<Step<'a>>) {
        steps.push(Statement::plain(&self.guard).watching().into());
    }

    fn put<'a>(&'a self, puts: &[Put<'a>], ordered: bool, steps: &mut Vec<Step<'a>>) {
        if self.layout.catalog.is_as_created {
            let mut puts = puts.to_vec();
            if !ordered {
                puts.sort_unstable_by_key(|(key, _)| *key);
            }
            let upsert = |put| Statement::new(&self.upsert, self.layout.bind(put));
            return steps.extend(puts.into_iter().map(upsert).map(Step::from));
        }
        steps.extend(puts.iter().map(|&put| {
            let update = Statement::new(&self.update, self.layout.bind(put));
            let insert = Statement::new(&self.insert, update.params.clone());
            update.or_run(insert)
        }));
    }

    fn delete<'a>(&'a self, keys: &[&'a [u8]], _: bool, steps: &mut Vec<Step<'a>>) {
        let delete = |key: &&'a [u8]| Statement::new(&self.delete, [Param::Bytes(key)]);
        steps.extend(keys.iter().map(delete).map(Step::from));
    }

    fn page<'a>(&'a self, from: Option<&'a [u8]>, limit: usize) -> Statement<'a> {
        let from = Param::Bytes(from.unwrap_or_default());
        Statement::new(&self.page, [from, Param::number(limit)])
    }

    /// A column of integers can also hold a fraction, such as a Julian day.
    fn sweep(&self, expired: &str) -> String {
        let expiry = self.layout.expiry_or_null();
        let (table, key) = (&self.layout.table, &self.layout.key.sql);
        format!(
            "DELETE FROM {table} WHERE {key} COLLATE BINARY IN \
             (SELECT {key} FROM {table} WHERE typeof({expiry}) = 'integer' AND {expired})"
        )
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rusqlite::{Connection, StatementStatus, params_from_iter};

    use super::super::{File, SYNTAX, SqliteConnection, catalog};
    use super::*;
    use crate::Table;

    #[test]
    fn no_statement_reads_the_whole_table() {
        let mapped = |key| format!("CREATE TABLE t (k {key}, v, flags INT, expires_at INT)");
        for create in [
            catalog::create_table("t"),
            mapped("BLOB PRIMARY KEY") + " WITHOUT ROWID",
            mapped("UNIQUE"),
        ] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("t.db");
            let connection = Connection::open(&path).unwrap();
            let fill = "WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 1000)
                        INSERT INTO t (k, v, flags) SELECT 'k' || i, '', 0 FROM n";
            (connection.execute_batch(&format!("{create}; {fill}"))).unwrap();
            let mut store =
                SqliteConnection::open(&Arc::new(File::at(&path, true).unwrap()), Duration::ZERO)
                    .unwrap();
            let catalog = catalog::inspect(&mut store, "t").unwrap().unwrap();
            let layout = Layout::new(&SYNTAX, &Table::new("t"), catalog).unwrap();
            let sql = SqliteDialect::new(Arc::new(layout));
            for sql in [
                sql.select, sql.update, sql.insert, sql.upsert, sql.delete, sql.page,
            ] {
                let mut statement = connection.prepare(&sql).unwrap();
                let params = vec!["5"; statement.parameter_count()];
                let mut rows = statement.query(params_from_iter(params)).unwrap();
                while rows.next().unwrap().is_some() {}
                drop(rows);
                let steps = statement.get_status(StatementStatus::VmStep);
                assert!(steps < 1000, "{steps} steps for {sql} on {create}");
            }
        }
    }
}

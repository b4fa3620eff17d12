//! Tells, without committing or reading a user's table, whether a foreign key is broken.
//!
//! SQLite counts a transaction's broken foreign keys, and only its C interface shows the count. But
//! an insert into a parent table looks for orphans to adopt only while that count is not zero. So
//! a tiny pair of temporary tables shows it, by whether such an insert has scanned the child.

use rusqlite::{Connection, Result, StatementStatus};

/// Call this outside a transaction: in one that has changed a schema, every rollback to a savepoint
/// reads all schemas again.
pub(super) fn create_probe(connection: &Connection) -> Result<()> {
    connection.execute_batch(
        "CREATE TEMP TABLE IF NOT EXISTS holdback_probe_parent (id INTEGER PRIMARY KEY);
         CREATE TEMP TABLE IF NOT EXISTS holdback_probe_child
             (parent INTEGER REFERENCES holdback_probe_parent DEFERRABLE INITIALLY DEFERRED);
         INSERT OR IGNORE INTO holdback_probe_child (rowid) VALUES (1), (2)",
    )
}

pub(super) fn has_broken_foreign_key(connection: &Connection) -> Result<bool> {
    let mut probe = connection.prepare_cached("INSERT INTO holdback_probe_parent VALUES (NULL)")?;
    probe.execute([])?;
    Ok(probe.reset_status(StatementStatus::FullscanStep) > 0)
}

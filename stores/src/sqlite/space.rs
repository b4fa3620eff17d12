//! Gives back the file space that a burst of writes has left. SQLite only ever reuses it.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rusqlite::{Connection, Result};

/// Twice the size at which SQLite copies its write-ahead log to the database.
const USUAL_LOG_BYTES: u64 = 8 << 20;
/// Under load the log keeps room for a large batch, since a file is quicker to overwrite than to
/// extend.
const BUSY_LOG_BYTES: u64 = 64 << 20;
/// Long enough for loads to end. Another program's transaction may stay open for hours.
const READER_PATIENCE: Duration = Duration::from_millis(250);

/// Less free space than this is not worth a `VACUUM`.
const MIN_FREE_BYTES: i64 = 8 << 20;
/// `VACUUM` copies all data, and batches wait for it.
const MAX_COPIED_BYTES: i64 = 64 << 20;

/// A database's write-ahead log.
///
/// SQLite starts it over only at a moment when no reader uses it. Under steady loads that moment
/// may never come unless the writer waits for it.
pub(super) struct Log {
    pub path: PathBuf,
    /// The connection's own busy timeout.
    timeout: Duration,
    /// The size at which a reader last kept it from being emptied, or 0.
    held_at_bytes: u64,
}

impl Log {
    pub fn new(database: PathBuf, timeout: Duration) -> Self {
        // SQLite puts it beside the file that a link leads to.
        let mut path = fs::canonicalize(&database).unwrap_or(database);
        path.as_mut_os_string().push("-wal");
        Self {
            path,
            timeout,
            held_at_bytes: 0,
        }
    }

    /// Empties the log if it is larger than a busy store needs.
    pub fn bound(&mut self, connection: &Connection) -> Result<()> {
        let max_bytes = BUSY_LOG_BYTES.max(self.held_at_bytes + USUAL_LOG_BYTES);
        self.empty_above(connection, max_bytes)
    }

    /// Returns the database and the log to their usual sizes, where that is cheap.
    pub fn shrink_files(&mut self, connection: &Connection) -> Result<()> {
        if !is_worth_a_vacuum(connection)? {
            return self.empty_above(connection, USUAL_LOG_BYTES);
        }
        connection.execute_batch("VACUUM")?;
        // The database shrinks when the log is copied to it.
        self.empty_above(connection, 0)
    }

    fn empty_above(&mut self, connection: &Connection, max_bytes: u64) -> Result<()> {
        let bytes = fs::metadata(&self.path).map_or(0, |log| log.len());
        if bytes <= max_bytes {
            return Ok(());
        }
        connection.busy_timeout(READER_PATIENCE.min(self.timeout))?;
        let is_held = connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
        connection.busy_timeout(self.timeout)?;
        self.held_at_bytes = if is_held? { bytes } else { 0 };
        Ok(())
    }
}

/// Under a steady load each sweep frees up to half of the file, which the next writes fill again. A
/// file with more tables than the data and the marks is someone else's to rebuild.
fn is_worth_a_vacuum(connection: &Connection) -> Result<bool> {
    let sizes = "SELECT freelist_count * page_size, (page_count - freelist_count) * page_size,
                     (SELECT count(*) FROM sqlite_schema
                      WHERE type = 'table' AND name NOT GLOB 'sqlite_*')
                 FROM pragma_freelist_count, pragma_page_count, pragma_page_size";
    let (free_bytes, used_bytes, tables): (i64, i64, i64) =
        connection.query_row(sizes, [], |row| row.try_into())?;
    let is_mostly_free = free_bytes >= MIN_FREE_BYTES.max(3 * used_bytes);
    Ok(is_mostly_free && used_bytes <= MAX_COPIED_BYTES && tables == 2)
}

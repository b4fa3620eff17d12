//! Makes a query fail once its table has changed, at no cost until then.
//!
//! The server prepares a statement again, and tells nobody, when a table of it has been altered or
//! replaced. It does so in the connection's character set. [`CONDITION`] is valid only in another
//! one, which is in force just while the client prepares. So the server's own attempt is an error.

use mysql::prelude::Queryable;
use mysql::{Conn, Error, Result, Row, Value};

use crate::sql::Suspicion;

/// Always true.
pub(super) const CONDITION: &str = "'' COLLATE latin1_bin IS NOT NULL";

const COLLATION_CHARSET_MISMATCH: u16 = 1253;

/// Runs a statement. If it has [`CONDITION`] and needs preparing, does only that, and says why.
pub(super) fn execute(
    client: &mut Conn,
    sql: &str,
    values: Vec<Value>,
    visit: impl FnMut((), Row),
) -> Result<Option<Suspicion>> {
    let needs_preparing = |error: &Error| {
        matches!(error, Error::MySqlError(answer) if answer.code == COLLATION_CHARSET_MISMATCH)
            && sql.contains(CONDITION)
    };
    let suspicion = match client.prep(sql) {
        Err(error) if needs_preparing(&error) => Suspicion::Unwatched,
        Err(error) => return Err(error),
        Ok(prepared) => match client.exec_fold(&prepared, values, (), visit) {
            Err(error) if needs_preparing(&error) => {
                client.close(prepared)?;
                Suspicion::Altered
            }
            result => return result.map(|()| None),
        },
    };
    client.query_drop("SET character_set_connection = latin1")?;
    // The client keeps it for the next call.
    let prepared = client.prep(sql);
    client.query_drop("SET NAMES utf8mb4")?;
    prepared.map(|_| Some(suspicion))
}

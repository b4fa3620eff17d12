//! Row patterns on a SQL database: finds their tables, and loads and lists their rows.

mod statements;
mod write;

use std::collections::HashMap;

use holdback::store::MarkCheck;
use holdback::{StoreError, Value};

pub(crate) use statements::{RowSyntax, Sets};
pub(super) use write::Writer;

use super::progress::{self, Progress};
use super::{Catalog, Connection, Role, SqlStore};
use crate::rows::{Column, Database, Description, Pattern, Patterns, Row, RowBatch, Table};
use statements::Statements;

/// What a driver adds to a table's [`Catalog`] for row patterns.
pub(crate) struct Details {
    pub columns: Vec<Column>,
    /// The schemas and names of the tables that it refers to.
    pub parents: Vec<(String, String)>,
    /// Its primary key, if the catalogue has no index for that.
    pub unlisted_key: Option<String>,
    pub hinders_upsert: bool,
}

/// Stands for the rows of [`RowSyntax::columns`].
fn signature(columns: &[super::Row]) -> String {
    let mut crc = crc32fast::Hasher::new();
    for column in columns {
        (0..column.0.len()).for_each(|at| {
            crc.update(format!("{:?}{:?},", column.integer(at), column.bytes(at)).as_bytes())
        });
    }
    format!("{:08x}", crc.finalize())
}

impl SqlStore {
    fn statements<'t>(&self, table: &'t Table) -> Statements<'t> {
        Statements::new(self.driver.syntax(), table)
    }

    fn with_reader<T>(
        &self,
        work: impl FnMut(&mut dyn Connection) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let (loan, answer) = self.pool.start(&*self.driver, Role::Reader, work)?;
        loan.give_back();
        Ok(answer)
    }

    fn find_table(
        &self,
        connection: &mut dyn Connection,
        pattern: &Pattern,
    ) -> Result<Catalog, StoreError> {
        let (driver, schema) = (&*self.driver, pattern.schema.as_deref());
        let has_schema = schema.map_or(Ok(true), |schema| driver.has_schema(connection, schema))?;
        let found = has_schema
            .then(|| driver.inspect(connection, schema, &pattern.table))
            .transpose()?;
        let name = driver.syntax().qualify(schema, &pattern.table);
        let catalog = (found.flatten())
            .ok_or_else(|| StoreError::misconfigured(format_args!("there is no table {name}")))?;
        catalog
            .undurable
            .as_ref()
            .map_or(Ok(()), |cause| Err(StoreError::misconfigured(cause)))?;
        Ok(catalog)
    }

    /// The values of `keys`, which all have patterns.
    pub(super) fn load_rows(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<HashMap<Vec<u8>, Value>, StoreError> {
        let progress = &self.schema()?.progress;
        self.patterns.read(self, |tables| {
            let mut found = HashMap::new();
            for (table, rows) in self.patterns.rows_of(tables, keys)? {
                let (statements, rows) = (self.statements(table), Vec::from_iter(&rows));
                let stored = self.with_reader(|reader| {
                    let (selects, mut stored) = (statements.select(&rows, false), Vec::new());
                    let last = selects.len();
                    for (number, mut select) in (1..).zip(selects) {
                        let check =
                            check.filter(|_| number == last || self.driver.syntax().is_remote);
                        check.inspect(|check| {
                            progress.add_marks(&mut select, check, table.fields.len())
                        });
                        let answer = reader.query(&select)?;
                        check.map_or(Ok(()), |check| Progress::verify(&answer, check))?;
                        stored.extend(statements.read(&answer));
                    }
                    Ok(stored)
                })?;
                found.extend(
                    stored
                        .iter()
                        .filter_map(|row| table.key_of(row).zip(table.value_of(row))),
                );
            }
            Ok(found)
        })
    }

    /// Fails if a table that has been written to has other columns by now. The transaction holds
    /// their locks, so they stay as they are until it ends.
    pub(super) fn check_columns(
        &self,
        connection: &mut dyn Connection,
        rows: &RowBatch<'_>,
    ) -> Result<(), StoreError> {
        for Table {
            description: known, ..
        } in rows.written()
        {
            let columns = (self.driver.syntax().rows.columns)(&known.schema, &known.name);
            if signature(&connection.query(&columns)?) != known.signature {
                return Err(StoreError::misconfigured(format_args!(
                    "the columns of {:?} have changed",
                    known.name
                )));
            }
        }
        Ok(())
    }
}

impl Database for SqlStore {
    fn patterns(&self) -> &Patterns {
        &self.patterns
    }

    fn describe_table(
        &self,
        pattern: &Pattern,
        known: Option<&Description>,
        thorough: bool,
    ) -> Result<Option<Description>, StoreError> {
        let rows = &self.driver.syntax().rows;
        let own = match self.schema() {
            // A dry run makes no key-value table.
            Err(_) if self.dry_run.0.is_some() => None,
            schema => Some(&schema?.layout.catalog),
        };
        self.with_reader(|connection| {
            if let Some(known) = known.filter(|_| !thorough)
                && signature(&connection.query(&(rows.columns)(&known.schema, &known.name))?)
                    == known.signature
            {
                return Ok(None);
            }
            let mut catalog = self.find_table(connection, pattern)?;
            if let Some(own) = own.filter(|own| own.schema == catalog.schema)
                && [&*own.name, progress::TABLE].contains(&&*catalog.name)
            {
                return Err(StoreError::misconfigured(
                    "that table is the cache's own: name another",
                ));
            }
            let columns = connection.query(&(rows.columns)(&catalog.schema, &catalog.name))?;
            let details = (rows.details)(connection, &catalog, &columns)?;
            catalog
                .unique_indexes
                .extend(details.unlisted_key.map(|key| vec![key]));
            Ok(Some(Description {
                schema: catalog.schema,
                name: catalog.name,
                signature: signature(&columns),
                columns: details.columns,
                unique_indexes: catalog.unique_indexes,
                parents: details.parents,
                intercepts_writes: catalog.intercepts_writes,
                hinders_upsert: details.hinders_upsert,
                max_statement_bytes: catalog.max_statement_bytes,
                others: None,
                is_sparse: false,
            }))
        })
    }

    fn list_rows(
        &self,
        table: &Table,
        after: Option<&Row<'_>>,
        limit: usize,
    ) -> Result<Vec<Row<'static>>, StoreError> {
        let statements = self.statements(table);
        Ok(statements
            .read(&self.query(&statements.page(after, limit))?)
            .collect())
    }

    fn located(&self, error: StoreError) -> StoreError {
        self.locate(error)
    }
}

/// The value of a default that the catalogue gives as a literal, or `None` for an expression.
pub(crate) fn literal(text: &str, unescape: impl Fn(&str) -> String) -> Option<Vec<u8>> {
    let inside = |text: &str| {
        let inner = text.strip_prefix('\'')?.strip_suffix('\'')?;
        (!inner.replace("''", "").contains('\'')).then(|| inner.replace("''", "'"))
    };
    match &*text.to_ascii_lowercase() {
        "true" => Some(b"1".into()),
        "false" => Some(b"0".into()),
        hex if let Some(digits) = hex.strip_prefix('x').and_then(inside) => {
            hex::decode(digits).ok()
        }
        _ if crate::rows::number::exact(text.trim_start_matches('+')).is_ok() => {
            Some(text.trim_start_matches('+').into())
        }
        _ => inside(text).map(|inner| unescape(&inner).into()),
    }
}

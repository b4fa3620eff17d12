//! Finds the data and progress tables, and creates those that are missing.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use holdback::StoreError;

use super::progress::{self, Progress};
use super::write::CLEAR_ROWS;
use super::{Catalog, Connection, Dialect, Driver, Layout, Statement};
use crate::Table;

/// All that a store learns from its first connection.
pub(super) struct Schema {
    pub layout: Arc<Layout>,
    pub dialect: Box<dyn Dialect>,
    pub progress: Progress,
    /// The rows that the next clear deletes at a time.
    pub clear_rows: AtomicUsize,
}

impl Schema {
    pub fn discover(
        driver: &dyn Driver,
        connection: &mut dyn Connection,
        table: &Table,
    ) -> Result<Self, StoreError> {
        let syntax = driver.syntax();
        driver.warn_of_unsynced_commits(connection)?;
        let mut tables = Tables { driver, connection };
        let has_default_columns = *table == Table::new(&table.name);
        let create = has_default_columns.then(|| driver.create_table(&table.name));
        let data = match driver.inspect(tables.connection, None, &table.name)? {
            Some(data) => data,
            None => {
                tables.check_never_used(&table.name)?;
                tables.find(None, &table.name, create)?
            }
        };
        let layout = Layout::new(syntax, table, &data).map_err(StoreError::misconfigured)?;
        // A missing right to read should stop the start, not the first miss.
        let probe = Statement::plain(format!("{} WHERE 1 = 0", layout.selection()));
        tables.connection.query(&probe)?;

        let name = syntax.table_beside(&data, progress::TABLE);
        let definition = syntax.progress_definition;
        let create = format!("CREATE TABLE IF NOT EXISTS {name} {definition}");
        let marks = tables.find(Some(&data.schema), progress::TABLE, Some(create))?;
        progress::check(syntax, tables.connection, &marks)?;

        let layout = Arc::new(layout);
        Ok(Self {
            dialect: driver.dialect(layout.clone()),
            progress: Progress::new(syntax, &data),
            clear_rows: AtomicUsize::new(CLEAR_ROWS),
            layout,
        })
    }
}

struct Tables<'a> {
    driver: &'a dyn Driver,
    connection: &'a mut dyn Connection,
}

impl Tables<'_> {
    /// Refuses a missing table that has marks. They would vouch for a new, empty one.
    fn check_never_used(&mut self, name: &str) -> Result<(), StoreError> {
        let (driver, syntax) = (self.driver, self.driver.syntax());
        let schema = driver.creation_schema(self.connection)?;
        let Some(marks) = driver.inspect(self.connection, schema.as_deref(), progress::TABLE)?
        else {
            return Ok(());
        };
        progress::check(syntax, self.connection, &marks)?;
        let marked = progress::marked_tables(syntax, self.connection, &marks)?;
        for marked in marked
            .iter()
            .filter(|marked| syntax.same_name(marked, name))
        {
            // Another store may have created and marked it since the first look.
            if driver.inspect(self.connection, None, marked)?.is_none() {
                return Err(StoreError::misconfigured(format_args!(
                    "the table {} is gone, but {} has marks for it. Restore the table. If it was \
                     renamed, give its marks the new name in data_table. To start with an empty \
                     one, delete its marks",
                    syntax.quote(marked),
                    progress::TABLE,
                )));
            }
        }
        Ok(())
    }

    /// Looks before it creates, so that a user who may not create tables can use existing ones.
    fn find(
        &mut self,
        schema: Option<&str>,
        name: &str,
        create: Option<String>,
    ) -> Result<Catalog, StoreError> {
        if let Some(catalog) = self.driver.inspect(self.connection, schema, name)? {
            return Ok(catalog);
        }
        let quoted = self.driver.syntax().quote(name);
        let Some(create) = create else {
            return Err(StoreError::misconfigured(format_args!(
                "there is no table {quoted}. Check its name or create it: Holdback creates only a \
                 table with the default columns"
            )));
        };
        if let Err(error) = self.connection.execute(&Statement::plain(create)) {
            let cause = format!("cannot create the table {quoted}: {error}");
            return Err(StoreError::new(error.kind(), cause));
        }
        self.find(schema, name, None)
    }
}

//! Finds the data and progress tables, and creates those that are missing.

use std::sync::Arc;

use holdback::StoreError;

use super::progress::{self, Progress};
use super::{Catalog, Connection, Dialect, Driver, Layout, Statement};
use crate::Table;

/// All that a store learns from its first connection.
pub(super) struct Schema {
    pub layout: Arc<Layout>,
    pub dialect: Box<dyn Dialect>,
    pub progress: Progress,
}

impl Schema {
    pub fn discover(
        driver: &dyn Driver,
        connection: &mut dyn Connection,
        table: &Table,
    ) -> Result<Self, StoreError> {
        let syntax = driver.syntax();
        let mut tables = Tables { driver, connection };
        let has_default_columns = *table == Table::new(&table.name);
        let create = has_default_columns.then(|| driver.create_table(&table.name));
        let data = tables.find(None, &table.name, create)?;
        let layout = Layout::new(syntax, table, &data).map_err(StoreError::misconfigured)?;
        // A missing right to read should stop the start, not the first miss.
        let probe = Statement::plain(format!("{} WHERE 1 = 0", layout.selection()));
        tables.connection.query(&probe)?;

        let name = syntax.table_beside(&data, progress::TABLE);
        let definition = syntax.progress_definition;
        let create = format!("CREATE TABLE IF NOT EXISTS {name} {definition}");
        tables.find(Some(&data.schema), progress::TABLE, Some(create))?;

        let layout = Arc::new(layout);
        Ok(Self {
            dialect: driver.dialect(layout.clone()),
            progress: Progress::new(syntax, &data),
            layout,
        })
    }
}

struct Tables<'a> {
    driver: &'a dyn Driver,
    connection: &'a mut dyn Connection,
}

impl Tables<'_> {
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

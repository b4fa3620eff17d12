//! Finds the data and progress tables, and creates those that are missing.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use holdback::StoreError;

use super::progress::{self, Progress};
use super::write::CLEAR_ROWS;
use super::{Catalog, Connection, Dialect, Driver, Layout, Row, Statement};
use crate::Table;
use crate::options::DryRun;
use crate::rules::{MAX_NAME_BYTES, SAMPLE_ROWS, warn_of_other_unit};

/// All that a store knows of its tables.
pub(super) struct Schema {
    pub layout: Arc<Layout>,
    pub dialect: Box<dyn Dialect>,
    pub progress: Progress,
    /// The rows that the next clear deletes at a time.
    pub clear_rows: AtomicUsize,
    /// The table after an alteration. Every write reads the schema, and a chain needs no lock.
    next: OnceLock<Box<Schema>>,
}

impl Schema {
    /// Gives a [sample](Self::sample) too.
    pub fn discover(
        driver: &dyn Driver,
        connection: &mut dyn Connection,
        table: &Table,
        dry_run: &DryRun,
    ) -> Result<(Self, Vec<Row>), StoreError> {
        let syntax = driver.syntax();
        driver.warn_of_unsynced_commits(connection)?;
        let mut tables = Tables {
            driver,
            connection,
            dry_run,
        };
        let data = tables.find_data(table)?;
        let schema = Self::new(driver, table, data).map_err(StoreError::misconfigured)?;
        // A missing right to read should stop the start, not the first miss.
        let sample = schema.sample(tables.connection)?;

        let data = &schema.layout.catalog;
        let name = syntax.table_beside(data, progress::TABLE);
        let definition = syntax.progress_definition;
        let create = format!("CREATE TABLE IF NOT EXISTS {name} {definition}");
        let marks = tables.find(Some(&data.schema), progress::TABLE, Some(create))?;
        progress::check(syntax, tables.connection, &marks)?;

        for cause in data.undurable.iter().chain(&marks.undurable) {
            // A journal that has used the table must still be able to deliver what it holds.
            if !progress::marked_tables(syntax, tables.connection, &marks)?.contains(&data.name) {
                return Err(StoreError::misconfigured(cause));
            }
            tracing::warn!("{}", cause.escape_debug());
        }
        schema.warn_of_columns(&sample);
        Ok((schema, sample))
    }

    fn new(driver: &dyn Driver, table: &Table, catalog: Catalog) -> Result<Self, String> {
        let layout = Arc::new(Layout::new(driver.syntax(), table, catalog)?);
        Ok(Self {
            dialect: driver.dialect(layout.clone()),
            progress: Progress::new(layout.syntax, &layout.catalog),
            clear_rows: AtomicUsize::new(CLEAR_ROWS),
            next: OnceLock::new(),
            layout,
        })
    }

    /// The table as it is now, or `None` if it is as it was. It fails for one that is now unfit.
    pub fn inspect_again(
        &self,
        driver: &dyn Driver,
        connection: &mut dyn Connection,
        table: &Table,
    ) -> Result<Option<Self>, StoreError> {
        let (known, name) = (&self.layout.catalog, &self.layout.table);
        let mut inspect = |name: &str| {
            let catalog = driver.inspect(connection, Some(&known.schema), name)?;
            catalog.ok_or_else(|| {
                let name = driver.syntax().table_beside(known, name);
                StoreError::misconfigured(format_args!("the table {name} is gone, or out of reach"))
            })
        };
        let catalog = inspect(&known.name)?;
        if catalog == *known {
            return Ok(None);
        }
        let marks = inspect(progress::TABLE)?;
        progress::check(driver.syntax(), connection, &marks)?;
        let altered = match catalog.undurable.clone() {
            Some(cause) if known.undurable.is_none() => Err(cause),
            _ => Self::new(driver, table, catalog),
        };
        altered.map(Some).map_err(|cause| {
            StoreError::misconfigured(format_args!("the table {name} has been altered: {cause}"))
        })
    }

    pub fn latest(&self) -> &Self {
        let mut schema = self;
        while let Some(next) = schema.next.get() {
            schema = next;
        }
        schema
    }

    /// Does nothing if another caller was first.
    pub fn replace_with(&self, altered: Self) {
        let _ = self.next.set(Box::new(altered));
    }

    /// The keys and expiries of some rows, in the fields of [`Layout::selection`].
    pub fn sample(&self, connection: &mut dyn Connection) -> Result<Vec<Row>, StoreError> {
        let layout = &self.layout;
        let (key, expiry, table) = (&layout.key.sql, layout.expiry_or_null(), &layout.table);
        connection.query(&Statement::plain(format!(
            "{} WHERE 1 = 0",
            layout.selection()
        )))?;
        let sample = format!("SELECT {key}, NULL, NULL, {expiry} FROM {table} LIMIT {SAMPLE_ROWS}");
        connection.query(&Statement::plain(sample))
    }

    fn warn_of_columns(&self, sample: &[Row]) {
        let table = self.layout.table.escape_debug();
        for column in &self.layout.required {
            tracing::warn!(
                "the table {table} can take no new key, since its column {} needs a value: a put \
                 of one becomes a dead letter. Give the column a default",
                column.escape_debug()
            );
        }
        let column = self.layout.expiry_or_null().escape_debug();
        let expiries = sample.iter().filter_map(|row| row.integer(3));
        warn_of_other_unit(format_args!("column {column} of {table}"), expiries);
    }
}

struct Tables<'a> {
    dry_run: &'a DryRun,
    driver: &'a dyn Driver,
    connection: &'a mut dyn Connection,
}

impl Tables<'_> {
    /// `a.b` is the table of that whole name if there is one, or if there is no schema `a`.
    fn find_data(&mut self, table: &Table) -> Result<Catalog, StoreError> {
        let (driver, whole) = (self.driver, &*table.name);
        let is_one_name = whole.len() <= MAX_NAME_BYTES;
        if is_one_name && let Some(data) = driver.inspect(self.connection, None, whole)? {
            return Ok(data);
        }
        let (schema, name) = match table.schema_and_name() {
            Some((schema, name)) if driver.has_schema(self.connection, schema)? => {
                if let Some(data) = driver.inspect(self.connection, Some(schema), name)? {
                    return Ok(data);
                }
                (Some(schema), name)
            }
            Some((schema, _)) if !is_one_name => {
                let cause = format_args!("there is no schema {schema:?}");
                return Err(StoreError::misconfigured(cause));
            }
            Some((schema, _)) => {
                tracing::warn!("there is no schema {schema:?}, so {whole:?} is taken as one name");
                (None, whole)
            }
            None => (None, whole),
        };
        self.check_never_used(schema, name)?;
        let has_default_columns = *table == Table::new(whole);
        let create = has_default_columns.then(|| driver.create_table(schema, name));
        self.find(schema, name, create)
    }

    /// Refuses a missing table that has marks. They would vouch for a new, empty one.
    fn check_never_used(&mut self, schema: Option<&str>, name: &str) -> Result<(), StoreError> {
        let (driver, syntax) = (self.driver, self.driver.syntax());
        let home = match schema {
            Some(schema) => Some(schema.into()),
            None => driver.creation_schema(self.connection)?,
        };
        let Some(marks) = driver.inspect(self.connection, home.as_deref(), progress::TABLE)? else {
            return Ok(());
        };
        progress::check(syntax, self.connection, &marks)?;
        let marked = progress::marked_tables(syntax, self.connection, &marks)?;
        for marked in marked
            .iter()
            .filter(|marked| syntax.same_name(marked, name))
        {
            // Another store may have created and marked it since the first look.
            if driver.inspect(self.connection, schema, marked)?.is_none() {
                return Err(StoreError::misconfigured(format_args!(
                    "the table {} is gone, but {} has marks for it. Restore the table. If it was \
                     renamed, give its marks the new name in data_table. To start with an empty \
                     one, delete its marks",
                    syntax.qualify(schema, marked),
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
        let quoted = self.driver.syntax().qualify(schema, name);
        let Some(create) = create else {
            return Err(StoreError::misconfigured(format_args!(
                "there is no table {quoted}. Check its name or create it: Holdback creates only a \
                 table with the default columns"
            )));
        };
        (self.dry_run).check_may_create(format_args!("the table {quoted}"))?;
        if let Err(error) = self.connection.execute(&Statement::plain(create)) {
            let cause = format!("cannot create the table {quoted}: {error}");
            return Err(StoreError::new(error.kind(), cause));
        }
        self.find(schema, name, None)
    }
}

//! The [`Store`] behind each SQL store. It connects, and looks at the table, when first used.

use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use holdback::store::{Batch, Change, MarkCheck, Rehearsal, StoreErrorKind};
use holdback::{Key, Shape, Store, StoreError, Value};
use parking_lot::Mutex;

use super::patience::Patience;
use super::pool::Pool;
use super::schema::Schema;
use super::witness::Witnesses;
use super::{Driver, Layout, Role, Row, Statement, command};
use crate::options::DryRun;
use crate::rows::Patterns;
use crate::rules::{admit_extras, locate};
use crate::{Options, Table};

pub(crate) struct SqlStore {
    pub(super) driver: Box<dyn Driver>,
    pub(super) pool: Pool,
    pub(super) patience: Patience,
    pub(super) table: Table,
    pub(super) patterns: Patterns,
    pub(super) dry_run: DryRun,
    pub(super) witnesses: Mutex<Witnesses>,
    /// A connection has seen something happen to the table, and no review has cleared it since.
    pub(super) may_be_replaced: AtomicBool,
    /// How many expired rows that cannot be deleted the next sweep starts behind.
    pub(super) held_rows: AtomicUsize,
    schema: OnceLock<Schema>,
}

impl SqlStore {
    /// `options` must have passed [`check_options`](super::check_options).
    pub fn new(driver: impl Driver + 'static, options: &Options) -> Self {
        let writers = options.pool_size.min(driver.syntax().max_writers);
        Self {
            patterns: Patterns::new(&options.rows, driver.syntax().names_ignore_case),
            driver: Box::new(driver),
            pool: Pool::new(options.pool_size, writers, options.timeout),
            patience: Patience::new(options.timeout),
            table: options.table.clone(),
            dry_run: options.dry_run.clone(),
            witnesses: Mutex::default(),
            may_be_replaced: AtomicBool::new(false),
            held_rows: AtomicUsize::new(0),
            schema: OnceLock::new(),
        }
    }

    /// Looks at the table now, unless the database is merely unavailable.
    pub fn validate(&self) -> Result<(), StoreError> {
        match self.schema() {
            Err(error) if error.kind() != StoreErrorKind::Transient => Err(self.locate(error)),
            _ => Ok(()),
        }
    }

    pub(super) fn schema(&self) -> Result<&Schema, StoreError> {
        if let Some(schema) = self.schema.get() {
            return Ok(schema.latest());
        }
        let driver = &*self.driver;
        // Others may be creating the same two tables. Whoever loses a race finds the table there
        // on the next try.
        let mut tries_left = 3;
        loop {
            let (loan, found) = self.pool.start(driver, Role::Reader, |connection| {
                Ok(Schema::discover(
                    driver,
                    connection,
                    &self.table,
                    &self.dry_run,
                ))
            })?;
            tries_left -= 1;
            match found {
                Ok((schema, sample)) => {
                    loan.give_back();
                    return Ok(self.schema.get_or_init(|| {
                        self.take_witnesses(&schema, &sample);
                        schema
                    }));
                }
                Err(error) if error.kind() == StoreErrorKind::Transient => return Err(error),
                Err(error) if tries_left == 0 => return Err(StoreError::misconfigured(error)),
                Err(_) => {}
            }
        }
    }

    /// Until it has written rows of its own, the store knows the table by some that it found there.
    pub(super) fn take_witnesses(&self, schema: &Schema, sample: &[Row]) {
        let mut witnesses = self.witnesses.lock();
        if !witnesses.is_empty() {
            return;
        }
        for row in sample {
            if let Some(key) = schema.layout.read_key(row) {
                witnesses.add(Key::new(key), Layout::read_expiry(row));
            }
        }
    }

    pub(super) fn query(&self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let driver = &*self.driver;
        let (loan, rows) =
            (self.pool).start(driver, Role::Reader, |reader| reader.query(statement))?;
        loan.give_back();
        Ok(rows)
    }

    pub(super) fn locate(&self, error: StoreError) -> StoreError {
        locate(&self.describe(), &error)
    }
}

impl Store for SqlStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        Ok(self.load_many(&[key])?.pop().flatten())
    }

    fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>, StoreError> {
        self.load_any(keys, None)
    }

    fn load_checked(
        &self,
        keys: &[&[u8]],
        check: &MarkCheck<'_>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        self.load_any(keys, Some(check))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.apply_batch(batch).map_err(|error| self.locate(error))
    }

    fn rehearse(
        &self,
        run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<(), StoreError>,
    ) -> Option<Result<(), StoreError>> {
        (self.rehearse_steps(run)).unwrap_or_else(|error| Some(Err(self.locate(error))))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        let rows = (self.schema())
            .and_then(|schema| self.query(&schema.progress.read(name)))
            .map_err(|error| self.locate(error))?;
        Ok(rows.first().map(|row| row.text(0)))
    }

    fn describe(&self) -> String {
        let table = self.table.name.escape_debug();
        format!("{}, table {table}", self.driver.location())
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        if self.patterns.route(key).is_some() {
            return self.patterns.admit(key, value);
        }
        if let Some(schema) = self.schema.get() {
            return schema.latest().layout.admit(key, value);
        }
        let (len, max) = (key.len(), self.driver.syntax().max_key_bytes);
        if len > max {
            return Err(StoreError::rejected(format_args!(
                "the database cannot index this key: it has {len} bytes, and the limit is {max}"
            )));
        }
        let (flags, expiry) = (self.table.flags.is_some(), self.table.expiry.is_some());
        value.map_or(Ok(()), |value| admit_extras(value.shape(), flags, expiry))
    }

    fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        self.patterns.route(key).is_none()
            && (self.schema.get())
                .is_some_and(|schema| schema.latest().layout.admits_unseen(key, shape))
    }

    fn admit_command(&self, command: &Change) -> Result<(), StoreError> {
        match command {
            Change::Sql(sql) => command::admit(self.driver.syntax().lexicon, sql),
            _ => Err(StoreError::rejected("a SQL store's only commands are SQL")),
        }
    }

    fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, StoreError> {
        let plain = |after: Option<&[u8]>| self.scan_keys(prefix, after, limit);
        (self.patterns.scan(self, (prefix, after, limit), plain))
            .map_err(|error| self.locate(error))
    }

    fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        (self.sweep_rows(unix_seconds, limit)).map_err(|error| self.locate(error))
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe())
    }
}

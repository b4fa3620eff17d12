//! A store's patterns with their tables, which it keeps up with as they are altered.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use holdback::store::{Change, StoreErrorKind};
use holdback::{Key, StoreError, Value};
use parking_lot::Mutex;

use super::description::Description;
use super::pattern::Pattern;
use super::row::Row;
use super::table::Table;
use super::tables::{Entry, Tables};

/// Indexes, triggers and foreign keys are in no signature, so every so many inspections look at all.
const THOROUGH_INTERVAL: u32 = 30;

/// What a database supplies.
pub(crate) trait Database: Send + Sync + 'static {
    fn patterns(&self) -> &Patterns;

    /// Describes a pattern's table, or gives `None` if that still has the signature of the `known` one and
    /// the look need not be `thorough`.
    fn describe_table(
        &self,
        pattern: &Pattern,
        known: Option<&Description>,
        thorough: bool,
    ) -> Result<Option<Description>, StoreError>;

    /// The key cells of up to `limit` rows that follow `after` in some fixed order.
    fn list_rows(
        &self,
        table: &Table,
        after: Option<&Row<'_>>,
        limit: usize,
    ) -> Result<Vec<Row<'static>>, StoreError>;

    /// Says which store has failed.
    fn located(&self, error: StoreError) -> StoreError;
}

#[derive(Default)]
struct Inspections {
    count: u32,
    /// The patterns whose next inspection fails at any flaw, since a cache is opening.
    strict: Vec<bool>,
}

pub(crate) struct Patterns {
    /// By precedence.
    patterns: Vec<Pattern>,
    ignores_case: bool,
    tables: ArcSwap<Tables>,
    /// Held while the tables are replaced.
    inspections: Mutex<Inspections>,
    /// Those that the journal has remembered, by precedence.
    former: Mutex<Vec<Pattern>>,
    /// Whether a cache has taken the patterns up.
    is_recalled: AtomicBool,
}

fn route(patterns: &[Pattern], key: &[u8]) -> Option<usize> {
    patterns.iter().position(|pattern| pattern.matches(key))
}

pub(crate) fn parse_all(texts: &[String]) -> Result<Vec<Pattern>, StoreError> {
    let patterns: Result<Vec<_>, _> = texts.iter().map(|text| Pattern::parse(text)).collect();
    let mut patterns = patterns.map_err(StoreError::misconfigured)?;
    patterns.sort_by(|one, other| one.precedence().cmp(&other.precedence()));
    match patterns
        .windows(2)
        .find(|pair| pair[0].precedence() == pair[1].precedence())
    {
        Some([one, other]) => Err(StoreError::misconfigured(format_args!(
            "the row patterns {one} and {other} match the same keys"
        ))),
        _ => Ok(patterns),
    }
}

fn of_pattern(
    pattern: &Pattern,
    kind: StoreErrorKind,
    cause: impl std::fmt::Display,
) -> StoreError {
    StoreError::new(kind, format_args!("the row pattern {pattern}: {cause}"))
}

impl Patterns {
    /// `texts` have passed [`parse_all`].
    pub fn new(texts: &[String], ignores_case: bool) -> Self {
        let patterns = parse_all(texts).expect("the options have been checked");
        let strict = vec![true; patterns.len()];
        Self {
            tables: ArcSwap::from_pointee(Tables::new(vec![Entry::default(); patterns.len()])),
            inspections: Mutex::new(Inspections { count: 0, strict }),
            patterns,
            ignores_case,
            former: Mutex::default(),
            is_recalled: AtomicBool::new(false),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty()
    }

    /// The index of the pattern that has `key`.
    #[inline]
    pub fn route(&self, key: &[u8]) -> Option<usize> {
        route(&self.patterns, key)
    }

    /// The rows that `keys` could name, by their tables.
    pub fn rows_of<'t, 'k>(
        &self,
        tables: &'t Tables,
        keys: &[&'k [u8]],
    ) -> Result<Vec<(&'t Table, Vec<Row<'k>>)>, StoreError> {
        let mut rows = BTreeMap::<_, Vec<_>>::new();
        for (at, key) in keys.iter().filter_map(|key| Some((self.route(key)?, key))) {
            if let Ok(row) = tables.get(at)?.row_of_key(key) {
                rows.entry(at).or_default().push(row);
            }
        }
        rows.into_iter()
            .map(|(at, rows)| Ok((tables.get(at)?, rows)))
            .collect()
    }

    /// The index of the pattern whose row `change` writes.
    pub fn route_change(&self, change: &Change) -> Option<usize> {
        self.route(change.key()?)
    }

    /// [`Store::load_many`](holdback::Store::load_many), from the loads of `plain` keys and of `rows`.
    pub fn load(
        &self,
        keys: &[&[u8]],
        plain: impl FnOnce(&[&[u8]]) -> Result<Vec<Option<Value>>, StoreError>,
        rows: impl FnOnce(&[&[u8]]) -> Result<HashMap<Vec<u8>, Value>, StoreError>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let is_row = |key: &&[u8]| self.route(key).is_some();
        if !keys.iter().any(is_row) {
            return plain(keys);
        }
        let (of_rows, others): (Vec<&[u8]>, Vec<&[u8]>) = keys.iter().copied().partition(is_row);
        let (found, others) = (
            rows(&of_rows)?,
            (!others.is_empty()).then(|| plain(&others)).transpose()?,
        );
        let mut others = others.into_iter().flatten();
        let value = |key: &&[u8]| {
            if is_row(key) {
                found.get(*key).cloned()
            } else {
                others.next().flatten()
            }
        };
        Ok(keys.iter().map(value).collect())
    }

    pub(super) fn texts(&self) -> Vec<String> {
        self.patterns.iter().map(Pattern::to_string).collect()
    }

    pub(super) fn has_version(&self, key: &[u8]) -> bool {
        self.route(key)
            .is_some_and(|at| self.patterns[at].version.is_some())
    }

    pub(super) fn is_object(&self, key: &[u8]) -> bool {
        (self.route(key)).is_some_and(|at| self.patterns[at].lone_column().is_none())
    }

    /// Runs `work` on the table of a key that has one, and never waits.
    #[inline]
    pub(super) fn with_table<T>(
        &self,
        key: &[u8],
        work: impl FnOnce(&Table, &Guard<Arc<Tables>>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let pattern = self
            .route(key)
            .ok_or_else(|| StoreError::rejected("no row pattern has this key"))?;
        let tables = self.tables.load();
        work(tables.last_fit(pattern)?, &tables)
    }

    /// [`Store::admit`](holdback::Store::admit) for a row's key.
    pub fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        if !self.is_recalled.load(Relaxed) {
            return Err(StoreError::rejected(
                "the cache does not know that this key is a row: a store that wraps another must pass Store::rows on",
            ));
        }
        self.with_table(key, |table, tables| {
            table.row_of_key(key)?;
            match value {
                Some(value) => table.admit(value.shape()),
                None if !table.pattern.inserts => Err(StoreError::rejected(
                    "a pattern with no-insert deletes no rows either: delete the row with SQL, and invalidate its key",
                )),
                None if tables.is_shared(table) => Err(StoreError::rejected(
                    "a delete would also take the columns that another row pattern has: delete the row with SQL, \
                     and invalidate its keys",
                )),
                None => Ok(()),
            }
        })
    }

    /// The tables, which are inspected first if one is unknown.
    pub fn tables(&self, database: &dyn Database) -> Result<Arc<Tables>, StoreError> {
        if self
            .tables
            .load()
            .entries
            .iter()
            .any(|it| it.table.is_none())
        {
            self.follow(database, &mut self.inspections.lock(), true)?;
        }
        Ok(self.tables.load_full())
    }

    /// Gives a failure of work on the tables `used` its true kind: if they have been altered, another try may work.
    pub fn blame(
        &self,
        database: &dyn Database,
        used: &Arc<Tables>,
        error: StoreError,
    ) -> StoreError {
        let thorough = match error.kind() {
            StoreErrorKind::Misconfigured => true,
            StoreErrorKind::Rejected => false,
            _ => return error,
        };
        match self.follow(database, &mut self.inspections.lock(), thorough) {
            Ok(()) if Arc::ptr_eq(used, &self.tables.load()) => error,
            Ok(()) => StoreError::transient(format_args!("a table has been altered: {error}")),
            Err(unreached) => unreached,
        }
    }

    /// Runs a read, and once more if it has met an alteration.
    pub fn read<T>(
        &self,
        database: &dyn Database,
        mut read: impl FnMut(&Tables) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let tables = self.tables(database)?;
        read(&tables).or_else(|error| {
            let error = self.blame(database, &tables, error);
            let now = self.tables.load_full();
            if Arc::ptr_eq(&tables, &now) {
                Err(error)
            } else {
                read(&now)
            }
        })
    }

    /// Brings the tables up to date. They stay the very same unless one has changed.
    fn follow(
        &self,
        database: &dyn Database,
        _: &mut Inspections,
        thorough: bool,
    ) -> Result<(), StoreError> {
        let old = self.tables.load_full();
        let mut entries = old.entries.clone();
        for (pattern, entry) in self.patterns.iter().zip(&mut entries) {
            let known = entry.table.as_ref().map(|table| &table.description);
            let table =
                match database.describe_table(pattern, known, thorough || entry.fault.is_some()) {
                    Ok(found) if found.is_none() || found.as_ref() == known => {
                        Ok(entry.table.clone())
                    }
                    Ok(found) => (found
                        .map(|it| Table::new(pattern, it, self.ignores_case).map(Arc::new)))
                    .transpose(),
                    Err(error) if error.kind() == StoreErrorKind::Misconfigured => Err(error),
                    Err(error) => return Err(StoreError::transient(error)),
                };
            match table {
                Ok(table) => *entry = Entry { table, fault: None },
                Err(fault) => entry.fault = Some(of_pattern(pattern, fault.kind(), fault)),
            }
        }
        let state = |it: &Entry| {
            (
                it.table.as_ref().map(Arc::as_ptr),
                it.fault.as_ref().map(StoreError::to_string),
            )
        };
        if !entries.iter().map(state).eq(old.entries.iter().map(state)) {
            let altered = entries
                .iter()
                .zip(&old.entries)
                .filter(|(new, old)| old.table.is_some() && state(new) != state(old));
            for table in altered.flat_map(|(new, _)| &new.table) {
                (table.flaws.iter()).for_each(|flaw| {
                    tracing::warn!("the row pattern {}: {}", table.pattern, flaw.escape_debug())
                });
            }
            self.tables.store(Arc::new(Tables::new(entries)));
        }
        Ok(())
    }

    pub(super) fn inspect(&self, database: &dyn Database) -> Result<(), StoreError> {
        let mut inspections = self.inspections.lock();
        let thorough = inspections.count.is_multiple_of(THOROUGH_INTERVAL);
        self.follow(database, &mut inspections, thorough)?;
        inspections.count = inspections.count.wrapping_add(1);
        let (tables, strict) = (self.tables.load(), std::mem::take(&mut inspections.strict));
        for (at, pattern) in self
            .patterns
            .iter()
            .enumerate()
            .filter(|(at, _)| strict.get(*at) != Some(&false))
        {
            let table = tables.get(at).map_err(StoreError::misconfigured)?;
            let refuse = |cause| Err(of_pattern(pattern, StoreErrorKind::Misconfigured, cause));
            if let Some(flaw) = table.flaws.first().filter(|_| !strict.is_empty()) {
                return refuse(flaw.clone());
            }
            let others = tables
                .entries
                .iter()
                .enumerate()
                .filter(|(other, _)| *other != at);
            for other in others.flat_map(|(_, entry)| &entry.table) {
                if let Some(column) = table.shared_column(other) {
                    return refuse(format!(
                        "it shares the column {column:?} with {}, so one cell would have two keys; list other columns",
                        other.pattern
                    ));
                }
            }
        }
        Ok(())
    }

    /// For the journal to remember.
    pub(super) fn columns(&self) -> Option<String> {
        let tables = self.tables.load();
        let described = tables.entries.iter().map(|entry| {
            let table = entry.table.as_ref()?;
            Some((table.pattern.to_string(), &table.description))
        });
        serde_json::to_string(&described.collect::<Option<BTreeMap<_, _>>>()?).ok()
    }

    pub(super) fn recall(&self, patterns: &[String], columns: &str, has_pending: bool) {
        // What cannot be read is learned from the database.
        let mut known: BTreeMap<String, Description> =
            serde_json::from_str(columns).unwrap_or_default();
        let entry = |pattern: &Pattern| {
            let table = Table::new(
                pattern,
                known.remove(&pattern.to_string())?,
                self.ignores_case,
            );
            Some(Entry {
                table: Some(table.ok()?.into()),
                fault: None,
            })
        };
        let entries = Vec::from_iter(
            self.patterns
                .iter()
                .map(entry)
                .map(Option::unwrap_or_default),
        );
        let mut inspections = self.inspections.lock();
        let strict = entries
            .iter()
            .map(|it| it.table.is_none() || !has_pending)
            .collect();
        *inspections = Inspections { count: 0, strict };
        self.tables.store(Arc::new(Tables::new(entries)));
        *self.former.lock() = parse_all(patterns).unwrap_or_default();
        self.is_recalled.store(true, Relaxed);
    }

    pub(super) fn has_moved(&self, key: &[u8]) -> bool {
        let former = self.former.lock();
        match (route(&former, key), self.route(key)) {
            (Some(old), Some(new)) => !former[old].leads_where(&self.patterns[new]),
            (old, new) => old != new,
        }
    }

    /// [`Store::scan`](holdback::Store::scan): the keys that `plain` lists, and then each pattern's.
    pub fn scan(
        &self,
        database: &dyn Database,
        (prefix, after, limit): (&[u8], Option<&[u8]>, usize),
        plain: impl Fn(Option<&[u8]>) -> Result<Vec<Key>, StoreError>,
    ) -> Result<Vec<Key>, StoreError> {
        let first = after.and_then(|after| self.route(after));
        let mut last = after.map(Key::new);
        while first.is_none() {
            let mut keys = plain(last.as_deref())?;
            let Some(end) = keys.last().cloned() else {
                break;
            };
            // A key that a pattern has is never read from the key-value table.
            keys.retain(|key| self.route(key).is_none());
            if !keys.is_empty() {
                return Ok(keys);
            }
            last = Some(end);
        }
        self.read(database, |tables| {
            let mut keys = Vec::new();
            for at in (first.unwrap_or(0)..self.patterns.len())
                .filter(|at| self.patterns[*at].may_start_with(prefix))
            {
                let table = tables.get(at)?;
                let mut last = (after
                    .filter(|_| first == Some(at))
                    .map(|key| table.row_of_key(key)))
                .transpose()?;
                while keys.len() < limit {
                    let mut rows =
                        database.list_rows(table, last.as_ref(), limit.clamp(256, 4096))?;
                    let found = rows.iter().filter_map(|row| table.key_of(row));
                    keys.extend(
                        found
                            .filter(|key| key.starts_with(prefix) && self.route(key) == Some(at))
                            .map(Key::new),
                    );
                    let Some(end) = rows.pop() else { break };
                    last = Some(end);
                }
            }
            keys.truncate(limit);
            Ok(keys)
        })
    }
}

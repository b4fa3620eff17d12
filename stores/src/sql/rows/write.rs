//! Writes a run of changes to one pattern's table, in the batch's transaction.
//!
//! A delta is applied to its row while that is locked, by the very code that the cache has used. So the two agree to
//! the last digit, and no other program's change is lost between the read and the write.

use std::collections::HashMap;
use std::sync::{OnceLock, mpsc};
use std::thread;

use holdback::store::{Change, StoreErrorKind};
use holdback::{StoreError, Value};

use super::statements::Statements;
use crate::rows::{Row, Run, Table};
use crate::sql::effect::skipped;
use crate::sql::{Connection, Statement, Step, Syntax};

type Result<T> = std::result::Result<T, StoreError>;

const PAGE_ROWS: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verb {
    Update,
    Insert,
    Upsert,
}

/// One row to write.
struct Planned<'a> {
    verb: Verb,
    /// Those to write, beside the key's.
    fields: Vec<usize>,
    key: &'a [u8],
    row: Row<'a>,
}

pub(in crate::sql) struct Writer<'a> {
    connection: &'a mut dyn Connection,
    statements: Statements<'a>,
    table: &'a Table,
    ordered: bool,
}

fn key_of(change: &Change) -> &[u8] {
    change.key().expect("it has a pattern")
}

/// What to write for `changes`, given the results of their merges. `None` if they cannot be upserts after all.
fn plan<'a>(
    table: &Table,
    (changes, merged): (&[&'a Change], &'a [Option<Value>]),
    stored: &'a HashMap<Vec<u8>, Row<'static>>,
    (upserts, keeps_order): (bool, bool),
) -> Result<Option<Vec<Planned<'a>>>> {
    let mut planned = Vec::with_capacity(changes.len());
    for (change, merged) in changes.iter().zip(merged) {
        let (key, stored) = (key_of(change), stored.get(key_of(change)));
        let (row, unchanged) = match (change, merged) {
            (Change::Put(_, value), _) => (table.row_to_put(key, value)?, None),
            (_, Some(merged)) => (table.row_of_merged(key, merged, stored)?, stored),
            _ => unreachable!("a run has deletes alone, or none"),
        };
        // An insert checks for these before it looks for its row.
        let is_lacking = |at: usize| table.fields[at].is_required && row.cells[at].is_none();
        if upserts && (0..table.fields.len()).any(is_lacking) {
            return Ok(None);
        }
        let is_written = |at: &usize| {
            row.cells[*at].is_some() && unchanged.is_none_or(|old| old.cells[*at] != row.cells[*at])
        };
        let mut fields = Vec::from_iter(table.keys().end..table.fields.len());
        fields.retain(is_written);
        let verb = match stored {
            Some(_) if fields.is_empty() => continue,
            Some(_) => Verb::Update,
            None if upserts && !fields.is_empty() => Verb::Upsert,
            None if table.pattern.inserts => Verb::Insert,
            None => return Err(table.lacks_row()),
        };
        planned.push(Planned {
            verb,
            fields,
            key,
            row,
        });
    }
    if !keeps_order {
        planned.sort_by(|one, other| (one.verb, &one.fields).cmp(&(other.verb, &other.fields)));
    }
    Ok(Some(planned))
}

/// Rows that have one verb and the same fields, and the statements that write them.
type Set<'a> = (&'a [Planned<'a>], Vec<Statement<'a>>);

fn sets<'a>(
    statements: &Statements<'_>,
    planned: &'a [Planned<'a>],
    ordered: bool,
) -> Vec<Set<'a>> {
    let set = |alike: &'a [Planned<'a>]| {
        let (Planned { verb, fields, .. }, rows) =
            (&alike[0], Vec::from_iter(alike.iter().map(|it| &it.row)));
        match verb {
            Verb::Update => (alike, statements.update(&rows, fields, ordered)),
            _ => (
                alike,
                statements.insert(&rows, fields, *verb == Verb::Upsert),
            ),
        }
    };
    (planned
        .chunk_by(|one, other| (one.verb, &one.fields) == (other.verb, &other.fields))
        .map(set))
    .collect()
}

impl<'a> Writer<'a> {
    pub fn new(
        connection: &'a mut dyn Connection,
        syntax: &'static Syntax,
        table: &'a Table,
        ordered: bool,
    ) -> Self {
        let statements = Statements::new(syntax, table);
        Self {
            connection,
            statements,
            table,
            ordered,
        }
    }

    pub fn apply(mut self, run: &Run<'_>) -> Result<()> {
        if run.deletes {
            return self.delete(&run.changes);
        }
        let may_upsert = self.table.may_upsert && self.statements.has_on_conflict();
        let is_upsert = |change: &&Change| may_upsert && matches!(change, Change::Put(..));
        let mut changes = run.changes.clone();
        if !self.keeps_order() {
            changes.sort_by_key(is_upsert);
        }
        (changes.chunk_by(|one, other| is_upsert(one) == is_upsert(other)))
            .try_for_each(|changes| self.write(changes, is_upsert(&changes[0])))
    }

    /// A row that refers to another of its table was written after that.
    fn keeps_order(&self) -> bool {
        self.ordered || self.table.refers_to_itself()
    }

    /// Runs statements, and counts the rows that they have matched.
    fn run(&mut self, statements: Vec<Statement<'_>>) -> Result<usize> {
        let steps = Vec::from_iter(statements.into_iter().map(Step::from));
        self.connection.run(&steps)?;
        Ok(steps.iter().map(Step::matched).sum::<u64>() as usize)
    }

    /// Locks and reads the rows that have the keys of `rows`.
    fn lock(&mut self, rows: &[&Row<'_>]) -> Result<HashMap<Vec<u8>, Row<'static>>> {
        let mut stored = HashMap::new();
        for select in self.statements.select(rows, true) {
            let answer = self.connection.query(&select)?;
            stored.extend(
                self.statements
                    .read(&answer)
                    .filter_map(|row| Some((self.table.key_of(&row)?, row))),
            );
        }
        Ok(stored)
    }

    fn delete(&mut self, changes: &[&Change]) -> Result<()> {
        // A key that no row could have has none.
        let rows = Vec::from_iter(
            changes
                .iter()
                .flat_map(|it| self.table.row_of_key(key_of(it))),
        );
        let rows = Vec::from_iter(&rows);
        self.run(self.statements.delete(&rows, self.keeps_order()))?;
        let left = self
            .table
            .description
            .intercepts_writes
            .then(|| self.lock(&rows))
            .transpose()?;
        match left.iter().flat_map(HashMap::keys).next() {
            Some(key) => Err(skipped("kept the row that was deleted", key)),
            None => Ok(()),
        }
    }

    fn write(&mut self, changes: &[&Change], upserts: bool) -> Result<()> {
        let (table, mut stored) = (self.table, HashMap::new());
        if !upserts || table.fields.len() == table.keys().len() {
            let keys: Result<Vec<_>> = changes
                .iter()
                .map(|it| table.row_of_key(key_of(it)))
                .collect();
            stored = self.lock(&Vec::from_iter(&keys?))?;
        }
        let merge = |change: &&Change| match change {
            Change::Merge(key, delta) => delta
                .apply(
                    stored
                        .get(&**key)
                        .and_then(|row| table.value_of(row))
                        .as_ref(),
                )
                .map(Some),
            _ => Ok(None),
        };
        let merged: Vec<_> = changes.iter().map(merge).collect::<Result<_>>()?;
        let (statements, how, ordered) = (
            self.statements.clone(),
            (upserts, self.keeps_order()),
            self.ordered,
        );
        let (pages, stored) = (changes.chunks(PAGE_ROWS), &stored);
        let plans = Vec::from_iter(pages.clone().map(|_| OnceLock::new()));
        let prepare = |(page, slot)| {
            let planned = plan(table, page, stored, how)?;
            Ok(planned.map(|it| {
                sets(
                    &statements,
                    OnceLock::<Vec<_>>::get_or_init(slot, || it),
                    ordered,
                )
            }))
        };
        let mut prepared = (pages.clone().zip(merged.chunks(PAGE_ROWS)).zip(&plans)).map(prepare);
        if changes.len() <= PAGE_ROWS {
            return prepared.try_for_each(|sets: Result<_>| self.send_all(changes, sets?));
        }
        // The next page is made ready while the server writes this one.
        thread::scope(|scope| {
            let (sender, ready) = mpsc::sync_channel(1);
            let planner = thread::Builder::new().name("holdback-rows".into());
            (planner.spawn_scoped(scope, move || {
                prepared.try_for_each(|it| sender.send(it).ok())
            }))
            .map_err(StoreError::transient)?;
            (pages.zip(ready)).try_for_each(|(changes, sets)| self.send_all(changes, sets?))
        })
    }

    fn send_all(&mut self, changes: &[&Change], sets: Option<Vec<Set<'_>>>) -> Result<()> {
        match sets {
            Some(sets) => sets.into_iter().try_for_each(|set| self.send(set)),
            None => self.write(changes, false),
        }
    }

    fn send(&mut self, (alike, statements): Set<'_>) -> Result<()> {
        let (Planned { verb, fields, .. }, rows) =
            (&alike[0], Vec::from_iter(alike.iter().map(|it| &it.row)));
        let sent = self.run(statements);
        let overtaken =
            || StoreError::transient("another program has inserted a row at the same time");
        match sent {
            Ok(written) if written >= rows.len() => return Ok(()),
            Ok(_) => {}
            // Nothing can lock a row that is missing.
            Err(error) if *verb == Verb::Insert && error.kind() == StoreErrorKind::Rejected => {
                return Err(if self.is_overtaken(alike) {
                    overtaken()
                } else {
                    error
                });
            }
            Err(error) => return Err(error),
        }
        let stored = self.lock(&rows)?;
        for Planned { key, row, .. } in alike {
            // A trigger may skip a row that would not change, or put a new one in a child table.
            let is_stored = |stored: &Row<'_>| {
                *verb == Verb::Insert || fields.iter().all(|at| stored.cells[*at] == row.cells[*at])
            };
            if !stored.get(*key).is_some_and(is_stored) {
                return Err(skipped("did not store the value", key));
            }
        }
        match *verb == Verb::Insert && self.statements.has_on_conflict() {
            true => Err(overtaken()),
            false => Ok(()),
        }
    }

    /// Follows a rejected insert, which on MySQL has undone just the failed statement. The rows that are stored
    /// behind the first missing one, or in place of all, are therefore another program's.
    fn is_overtaken(&mut self, alike: &[Planned<'_>]) -> bool {
        let rows = Vec::from_iter(alike.iter().map(|it| &it.row));
        self.statements.locks_rows()
            && self.lock(&rows).is_ok_and(|stored| {
                let mut rest = alike
                    .iter()
                    .skip_while(|it| stored.contains_key(it.key))
                    .peekable();
                rest.peek().is_none() || rest.any(|it| stored.contains_key(it.key))
            })
    }
}

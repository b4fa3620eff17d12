//! The tables of all patterns at one moment, and the order in which a chunk goes into them.

use std::collections::BTreeSet;
use std::sync::Arc;

use holdback::StoreError;
use holdback::store::Change;

use super::table::Table;

/// One pattern's table.
#[derive(Clone, Default)]
pub(super) struct Entry {
    /// As it was when it last fitted.
    pub table: Option<Arc<Table>>,
    /// Why it no longer does.
    pub fault: Option<StoreError>,
}

/// By the index of their pattern.
#[derive(Default)]
pub(crate) struct Tables {
    pub(super) entries: Vec<Entry>,
    /// How many tables must have their rows before it has its own.
    ranks: Vec<usize>,
}

/// Changes of one pattern, to be made in this order: all deletes, or none.
pub(crate) struct Run<'c> {
    pub pattern: usize,
    pub deletes: bool,
    pub changes: Vec<&'c Change>,
}

impl Tables {
    pub(super) fn new(entries: Vec<Entry>) -> Self {
        let descriptions = Vec::from_iter(
            entries
                .iter()
                .flat_map(|it| Some(&it.table.as_ref()?.description)),
        );
        let ancestors = |of: (&str, &str)| {
            let (mut found, mut next) = (BTreeSet::new(), vec![of]);
            while let Some(child) = next.pop() {
                let parents = descriptions
                    .iter()
                    .filter(|it| it.is(child))
                    .flat_map(|it| &it.parents);
                let new = parents.filter(|parent| found.insert(*parent));
                next.extend(new.map(|(schema, name)| (&**schema, &**name)));
            }
            found
        };
        // The tables of a cycle share a rank, and so keep the order in which they were written.
        let rank = |entry: &Entry| {
            let place = entry.table.as_ref()?.description.place();
            let is_above = |(schema, name): &&(String, String)| {
                !ancestors((schema, name))
                    .iter()
                    .any(|it| (&*it.0, &*it.1) == place)
            };
            Some(ancestors(place).into_iter().filter(is_above).count())
        };
        let ranks = entries
            .iter()
            .map(|entry| rank(entry).unwrap_or(0))
            .collect();
        Self { entries, ranks }
    }

    /// The table to load from or write to.
    pub fn get(&self, pattern: usize) -> Result<&Table, StoreError> {
        self.entries[pattern]
            .fault
            .clone()
            .map_or_else(|| self.last_fit(pattern), Err)
    }

    /// The table to check a write against. While it is out of reach, the journal takes the write.
    #[inline]
    pub(super) fn last_fit(&self, pattern: usize) -> Result<&Table, StoreError> {
        let Entry { table, fault } = &self.entries[pattern];
        let unknown = || {
            fault.clone().unwrap_or(StoreError::transient(
                "the table has not been inspected yet",
            ))
        };
        table.as_deref().ok_or_else(unknown)
    }

    /// Whether another pattern has columns of the same rows.
    pub(super) fn is_shared(&self, table: &Table) -> bool {
        let tables = self.entries.iter().flat_map(|entry| &entry.table);
        tables
            .filter(|it| it.description.is(table.description.place()))
            .count()
            > 1
    }

    /// Puts parents before their children, and deletes them after. Each change comes with its pattern.
    pub fn plan<'c>(&self, mut changes: Vec<(usize, &'c Change)>, ordered: bool) -> Vec<Run<'c>> {
        let deletes = |(_, change): &(usize, &Change)| matches!(change, Change::Delete(_));
        if !ordered {
            changes.sort_by_key(|change| (deletes(change), change.0));
        }
        for run in changes.chunk_by_mut(|one, other| deletes(one) == deletes(other)) {
            let sign = if deletes(&run[0]) { -1 } else { 1 };
            run.sort_by_key(|(pattern, _)| sign * self.ranks[*pattern] as isize);
        }
        let runs =
            changes.chunk_by(|one, other| one.0 == other.0 && deletes(one) == deletes(other));
        let run = |run: &[(usize, &'c Change)]| Run {
            pattern: run[0].0,
            deletes: deletes(&run[0]),
            changes: run.iter().map(|(_, change)| *change).collect(),
        };
        runs.map(run).collect()
    }
}

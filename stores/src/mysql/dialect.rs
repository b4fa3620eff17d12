//! The statements of MySQL and MariaDB. Each takes a power of two of rows, so that a connection
//! prepares only a few.

use std::sync::Arc;

use super::watch;
use crate::sql::{Dialect, Layout, Param, Put, Statement, Step, runs_within};

const MAX_ROWS: usize = 512;
const STATEMENT_BYTES: usize = 1 << 20;

/// One statement's text for 1, 2, 4 and so on up to [`MAX_ROWS`] rows.
struct Sizes(Vec<String>);

impl Sizes {
    /// `sql` gets a list of as many `item`s as there are rows.
    fn new(item: &str, sql: impl Fn(&str) -> String) -> Self {
        let lists = (0..=MAX_ROWS.ilog2()).map(|power| vec![item; 1 << power].join(", "));
        Self(lists.map(|list| sql(&list)).collect())
    }

    /// Cuts `rows` into sets of at most `max_rows`, each with its statement's text.
    fn cut<'r, T>(
        &self,
        mut rows: &'r [T],
        max_rows: usize,
    ) -> impl Iterator<Item = (&str, &'r [T])> {
        std::iter::from_fn(move || {
            let power = rows
                .len()
                .min(max_rows.clamp(1, MAX_ROWS))
                .checked_ilog2()?;
            Some((&*self.0[power as usize], rows.split_off(..1 << power)?))
        })
    }
}

pub(super) struct MysqlDialect {
    layout: Arc<Layout>,
    guard: String,
    select: Sizes,
    upsert: Sizes,
    delete: Sizes,
    update: String,
    insert: String,
    /// How many of the longest keys fit in a statement twice.
    max_keys: usize,
}

impl MysqlDialect {
    pub fn new(layout: Arc<Layout>) -> Self {
        let (table, key) = (&layout.table, &layout.key.sql);
        let (selection, insert) = (layout.selection(), layout.insert_into());
        let row = format!("({})", vec!["?"; layout.written().len()].join(", "));
        let from_row = layout.assignments(|_, column| format!("VALUES({column})"));
        let from_params = layout.assignments(|_, _| "?".into());
        let watched = format!("{selection} WHERE {}", watch::CONDITION);
        Self {
            guard: format!("{watched} LIMIT 0"),
            select: Sizes::new("?", |keys| format!("{watched} AND {key} IN ({keys})")),
            upsert: Sizes::new(&row, |rows| {
                format!("{insert} VALUES {rows} ON DUPLICATE KEY UPDATE {from_row}")
            }),
            // Foreign keys are checked row by row, so a child must go before its parent.
            delete: Sizes::new("?", |keys| {
                format!("DELETE FROM {table} WHERE {key} IN ({keys}) ORDER BY FIELD({key}, {keys})")
            }),
            update: format!("UPDATE {table} SET {from_params} WHERE {key} = ?"),
            insert: format!("{insert} VALUES {row}"),
            max_keys: layout.catalog.max_statement_bytes / (2 * (layout.key.holds.max_bytes + 16)),
            layout,
        }
    }

    fn bind_keys<'a>(&self, keys: &[&'a [u8]]) -> impl Iterator<Item = Param<'a>> {
        keys.iter().map(|key| self.layout.key.holds.bind(key))
    }
}

impl Dialect for MysqlDialect {
    fn load<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>> {
        let sets = self.select.cut(keys, self.max_keys);
        sets.map(|(sql, set)| Statement::new(sql, self.bind_keys(set)))
            .collect()
    }

    fn guard<'a>(&'a self, steps: &mut Vec<Step<'a>>) {
        steps.push(Statement::plain(&self.guard).watching().into());
    }

    fn put<'a>(&'a self, puts: &[Put<'a>], _: bool, steps: &mut Vec<Step<'a>>) {
        let layout = &self.layout;
        if !layout.can_upsert {
            return steps.extend(puts.iter().map(|&put| {
                let insert = Statement::new(&self.insert, layout.bind(put));
                Statement::new(&self.update, layout.bind(put)).or_run(insert)
            }));
        }
        for run in runs_within(
            puts,
            layout.catalog.max_statement_bytes.min(STATEMENT_BYTES),
        ) {
            for (sql, set) in self.upsert.cut(run, MAX_ROWS) {
                let params = set.iter().flat_map(|&put| layout.bind(put));
                steps.push(Statement::new(sql, params).into());
            }
        }
    }

    fn delete<'a>(&'a self, keys: &[&'a [u8]], _: bool, steps: &mut Vec<Step<'a>>) {
        for (sql, set) in self.delete.cut(keys, self.max_keys) {
            let params = self.bind_keys(set).chain(self.bind_keys(set));
            steps.push(Statement::new(sql, params).into());
        }
    }

    fn page<'a>(&'a self, from: Option<&'a [u8]>, limit: usize) -> Statement<'a> {
        self.layout.page(from, limit)
    }

    /// A plain `DELETE` would wait for each row of a batch that it comes across, and could deadlock
    /// with it. Servers older than those named cannot skip such rows.
    fn sweep(&self, expired: &str) -> String {
        let expiry = self.layout.expiry_or_null();
        let (table, key) = (&self.layout.table, &self.layout.key.sql);
        format!(
            "DELETE swept FROM (SELECT {key}, {expiry} FROM {table} WHERE {expired} \
             FOR UPDATE /*!80001 SKIP LOCKED */ /*M!100600 SKIP LOCKED */) AS expired \
             STRAIGHT_JOIN {table} AS swept \
             ON swept.{key} = expired.{key} AND swept.{expiry} = expired.{expiry}"
        )
    }
}

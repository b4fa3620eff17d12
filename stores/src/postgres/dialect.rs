//! PostgreSQL's statements. Each binds one array a column, so one statement serves any number
//! of rows and never nears the limit on parameters. Puts and deletes travel with `BEGIN`, so they
//! test [`HAS_BEGUN`].

use std::sync::Arc;

use super::HAS_BEGUN;
use crate::sql::{Dialect, Layout, Param, Put, Statement, Step, runs_within};

/// Small enough that the server starts on one statement while the next is on its way.
const STATEMENT_BYTES: usize = 256 << 10;
const STATEMENT_KEYS: usize = 1024;

/// A statement for one row, which the server plans once, and its form for many.
struct Forms {
    one: String,
    many: String,
}

pub(super) struct PostgresDialect {
    layout: Arc<Layout>,
    select: Forms,
    put: Forms,
    delete: Forms,
}

impl PostgresDialect {
    pub fn new(layout: Arc<Layout>) -> Self {
        let key = &layout.key.sql;
        let by_key = |start: String| Forms {
            one: format!("{start} {key} = $1"),
            many: format!("{start} {key} = ANY($1)"),
        };
        let params = (1..=layout.written().len()).map(|n| format!("${n}"));
        let params: Vec<_> = params.collect();
        let arrays: Vec<_> = params.iter().map(|p| format!("unnest({p})")).collect();
        Self {
            select: by_key(format!("{} WHERE", layout.selection())),
            put: Forms {
                one: put_sql(&layout, &params.join(", ")),
                many: put_sql(&layout, &arrays.join(", ")),
            },
            delete: by_key(format!(
                "DELETE FROM {} WHERE {HAS_BEGUN} AND",
                layout.table
            )),
            layout,
        }
    }

    fn with_keys<'a>(&self, forms: &'a Forms, keys: &[&'a [u8]]) -> Statement<'a> {
        let params = keys.iter().map(|key| self.layout.key.holds.bind(key));
        match keys {
            [_] => Statement::new(&forms.one, params),
            _ => Statement::new(&forms.many, [Param::Array(params.collect())]),
        }
    }

    fn with_rows<'a>(&'a self, puts: &[Put<'a>]) -> Statement<'a> {
        if let [put] = puts {
            return Statement::new(&self.put.one, self.layout.bind(*put));
        }
        let mut columns = vec![Vec::new(); self.layout.written().len()];
        for &put in puts {
            for (column, param) in columns.iter_mut().zip(self.layout.bind(put)) {
                column.push(param);
            }
        }
        Statement::new(&self.put.many, columns.into_iter().map(Param::Array))
    }
}

/// Writes the rows that `SELECT {fields}` gives.
fn put_sql(layout: &Layout, fields: &str) -> String {
    let (table, key, insert) = (&layout.table, &layout.key.sql, layout.insert_into());
    let rows = format!("SELECT {fields} WHERE {HAS_BEGUN}");
    if layout.can_upsert {
        let assignments = layout.assignments(|_, column| format!("excluded.{column}"));
        return format!("{insert} {rows} ON CONFLICT ({key}) DO UPDATE SET {assignments}");
    }
    let columns = layout.written().join(", ");
    let assignments = layout.assignments(|_, column| format!("incoming.{column}"));
    format!(
        "WITH incoming ({columns}) AS ({rows}), \
         updated AS (UPDATE {table} AS stored SET {assignments} FROM incoming \
             WHERE stored.{key} = incoming.{key} RETURNING stored.{key}) \
         {insert} SELECT * FROM incoming WHERE {key} NOT IN (SELECT {key} FROM updated)"
    )
}

impl Dialect for PostgresDialect {
    fn load<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>> {
        let sets = keys.chunks(STATEMENT_KEYS);
        sets.map(|set| self.with_keys(&self.select, set)).collect()
    }

    fn guard<'a>(&'a self, _: &mut Vec<Step<'a>>) {}

    fn put<'a>(&'a self, puts: &[Put<'a>], ordered: bool, steps: &mut Vec<Step<'a>>) {
        // An insert takes its rows in order, but a join takes them in any.
        let singly = ordered && !self.layout.can_upsert;
        let runs = runs_within(puts, if singly { 0 } else { STATEMENT_BYTES });
        steps.extend(runs.map(|run| Step::from(self.with_rows(run))));
    }

    fn delete<'a>(&'a self, keys: &[&'a [u8]], ordered: bool, steps: &mut Vec<Step<'a>>) {
        let sets = keys.chunks(if ordered { 1 } else { STATEMENT_KEYS });
        steps.extend(sets.map(|set| Step::from(self.with_keys(&self.delete, set))));
    }

    fn page<'a>(&'a self, from: Option<&'a [u8]>, limit: usize) -> Statement<'a> {
        self.layout.page(from, limit)
    }

    /// The lock checks the expiry again, so a row that a batch has just renewed stays. The order
    /// keeps the planner from reading the table in the hope of meeting the limit early.
    fn sweep(&self, expired: &str) -> String {
        let (table, key) = (&self.layout.table, &self.layout.key.sql);
        format!(
            "DELETE FROM {table} WHERE {key} = ANY(ARRAY(SELECT {key} FROM {table} \
             WHERE {expired} FOR UPDATE SKIP LOCKED))"
        )
    }
}

//! PostgreSQL's statements. Each binds one array a column, so one statement serves any number
//! of rows and never nears the limit on parameters. Puts and deletes travel with `BEGIN`, so they
//! test [`HAS_BEGUN`].

use std::sync::Arc;

use super::{HAS_BEGUN, watch};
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
    guard: [String; 2],
    /// Each of them takes all the rows.
    put: Vec<Forms>,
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
        let [one, many] = [params, arrays].map(|fields| put_sql(&layout, &fields.join(", ")));
        let (selection, is_same_table) = (layout.selection(), watch::is_same_table(&layout));
        Self {
            select: by_key(format!("{selection} WHERE {is_same_table} AND")),
            guard: watch::guard(&layout),
            put: (one.into_iter().zip(many))
                .map(|(one, many)| Forms { one, many })
                .collect(),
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

    fn with_rows<'a>(&self, forms: &'a Forms, puts: &[Put<'a>]) -> Statement<'a> {
        if let [put] = puts {
            return Statement::new(&forms.one, self.layout.bind(*put));
        }
        let mut columns = vec![Vec::new(); self.layout.written().len()];
        for &put in puts {
            for (column, param) in columns.iter_mut().zip(self.layout.bind(put)) {
                column.push(param);
            }
        }
        Statement::new(&forms.many, columns.into_iter().map(Param::Array))
    }
}

/// The statements that write, and count, the rows that `SELECT {fields}` gives.
fn put_sql(layout: &Layout, fields: &str) -> Vec<String> {
    let (table, key, insert) = (&layout.table, &layout.key.sql, layout.insert_into());
    let rows = format!("SELECT {fields} WHERE {HAS_BEGUN}");
    if layout.can_upsert {
        let assignments = layout.assignments(|_, column| format!("excluded.{column}"));
        return vec![format!(
            "{insert} {rows} ON CONFLICT ({key}) DO UPDATE SET {assignments}"
        )];
    }
    let columns = layout.written().join(", ");
    let assignments = layout.assignments(|_, column| format!("incoming.{column}"));
    let update = format!("UPDATE {table} AS stored SET {assignments} FROM");
    let is_stored = format!("stored.{key} = incoming.{key}");
    if layout.catalog.intercepts_writes {
        // A rule allows no `WITH`, and a row whose update a trigger has skipped still exists.
        let incoming = format!("({rows}) AS incoming ({columns})");
        return vec![
            format!("{update} {incoming} WHERE {is_stored}"),
            format!(
                "{insert} SELECT * FROM {incoming} \
                 WHERE NOT EXISTS (SELECT FROM {table} AS stored WHERE {is_stored})"
            ),
        ];
    }
    vec![format!(
        "WITH incoming ({columns}) AS ({rows}), \
         updated AS ({update} incoming WHERE {is_stored} RETURNING stored.{key}), \
         inserted AS ({insert} SELECT * FROM incoming \
             WHERE {key} NOT IN (SELECT {key} FROM updated) RETURNING 1) \
         SELECT FROM updated UNION ALL SELECT FROM inserted"
    )]
}

impl Dialect for PostgresDialect {
    fn load<'a>(&'a self, keys: &[&'a [u8]]) -> Vec<Statement<'a>> {
        let sets = keys.chunks(STATEMENT_KEYS);
        sets.map(|set| self.with_keys(&self.select, set)).collect()
    }

    fn guard<'a>(&'a self, steps: &mut Vec<Step<'a>>) {
        let statements = self.guard.iter().map(Statement::plain);
        steps.extend(statements.map(|statement| Step::from(statement.watching())));
    }

    fn put<'a>(&'a self, puts: &[Put<'a>], ordered: bool, steps: &mut Vec<Step<'a>>) {
        // An insert takes its rows in order, but a join takes them in any.
        let singly = ordered && !self.layout.can_upsert;
        for run in runs_within(puts, if singly { 0 } else { STATEMENT_BYTES }) {
            let statements = self.put.iter().map(|forms| self.with_rows(forms, run));
            steps.extend(statements.map(Step::from));
        }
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

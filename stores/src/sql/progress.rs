//! The table of progress marks, with a row for each data table and mark name.

use holdback::store::MarkMove;

use super::{Catalog, Param, Statement, Step, Syntax};

pub(super) const TABLE: &str = "holdback_progress";

/// The statements for one data table's marks.
pub(super) struct Progress {
    data_table: String,
    select: String,
    insert: String,
    update: String,
}

impl Progress {
    pub fn new(syntax: &Syntax, data: &Catalog) -> Self {
        let table = syntax.table_beside(data, TABLE);
        let [a, b, c, d] = [1, 2, 3, 4].map(syntax.placeholder);
        let (insert, if_absent) = syntax.insert_if_absent;
        Self {
            data_table: data.name.clone(),
            select: format!("SELECT mark FROM {table} WHERE data_table = {a} AND name = {b}"),
            insert: format!(
                "{insert} {table} (mark, data_table, name) VALUES ({a}, {b}, {c}) {if_absent}"
            ),
            update: format!(
                "UPDATE {table} SET mark = {a} WHERE data_table = {b} AND name = {c} AND mark = {d}"
            ),
        }
    }

    pub fn read<'a>(&'a self, name: &'a str) -> Statement<'a> {
        Statement::new(&self.select, [&*self.data_table, name].map(Param::Text))
    }

    /// Both the insert and the update wait for a transaction that holds the row, and then compare
    /// with what it left. So of two moves from the same mark, only one ever commits.
    pub fn advance<'a>(&'a self, mark: &'a MarkMove) -> Step<'a> {
        let sql = match mark.from {
            Some(_) => &self.update,
            None => &self.insert,
        };
        let params = [&mark.to, &self.data_table, &mark.name].into_iter();
        let params = params.chain(&mark.from).map(|text| Param::Text(text));
        Statement::new(sql, params).or_fence(&mark.name)
    }
}

//! Runs a transaction's statements in a session, or on the database if there is none.

use std::fmt::Display;

use anyhow::{Context, Result};
use holdback::{Merge, OnMiss, Param, Session, Sql};

use super::queries::{Query, Row, decode, encode};
use crate::database::Database;

pub(super) struct Transaction<'a, 'cache> {
    pub database: &'a mut Database,
    pub session: Option<&'a mut Session<'cache>>,
}

impl Transaction<'_, '_> {
    pub fn rows<T: Row>(&mut self, query: &Query<T>, params: &[Param]) -> Result<Vec<T>> {
        let mut ask = || self.database.query::<T>(query.sql, params);
        match &mut self.session {
            Some(session) => {
                decode(session.query(query.key(params), OnMiss::Overlay, || encode(&ask()?))?)
            }
            None => ask(),
        }
    }

    pub fn rows_for_update<T: Row>(
        &mut self,
        query: &Query<T>,
        params: &[Param],
    ) -> Result<Vec<T>> {
        let Some(session) = &mut self.session else {
            return self.database.query_for_update(query.locking_sql, params);
        };
        let compute = || encode(&self.database.query::<T>(query.sql, params)?);
        decode(session.query_for_update(query.key(params), OnMiss::Overlay, compute)?)
    }

    pub fn row<T: Row>(&mut self, query: &Query<T>, params: &[Param]) -> Result<T> {
        let row = self.rows(query, params)?.pop();
        row.with_context(|| format!("there is no {}", query.key(params)))
    }

    pub fn row_for_update<T: Row>(&mut self, query: &Query<T>, params: &[Param]) -> Result<T> {
        let row = self.rows_for_update(query, params)?.pop();
        row.with_context(|| format!("there is no {}", query.key(params)))
    }

    pub fn execute(&mut self, sql: &str, params: &[Param]) -> Result<()> {
        match &mut self.session {
            Some(session) => {
                Ok(session.execute(params.iter().cloned().fold(Sql::new(sql), Sql::bind))?)
            }
            None => self.database.execute(sql, params),
        }
    }

    /// Says what a query will give after this transaction.
    pub fn set<T: Row>(&mut self, query: &Query<T>, params: &[Param], rows: &[T]) -> Result<()> {
        if let Some(session) = &mut self.session {
            session.set_derived(query.key(params), encode(rows)?)?;
        }
        Ok(())
    }

    /// Says how this transaction changes a query's result, as a JSON edit.
    pub fn edit<T: Row>(
        &mut self,
        query: &Query<T>,
        params: &[Param],
        edit: impl Display,
    ) -> Result<()> {
        if let Some(session) = &mut self.session {
            session.merge_derived(query.key(params), Merge::json(edit))?;
        }
        Ok(())
    }
}

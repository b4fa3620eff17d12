//! Fills a cache with query results in bulk, so that a run need not start with a miss on each.

use anyhow::{Context, Result, ensure};
use holdback::{Cache, OnMiss, Param};
use serde_json::Value as Json;

use super::queries::*;
use super::{DISTRICTS, Scale};
use crate::database::Database;
use crate::drive::DRAIN_TIMEOUT;

/// Caches what the transactions can ask for, but for delivered orders, and fails if the cache holds
/// any such result already that differs from the database's. Nothing else may be running.
pub fn warm(cache: &Cache, database: &mut Database) -> Result<()> {
    cache.checkpoint(DRAIN_TIMEOUT)?;
    let scale = Scale::of(database)?;
    let mut filler = Filler { cache, database };
    filler.fill(&ITEM, &["i_id"], "item")?;
    filler.fill(&NEXT_ORDER, &["d_w_id", "d_id"], "district")?;
    for w in 1..=scale.warehouses {
        filler.fill(
            &STOCK,
            &["s_w_id", "s_i_id"],
            &format!("stock WHERE s_w_id = {w}"),
        )?;
        for d in 1..=DISTRICTS {
            let rows = format!("customer WHERE c_w_id = {w} AND c_d_id = {d}");
            filler.fill(&CUSTOMER, &["c_w_id", "c_d_id", "c_id"], &rows)?;
            let rows = format!("{rows} ORDER BY c_last, c_first");
            filler.fill(&NAMESAKES, &["c_w_id", "c_d_id", "c_last"], &rows)?;
            let rows = format!(
                "(SELECT o_w_id, o_d_id, o_c_id, max(o_id) AS o_id FROM orders \
                 WHERE o_w_id = {w} AND o_d_id = {d} GROUP BY o_w_id, o_d_id, o_c_id) AS last_orders"
            );
            filler.fill(&LAST_ORDER, &["o_w_id", "o_d_id", "o_c_id"], &rows)?;
            let first = filler.database.integer(NEXT_DELIVERY.sql, params![w, d])?;
            let rows = format!("orders WHERE o_w_id = {w} AND o_d_id = {d} AND o_id >= {first}");
            filler.fill(&ORDER, &["o_w_id", "o_d_id", "o_id"], &rows)?;
            let rows = format!(
                "order_line WHERE ol_w_id = {w} AND ol_d_id = {d} AND ol_o_id >= {first} \
                 ORDER BY ol_o_id, ol_number"
            );
            filler.fill(&ORDER_LINES, &["ol_w_id", "ol_d_id", "ol_o_id"], &rows)?;
        }
    }
    Ok(())
}

struct Filler<'a> {
    cache: &'a Cache,
    database: &'a mut Database,
}

impl Filler<'_> {
    /// Neighbours among `rows` that agree in the columns `ids` make up one result of `query`.
    fn fill<T: Row>(&mut self, query: &Query<T>, ids: &[&str], rows: &str) -> Result<()> {
        let (select, _) = query
            .sql
            .split_once(" FROM ")
            .context("a query has a FROM")?;
        let sql = format!("{select}, {} FROM {rows}", ids.join(", "));
        let rows: Vec<Json> = self.database.query(&sql, &[])?;
        for result in rows.chunk_by(|a, b| ids.iter().all(|id| a[id] == b[id])) {
            let param = |id: &&str| match &result[0][id] {
                Json::String(text) => Param::from(text),
                number => Param::from(number.as_i64()),
            };
            let key = query.key(&ids.iter().map(param).collect::<Vec<_>>());
            let result: Result<Vec<_>, _> = result.iter().map(T::deserialize).collect();
            let value = encode(&result?)?;
            let cached = self
                .cache
                .query(&key, OnMiss::Checkpoint, || anyhow::Ok(value.clone()))?;
            ensure!(
                cached == value,
                "{key} is {cached:?} in the cache, but {value:?} in the database"
            );
        }
        Ok(())
    }
}

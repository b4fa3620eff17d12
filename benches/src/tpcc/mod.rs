//! An order-entry application derived from TPC-C. Its figures are not TPC results.
//!
//! It has the five transactions, their mix and the nine tables with their foreign keys. It has no
//! keying or think times and no screens, runs Delivery at once, and keeps money in cents, rates in
//! hundredths of a percent and times in Unix seconds.
//!
//! Each transaction is written once. It runs the same statements either on the database alone, or
//! in a session that caches their results and buffers their changes.

/// The parameters of a statement.
macro_rules! params {
    ($($param:expr),* $(,)?) => { &[$(holdback::Param::from($param)),*] };
}

mod check;
mod load;
mod queries;
mod random;
mod terminal;
mod transaction;
mod transactions;
mod warm;

use anyhow::{Context, Result, ensure};

pub use check::check;
pub use load::load;
pub use terminal::Terminal;
pub use warm::warm;

use crate::database::Database;

const DISTRICTS: i64 = 10;

/// How much data there is.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Scale {
    /// How many warehouses there are
    #[arg(long, default_value_t = 1, value_parser = 1..=10_000)]
    pub warehouses: i64,
    /// How many items each stocks
    #[arg(long, default_value_t = 100_000, value_parser = 20..=100_000)]
    pub items: i64,
    /// How many customers each of its districts has
    #[arg(long, default_value_t = 3000, value_parser = 10..=3000)]
    pub customers: i64,
}

impl Scale {
    /// The scale at which `database` was loaded.
    pub fn of(database: &mut Database) -> Result<Self> {
        let mut count = |rows: &str| {
            let count = database.integer(&format!("SELECT count(*) FROM {rows}"), &[]);
            count.context("cannot read the tables: run tpcc load first")
        };
        let scale = Self {
            warehouses: count("warehouse")?,
            items: count("item")?,
            customers: count("customer WHERE c_w_id = 1 AND c_d_id = 1")?,
        };
        ensure!(scale.warehouses > 0, "tpcc load has not finished");
        Ok(scale)
    }
}

fn now() -> i64 {
    let elapsed = std::time::UNIX_EPOCH.elapsed();
    elapsed.unwrap_or_default().as_secs() as i64
}

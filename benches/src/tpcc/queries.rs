//! The queries whose results are cached, each as a JSON array of its rows.

use std::fmt::Write;
use std::marker::PhantomData;

use anyhow::Result;
use holdback::{Param, Value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// What a query's rows are read into.
pub(super) trait Row: Serialize + DeserializeOwned {}

impl<T: Serialize + DeserializeOwned> Row for T {}

pub(super) struct Query<T> {
    name: &'static str,
    pub sql: &'static str,
    /// What locks the result in the database, where `sql` cannot.
    pub locking_sql: &'static str,
    rows: PhantomData<T>,
}

impl<T: Row> Query<T> {
    const fn new(name: &'static str, sql: &'static str) -> Self {
        Self {
            name,
            sql,
            locking_sql: sql,
            rows: PhantomData,
        }
    }

    /// The key of the result, such as `stock:1:4711`.
    pub fn key(&self, params: &[Param]) -> String {
        let mut key = String::with_capacity(40) + self.name;
        for param in params {
            let _ = match param {
                Param::Int(integer) => write!(key, ":{integer}"),
                Param::Text(text) => write!(key, ":{text}"),
                other => write!(key, ":{other:?}"),
            };
        }
        key
    }
}

pub(super) fn encode<T: Row>(rows: &[T]) -> Result<Option<Value>> {
    Ok(Some(Value::new(serde_json::to_vec(rows)?)))
}

pub(super) fn decode<T: DeserializeOwned>(value: Option<Value>) -> Result<Vec<T>> {
    Ok(serde_json::from_slice(value.as_deref().unwrap_or(b"[]"))?)
}

macro_rules! rows {
    ($($row:ident { $($column:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Deserialize, Serialize)]
        pub(super) struct $row {
            $(pub $column: $type),*
        }
    )*};
}

rows! {
    Warehouse { w_name: String, w_tax: i64 }
    District { d_name: String }
    NextOrder { d_tax: i64, d_next_o_id: i64 }
    Item { i_name: String, i_price: i64, i_data: String }
    Stock {
        s_quantity: i64, s_data: String,
        s_dist_01: String, s_dist_02: String, s_dist_03: String, s_dist_04: String, s_dist_05: String,
        s_dist_06: String, s_dist_07: String, s_dist_08: String, s_dist_09: String, s_dist_10: String,
    }
    Customer {
        c_first: String, c_last: String, c_credit: String, c_discount: i64, c_balance: i64,
        c_data: String,
    }
    CustomerId { c_id: i64 }
    OrderId { o_id: i64 }
    Order { o_c_id: i64, o_entry_d: i64, o_carrier_id: Option<i64> }
    OrderLine {
        ol_i_id: i64, ol_supply_w_id: i64, ol_quantity: i64, ol_amount: i64,
        ol_delivery_d: Option<i64>,
    }
}

impl Stock {
    pub fn note_for(self, district: i64) -> String {
        match district {
            1 => self.s_dist_01,
            2 => self.s_dist_02,
            3 => self.s_dist_03,
            4 => self.s_dist_04,
            5 => self.s_dist_05,
            6 => self.s_dist_06,
            7 => self.s_dist_07,
            8 => self.s_dist_08,
            9 => self.s_dist_09,
            _ => self.s_dist_10,
        }
    }
}

pub(super) const WAREHOUSE: Query<Warehouse> = Query::new(
    "warehouse",
    "SELECT w_name, w_tax FROM warehouse WHERE w_id = $1",
);
pub(super) const DISTRICT: Query<District> = Query::new(
    "district",
    "SELECT d_name FROM district WHERE d_w_id = $1 AND d_id = $2",
);
pub(super) const NEXT_ORDER: Query<NextOrder> = Query::new(
    "next_order",
    "SELECT d_tax, d_next_o_id FROM district WHERE d_w_id = $1 AND d_id = $2",
);
pub(super) const ITEM: Query<Item> = Query::new(
    "item",
    "SELECT i_name, i_price, i_data FROM item WHERE i_id = $1",
);
pub(super) const STOCK: Query<Stock> = Query::new(
    "stock",
    "SELECT s_quantity, s_data, s_dist_01, s_dist_02, s_dist_03, s_dist_04, s_dist_05, s_dist_06, \
     s_dist_07, s_dist_08, s_dist_09, s_dist_10 FROM stock WHERE s_w_id = $1 AND s_i_id = $2",
);
pub(super) const CUSTOMER: Query<Customer> = Query::new(
    "customer",
    "SELECT c_first, c_last, c_credit, c_discount, c_balance, c_data FROM customer \
     WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3",
);
pub(super) const NAMESAKES: Query<CustomerId> = Query::new(
    "namesakes",
    "SELECT c_id FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3 ORDER BY c_first",
);
pub(super) const LAST_ORDER: Query<OrderId> = Query::new(
    "last_order",
    "SELECT o_id FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_c_id = $3 \
     ORDER BY o_id DESC LIMIT 1",
);
pub(super) const ORDER: Query<Order> = Query::new(
    "order",
    "SELECT o_c_id, o_entry_d, o_carrier_id FROM orders \
     WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3",
);
pub(super) const ORDER_LINES: Query<OrderLine> = Query::new(
    "order_lines",
    "SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line \
     WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3 ORDER BY ol_number",
);
/// The order to deliver next. If none is waiting, that is the next to be made, so that a new order
/// never changes the cached result.
pub(super) const NEXT_DELIVERY: Query<OrderId> = Query {
    locking_sql: "SELECT no_o_id AS o_id FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 \
                  ORDER BY no_o_id LIMIT 1",
    ..Query::new(
        "next_delivery",
        "SELECT coalesce((SELECT min(no_o_id) FROM new_order WHERE no_w_id = d_w_id \
         AND no_d_id = d_id), d_next_o_id) AS o_id FROM district WHERE d_w_id = $1 AND d_id = $2",
    )
};

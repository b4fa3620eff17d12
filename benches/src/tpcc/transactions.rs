//! The five transactions. `w`, `d`, `c` and `o` number a warehouse, district, customer and order.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use holdback::{Cache, OnMiss, Param};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::queries::*;
use super::transaction::Transaction;
use super::{DISTRICTS, now};
use crate::database::{Database, insert_statement};

pub(super) const MAX_LINES: usize = 15;
const RECENT_ORDERS: i64 = 20;

/// By the number of lines.
static INSERT_LINES: LazyLock<[String; MAX_LINES + 1]> =
    LazyLock::new(|| std::array::from_fn(|lines| insert_statement("order_line", lines, 10)));

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    pub supplier: i64,
    pub item: i64,
    pub quantity: i64,
}

/// How a customer is named.
pub(super) enum Who {
    Id(i64),
    LastName(String),
}

/// Rolls back an order for an item that does not exist.
#[derive(Debug)]
pub(super) struct UnknownItem;

impl fmt::Display for UnknownItem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("there is no such item")
    }
}

impl Transaction<'_, '_> {
    /// Gives the order's number and its total. Lines that are sorted cannot deadlock.
    pub fn new_order(&mut self, (w, d, c): (i64, i64, i64), lines: &[Line]) -> Result<(i64, i64)> {
        let warehouse = self.row(&WAREHOUSE, params![w])?;
        let customer = self.row(&CUSTOMER, params![w, d, c])?;
        let mut district = self.row_for_update(&NEXT_ORDER, params![w, d])?;
        let (o, tax, entered) = (
            district.d_next_o_id,
            warehouse.w_tax + district.d_tax,
            now(),
        );
        district.d_next_o_id += 1;
        self.execute(
            "UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = $1 AND d_id = $2",
            params![w, d],
        )?;
        self.set(&NEXT_ORDER, params![w, d], &[district])?;

        let all_local = i64::from(lines.iter().all(|line| line.supplier == w));
        self.execute(
            "INSERT INTO orders VALUES ($1, $2, $3, $4, $5, NULL, $6, $7)",
            params![o, d, w, c, entered, lines.len() as i64, all_local],
        )?;
        self.execute(
            "INSERT INTO new_order VALUES ($1, $2, $3)",
            params![o, d, w],
        )?;
        let order = Order {
            o_c_id: c,
            o_entry_d: entered,
            o_carrier_id: None,
        };
        self.set(&ORDER, params![w, d, o], &[order])?;
        self.set(&LAST_ORDER, params![w, d, c], &[OrderId { o_id: o }])?;

        let (mut rows, mut values, mut total) = (Vec::new(), Vec::new(), 0);
        for (number, line) in (1..).zip(lines) {
            let item = self
                .rows(&ITEM, params![line.item])?
                .pop()
                .context(UnknownItem)?;
            let note = self.take_stock(w, line)?.note_for(d);
            let amount = line.quantity * item.i_price;
            total += amount;
            values.extend_from_slice(params![o, d, w, number, line.item, line.supplier]);
            values.extend_from_slice(params![Param::Null, line.quantity, amount, note]);
            rows.push(OrderLine {
                ol_i_id: line.item,
                ol_supply_w_id: line.supplier,
                ol_quantity: line.quantity,
                ol_amount: amount,
                ol_delivery_d: None,
            });
        }
        self.execute(&INSERT_LINES[lines.len()], &values)?;
        self.set(&ORDER_LINES, params![w, d, o], &rows)?;
        Ok((
            o,
            total * (10_000 - customer.c_discount) * (10_000 + tax) / 100_000_000,
        ))
    }

    fn take_stock(&mut self, w: i64, line: &Line) -> Result<Stock> {
        let id = params![line.supplier, line.item];
        let stock = self.row_for_update(&STOCK, id)?;
        let left = stock.s_quantity - line.quantity;
        let left = if left < 10 { left + 91 } else { left };
        let remote = i64::from(line.supplier != w);
        self.execute(
            "UPDATE stock SET s_quantity = $1, s_ytd = s_ytd + $2, s_order_cnt = s_order_cnt + 1, \
             s_remote_cnt = s_remote_cnt + $3 WHERE s_w_id = $4 AND s_i_id = $5",
            params![left, line.quantity, remote, line.supplier, line.item],
        )?;
        self.edit(&STOCK, id, json!({"$set": {"0.s_quantity": left}}))?;
        Ok(stock)
    }

    /// Takes a payment at the district `(w, d)` from a customer of any, and gives the new balance.
    pub fn payment(
        &mut self,
        (w, d): (i64, i64),
        (c_w, c_d, who): (i64, i64, &Who),
        amount: i64,
    ) -> Result<i64> {
        let c = self.find_customer(c_w, c_d, who)?;
        let id = params![c_w, c_d, c];
        let customer = self.row_for_update(&CUSTOMER, id)?;
        self.execute(
            "UPDATE customer SET c_balance = c_balance - $1, c_ytd_payment = c_ytd_payment + $2, \
             c_payment_cnt = c_payment_cnt + 1 WHERE c_w_id = $3 AND c_d_id = $4 AND c_id = $5",
            params![amount, amount, c_w, c_d, c],
        )?;
        self.edit(&CUSTOMER, id, json!({"$inc": {"0.c_balance": -amount}}))?;
        if customer.c_credit == "BC" {
            let mut data = format!("{c} {c_d} {c_w} {d} {w} {amount} {}", customer.c_data);
            data.truncate(500);
            self.execute(
                "UPDATE customer SET c_data = $1 WHERE c_w_id = $2 AND c_d_id = $3 AND c_id = $4",
                params![&data, c_w, c_d, c],
            )?;
            self.edit(&CUSTOMER, id, json!({"$set": {"0.c_data": data}}))?;
        }

        let warehouse = self.row(&WAREHOUSE, params![w])?;
        let district = self.row(&DISTRICT, params![w, d])?;
        let note = format!("{}    {}", warehouse.w_name, district.d_name);
        self.execute(
            "INSERT INTO history VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
            params![c, c_d, c_w, d, w, now(), amount, note],
        )?;
        // No cached result holds these totals. They come last, as every payment waits for their locks.
        self.execute(
            "UPDATE district SET d_ytd = d_ytd + $1 WHERE d_w_id = $2 AND d_id = $3",
            params![amount, w, d],
        )?;
        self.execute(
            "UPDATE warehouse SET w_ytd = w_ytd + $1 WHERE w_id = $2",
            params![amount, w],
        )?;
        Ok(customer.c_balance - amount)
    }

    fn find_customer(&mut self, w: i64, d: i64, who: &Who) -> Result<i64> {
        match who {
            Who::Id(c) => Ok(*c),
            Who::LastName(name) => {
                let namesakes = self.rows(&NAMESAKES, params![w, d, name])?;
                let middle = namesakes.get(namesakes.len().saturating_sub(1) / 2);
                Ok(middle.context("no customer has this name")?.c_id)
            }
        }
    }

    pub fn order_status(
        &mut self,
        w: i64,
        d: i64,
        who: &Who,
    ) -> Result<(Customer, Order, Vec<OrderLine>)> {
        let c = self.find_customer(w, d, who)?;
        let customer = self.row(&CUSTOMER, params![w, d, c])?;
        let id = params![w, d, self.row(&LAST_ORDER, params![w, d, c])?.o_id];
        Ok((
            customer,
            self.row(&ORDER, id)?,
            self.rows(&ORDER_LINES, id)?,
        ))
    }

    /// Delivers each district's oldest order.
    pub fn delivery(&mut self, w: i64, carrier: i64) -> Result<()> {
        for d in 1..=DISTRICTS {
            let Some(OrderId { o_id: o }) =
                self.rows_for_update(&NEXT_DELIVERY, params![w, d])?.pop()
            else {
                continue;
            };
            let (id, delivered) = (params![w, d, o], now());
            let Some(Order { o_c_id: c, .. }) = self.rows(&ORDER, id)?.pop() else {
                continue;
            };
            self.execute(
                "DELETE FROM new_order WHERE no_w_id = $1 AND no_d_id = $2 AND no_o_id = $3",
                id,
            )?;
            self.set(&NEXT_DELIVERY, params![w, d], &[OrderId { o_id: o + 1 }])?;
            self.execute(
                "UPDATE orders SET o_carrier_id = $1 WHERE o_w_id = $2 AND o_d_id = $3 AND o_id = $4",
                params![carrier, w, d, o],
            )?;
            self.edit(&ORDER, id, json!({"$set": {"0.o_carrier_id": carrier}}))?;

            let mut lines = self.rows(&ORDER_LINES, id)?;
            lines
                .iter_mut()
                .for_each(|line| line.ol_delivery_d = Some(delivered));
            self.execute(
                "UPDATE order_line SET ol_delivery_d = $1 \
                 WHERE ol_w_id = $2 AND ol_d_id = $3 AND ol_o_id = $4",
                params![delivered, w, d, o],
            )?;
            self.set(&ORDER_LINES, id, &lines)?;

            let total: i64 = lines.iter().map(|line| line.ol_amount).sum();
            self.execute(
                "UPDATE customer SET c_balance = c_balance + $1, c_delivery_cnt = c_delivery_cnt + 1 \
                 WHERE c_w_id = $2 AND c_d_id = $3 AND c_id = $4",
                params![total, w, d, c],
            )?;
            self.edit(
                &CUSTOMER,
                params![w, d, c],
                json!({"$inc": {"0.c_balance": total}}),
            )?;
        }
        Ok(())
    }
}

/// Counts the recently ordered items that are running low. TPC-C asks only for committed data here,
/// so this needs no transaction.
pub(super) fn stock_level(
    database: &mut Database,
    cache: Option<&Cache>,
    (w, d): (i64, i64),
    threshold: i64,
) -> Result<i64> {
    #[derive(Deserialize)]
    struct Quantity {
        s_quantity: i64,
    }

    let Some(cache) = cache else {
        let next = database.query::<NextOrder>(NEXT_ORDER.sql, params![w, d])?;
        let next = next
            .first()
            .context("there is no such district")?
            .d_next_o_id;
        return database.integer(
            "SELECT count(DISTINCT s_i_id) FROM order_line JOIN stock ON s_i_id = ol_i_id \
             WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id >= $3 AND ol_o_id < $4 \
             AND s_w_id = $5 AND s_quantity < $6",
            params![w, d, next - RECENT_ORDERS, next, w, threshold],
        );
    };
    let next: Vec<NextOrder> = cached(database, cache, &NEXT_ORDER, params![w, d])?;
    let next = next
        .first()
        .context("there is no such district")?
        .d_next_o_id;
    let mut items = BTreeSet::new();
    for o in next - RECENT_ORDERS..next {
        let lines: Vec<OrderLine> = cached(database, cache, &ORDER_LINES, params![w, d, o])?;
        items.extend(lines.iter().map(|line| line.ol_i_id));
    }
    items.into_iter().try_fold(0, |low, item| {
        let stock: Vec<Quantity> = cached(database, cache, &STOCK, params![w, item])?;
        Ok(low + i64::from(stock.iter().any(|stock| stock.s_quantity < threshold)))
    })
}

/// Reads some or all columns of a query's result, outside any session.
fn cached<T: Row, Part: DeserializeOwned>(
    database: &mut Database,
    cache: &Cache,
    query: &Query<T>,
    params: &[Param],
) -> Result<Vec<Part>> {
    let compute = || encode(&database.query::<T>(query.sql, params)?);
    decode(cache.query(query.key(params), OnMiss::Overlay, compute)?)
}

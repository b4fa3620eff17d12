//! Creates the tables and their first rows, in the database itself.

use std::ops::RangeInclusive;

use anyhow::{Context, Result};
use fastrand::Rng;
use holdback::Param;

use super::random::{NAMES, last_name};
use super::{DISTRICTS, Scale, now};
use crate::database::{Database, insert_statement};

/// These come after the rows. With no statistics, PostgreSQL would check foreign keys through them
/// and read a whole district for each row.
const INDEXES: [&str; 2] = [
    "CREATE INDEX customer_by_name ON customer (c_w_id, c_d_id, c_last, c_first)",
    "CREATE INDEX orders_by_customer ON orders (o_w_id, o_d_id, o_c_id, o_id)",
];
const ROWS_PER_INSERT: usize = 100;
/// What each customer has paid so far.
const FIRST_PAYMENT: i64 = 1000;

/// Fills a database that has none of the tables yet.
pub fn load(database: &mut Database, scale: Scale) -> Result<()> {
    for statement in include_str!("schema.sql").trim().split_terminator(';') {
        let created = database.script(statement);
        created.context("cannot create the tables: tpcc load needs a database without them")?;
    }
    database.transaction(|database| {
        let random = &mut Rng::with_seed(1);
        let item = |item: i64| {
            let (image, price) = (random.i64(1..=10_000), random.i64(100..=10_000));
            params![item, image, text(random, 14..=24), price, data(random)].to_vec()
        };
        insert(database, "item", (1..=scale.items).map(item))?;
        (1..=scale.warehouses).try_for_each(|w| load_warehouse(database, random, scale, w))
    })?;
    INDEXES
        .iter()
        .try_for_each(|index| database.script(index))?;
    // The planners need statistics. MySQL keeps its own up to date, and has no such statement.
    let _ = database.script("ANALYZE");
    Ok(())
}

fn load_warehouse(database: &mut Database, random: &mut Rng, scale: Scale, w: i64) -> Result<()> {
    let paid = scale.customers * FIRST_PAYMENT;
    let row = [&params![w][..], &site(random), params![paid * DISTRICTS]];
    insert(database, "warehouse", [row.concat()])?;
    let stock = |item: i64| {
        let mut row = params![item, w, random.i64(10..=100)].to_vec();
        row.extend((0..DISTRICTS).map(|_| text(random, 24..=24).into()));
        row.extend_from_slice(params![0, 0, 0, data(random)]);
        row
    };
    insert(database, "stock", (1..=scale.items).map(stock))?;
    for d in 1..=DISTRICTS {
        let row = [
            &params![d, w][..],
            &site(random),
            params![paid, scale.customers + 1],
        ];
        insert(database, "district", [row.concat()])?;
        load_customers(database, random, scale, (w, d))?;
        load_orders(database, random, scale, (w, d))?;
    }
    Ok(())
}

fn load_customers(
    database: &mut Database,
    random: &mut Rng,
    scale: Scale,
    (w, d): (i64, i64),
) -> Result<()> {
    let customer = |c: i64| {
        let last = match c {
            ..=NAMES => last_name(c - 1),
            _ => scale.any_last_name(random),
        };
        let credit = if random.u8(..10) == 0 { "BC" } else { "GC" };
        let phone: String = (0..16).map(|_| random.digit(10)).collect();
        let row: [&[Param]; 4] = [
            params![c, d, w, text(random, 8..=16), "OE", last],
            &address(random),
            params![phone, now(), credit, 5_000_000, random.i64(0..=5000)],
            params![-FIRST_PAYMENT, FIRST_PAYMENT, 1, 0, text(random, 300..=500)],
        ];
        row.concat()
    };
    insert(database, "customer", (1..=scale.customers).map(customer))?;
    let payment =
        |c: i64| params![c, d, w, d, w, now(), FIRST_PAYMENT, text(random, 12..=24)].to_vec();
    insert(database, "history", (1..=scale.customers).map(payment))
}

/// Each customer has made one order, and the last three in ten are not delivered yet.
fn load_orders(
    database: &mut Database,
    random: &mut Rng,
    scale: Scale,
    (w, d): (i64, i64),
) -> Result<()> {
    let mut customers: Vec<_> = (1..=scale.customers).collect();
    random.shuffle(&mut customers);
    let delivered = scale.customers * 7 / 10;
    let (mut orders, mut lines) = (Vec::new(), Vec::new());
    for (o, c) in (1..).zip(customers) {
        let (count, delivery) = (random.i64(5..=15), (o <= delivered).then(now));
        let carrier = delivery.map(|_| random.i64(1..=10));
        orders.push(params![o, d, w, c, now(), carrier, count, 1].to_vec());
        for number in 1..=count {
            let amount = delivery.map_or(random.i64(1..=999_999), |_| 0);
            let (item, info) = (random.i64(1..=scale.items), text(random, 24..=24));
            lines.push(params![o, d, w, number, item, w, delivery, 5, amount, info].to_vec());
        }
    }
    insert(database, "orders", orders)?;
    insert(database, "order_line", lines)?;
    let waiting = (delivered + 1..=scale.customers).map(|o| params![o, d, w].to_vec());
    insert(database, "new_order", waiting)
}

fn insert(
    database: &mut Database,
    table: &str,
    rows: impl IntoIterator<Item = Vec<Param>>,
) -> Result<()> {
    let mut rows = rows.into_iter().peekable();
    while let Some(width) = rows.peek().map(Vec::len) {
        let params: Vec<_> = rows.by_ref().take(ROWS_PER_INSERT).flatten().collect();
        database.execute(
            &insert_statement(table, params.len() / width, width),
            &params,
        )?;
    }
    Ok(())
}

fn text(random: &mut Rng, lengths: RangeInclusive<usize>) -> String {
    let length = random.usize(lengths);
    (0..length).map(|_| random.alphanumeric()).collect()
}

/// One description in ten marks a brand's own item.
fn data(random: &mut Rng) -> String {
    let mut data = text(random, 26..=50);
    if random.u8(..10) == 0 {
        let at = random.usize(..=data.len() - 8);
        data.replace_range(at..at + 8, "ORIGINAL");
    }
    data
}

fn address(random: &mut Rng) -> Vec<Param> {
    let zip = format!("{:04}11111", random.u16(..10_000));
    let parts = [10..=20, 10..=20, 10..=20, 2..=2].map(|lengths| text(random, lengths));
    parts.into_iter().chain([zip]).map(Param::from).collect()
}

/// The name, address and tax of a warehouse or a district.
fn site(random: &mut Rng) -> Vec<Param> {
    let name = text(random, 6..=10);
    [
        &params![name][..],
        &address(random),
        params![random.i64(0..=2000)],
    ]
    .concat()
}

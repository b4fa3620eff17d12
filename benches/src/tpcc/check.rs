//! TPC-C's consistency conditions. Each is one statement, so it holds at any moment of a run too.

use anyhow::{Result, ensure};

use crate::database::Database;

/// Each condition's number in TPC-C, its meaning, and the rows that break it.
const CONDITIONS: [(u8, &str, &str); 6] = [
    (
        1,
        "a warehouse's takings are those of its districts",
        "warehouse WHERE w_ytd <> (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id)",
    ),
    (
        2,
        "a district's last order is the one before its next",
        "district WHERE d_next_o_id - 1 <> \
         (SELECT max(o_id) FROM orders WHERE o_w_id = d_w_id AND o_d_id = d_id) \
         OR d_next_o_id - 1 <> \
         (SELECT max(no_o_id) FROM new_order WHERE no_w_id = d_w_id AND no_d_id = d_id)",
    ),
    (
        3,
        "a district's waiting orders have no gap",
        "(SELECT no_w_id FROM new_order GROUP BY no_w_id, no_d_id \
         HAVING max(no_o_id) - min(no_o_id) + 1 <> count(*)) AS gaps",
    ),
    (
        4,
        "a district's orders have all their lines",
        "district WHERE (SELECT sum(o_ol_cnt) FROM orders WHERE o_w_id = d_w_id AND o_d_id = d_id) \
         <> (SELECT count(*) FROM order_line WHERE ol_w_id = d_w_id AND ol_d_id = d_id)",
    ),
    (
        5,
        "an order is waiting until it has a carrier",
        "orders LEFT JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id \
         WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL)",
    ),
    (
        8,
        "a warehouse's takings are its payments",
        "warehouse WHERE w_ytd <> (SELECT sum(h_amount) FROM history WHERE h_w_id = w_id)",
    ),
];

/// Checks the conditions 1 to 5 and 8 in the database alone.
pub fn check(database: &mut Database) -> Result<()> {
    for (number, meaning, breaking) in CONDITIONS {
        let count = database.integer(&format!("SELECT count(*) FROM {breaking}"), &[])?;
        ensure!(
            count == 0,
            "condition {number} fails in {count} places: {meaning}"
        );
    }
    Ok(())
}

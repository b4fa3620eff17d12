//! Tables that change under a running cache, and under a stopped one.

use holdback_test_databases::{Kind, PATIENCE, test_on_databases, test_on_servers, wait_until};

use super::{Shop, USERS, assert_refused, edit, read, take_letter};

test_on_databases!(
    and_mysql:
    added_column_is_taken_up,
    merge_behind_an_older_put_keeps_what_a_migration_has_filled_in,
    recovered_row_takes_up_a_column_that_was_added_meanwhile,
    pending_write_to_a_dropped_column_is_a_dead_letter,
    writes_wait_for_a_table_that_is_missing,
);
test_on_servers!(and_mysql: pending_value_is_never_rounded_or_cut_to_fit, pending_put_needs_no_column_that_has_become_required);

fn shop(kind: Kind) -> Shop {
    Shop::new(
        kind,
        &format!("{USERS} INSERT INTO users VALUES (1, 'Ada', 0), (2, 'Bo', 0)"),
        &["user:{id}=users"],
    )
}

fn added_column_is_taken_up(kind: Kind) {
    let shop = shop(kind);
    let cache = shop.open();
    assert_eq!(read(&cache, "user:1"), r#"{"name":"Ada","visits":0}"#);
    assert_refused(
        cache.put("user:3", r#"{"name": "Cy", "age": 3}"#),
        r#""age""#,
    );
    cache.put("user:2", r#"{"name": "Bob"}"#).unwrap();
    cache.put("user:4", r#"{"name": "Di"}"#).unwrap();
    shop.database
        .sql("ALTER TABLE users ADD age INT NOT NULL DEFAULT 18; UPDATE users SET age = 40");

    wait_until("the column shows", || {
        read(&cache, "user:1") == r#"{"name":"Ada","visits":0,"age":40}"#
    });
    cache.put("user:3", r#"{"name": "Cy", "age": 3}"#).unwrap();
    edit(&cache, "user:4", r#"{"$inc": {"age": 1}}"#).unwrap();
    let rows = shop.drained(&cache, "SELECT name, age FROM users ORDER BY id");
    assert_eq!(rows, ["Ada|40", "Bob|40", "Cy|3", "Di|19"]);
    assert_eq!(
        read(&cache, "user:2"),
        r#"{"name":"Bob","visits":0,"age":40}"#
    );
}

fn pending_write_to_a_dropped_column_is_a_dead_letter(kind: Kind) {
    for is_stopped in [false, true] {
        let shop = shop(kind);
        let cache = shop.open();
        edit(&cache, "user:1", r#"{"$inc": {"visits": 1}}"#).unwrap();
        edit(&cache, "user:2", r#"{"$set": {"name": "Bob"}}"#).unwrap();
        let running = (!is_stopped).then_some(cache);
        shop.database.sql("ALTER TABLE users DROP COLUMN visits");
        let cache = running.unwrap_or_else(|| shop.open());
        let reason = take_letter(&cache);
        assert!(reason.contains(r#""visits""#), "{reason}");
        assert_eq!(
            shop.drained(&cache, "SELECT * FROM users ORDER BY id"),
            ["1|Ada", "2|Bob"]
        );
        assert_refused(
            cache.put("user:1", r#"{"name": "Ada", "visits": 1}"#),
            r#""visits""#,
        );
    }
}

fn writes_wait_for_a_table_that_is_missing(kind: Kind) {
    let shop = shop(kind);
    let cache = shop.open();
    edit(&cache, "user:1", r#"{"$inc": {"visits": 1}}"#).unwrap();
    shop.database.sql("ALTER TABLE users RENAME TO away");
    wait_until("the drain has failed", || {
        assert!(cache.checkpoint(PATIENCE / 1000).is_err());
        cache.stats().store_failures > 0
    });
    shop.database.sql("ALTER TABLE away RENAME TO users");
    wait_until("it has drained", || cache.checkpoint(PATIENCE).is_ok());
    assert_eq!(
        shop.drained(&cache, "SELECT visits FROM users ORDER BY id"),
        ["1", "0"]
    );
}

fn pending_value_is_never_rounded_or_cut_to_fit(kind: Kind) {
    let cases = [
        ("DECIMAL(6, 2)", "DECIMAL(6, 1)", "1.25", "1.50"),
        ("VARCHAR(9)", "VARCHAR(3)", "abc  ", "abc"),
    ];
    for (before, after, unfit, fit) in cases {
        let shop = Shop::new(
            kind,
            &format!("CREATE TABLE t (id INT PRIMARY KEY, c {before})"),
            &["c:{id}=t(c)"],
        );
        let cache = shop.open();
        cache.put("c:1", unfit).unwrap();
        cache.put("c:2", fit).unwrap();
        shop.database.sql(&match kind {
            Kind::Postgres => format!("ALTER TABLE t ALTER c TYPE {after}"),
            _ => format!("ALTER TABLE t MODIFY c {after}"),
        });
        let reason = take_letter(&cache);
        assert!(reason.contains(r#""c""#), "{reason}");
        assert_eq!(shop.drained(&cache, "SELECT id FROM t"), ["2"]);
    }
}

fn merge_behind_an_older_put_keeps_what_a_migration_has_filled_in(kind: Kind) {
    let shop = shop(kind);
    let cache = shop.open();
    cache.put("user:1", r#"{"name": "Di"}"#).unwrap();
    shop.database
        .sql("ALTER TABLE users ADD credit INT DEFAULT 0; UPDATE users SET credit = 100");
    wait_until("the column is known", || {
        edit(&cache, "user:1", r#"{"$inc": {"credit": 5}}"#).is_ok()
    });
    assert_eq!(
        shop.drained(&cache, "SELECT name, credit FROM users WHERE id = 1"),
        ["Di|105"]
    );
}

fn recovered_row_takes_up_a_column_that_was_added_meanwhile(kind: Kind) {
    for restarts in [1, 2] {
        let shop = shop(kind);
        // So slow that the pause comes before the end of a recovered backlog.
        let open = || {
            let cache = shop.try_open(shop.builder().max_rate(100)).unwrap();
            cache.pause();
            cache
        };
        let mut cache = open();
        (0..100).for_each(|key| crate::put_quickly(&cache, key.to_string(), "").unwrap());
        cache.put("user:1", r#"{"name": "Di"}"#).unwrap();
        for restart in 0..restarts {
            drop(cache);
            if restart == 0 {
                (shop.database).sql("ALTER TABLE users ADD age INT NOT NULL DEFAULT 18");
            }
            cache = open();
        }
        read(&cache, "user:1");
        cache.resume();
        cache.checkpoint(PATIENCE).unwrap();
        wait_until("the row has the column", || {
            read(&cache, "user:1").contains(r#""age":18"#)
        });
    }
}

fn pending_put_needs_no_column_that_has_become_required(kind: Kind) {
    let shop = shop(kind);
    let cache = shop.open();
    cache.put("user:1", r#"{"name": "Di"}"#).unwrap();
    (shop.database).sql("ALTER TABLE users ADD age INT NOT NULL DEFAULT 18; ALTER TABLE users ALTER age DROP DEFAULT");
    assert_eq!(
        shop.drained(&cache, "SELECT name, age FROM users WHERE id = 1"),
        ["Di|18"]
    );
}

//! Rows that another program writes too.

use std::thread;
use std::time::Duration;

use holdback::{Durability, Merge, Write};
use holdback_test_databases::{
    Kind, PATIENCE, Proxy, test_on_databases, test_on_servers, wait_until,
};

use super::{Shop, USERS, assert_refused, edit, read, take_letter};

test_on_databases!(
    and_mysql:
    change_by_another_program_survives_a_delta,
    counters_are_exact_beside_a_second_writer,
    put_over_a_changed_row_is_a_dead_letter_under_a_version_column,
    copy_of_a_row_is_dropped_at_its_maximum_age,
    counter_neither_wraps_nor_falls_below_zero,
);
test_on_servers!(and_mysql: counters_are_exact_though_commit_replies_are_lost);

fn shop(kind: Kind) -> Shop {
    let schema = format!(
        "{USERS} {} INSERT INTO guests VALUES (1, 'Ada', 0), (2, 'Bo', 0); INSERT INTO users VALUES (3, 'Cy', 0)",
        USERS.replace("users", "guests")
    );
    Shop::new(
        kind,
        &schema,
        &["user:{id}=users", "visits:{id}=guests(visits);no-insert"],
    )
}

/// A row at a time, since a transaction of several could deadlock with a batch.
const VISIT: &str = "BEGIN; UPDATE users SET visits = visits + 1; COMMIT;
                     BEGIN; UPDATE guests SET visits = visits + 1 WHERE id = 1; COMMIT;
                     BEGIN; UPDATE guests SET visits = visits + 1 WHERE id = 2; COMMIT;";
const VISITS: &str = "SELECT visits FROM users UNION ALL SELECT visits FROM guests";

/// Adds 1 to the visits of each guest and user, each in a way of its own.
fn visit(cache: &holdback::Cache) {
    let writes = [
        Write::increment("visits:1", 1),
        Write::merge("visits:2", Merge::add(1)),
        Write::merge("user:3", Merge::json(r#"{"$inc": {"visits": 1}}"#)),
    ];
    for write in writes {
        cache.write(write.durability(Durability::Deferred)).unwrap();
    }
}

fn change_by_another_program_survives_a_delta(kind: Kind) {
    for is_cached in [false, true] {
        let shop = shop(kind);
        let cache = shop.open();
        if is_cached {
            cache.get_many(&["visits:1", "visits:2", "user:3"]).unwrap();
        }
        visit(&cache);
        shop.database
            .sql(&format!("{VISIT} UPDATE users SET name = 'Di'"));
        visit(&cache);
        assert_eq!(shop.drained(&cache, VISITS), ["3"; 3]);
        cache.invalidate_all();
        let values = ["visits:1", "visits:2", "user:3"].map(|key| read(&cache, key));
        assert_eq!(values, ["3", "3", r#"{"name":"Di","visits":3}"#]);
    }
}

fn counters_are_exact_beside_a_second_writer(kind: Kind) {
    let shop = shop(kind);
    let open = || {
        shop.try_open(shop.builder().max_delay(Duration::from_millis(1)))
            .unwrap()
    };
    let mut ours = 0;
    thread::scope(|scope| {
        let script = VISIT.repeat(10);
        let database = &shop.database;
        let theirs = scope.spawn(move || (0..20).for_each(|_| drop(database.sql(&script))));
        while ours < 200 || !theirs.is_finished() {
            let cache = open();
            for _ in 0..50 {
                visit(&cache);
                ours += 1;
                thread::sleep(Duration::from_millis(1));
            }
        }
    });
    assert_eq!(
        shop.drained(&open(), VISITS),
        [&*(ours + 200).to_string(); 3]
    );
}

fn counters_are_exact_though_commit_replies_are_lost(kind: Kind) {
    let shop = shop(kind);
    let proxy = Proxy::start(&shop.database);
    let store = holdback_stores::open(proxy.url(), &shop.options).unwrap();
    let cache = shop.builder().sweep_interval(None).open(store).unwrap();
    for round in 1..=4 {
        (0..=round % 2).for_each(|_| proxy.drop_next_commit_reply());
        visit(&cache);
        let count = (2 * round).to_string();
        let rows = shop.drained(&cache, &format!("{VISIT} {VISITS}"));
        assert_eq!(rows, [&*count; 3]);
        assert!(proxy.replies_dropped() >= round);
    }
}

fn put_over_a_changed_row_is_a_dead_letter_under_a_version_column(kind: Kind) {
    let schema = "CREATE TABLE docs (id INT PRIMARY KEY, body TEXT, rev INT NOT NULL)";
    let shop = Shop::new(kind, schema, &["doc:{id}=docs;version=rev"]);
    let cache = shop.open();
    for body in ["a", "b", "c"] {
        cache
            .put("doc:1", format!(r#"{{"body": "{body}"}}"#))
            .unwrap();
    }
    assert_refused(
        cache.put("doc:1", r#"{"body": "late", "rev": 2}"#),
        r#""rev""#,
    );
    assert_eq!(shop.drained(&cache, "SELECT * FROM docs"), ["1|c|3"]);

    cache.put("doc:1", r#"{"body": "ours", "rev": 3}"#).unwrap();
    cache.put("doc:2", r#"{"body": "unharmed"}"#).unwrap();
    shop.database
        .sql("UPDATE docs SET body = 'theirs', rev = rev + 1");
    let reason = take_letter(&cache);
    assert!(
        reason.contains("version 3") && reason.contains("version 4"),
        "{reason}"
    );
    assert_eq!(read(&cache, "doc:1"), r#"{"body":"theirs","rev":4}"#);
    edit(&cache, "doc:1", r#"{"$set": {"body": "edited"}}"#).unwrap();
    assert_eq!(
        shop.drained(&cache, "SELECT * FROM docs ORDER BY id"),
        ["1|edited|5", "2|unharmed|1"]
    );
}

fn copy_of_a_row_is_dropped_at_its_maximum_age(kind: Kind) {
    let shop = shop(kind);
    let cache = shop
        .try_open(shop.builder().max_age(Duration::from_millis(200)))
        .unwrap();
    cache.put("visits:2", "7").unwrap();
    assert_eq!(
        [read(&cache, "visits:1"), read(&cache, "visits:4")],
        ["0", "no row"]
    );
    shop.database
        .sql("UPDATE guests SET visits = 5; INSERT INTO guests VALUES (4, 'Di', 6)");
    wait_until("the changes show", || {
        [read(&cache, "visits:1"), read(&cache, "visits:4")] == ["5", "6"]
    });
    assert_eq!(read(&cache, "visits:2"), "7");

    // A counter that never stops being pending shows them at its checkpoints.
    let count = || cache.increment("visits:1", 1).unwrap().unwrap();
    assert_eq!(count(), 6);
    shop.database
        .sql("UPDATE guests SET visits = visits + 1000000");
    wait_until("the counter has it", || {
        cache.checkpoint(PATIENCE).unwrap();
        count() > 1_000_000
    });
}

fn counter_neither_wraps_nor_falls_below_zero(kind: Kind) {
    let shop = Shop::new(
        kind,
        "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT); INSERT INTO t VALUES (1, 10)",
        &["n:{id}=t(n)"],
    );
    let cache = shop.open();
    assert_eq!(cache.decrement("n:1", 4).unwrap(), Some(6));
    shop.database.sql("UPDATE t SET n = 3");
    assert_eq!(shop.drained(&cache, "SELECT n FROM t"), ["0"]);
    cache.merge("n:1", Merge::add(-2)).unwrap();
    assert_eq!(shop.drained(&cache, "SELECT n FROM t"), ["-2"]);

    cache.put("n:1", (i64::MAX - 1).to_string()).unwrap();
    assert_refused(cache.increment("n:1", 2), r#""n""#);
    assert_refused(cache.merge("n:1", Merge::add(2)), r#""n""#);
    cache.checkpoint(PATIENCE).unwrap();
    cache.invalidate_all();
    cache.merge("n:1", Merge::add(2)).unwrap();
    let reason = take_letter(&cache);
    assert!(reason.contains(r#""n""#), "{reason}");
    assert_eq!(
        shop.drained(&cache, "SELECT n FROM t"),
        [(i64::MAX - 1).to_string()]
    );
}

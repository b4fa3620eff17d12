//! Rows that only the cache writes.

use std::time::Duration;

use holdback::typed::{Json, to_json};
use holdback::{Merge, Policy, Sql, Write};
use holdback_test_databases::{Kind, PATIENCE, test_on_databases, test_on_servers};
use serde::{Deserialize, Serialize};

use super::{Shop, USERS, assert_refused, edit, options, read};

test_on_databases!(
    and_mysql:
    struct_is_a_row,
    pattern_leaves_the_columns_that_it_does_not_name,
    session_spans_tables_that_refer_to_each_other,
    many_increments_make_few_row_writes,
    edits_reach_inside_json_columns,
    clear_spares_rows_and_their_pending_writes,
    flags_and_expiry_need_their_columns,
    odd_names_and_values_stay_text,
    pending_rows_outlast_a_restart_and_pin_their_pattern,
    rows_work_under_every_policy,
    scan_lists_rows_among_plain_keys,
);
test_on_servers!(and_mysql: table_may_be_in_another_schema, restart_needs_no_database);

fn struct_is_a_row(kind: Kind) {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct User {
        name: String,
        visits: u32,
    }
    let user = |name: &str, visits| User {
        name: name.into(),
        visits,
    };
    let shop = Shop::new(
        kind,
        &format!("{USERS} INSERT INTO users VALUES (1, 'Ada', 3)"),
        &["user:{id}=users"],
    );
    let cache = shop.open();
    assert_eq!(cache.get_as("user:1").unwrap(), Some(Json(user("Ada", 3))));
    cache
        .put("user:2", to_json(&user("Bo", 4)).unwrap())
        .unwrap();
    cache.put("user:3", r#"{"id": 3, "name": "Cy"}"#).unwrap();
    cache.put("plain", "value").unwrap();
    cache.delete("user:1").unwrap();
    assert_eq!(cache.get_as("user:3").unwrap(), Some(Json(user("Cy", 0))));
    assert_eq!(
        shop.drained(&cache, "SELECT * FROM users ORDER BY id"),
        ["2|Bo|4", "3|Cy|0"]
    );
    assert_eq!(shop.database.count("holdback_kv"), 1);
}

fn pattern_leaves_the_columns_that_it_does_not_name(kind: Kind) {
    let schema = "CREATE TABLE pages (site INT, page INT, title VARCHAR(9) DEFAULT 'new', views BIGINT, PRIMARY KEY (page, site));
                  INSERT INTO pages VALUES (1, 2, 'home', 5), (1, 3, 'about', NULL)";
    let shop = Shop::new(kind, schema, &["views:{site}:{page}=pages(views)"]);
    let cache = shop.open();
    assert_eq!(
        [read(&cache, "views:1:2"), read(&cache, "views:1:3")],
        ["5", "no row"]
    );
    cache.put("views:1:2", "6").unwrap();
    cache.put("views:2:1", "7").unwrap();
    cache.merge("views:1:3", Merge::add(8)).unwrap();
    cache.merge("views:3:1", Merge::add(9)).unwrap();
    let rows = shop.drained(&cache, "SELECT * FROM pages ORDER BY views");
    assert_eq!(
        rows,
        ["1|2|home|6", "2|1|new|7", "1|3|about|8", "3|1|new|9"]
    );
}

fn session_spans_tables_that_refer_to_each_other(kind: Kind) {
    let orders = "CREATE TABLE orders (id INT PRIMARY KEY, buyer BIGINT NOT NULL, FOREIGN KEY (buyer) REFERENCES users (id))";
    let shop = Shop::new(
        kind,
        &format!("{USERS} {orders}"),
        &["order:{id}=orders", "user:{id}=users"],
    );
    let cache = shop.open();
    for id in 1..=20 {
        let committed = cache.session(|session| {
            session.put(format!("user:{id}"), r#"{"name": "Ada"}"#)?;
            session.put(format!("order:{id}"), format!(r#"{{"buyer": {id}}}"#))?;
            session.merge(
                format!("user:{id}"),
                Merge::json(r#"{"$inc": {"visits": 1}}"#),
            )?;
            session.put("last", id.to_string())
        });
        committed.unwrap();
    }
    let joined = "SELECT count(*), sum(visits) FROM orders JOIN users ON buyer = users.id";
    assert_eq!(shop.drained(&cache, joined), ["20|20"]);
    for id in 1..=19 {
        cache.delete(format!("order:{id}")).unwrap();
        cache.delete(format!("user:{id}")).unwrap();
    }
    edit(&cache, "user:20", r#"{"$inc": {"visits": 1}}"#).unwrap();
    let double = || Sql::new("UPDATE users SET visits = visits * 2");
    cache.session(|session| session.execute(double())).unwrap();
    edit(&cache, "user:20", r#"{"$inc": {"visits": 1}}"#).unwrap();
    assert_eq!(shop.drained(&cache, joined), ["1|5"]);
}

fn many_increments_make_few_row_writes(kind: Kind) {
    let log = match kind {
        Kind::Postgres => "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO log VALUES (1); RETURN new; END $$;
                           CREATE TRIGGER noted AFTER UPDATE ON users FOR EACH ROW EXECUTE FUNCTION note()",
        Kind::Sqlite => "CREATE TRIGGER noted AFTER UPDATE ON users BEGIN INSERT INTO log VALUES (1); END",
        _ => "CREATE TRIGGER noted AFTER UPDATE ON users FOR EACH ROW INSERT INTO log VALUES (1)",
    };
    let schema = format!(
        "{USERS} CREATE TABLE log (n INT); INSERT INTO users VALUES (1, 'Ada', 0), (2, 'Bo', 0), (3, 'Cy', 0); ALTER TABLE users ADD likes INT DEFAULT 0; {log}"
    );
    let shop = Shop::new(
        kind,
        &schema,
        &[
            "visits:{id}=users(visits);no-insert",
            "user:{id}=users(name,likes)",
        ],
    );
    let cache = shop.open();
    for count in 1..=200 {
        assert_eq!(cache.increment("visits:1", 1).unwrap(), Some(count));
        cache.merge("visits:2", Merge::add(2)).unwrap();
        edit(&cache, "user:3", r#"{"$inc": {"likes": 3}}"#).unwrap();
    }
    assert_eq!(
        shop.drained(&cache, "SELECT visits + likes FROM users ORDER BY id"),
        ["200", "400", "600"]
    );
    // The first batch is a small one.
    assert_eq!(shop.database.count("log"), 2 * 3);
}

fn edits_reach_inside_json_columns(kind: Kind) {
    let shop = Shop::new(
        kind,
        "CREATE TABLE carts (id INT PRIMARY KEY, cart JSON, note TEXT)",
        &["cart:{id}=carts"],
    );
    let cache = shop.open();
    cache
        .put(
            "cart:1",
            r#"{"cart": {"n": 1, "items": ["a"]}, "note": "x"}"#,
        )
        .unwrap();
    shop.drained(
        &cache,
        r#"UPDATE carts SET cart = '{"n": 5, "items": ["b"]}'"#,
    );
    edit(
        &cache,
        "cart:1",
        r#"{"$inc": {"cart.n": 1}, "$push": {"cart.items": "c"}, "$unset": {"note": 1}}"#,
    )
    .unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.invalidate_all();
    assert_eq!(
        read(&cache, "cart:1"),
        r#"{"cart":{"n":6,"items":["b","c"]},"note":null}"#
    );
}

fn clear_spares_rows_and_their_pending_writes(kind: Kind) {
    let shop = Shop::new(
        kind,
        &format!("{USERS} INSERT INTO users VALUES (1, 'Ada', 0), (3, 'Cy', 0)"),
        &["user:{id}=users"],
    );
    let cache = shop.open();
    cache.put("old", "value").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.put("user:2", r#"{"name": "Bo"}"#).unwrap();
    edit(&cache, "user:1", r#"{"$inc": {"visits": 1}}"#).unwrap();
    cache.put("new", "value").unwrap();
    cache.clear().unwrap();
    let check = |cache: &holdback::Cache| {
        let values = ["user:1", "user:2", "user:3", "old", "new"].map(|key| read(cache, key));
        let rows = [
            r#"{"name":"Ada","visits":1}"#,
            r#"{"name":"Bo","visits":0}"#,
            r#"{"name":"Cy","visits":0}"#,
        ];
        assert_eq!(values, [rows[0], rows[1], rows[2], "no row", "no row"]);
    };
    check(&cache);
    cache.close(Duration::ZERO).unwrap();
    let cache = shop.open();
    check(&cache);
    assert_eq!(
        shop.drained(&cache, "SELECT * FROM users ORDER BY id"),
        ["1|Ada|1", "2|Bo|0", "3|Cy|0"]
    );
    assert_eq!(shop.database.count("holdback_kv"), 0);
}

fn flags_and_expiry_need_their_columns(kind: Kind) {
    let moment = match kind {
        Kind::Postgres | Kind::Sqlite => "TIMESTAMPTZ",
        _ => "TIMESTAMP NULL",
    };
    let schema = format!(
        "{USERS} CREATE TABLE tokens (id INT PRIMARY KEY, owner TEXT, bits BIGINT, ends BIGINT);
         CREATE TABLE locks (id INT PRIMARY KEY, owner TEXT, ends {moment})"
    );
    let patterns = [
        "user:{id}=users",
        "token:{id}=tokens(owner);flags=bits;expiry=ends",
        "lock:{id}=locks(owner);expiry=ends",
    ];
    let shop = Shop::new(kind, &schema, &patterns);
    let (cache, hour) = (shop.open(), Duration::from_secs(3600));
    let user = || Write::put("user:1", r#"{"name": "Ada"}"#);
    assert_refused(cache.write(user().flags(1)), "flags");
    assert_refused(cache.write(user().ttl(hour)), "expir");
    cache.write(user()).unwrap();
    assert_refused(cache.touch("user:1", Some(hour)), "expir");

    cache
        .write(Write::put("token:1", "Ada").flags(u32::MAX).ttl(hour))
        .unwrap();
    cache.write(Write::put("lock:1", "Ada").ttl(hour)).unwrap();
    shop.drained(
        &cache,
        "UPDATE tokens SET owner = 'Bo'; UPDATE locks SET owner = 'Bo'",
    );
    for (key, flags) in [("token:1", u32::MAX), ("lock:1", 0)] {
        assert!(cache.touch(key, Some(2 * hour)).unwrap());
        let expiry = cache.get(key).unwrap().unwrap().expires_at();
        cache.checkpoint(PATIENCE).unwrap();
        cache.invalidate_all();
        let value = cache.get(key).unwrap().unwrap();
        assert_eq!(
            (&*value, value.flags(), value.expires_at()),
            (&b"Bo"[..], flags, expiry)
        );
    }
    shop.drained(&cache, "UPDATE tokens SET ends = 1000");
    cache.invalidate_all();
    assert_eq!(read(&cache, "token:1"), "no row");
}

fn odd_names_and_values_stay_text(kind: Kind) {
    let schema = format!(
        r#"CREATE TABLE "my ""t""; --" ("Select" {} PRIMARY KEY, "a`b'?$1" TEXT, "order" INT)"#,
        kind.text(40)
    );
    let shop = Shop::new(kind, &schema, &[r#"odd:{Select}="my ""t""; --""#]);
    let (cache, key) = (shop.open(), "odd:'); DROP TABLE holdback_kv; --");
    cache
        .put(key, r#"{"a`b'?$1": "\\'; --", "order": 1}"#)
        .unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    edit(&cache, key, r#"{"$inc": {"order": 1}}"#).unwrap();
    assert_eq!(
        shop.drained(&cache, r#"SELECT "order" FROM "my ""t""; --""#),
        ["2"]
    );
    assert_eq!(read(&cache, key), r#"{"a`b'?$1":"\\'; --","order":2}"#);
}

fn pending_rows_outlast_a_restart_and_pin_their_pattern(kind: Kind) {
    let mut shop = Shop::new(
        kind,
        &(USERS.replace("users", "guests") + USERS),
        &["user:{id}=users"],
    );
    let cache = shop.open();
    cache.put("user:1", r#"{"name": "Ada"}"#).unwrap();
    edit(&cache, "user:1", r#"{"$inc": {"visits": 2}}"#).unwrap();
    drop(cache);
    let report = holdback::offline::inspect(shop.folder.path().join("journal")).unwrap();
    assert_eq!(
        (report.row_patterns, report.pending_writes),
        (vec!["user:{id}=users".into()], 2)
    );

    shop.options = options(&[]);
    let error = shop.try_open(shop.builder()).unwrap_err().to_string();
    assert!(error.contains("user:{id}=users"), "{error}");
    shop.options = options(&["user:{id}=users", "guest:{id}=guests"]);
    let cache = shop.open();
    assert_eq!(shop.drained(&cache, "SELECT * FROM users"), ["1|Ada|2"]);
    cache.close(PATIENCE).unwrap();
    shop.options = options(&[]);
    assert_eq!(read(&shop.open(), "user:1"), "no row");
}

fn rows_work_under_every_policy(kind: Kind) {
    for policy in [
        Policy::Journaled,
        Policy::WriteThrough,
        Policy::Ordered,
        Policy::Unordered,
        Policy::WriteAround,
    ] {
        let shop = Shop::new(kind, USERS, &["user:{id}=users"]);
        let cache = shop
            .try_open(crate::builder(shop.folder.path()).policy(policy))
            .unwrap();
        cache.put("user:1", r#"{"name": "Ada"}"#).unwrap();
        shop.drained(&cache, "UPDATE users SET visits = 10");
        (0..3).for_each(|_| edit(&cache, "user:1", r#"{"$inc": {"visits": 1}}"#).unwrap());
        assert_refused(cache.put("user:2", "{}"), r#""name""#);
        assert_eq!(
            shop.drained(&cache, "SELECT * FROM users"),
            ["1|Ada|13"],
            "{policy}"
        );
    }
}

fn scan_lists_rows_among_plain_keys(kind: Kind) {
    let rows = Vec::from_iter((0..2500).map(|id| format!("({id}, 'Ada', 0)"))).join(", ");
    let shop = Shop::new(
        kind,
        &format!("{USERS} INSERT INTO users VALUES {rows}"),
        &["user:{id}=users"],
    );
    let cache = shop.open();
    ["a", "users", "z"]
        .iter()
        .for_each(|key| cache.put(key, "value").unwrap());
    cache.checkpoint(PATIENCE).unwrap();
    cache.delete("user:0").unwrap();
    let count = |prefix| cache.scan(prefix).map(Result::unwrap).count();
    assert_eq!(
        ["", "user", "user:", "user:24", "a"].map(count),
        [2502, 2500, 2499, 111, 1]
    );
}

fn table_may_be_in_another_schema(kind: Kind) {
    let mut shop = Shop::new(kind, USERS, &[]);
    let other = format!("{}_other", shop.database.name());
    shop.database.sql(&format!(
        "CREATE SCHEMA {other}; CREATE TABLE {other}.users (id INT PRIMARY KEY, age INT)"
    ));
    if kind != Kind::Postgres {
        (shop
            .database
            .server()
            .administer(&format!("GRANT ALL ON {other}.* TO app")))
        .unwrap();
    }
    shop.options = options(&[&format!("age:{{id}}={other}.users(age)"), "user:{id}=users"]);
    let cache = shop.open();
    cache.put("age:1", "36").unwrap();
    cache.delete("user:1").unwrap();
    assert_eq!(
        shop.drained(&cache, &format!("SELECT * FROM {other}.users")),
        ["1|36"]
    );
}

fn restart_needs_no_database(kind: Kind) {
    let shop = Shop::new(kind, USERS, &["user:{id}=users"]);
    let proxy = holdback_test_databases::Proxy::start(&shop.database);
    let options = shop.options.clone().timeout(Duration::from_secs(3));
    let open = || {
        shop.builder()
            .open(holdback_stores::open(proxy.url(), &options).unwrap())
            .unwrap()
    };
    open().put("user:1", r#"{"name": "Ada"}"#).unwrap();

    proxy.set_silent(true);
    let cache = open();
    edit(&cache, "user:1", r#"{"$inc": {"visits": 1}}"#).unwrap();
    assert_eq!(read(&cache, "user:1"), r#"{"name":"Ada","visits":1}"#);
    cache.put("user:2", r#"{"name": "Bo"}"#).unwrap();
    assert_refused(cache.put("user:3", r#"{"name": 3}"#), r#""name""#);
    proxy.set_silent(false);
    assert_eq!(
        shop.drained(&cache, "SELECT * FROM users ORDER BY id"),
        ["1|Ada|1", "2|Bo|0"]
    );
}

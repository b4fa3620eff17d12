//! Patterns that do not fit their tables, and values that do not fit their rows.

use holdback::{Merge, Value};
use holdback_test_databases::{Kind, test_on_databases, test_on_servers};

use super::{Shop, USERS, assert_refused, edit, options, take_letter};

test_on_databases!(
    and_mysql:
    pattern_that_does_not_fit_stops_the_start,
    value_that_does_not_fit_is_refused_with_its_column,
    row_that_the_table_rejects_is_a_dead_letter_of_its_own,
    delta_is_refused_where_it_would_become_a_put,
);
test_on_servers!(and_mysql: column_that_numbers_itself_never_takes_another_value);

fn pattern_that_does_not_fit_stops_the_start(kind: Kind) {
    let shapes = "CREATE TABLE shapes (id INT PRIMARY KEY, label TEXT, outline POLYGON)";
    let shapes = if kind == Kind::Sqlite {
        shapes.replace(" POLYGON", "")
    } else {
        shapes.into()
    };
    let mut shop = Shop::new(kind, &format!("{USERS} {shapes}"), &[]);
    let cases = [
        ("user:{id}=absent", "absent"),
        ("user:{visits}=users", "unique index"),
        ("user:{uid}=users", "uid"),
        ("user:{id}=users(name,age)", "age"),
        ("user:{id}=users(visits)", "name"),
        ("user:{id}=users;version=name", "name"),
        ("shape:{id}=shapes", "outline"),
        ("user:{id=users", "}"),
        ("user=users", "{"),
        ("user:{id}", "="),
        ("user:{id}=users;fast", "fast"),
    ];
    for (pattern, cause) in cases {
        shop.options = options(&[pattern]);
        holdback_stores::check(&shop.database.url(), &shop.options).expect_err(pattern);
        let error = shop
            .try_open(shop.builder())
            .expect_err(pattern)
            .to_string();
        assert!(
            error.contains(pattern) && error.replace(pattern, "").contains(cause),
            "{error}"
        );
    }
    shop.options = options(&["user:{id}=users", "name:{id}=users(name)"]);
    let error = shop.try_open(shop.builder()).unwrap_err().to_string();
    assert!(error.contains("one cell would have two keys"), "{error}");
    shop.options = options(&["shape:{id}=shapes(label)"]);
    let cache = shop.open();
    cache.put("shape:1", "round").unwrap();
    assert_eq!(shop.drained(&cache, "SELECT label FROM shapes"), ["round"]);
}

fn value_that_does_not_fit_is_refused_with_its_column(kind: Kind) {
    let shop = Shop::new(kind, USERS, &["user:{id}=users"]);
    let cache = shop.open();
    let values = [
        (r#"{"name": 7}"#, r#""name""#),
        (r#"{"name": null}"#, r#""name""#),
        (r#"{"visits": 1}"#, r#""name""#),
        (r#"{"name": "Ada", "visits": "many"}"#, r#""visits""#),
        (r#"{"name": "Ada", "visits": 1.5}"#, r#""visits""#),
        (r#"{"name": "Ada", "visits": 1e19}"#, r#""visits""#),
        (r#"{"name": "Ada", "nick": "A"}"#, r#""nick""#),
        (r#"{"name": "Ada", "name": "Bo"}"#, r#""name""#),
        (r#"{"name": "Ada", "id": 2}"#, r#""id""#),
        (r#"["Ada"]"#, "JSON object"),
        (r#"{"name": "Ada""#, "JSON"),
    ];
    for (value, cause) in values {
        assert_refused(cache.put("user:1", value), cause);
        assert_refused(cache.session(|session| session.put("user:1", value)), cause);
    }
    assert_refused(cache.put("user:one", r#"{"name": "Ada"}"#), r#""id""#);
    assert_refused(
        edit(&cache, "user:1", r#"{"$inc": {"name": 1}}"#),
        r#""name""#,
    );
    assert_refused(
        edit(&cache, "user:1", r#"{"$set": {"nick": 1}}"#),
        r#""nick""#,
    );
    assert_refused(
        edit(&cache, "user:1", r#"{"$unset": {"name": 1}}"#),
        r#""name""#,
    );
    assert_refused(cache.merge("user:1", Merge::add(1)), "$inc");
    assert_eq!(cache.stats().pending_writes, 0);
}

fn row_that_the_table_rejects_is_a_dead_letter_of_its_own(kind: Kind) {
    let schema = "CREATE TABLE logins (id INT PRIMARY KEY, badge INT UNIQUE, note TEXT, tries INT CHECK (tries < 5));
                  INSERT INTO logins VALUES (1, 100, '', 4)";
    let shop = Shop::new(
        kind,
        schema,
        &[
            "login:{id}=logins(badge,note)",
            "tries:{id}=logins(tries);no-insert",
        ],
    );
    let cache = shop.open();
    cache.put("login:2", r#"{"badge": 100}"#).unwrap();
    cache.put("login:3", r#"{"badge": 300}"#).unwrap();
    take_letter(&cache);
    cache.merge("tries:1", Merge::add(1)).unwrap();
    take_letter(&cache);
    cache.put("tries:9", "1").unwrap();
    assert!(take_letter(&cache).contains("no such row"));
    assert_eq!(
        shop.drained(&cache, "SELECT id, badge FROM logins ORDER BY id"),
        ["1|100", "3|300"]
    );
}

fn delta_is_refused_where_it_would_become_a_put(kind: Kind) {
    let text = if matches!(kind, Kind::Mariadb | Kind::Mysql) {
        "LONGTEXT"
    } else {
        "TEXT"
    };
    let schema = format!("CREATE TABLE docs (id INT PRIMARY KEY, body {text}, rev INT NOT NULL)");
    let shop = Shop::new(kind, &schema, &["doc:{id}=docs;version=rev"]);
    let (cache, large) = (
        shop.open(),
        format!(r#"{{"body": "{}"}}"#, "x".repeat(1_100_000)),
    );
    assert!(matches!(
        cache.put("doc:1", &large),
        Err(holdback::Error::SessionTooLarge { .. })
    ));
    let derived = cache.session(|session| session.set_derived("doc:1", Some(Value::new("{}"))));
    assert!(derived.unwrap_err().to_string().contains("invalidate"));
}

fn column_that_numbers_itself_never_takes_another_value(kind: Kind) {
    let id = if kind == Kind::Postgres {
        "GENERATED ALWAYS AS IDENTITY"
    } else {
        "AUTO_INCREMENT"
    };
    let schema = format!("CREATE TABLE t (id INT {id} PRIMARY KEY, badge INT UNIQUE)");
    let mut shop = Shop::new(kind, &schema, &["id:{badge}=t(id)"]);
    if kind == Kind::Postgres {
        let error = shop.try_open(shop.builder()).unwrap_err().to_string();
        assert!(error.contains("is generated"), "{error}");
    }
    shop.options = options(&["badge:{id}=t(badge)"]);
    let cache = shop.open();
    cache.put("badge:7", "1").unwrap();
    match kind {
        Kind::Postgres => {}
        _ => assert_refused(cache.put("badge:0", "2"), r#""id""#),
    }
    assert_eq!(shop.drained(&cache, "SELECT * FROM t"), ["7|1"]);
}

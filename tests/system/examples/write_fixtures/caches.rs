//! The fixtures of caches on SQLite.

use std::sync::Arc;
use std::time::Duration;

use holdback::{Cache, Error, Merge, Param, Policy, Sql, WhenRejected, Write};
use holdback_stores::{Options, SqliteStore};
use holdback_test_databases::{PATIENCE, wait_until};

use crate::Fixture;
use crate::stand_ins::{Health, Portable, ROW_PATTERNS};

const END_OF_9999: u64 = 253_402_300_799;

fn store(fixture: &Fixture, keeps_marks: bool) -> Arc<Portable> {
    let path = fixture.path("store.db");
    let store = SqliteStore::open(&path).unwrap();
    let connection = rusqlite::Connection::open(path).unwrap();
    connection
        .execute_batch("CREATE TABLE log (entry)")
        .unwrap();
    Portable::new(store, keeps_marks)
}

fn log(entry: impl Into<Param>) -> Sql {
    Sql::new("INSERT INTO log VALUES ($1)").bind(entry)
}

fn crash(fixture: &Fixture, cache: Cache, store: Arc<Portable>) {
    *store.health.lock() = Health::Down;
    fixture.keep_as("journal", "crashed");
    drop((cache, store));
    wait_until("SQLite has closed", || {
        !fixture.path("store.db-wal").exists()
    });
    fixture.keep("store.db");
}

/// Each sort of write, in three queues.
pub fn writes(fixture: &Fixture) {
    let store = store(fixture, true);
    let cache = fixture
        .cache()
        .consistency_points(true)
        .open(Arc::clone(&store))
        .unwrap();
    let [east, west] = ["east", "west"].map(|name| cache.queue(name).unwrap());
    let delivered = [
        ("add", "40"),
        ("append", "left"),
        ("json", r#"{"n":1,"list":[1]}"#),
        ("deleted", "1"),
        ("stored", "1"),
    ];
    cache
        .session(|session| session.put_many(delivered))
        .unwrap();
    cache.consistency_point().unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    // A merge into a cached value would bring a base.
    cache.invalidate_all();

    cache
        .write(
            Write::put("put", "1")
                .flags(0xdead_beef)
                .expires_at(END_OF_9999),
        )
        .unwrap();
    cache.put(b"\xff\0", b"\0\xfe").unwrap();
    cache.put("empty", "").unwrap();
    cache.delete("deleted").unwrap();
    cache.merge("add", Merge::add(-42)).unwrap();
    cache.merge("append", Merge::append("+right")).unwrap();
    cache
        .merge(
            "json",
            Merge::json(r#"{"$inc":{"n":2},"$push":{"list":"x"}}"#),
        )
        .unwrap();
    cache.consistency_point().unwrap();

    cache
        .write(Write::put("shared", "east").queue(east))
        .unwrap();
    cache
        .write(Write::put("shared", "west").queue(west))
        .unwrap();
    let params = [
        Param::Null,
        false.into(),
        true.into(),
        i64::MIN.into(),
        300.into(),
        (-1.5).into(),
        "zwölf".into(),
        vec![0, 0xff].into(),
    ];
    let mut session = cache.begin();
    for param in params {
        session.execute(log(param)).unwrap();
    }
    session
        .execute(
            Sql::new("INSERT INTO log VALUES ($1 || $2)")
                .bind("a")
                .bind("b"),
        )
        .unwrap();
    session.command(b"raw\0command").unwrap();
    session.put("session", "1").unwrap();
    session.invalidate("query:all").unwrap();
    session.merge_derived("query:count", Merge::add(9)).unwrap();
    session.commit().unwrap();
    cache.put("long", "0123456789".repeat(4000)).unwrap();
    cache.consistency_point().unwrap();
    cache.sync().unwrap();
    crash(fixture, cache, store);
    fixture.keep_as("journal", "closed");
}

/// A clear and later writes, which compaction has moved or dropped.
pub fn compacted(fixture: &Fixture) {
    let store = store(fixture, true);
    let cache = fixture.cache().open(Arc::clone(&store)).unwrap();
    cache.put("cleared", "1").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.pause();
    cache.clear().unwrap();
    cache.put("moved", "1").unwrap();
    for _ in 0..3 {
        cache.invalidate("sum");
        cache.merge("sum", Merge::add(5)).unwrap();
    }
    wait_until("the journal is compacted", || {
        cache.put("ballast", vec![0; 128 << 10]).unwrap();
        cache.stats().compactions > 0
    });
    cache.put("ballast", "last").unwrap();
    crash(fixture, cache, store);
}

/// Dead letters that are kept, waiting, gone and halting, after a time under `unordered`.
pub fn letters(fixture: &Fixture) {
    let store = store(fixture, true);
    *store.health.lock() = Health::Picky;
    let open = |policy| {
        fixture
            .cache()
            .policy(policy)
            .open(Arc::clone(&store))
            .unwrap()
    };
    let settle = |cache: &Cache| {
        assert!(matches!(
            cache.checkpoint(PATIENCE),
            Err(Error::DeadLetter(_))
        ))
    };
    let cache = open(Policy::Unordered);
    cache
        .session(|session| session.put_many([("bad:kept", "1"), ("waiting", "1")]))
        .unwrap();
    cache.put("waiting", "2").unwrap();
    cache.put("bad:gone", "1").unwrap();
    cache.put("free", "1").unwrap();
    settle(&cache);
    cache
        .discard_dead_letter(cache.dead_letters()[2].sequence)
        .unwrap();
    drop(cache);

    let cache = open(Policy::Ordered);
    cache.put("bad:halting", "1").unwrap();
    cache.put("halted", "1").unwrap();
    wait_until("the queue halts", || {
        settle(&cache);
        cache.stats().halted
    });
    crash(fixture, cache, store);
}

/// A synchronous write that the store has, and whose reply was lost.
pub fn fallback(fixture: &Fixture) {
    let store = store(fixture, true);
    let cache = fixture
        .cache()
        .policy(Policy::WriteThrough)
        .open(Arc::clone(&store))
        .unwrap();
    cache.put("through", "1").unwrap();
    *store.health.lock() = Health::Dying;
    cache
        .session(|session| {
            session
                .execute(log("once"))
                .and(session.put("doubted", "1"))
        })
        .unwrap();
    cache.put("outage", "1").unwrap();
    crash(fixture, cache, store);
}

/// A merge that a store without marks has, and whose reply was lost.
pub fn unmarked(fixture: &Fixture) {
    let store = store(fixture, false);
    let cache = fixture.cache().open(Arc::clone(&store)).unwrap();
    cache.put("sum", "10").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.invalidate_all();
    *store.health.lock() = Health::Dying;
    cache.merge("sum", Merge::add(1)).unwrap();
    let _ = cache.checkpoint(Duration::ZERO);
    wait_until("the store has the merge", || {
        *store.health.lock() == Health::Down
    });
    crash(fixture, cache, store);
}

/// Merges on known values, over each sort of base, from a program that has chosen to halt.
pub fn bases(fixture: &Fixture) {
    let store = store(fixture, true);
    let builder = fixture.cache().when_rejected(WhenRejected::Halt);
    let cache = builder.open(Arc::clone(&store)).unwrap();
    let delivered = [
        ("count", "40"),
        ("text", "b"),
        ("touched", "1"),
        ("cold", "5"),
    ];
    (cache.session(|session| session.put_many(delivered))).unwrap();
    cache.checkpoint(PATIENCE).unwrap();

    cache.increment("count", 5).unwrap();
    cache.decrement("count", 3).unwrap();
    cache.append("text", "c").unwrap();
    cache.prepend("text", "a").unwrap();
    (cache.write(Write::touch("touched").expires_at(END_OF_9999))).unwrap();
    assert_eq!(cache.get("absent-before").unwrap(), None);
    cache.merge("absent-before", Merge::add(7)).unwrap();
    // The second merge brings the base that a read has found under the first.
    cache.invalidate("cold");
    cache.merge("cold", Merge::add(1)).unwrap();
    cache.get("cold").unwrap();
    cache.merge("cold", Merge::add(1)).unwrap();
    crash(fixture, cache, store);
}

/// A write that the store will reject, from an ordered cache that has chosen to set such writes aside.
pub fn aside(fixture: &Fixture) {
    let store = store(fixture, true);
    let builder = fixture.cache().policy(Policy::Ordered);
    let builder = builder.when_rejected(WhenRejected::SetAside);
    let cache = builder.open(Arc::clone(&store)).unwrap();
    cache.put("bad:aside", "1").unwrap();
    cache.put("behind", "1").unwrap();
    crash(fixture, cache, store);
}

/// Delivered records that the store has lost, behind a floor that a discarded letter has raised.
pub fn retained(fixture: &Fixture) {
    let store = store(fixture, true);
    let cache = fixture.cache().open(Arc::clone(&store)).unwrap();
    let bad = Sql::new("INSERT INTO missing VALUES (1)");
    cache
        .session(|session| session.execute(bad.clone()))
        .unwrap();
    cache.put("count", "40").unwrap();
    cache.checkpoint(PATIENCE).unwrap_err();
    cache
        .discard_dead_letter(cache.dead_letters()[0].sequence)
        .unwrap();
    let connection = rusqlite::Connection::open(fixture.path("store.db")).unwrap();
    let replica = fixture.path("replica.db");
    (connection.execute("VACUUM INTO ?1", [replica.to_str()])).unwrap();

    cache.invalidate("count");
    cache.merge("count", Merge::add(2)).unwrap();
    cache
        .session(|session| session.execute(log("lost")))
        .unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.put("pending", "1").unwrap();
    fixture.keep_as("journal", "crashed");
    fixture.keep_as("replica.db", "store.db");
}

/// Pending writes on both sides of where the journal used to end.
pub fn grown(fixture: &Fixture) {
    let cache = fixture.cache().open(store(fixture, true)).unwrap();
    cache.pause();
    cache.put("before", "1").unwrap();
    cache.grow_journal(32 << 20).unwrap();
    for key in 0..12 {
        cache.put(key.to_string(), vec![key; 1 << 20]).unwrap();
    }
    fixture.keep_as("journal", "crashed");
    drop(cache);
    fixture.keep("store.db");
}

/// Row patterns, and each sort of write to a row, with a clear among them.
pub fn rows(fixture: &Fixture) {
    let path = fixture.path("store.db");
    let tables = "CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT NOT NULL, balance DECIMAL(8, 2) DEFAULT 0,
                      admin BOOLEAN, born DATE, seen TIMESTAMPTZ, token UUID, photo BLOB, height REAL, likes JSON);
                  CREATE TABLE pages (site TEXT, page INT, views INT, PRIMARY KEY (site, page));
                  CREATE TABLE docs (id INTEGER PRIMARY KEY, body TEXT, rev INT NOT NULL);
                  INSERT INTO users (id, name) VALUES (2, 'Bo'), (3, 'Cy');
                  INSERT INTO pages VALUES ('shop', 1, 40);
                  INSERT INTO docs VALUES (1, 'first', 6)";
    (rusqlite::Connection::open(&path)
        .unwrap()
        .execute_batch(tables))
    .unwrap();
    let options = ROW_PATTERNS
        .into_iter()
        .fold(Options::default(), Options::rows);
    let store = Portable::new(SqliteStore::open_with(path, &options).unwrap(), true);
    let cache = fixture.cache().open(Arc::clone(&store)).unwrap();
    let user = r#"{"name": "Ada", "balance": 1.5, "admin": true, "born": "1815-12-10", "seen": "2024-02-29T13:45:00+01:00",
                   "token": "3f2504e0-4f89-41d3-9a0c-0305e82c3301", "photo": "AP8=", "height": 1.65, "likes": [1]}"#;
    cache.put("user:1", user).unwrap();
    (cache.merge("user:2", Merge::json(r#"{"$inc": {"balance": 0.25}}"#))).unwrap();
    cache.delete("user:3").unwrap();
    cache.increment("views:shop:1", 2).unwrap();
    cache.put("doc:1", r#"{"body": "second"}"#).unwrap();
    cache.put("cleared", "1").unwrap();
    cache.clear().unwrap();
    cache.put("plain", "1").unwrap();
    crash(fixture, cache, store);
}

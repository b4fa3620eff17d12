//! PostgreSQL behind PgBouncer.

use std::thread;
use std::time::Duration;

use holdback::store::Batch;
use holdback::store::StoreErrorKind::{Misconfigured, Rejected, Transient};
use holdback::{Store, Value};
use holdback_stores::{Options, Table, conformance};
use holdback_test_databases::{Database, Kind, PASSWORD, Pooler, Server, wait_until};

use crate::calls::*;

const MODES: [&str; 2] = ["pool_mode = transaction", "pool_mode = session"];

fn open(url: &str, options: &Options) -> Box<dyn Store> {
    holdback_stores::open(url, options).unwrap()
}

#[test]
fn store_conforms_in_transaction_and_session_mode() {
    for mode in MODES {
        let pooler = Pooler::start(&Database::new(Kind::Postgres), &[mode, "min_pool_size = 3"]);
        conformance::run(&*open(&pooler.url(), &Options::default())).unwrap();
    }
}

#[test]
fn stores_that_share_connections_each_read_their_own_table() {
    let pooler = Pooler::start(&Database::new(Kind::Postgres), &["default_pool_size = 2"]);
    thread::scope(|scope| {
        for table in ["a", "b", "c", "d"] {
            let store = open(&pooler.url(), &Options::default().table(Table::new(table)));
            scope.spawn(move || {
                for round in 0..50 {
                    let value = format!("{table}{round}");
                    write(&*store, &[put("k", &value)]).unwrap();
                    assert_eq!(load(&*store, "k").unwrap(), value);
                }
            });
        }
    });
}

#[test]
fn settings_hold_in_each_transaction_and_reach_no_other_client() {
    const SETTINGS: &str = "concat_ws(' ', current_setting('synchronous_commit'), \
        current_setting('statement_timeout'), \
        current_setting('idle_in_transaction_session_timeout'))";
    let database = Database::new(Kind::Postgres);
    database.sql(&format!(
        "CREATE TYPE mood AS ENUM ('a\\b');
         CREATE TABLE t (k text PRIMARY KEY, v text, mood mood, settings text DEFAULT {SETTINGS})"
    ));
    let pooler = Pooler::start(&database, &["default_pool_size = 1"]);
    pooler.sql("SET synchronous_commit = off");
    let store = &*open(&pooler.url(), &plain_table("t"));
    let update = sql("UPDATE t SET mood = $1 RETURNING mood", ["a\\b".into()]);
    write(store, &[put("a", "1")]).unwrap();
    write(store, &[update]).unwrap();
    let wrong = sql("SELECT $1 FROM nothing", ["\\".into()]);
    assert_fails(write(store, &[wrong]), Rejected, "nothing");
    assert_eq!(load(store, "a").unwrap(), "1");
    assert_eq!(database.sql("SELECT settings FROM t"), ["on 9s 20s"]);
    let left = format!("SELECT {SETTINGS}, count(*) FROM pg_prepared_statements");
    assert_eq!(pooler.sql(&left), ["off 0 0|0"]);
}

#[test]
fn statements_are_prepared_only_without_a_pooler() {
    let plain = Database::new(Kind::Postgres);
    let secure = Database::on(&Server::start_with_tls(Kind::Postgres));
    let pooler = Pooler::start(&plain, &[]);
    for (url, is_prepared) in [
        (plain.url(), "true"),
        (format!("{}?sslverify=off", secure.url()), "true"),
        (pooler.url(), "false"),
    ] {
        let store = &*open(&url, &Options::default());
        let ask = "UPDATE holdback_kv \
                   SET v = (EXISTS (SELECT FROM pg_prepared_statements))::text::bytea";
        write(store, &[put("a", "")]).unwrap();
        write(store, &[sql(ask, [])]).unwrap();
        assert_eq!(load(store, "a").unwrap(), is_prepared);
    }
}

#[test]
fn text_reaches_every_type_as_it_does_without_a_pooler() {
    let database = Database::new(Kind::Postgres);
    database.sql("CREATE TABLE notes (at serial, bytes bytea, words text, day date)");
    let pooler = Pooler::start(&database, &[]);
    let insert = "INSERT INTO notes (bytes, words, day) VALUES ($1, $2, $3); -- a note";
    let notes = ["plain", "\\x41", "a\\\\b", "a\0b"].map(|text| {
        let words = text.replace('\0', "");
        sql(insert, [text.into(), words.into(), "2030-01-02".into()])
    });
    for url in [database.url(), pooler.url()] {
        write(&*open(&url, &Options::default()), &notes).unwrap();
    }
    let rows = database.sql("SELECT bytes, words, day FROM notes ORDER BY at");
    assert_eq!(rows[..4], rows[4..]);
    assert_eq!(rows[5], "\\x5c783431|\\x41|2030-01-02");
}

#[test]
fn load_that_gives_up_leaves_nothing_waiting_on_the_server() {
    let database = Database::new(Kind::Postgres);
    let pooler = Pooler::start(&database, &[]);
    let options = Options::default().timeout(Duration::from_millis(500));
    let store = open(&pooler.url(), &options);
    database.sql(
        "CREATE FUNCTION lock() RETURNS void LANGUAGE plpgsql AS 'BEGIN LOCK holdback_kv; END'",
    );
    let holder = database.store_with(&Options::default().timeout(Duration::from_secs(600)));
    holder.mark("m").unwrap();
    wait_until("a load works", || store.load(b"a").is_ok());
    let chunks = [vec![sql("SELECT lock()", [])]];
    let mut batch = Batch::new(&[], &chunks).followed_by(|| {
        assert_eq!(store.load(b"a").unwrap_err().kind(), Transient);
        let waiting = "pg_stat_activity WHERE datname = current_database() \
                       AND wait_event_type = 'Lock'";
        wait_until("the load has ended", || database.count(waiting) == 0);
        Ok(None)
    });
    holder.apply(&mut batch).unwrap();
}

#[test]
fn wrong_set_up_of_a_pooler_stops_the_start_with_the_cause() {
    let database = Database::new(Kind::Postgres);
    let pooler = Pooler::start(&database, &[]);
    let by_statement = Pooler::start(&database, &["pool_mode = statement"]);
    let url = pooler.url();
    for (url, cause) in [
        (url.replace(PASSWORD, "s3cret-of-old"), "and the password"),
        (url.replace("//app", "//other"), "check the user"),
        (url.replace("/shop", "/chop"), "chop"),
        (format!("{url}?options=-c geqo=off"), "takes no options"),
        (format!("{url}?channel_binding=require"), "a pooler may"),
        (by_statement.url(), "transaction or session mode"),
    ] {
        assert_fails(start(&url, &Options::default()), Misconfigured, cause);
    }
}

#[test]
fn outage_behind_a_pooler_passes() {
    let server = Server::start(Kind::Postgres);
    let database = Database::on(&server);
    let brisk = ["query_wait_timeout = 2", "client_login_timeout = 2"];
    let used = MODES.map(|mode| Pooler::start(&database, &[&[mode], &brisk[..]].concat()));
    let mut stores = Vec::from(
        used.each_ref()
            .map(|at| open(&at.url(), &Options::default())),
    );
    for store in &stores {
        wait_until("a write works", || {
            write(&**store, &[put("a", "1")]).is_ok()
        });
    }
    server.kill();
    // It has never reached the server, and so cannot even answer a login.
    let unused = Pooler::start(&database, &brisk);
    stores.push(open(&unused.url(), &Options::default()));
    thread::scope(|scope| {
        for store in &stores {
            scope.spawn(move || {
                assert_fails(store.load(b"a"), Transient, "holdback_kv");
                assert_fails(write(&**store, &[put("a", "2")]), Transient, "holdback_kv");
            });
        }
    });
    server.restart();
    for store in &stores {
        let has_loaded = || store.load(b"a").is_ok_and(|a| a == Some(Value::new("1")));
        wait_until("a load works", has_loaded);
    }
}

/// Such a pooler does not refuse a client that is one too many, but keeps it waiting.
#[test]
fn idle_reader_does_not_keep_a_session_poolers_last_connection_from_a_writer() {
    let database = Database::new(Kind::Postgres);
    let pooler = Pooler::start(&database, &["pool_mode = session", "default_pool_size = 1"]);
    let options = Options::default().timeout(Duration::from_secs(2));
    let store = &*open(&pooler.url(), &options);
    wait_until("a load works", || store.load(b"a").is_ok());
    // With a short time limit, any one try can fail on a loaded machine.
    assert!((0..20).any(|_| write(store, &[put("a", "1")]).is_ok()));
    assert_eq!(database.count("holdback_kv"), 1);
}

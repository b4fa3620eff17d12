//! Servers that die, hang or lose a reply.

use std::thread;
use std::time::Duration;

use holdback::Store;
use holdback::store::StoreErrorKind::{Ambiguous, Fenced, Transient};
use holdback::store::{Batch, MarkMove};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, Proxy, Server, test_on_servers, wait_until};

use crate::calls::*;

test_on_servers!(
    and_mysql:
    store_opens_while_the_server_is_down_and_outlives_its_crashes,
    silent_server_fails_each_call_in_time,
    lost_commit_reply_is_ambiguous_and_the_retry_is_fenced,
    commit_that_lands_late_fences_the_retry,
    commit_that_never_arrives_frees_its_mark,
    open_transaction_holds_up_neither_loads_nor_other_keys,
    pool_bounds_and_reuses_connections,
);

fn through(proxy: &Proxy, options: &Options) -> Box<dyn Store> {
    holdback_stores::open(proxy.url(), options).unwrap()
}

fn impatient() -> Options {
    Options::default().timeout(Duration::from_millis(300))
}

/// With a short time limit, any call can fail on a loaded machine.
fn eventually_advance(store: &dyn Store, from: Option<&str>, to: &str) {
    wait_until("the mark moves", || {
        let _ = advance(store, (from, to), &[put("a", to)]);
        store.mark("m").is_ok_and(|at| at.as_deref() == Some(to))
    });
}

fn store_opens_while_the_server_is_down_and_outlives_its_crashes(kind: Kind) {
    let server = Server::start(kind);
    let database = Database::on(&server);
    server.kill();
    let store = &*database.store();
    assert_fails(store.mark("m"), Transient, "refused");
    server.restart();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();

    // The pools' connections are dead, and are replaced unnoticed.
    server.kill();
    server.restart();
    assert_eq!(load(store, "a").unwrap(), "1");
    advance(store, (Some("1"), "2"), &[put("a", "2")]).unwrap();

    let marks = [MarkMove::new("m", Some("2"), "3")];
    let (chunks, mut last) = ([vec![put("a", "3")]], Some(vec![put("b", "3")]));
    let mut batch = Batch::new(&marks, &chunks).followed_by(|| {
        server.kill();
        Ok(last.take())
    });
    assert_fails(store.apply(&mut batch), Transient, "holdback_kv");
    assert_fails(store.load(b"a"), Transient, "refused");
    server.restart();
    assert_eq!(store.mark("m").unwrap().unwrap(), "2");
    assert_eq!(load(store, "a").unwrap(), "2");
}

fn silent_server_fails_each_call_in_time(kind: Kind) {
    let database = Database::new(kind);
    database.store().mark("m").unwrap();
    let proxy = Proxy::start(&database);
    let store = &*through(&proxy, &impatient());
    eventually_advance(store, None, "1");
    proxy.set_silent(true);
    // First on open connections, and then on new ones.
    for _ in 0..2 {
        assert_fails(store.load(b"a"), Transient, "within 300ms");
        assert_fails(write(store, &[put("a", "2")]), Transient, "within 300ms");
    }
    proxy.set_silent(false);
    eventually_advance(store, Some("1"), "2");
}

fn lost_commit_reply_is_ambiguous_and_the_retry_is_fenced(kind: Kind) {
    let proxy = Proxy::start(&Database::new(kind));
    let store = &*through(&proxy, &Options::default());
    proxy.drop_next_commit_reply();
    let attempt = |value| advance(store, (None, "1"), &[put("a", value)]);
    assert_fails(attempt("first"), Ambiguous, "unknown");
    assert_eq!(proxy.replies_dropped(), 1);
    assert_fails(attempt("second"), Fenced, "has moved");
    assert_eq!(load(store, "a").unwrap(), "first");
}

fn commit_that_lands_late_fences_the_retry(kind: Kind) {
    let database = Database::new(kind);
    let proxy = Proxy::start(&database);
    let store = &*through(&proxy, &Options::default());
    let waits = match kind {
        Kind::Postgres => {
            "SELECT count(*) FROM pg_stat_activity \
             WHERE datname = current_database() AND wait_event_type = 'Lock'"
        }
        _ => {
            "SELECT count(*) FROM information_schema.processlist \
             WHERE db = DATABASE() AND command = 'Execute' AND info LIKE '%holdback_progress%'"
        }
    };
    for (from, to) in [(None, "1"), (Some("1"), "2")] {
        proxy.delay_next_commit();
        let attempt = |value| advance(store, (from, to), &[put(to, value)]);
        assert_fails(attempt("late"), Ambiguous, "unknown");
        assert_eq!(store.mark("m").unwrap().as_deref(), from);
        thread::scope(|scope| {
            let retry = scope.spawn(|| attempt("retry"));
            wait_until("the retry waits", || database.sql(waits) == ["1"]);
            proxy.deliver_delayed_commit();
            assert_fails(retry.join().unwrap(), Fenced, "has moved");
        });
        assert_eq!(load(store, to).unwrap(), "late");
    }
}

fn commit_that_never_arrives_frees_its_mark(kind: Kind) {
    let database = Database::new(kind);
    database.store().mark("m").unwrap();
    let proxy = Proxy::start(&database);
    let store = &*through(&proxy, &impatient());
    proxy.delay_next_commit();
    wait_until("a commit is kept from the server", || {
        advance(store, (None, "lost"), &[put("a", "lost")])
            .unwrap_err()
            .kind()
            == Ambiguous
    });
    eventually_advance(store, None, "1");
    assert_eq!(load(&*database.store(), "a").unwrap(), "1");
}

fn open_transaction_holds_up_neither_loads_nor_other_keys(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    let marks = [MarkMove::new("other", None, "1")];
    let chunks = [vec![put("a", "1"), delete("b"), put("d", "1")]];
    let mut batch = Batch::new(&marks, &chunks).followed_by(|| {
        assert_eq!(load(store, "a"), None);
        advance(store, (None, "1"), &[put("c", "2")]).map(|()| None)
    });
    store.apply(&mut batch).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM holdback_kv"), ["3"]);
}

fn pool_bounds_and_reuses_connections(kind: Kind) {
    let proxy = Proxy::start(&Database::new(kind));
    let store = &*through(&proxy, &Options::default().pool_size(2));
    write(store, &[put("a", "1")]).unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| (0..50).for_each(|_| assert_eq!(load(store, "a").unwrap(), "1")));
        }
    });
    assert!(proxy.connections() <= 3, "two readers and a writer");
}

//! Connections that the server limits, or that a firewall forgets.

use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use holdback::Store;
use holdback::store::Batch;
use holdback::store::StoreErrorKind::Transient;
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PASSWORD, PATIENCE, Proxy};
use holdback_test_databases::{test_on_servers, wait_until};

use crate::calls::*;

test_on_servers!(
    and_mysql:
    loads_cannot_take_the_last_connection_from_a_batch,
    one_timeout_condemns_every_idle_connection,
);

fn loads_cannot_take_the_last_connection_from_a_batch(kind: Kind) {
    let database = Database::new(kind);
    database.store().mark("m").unwrap();
    let (name, user) = (database.name(), format!("few_{}", database.name()));
    let create = match kind {
        Kind::Postgres => {
            format!("CREATE USER {user} PASSWORD '{PASSWORD}' CONNECTION LIMIT 2 IN ROLE app")
        }
        _ => format!(
            "CREATE USER {user} IDENTIFIED BY '{PASSWORD}' WITH MAX_USER_CONNECTIONS 2;
             GRANT ALL ON {name}.* TO {user}"
        ),
    };
    database.server().administer(&create).unwrap();
    let url = database.url().replace("//app", &format!("//{user}"));
    let store = &*holdback_stores::open(&url, &Options::default().timeout(PATIENCE)).unwrap();
    store.mark("m").unwrap();
    let (loads, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let applied = thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    loads.fetch_add(1, SeqCst);
                    store.load(b"a").unwrap();
                }
            });
        }
        wait_until("loads are under way", || loads.load(SeqCst) >= 16);
        let applied = advance(store, (None, "1"), &[put("a", "1")]);
        let applied = applied.and_then(|()| advance(store, (Some("1"), "2"), &[put("a", "2")]));
        is_done.store(true, SeqCst);
        applied
    });
    applied.unwrap();
    // A connection that changed its role neither commits by itself nor reads an old snapshot.
    let chunks = [vec![put("a", "never")]];
    let given_up = || Err(holdback::StoreError::rejected("given up"));
    (store.apply(&mut Batch::new(&[], &chunks).followed_by(given_up))).unwrap_err();
    assert_eq!(load(store, "a").unwrap(), "2");
}

/// Leaves `count` idle connections for writes, and one for loads.
fn open_connections(store: &dyn Store, count: usize) -> bool {
    let all_open = Barrier::new(count);
    let hold_one = || {
        let mut has_waited = false;
        let chunks = [vec![delete("absent")]];
        let mut batch = Batch::new(&[], &chunks).followed_by(|| {
            has_waited = true;
            all_open.wait();
            Ok(None)
        });
        let applied = store.apply(&mut batch);
        drop(batch);
        if !has_waited {
            all_open.wait();
        }
        applied.is_ok()
    };
    let are_open = thread::scope(|scope| {
        let threads = Vec::from_iter((0..count).map(|_| scope.spawn(hold_one)));
        threads.into_iter().all(|thread| thread.join().unwrap())
    });
    are_open && store.load(b"a").is_ok()
}

fn one_timeout_condemns_every_idle_connection(kind: Kind) {
    let database = Database::new(kind);
    database.store().mark("m").unwrap();
    let proxy = Proxy::start(&database);
    let options = Options::default().timeout(Duration::from_secs(1));
    let store = &*holdback_stores::open(proxy.url(), &options).unwrap();
    // With a short time limit, any call can fail on a loaded machine.
    wait_until("connections are idle", || open_connections(store, 4));
    proxy.forget_connections();
    assert_fails(store.load(b"a"), Transient, "within 1s");
    wait_until("the store has closed them", || {
        proxy.open_connections() == 0
    });
    wait_until("new ones work", || open_connections(store, 1));
}

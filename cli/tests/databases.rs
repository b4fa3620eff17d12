//! The command over database servers. Needs postgresql and mariadb-server.

mod fixture;

use std::io::{Read, Write};
use std::net::TcpStream;

use fixture::{Serving, Site};
use holdback_stores::{Options, Table};
use holdback_test_databases::{
    Database, Kind, MongoDatabase, PASSWORD, PATIENCE, test_on_mongodb, test_on_servers,
};

test_on_servers!(writes_reach_the_database_and_its_password_stays_out_of_sight);

test_on_mongodb!(drain_takes_the_collection_and_keeps_the_password_out_of_sight);

fn ask(server: &Serving, requests: &str) -> String {
    let mut stream = TcpStream::connect(server.address).unwrap();
    write!(stream, "{requests}quit\r\n").unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

fn writes_reach_the_database_and_its_password_stays_out_of_sight(kind: Kind) {
    let database = Database::new(kind);
    let flags = || database.sql("SELECT flags FROM holdback_kv");
    serve_and_drain(&format!("--store {}", database.url()), flags);
}

fn drain_takes_the_collection_and_keeps_the_password_out_of_sight() {
    let database = MongoDatabase::shared();
    let options = Options::default()
        .table(Table::new("shop.carts"))
        .timeout(PATIENCE);
    let witness = database.store_with(&options);
    let flags = || Vec::from_iter(witness.load(b"k").unwrap().map(|it| it.flags().to_string()));
    let url = database.url();
    serve_and_drain(
        &format!("--store {url} --table shop.carts --store-timeout 2m"),
        flags,
    );
}

/// `flags` lists those of the rows in the `store`.
fn serve_and_drain(store: &str, flags: impl Fn() -> Vec<String>) {
    let site = Site::new();

    let killed = site.serve(&format!("{store} --max-delay 1h"));
    assert_eq!(ask(&killed, "set k 7 0 1\r\nv\r\n"), "STORED\r\n");
    drop(killed);
    assert_eq!(flags(), [""; 0]);
    let drained = site.command(&format!("drain {store}")).output().unwrap();
    assert!(drained.status.success(), "{drained:?}");
    assert_eq!(flags(), ["7"]);

    let server = site.serve(store);
    assert_eq!(ask(&server, "get k\r\n"), "VALUE k 7 1\r\nv\r\nEND\r\n");
    let log = server.terminate();
    assert!(!log.contains(PASSWORD), "{log}");
    let journal = std::fs::read(site.0.path().join("holdback-data/journal")).unwrap();
    assert!(!String::from_utf8_lossy(&journal).contains(PASSWORD));
}

//! The command over database servers. Needs postgresql and mariadb-server.

mod fixture;

use std::io::{Read, Write};
use std::net::TcpStream;

use fixture::{Serving, Site};
use holdback_test_databases::{Database, Kind, PASSWORD, test_on_servers};

test_on_servers!(writes_reach_the_database_and_its_password_stays_out_of_sight);

fn ask(server: &Serving, requests: &str) -> String {
    let mut stream = TcpStream::connect(server.address).unwrap();
    write!(stream, "{requests}quit\r\n").unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

fn writes_reach_the_database_and_its_password_stays_out_of_sight(kind: Kind) {
    let (site, database) = (Site::new(), Database::new(kind));
    let store = format!("--store {}", database.url());
    let flags = || database.sql("SELECT flags FROM holdback_kv");

    let killed = site.serve(&format!("{store} --max-delay 1h"));
    assert_eq!(ask(&killed, "set k 7 0 1\r\nv\r\n"), "STORED\r\n");
    drop(killed);
    assert_eq!(flags(), [""; 0]);
    let drained = site.command(&format!("drain {store}")).output().unwrap();
    assert!(drained.status.success(), "{drained:?}");
    assert_eq!(flags(), ["7"]);

    let server = site.serve(&store);
    assert_eq!(ask(&server, "get k\r\n"), "VALUE k 7 1\r\nv\r\nEND\r\n");
    let log = server.terminate();
    assert!(!log.contains(PASSWORD), "{log}");
    let journal = std::fs::read(site.0.path().join("holdback-data/journal")).unwrap();
    assert!(!String::from_utf8_lossy(&journal).contains(PASSWORD));
}

//! The command over database servers. Needs postgresql and mariadb-server.

mod fixture;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use fixture::{Serving, Site};
use holdback_stores::{Options, Table};
use holdback_test_databases::{
    Database, Kind, MongoDatabase, PASSWORD, PATIENCE, test_on_databases, test_on_mongodb,
    test_on_servers,
};

test_on_servers!(writes_reach_the_database_and_its_password_stays_out_of_sight);

test_on_databases!(
    and_mysql:
    rows_are_served_spared_by_flush_all_and_drained_without_flags,
    counter_in_a_row_is_exact_through_kills_beside_a_second_writer,
);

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

const USERS: &str =
    "CREATE TABLE users (id BIGINT PRIMARY KEY, name TEXT NOT NULL, age INT, visits INT DEFAULT 0);
                     INSERT INTO users VALUES (1, 'Ada', 36, 0)";

fn rows_are_served_spared_by_flush_all_and_drained_without_flags(kind: Kind) {
    let (database, site) = (Database::new(kind), Site::new());
    database.sql(USERS);
    let config = "rows = ['user:{id}=users(name,age)', 'visits:{id}=users(visits);no-insert']\nmax-delay = '1h'";
    std::fs::write(site.0.path().join("h.toml"), config).unwrap();
    let store = format!("--store {}", database.url());
    let killed = site.serve(&format!("{store} --config h.toml --flush-all delete"));
    let requests = "set user:2 0 0 13\r\n{\"name\":\"Bo\"}\r\nincr visits:1 5\r\nset k 0 0 1\r\nv\r\nflush_all\r\nget k user:2\r\n";
    let replies = "STORED\r\n5\r\nSTORED\r\nOK\r\nVALUE user:2 0 24\r\n{\"name\":\"Bo\",\"age\":null}\r\nEND\r\n";
    assert_eq!(ask(&killed, requests), replies);
    let refusal = ask(&killed, "set user:3 0 0 2\r\n{}\r\n");
    assert!(
        refusal.starts_with("SERVER_ERROR") && refusal.contains(r#""name""#),
        "{refusal}"
    );
    drop(killed);

    let shown = site
        .command("inspect holdback-data/journal")
        .output()
        .unwrap();
    assert!(
        String::from_utf8_lossy(&shown.stdout).contains("user:{id}=users"),
        "{shown:?}"
    );
    database.sql("UPDATE users SET visits = 100");
    let drained = site.command(&format!("drain {store}")).output().unwrap();
    assert!(drained.status.success(), "{drained:?}");
    assert_eq!(
        database.sql("SELECT id, name, visits FROM users ORDER BY id"),
        ["1|Ada|105", "2|Bo|0"]
    );
}

fn counter_in_a_row_is_exact_through_kills_beside_a_second_writer(kind: Kind) {
    // Each kill may take the reply to one increment, so each server counts in a place of its own.
    const KILLS: u32 = 5;
    const PLACE: u64 = 4096;
    let (database, site) = (Database::new(kind), Site::new());
    database.sql("CREATE TABLE t (id INT PRIMARY KEY, ours BIGINT, theirs INT); INSERT INTO t VALUES (1, 0, 0)");
    let flags = format!(
        "--store {} --rows n:{{id}}=t(ours) --max-delay 2ms",
        database.url()
    );
    let increment = |server: &Serving, amount: u64| {
        let mut stream = BufReader::new(TcpStream::connect(server.address).unwrap());
        thread::spawn(move || {
            let mut once = |_: &u64| {
                let mut reply = String::new();
                stream
                    .get_mut()
                    .write_all(format!("incr n:1 {amount}\r\n").as_bytes())
                    .ok()?;
                stream
                    .read_line(&mut reply)
                    .ok()
                    .filter(|_| reply.ends_with('\n'))?;
                Some(reply.trim().parse::<u64>().unwrap())
            };
            (0..PLACE / 2).take_while(|it| once(it).is_some()).count() as u64
        })
    };
    let mut acknowledged = Vec::new();
    for round in 0..KILLS {
        let server = site.serve(&flags);
        let (amount, client) = (PLACE.pow(round), increment(&server, PLACE.pow(round)));
        database
            .sql(&format!("UPDATE t SET ours = ours + {amount}, theirs = theirs + 1;").repeat(10));
        thread::sleep(Duration::from_millis(50));
        drop(server);
        acknowledged.push(client.join().unwrap());
    }
    site.serve(&flags).terminate();
    assert_eq!(
        database.sql("SELECT theirs FROM t"),
        [(10 * KILLS).to_string()]
    );
    let sum: u64 = database.sql("SELECT ours FROM t")[0].parse().unwrap();
    for (round, acknowledged) in (0..KILLS).zip(acknowledged) {
        let counted = sum / PLACE.pow(round) % PLACE;
        assert!(
            (acknowledged + 10..=acknowledged + 11).contains(&counted),
            "{counted} after {acknowledged}"
        );
    }
}

//! Keys that are not in the server's memory.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use holdback_test_databases::{Database, Kind, Proxy, wait_until};

use crate::fixture::{CLOSED, Program, Server};

test_on_each!(
    strings_are_stored_as_their_bytes_and_absence_is_remembered,
    load_holds_up_no_other_client,
    key_that_cannot_be_loaded_is_an_error,
    expiry_keeps_its_milliseconds_until_a_reload_rounds_it_up,
    counters_are_exact_under_constant_eviction,
    destination_of_a_blocked_move_outlasts_a_flush,
    access_rules_and_read_only_scripts_hold_for_cold_keys,
    tracking_client_is_told_of_a_key_that_it_has_loaded,
    only_the_chosen_keys_of_the_first_database_are_covered,
);

fn strings_are_stored_as_their_bytes_and_absence_is_remembered(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let mut client = server.client();
    client.expect(&[
        ("SET k v", "OK"),
        ("INCR n", "1"),
        ("FLUSHALL", "OK"),
        ("DBSIZE", "0"),
        ("GET k", "v"),
    ]);
    assert_eq!(
        server.drained("SELECT k, v, flags FROM holdback_kv ORDER BY k"),
        ["k|v|0", "n|1|0"]
    );
    server
        .database
        .sql("INSERT INTO holdback_kv (k, v, flags) VALUES ('theirs', 'x', 7)");
    let loads = server.figure("holdback_keyspace_loads");
    (0..3).for_each(|_| client.expect(&[("MGET theirs absent", "[x nil]")]));
    assert_eq!(server.figure("holdback_keyspace_loads"), loads + 2);
    assert_eq!(
        [
            "holdback_keyspace_loads_on_the_spot",
            "holdback_cached_bytes"
        ]
        .map(|it| server.figure(it)),
        [0, 0]
    );
}

fn load_holds_up_no_other_client(program: Program) {
    let server = Server::new(program, Database::new(Kind::Postgres))
        .with("", "store-timeout=100s timeout=100s");
    let (mut waiter, mut quitter, mut client) = (server.client(), server.client(), server.client());
    client.ask_all(&[
        "MSET cold 5 other 5",
        "HOLDBACK.CHECKPOINT",
        "FLUSHALL",
        "SET warm 1",
    ]);
    let database = &server.database;
    database.sql("CREATE TABLE done (at int)");
    thread::scope(|scope| {
        let wait = "WHILE NOT EXISTS (SELECT FROM done) LOOP PERFORM pg_sleep(0.01); END LOOP";
        scope.spawn(move || {
            database.sql(&format!(
                "DO $$ BEGIN LOCK TABLE holdback_kv; {wait}; END $$"
            ))
        });
        wait_until("it is locked", || {
            database
                .count("pg_locks WHERE relation = 'holdback_kv'::regclass AND mode ~ 'AccessEx'")
                > 0
        });
        waiter.send(&["INCR cold", "GET cold"]);
        quitter.send(&["INCR other"]);
        wait_until("they wait", || {
            client.ask("CLIENT LIST").matches("flags=b").count() == 2
        });
        drop(quitter);
        client.expect(&[
            ("INCR warm", "2"),
            ("SET cold 100", "OK"),
            ("FLUSHALL", "OK"),
        ]);
        database.sql("INSERT INTO done VALUES (1)");
    });
    assert_eq!([waiter.receive(), waiter.receive()], ["101", "101"]);
}

fn key_that_cannot_be_loaded_is_an_error(program: Program) {
    let mut server = Server::new(program, Database::new(Kind::Postgres));
    let proxy = Proxy::start(&server.database);
    server.arguments =
        (server.arguments.take()).map(|it| it.replace(&server.database.url(), proxy.url()));
    let server = server.with("", "store-timeout=2s");
    (server.client()).ask_all(&[
        "SET cold 5",
        "HOLDBACK.CHECKPOINT",
        "FLUSHALL",
        "SET warm 1",
    ]);
    proxy.set_silent(true);
    for command in [
        "GET cold",
        "INCR cold",
        "BLPOP cold 1",
        "EVAL 1 cold | return 1",
        "EVAL 0 | return redis.call('GET', 'cold')",
    ] {
        server.client().expect_error(command, "cannot load");
    }
    assert_eq!(
        server
            .client()
            .ask_all(&["MULTI", "DECR warm", "INCR cold", "EXEC"]),
        CLOSED
    );
    assert_eq!(
        server
            .client()
            .ask("EVAL 0 | redis.call('DECR', 'warm') redis.call('INCR', 'cold')"),
        CLOSED
    );
    assert_eq!(server.client().ask("GET warm"), "1");
    proxy.set_silent(false);
    wait_until("it loads", || server.client().ask("GET cold") == "5");
}

fn expiry_keeps_its_milliseconds_until_a_reload_rounds_it_up(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let mut client = server.client();
    client.ask_all(&[
        "SET k v PXAT 4000000000001",
        "SADD s m",
        "PEXPIREAT s 4000000000999",
        "SET brief v PX 30",
    ]);
    client.expect(&[
        ("PEXPIRETIME k", "4000000000001"),
        ("PEXPIRETIME s", "4000000000999"),
    ]);
    wait_until("it has expired", || client.ask("GET brief") == "nil");
    client.ask("FLUSHALL");
    client.expect(&[
        ("PEXPIRETIME k", "4000000001000"),
        ("PEXPIRETIME s", "4000000001000"),
    ]);
    assert_eq!(
        server.drained("SELECT k FROM holdback_kv ORDER BY k"),
        ["k", "s"]
    );
}

fn counters_are_exact_under_constant_eviction(program: Program) {
    for settings in ["", "--user reader on nopass +get"] {
        let server = Server::on_sqlite(
            program,
            &format!("--maxmemory 3mb --maxmemory-policy allkeys-random {settings}"),
            "medium=emulated",
        );
        thread::scope(|scope| {
            for id in 0..3 {
                let mut client = server.client();
                scope.spawn(move || {
                    for count in 1..=500 {
                        assert_eq!(
                            client.ask(&format!(
                                "SET ballast{} {}",
                                count % 200,
                                "x".repeat(30_000)
                            )),
                            "OK"
                        );
                        assert_eq!(client.ask(&format!("INCR n{id}")), count.to_string());
                        assert_eq!(
                            client.ask_all(&["MULTI", &format!("RPUSH l{id} x"), "EXEC"]),
                            format!("[{count}]")
                        );
                    }
                });
            }
        });
        assert!(server.figure("evicted_keys") > 500);
    }
}

fn destination_of_a_blocked_move_outlasts_a_flush(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let (mut client, mut waiter) = (server.client(), server.client());
    client.ask("RPUSH done first");
    waiter.send(&["BLMOVE jobs done LEFT RIGHT 0"]);
    wait_until("it is blocked", || {
        client.ask("CLIENT LIST").contains("flags=b")
    });
    client.ask_all(&["FLUSHALL", "RPUSH jobs second"]);
    assert_eq!(waiter.receive(), "second");
    client.expect(&[
        ("FLUSHALL", "OK"),
        ("LRANGE done 0 -1", "[first second]"),
        ("EXISTS jobs", "0"),
    ]);
}

fn access_rules_and_read_only_scripts_hold_for_cold_keys(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let mut admin = server.client();
    admin.ask("MSET open 1 secret 2");
    for rights in [
        "+holdback.read +holdback.write +holdback.grow +holdback.refuse",
        "-holdback.read -holdback.write",
    ] {
        admin.expect(&[
            (
                &format!("ACL SETUSER reader on >p ~open +get +eval {rights}"),
                "OK",
            ),
            ("FLUSHALL", "OK"),
        ]);
        let mut reader = server.client();
        reader.expect(&[("AUTH reader p", "OK")]);
        for command in [
            "GET secret",
            "INCR open",
            "HOLDBACK.READ GET secret",
            "HOLDBACK.WRITE DEL open",
            "FLUSHALL",
            "EVAL 0 | return redis.call('GET', 'secret')",
        ] {
            reader.expect_error(command, "");
        }
        reader.expect(&[("GET open", "1")]);
        admin.ask("FLUSHALL");
        for words in [
            "'INCR'",
            "'holdback.grow', 'INCR'",
            "'holdback.read', 'INCR'",
        ] {
            admin.expect_error(
                &format!("EVAL_RO 0 | return redis.call({words}, 'open')"),
                "",
            );
        }
        admin.expect(&[("EVAL_RO 0 | return redis.call('GET', 'open')", "1")]);
    }
    admin.expect(&[
        ("ACL DELUSER reader", "1"),
        ("CONFIG SET requirepass p", "OK"),
        ("FLUSHALL", "OK"),
    ]);
    server.client().expect_error("GET open", "NOAUTH");
}

fn tracking_client_is_told_of_a_key_that_it_has_loaded(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    server.client().ask_all(&["SADD s one", "FLUSHALL"]);
    let mut stream = BufReader::new(TcpStream::connect(("127.0.0.1", server.port.number)).unwrap());
    stream
        .get_mut()
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    stream
        .get_mut()
        .write_all(b"HELLO 3\r\nCLIENT TRACKING ON\r\nSMEMBERS s\r\n")
        .unwrap();
    let mut lines = stream.lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "one"));
    server.client().ask("SADD s two");
    assert!(lines.any(|line| line == "invalidate"));
}

fn only_the_chosen_keys_of_the_first_database_are_covered(program: Program) {
    let server = Server::on_sqlite(program, "", "keys=cart: keys=user:");
    let mut client = server.client();
    client.expect(&[
        ("MSET cart:1 a user:1 b temp c", "OK"),
        ("XADD events 1-1 f v", "1-1"),
        ("SET draft d", "OK"),
        ("RENAME draft cart:2", "OK"),
    ]);
    client.expect_error("RENAME events cart:3", "streams");
    client.expect(&[
        ("XLEN events", "1"),
        ("FLUSHALL", "OK"),
        ("SELECT 1", "OK"),
        ("GET cart:1", "nil"),
        ("SET cart:1 other", "OK"),
    ]);
    client.expect(&[
        ("XADD cart:9 1-1 f v", "1-1"),
        ("COPY cart:1 user:1 DB 0", "0"),
        ("COPY cart:1 user:2 DB 0", "1"),
    ]);
    client.expect_error("MOVE cart:1 0", "MOVE");
    assert_eq!(
        server.drained("SELECT k, v FROM holdback_kv ORDER BY k"),
        ["cart:1|a", "cart:2|d", "user:1|b", "user:2|other"]
    );
}

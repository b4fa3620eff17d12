//! Starting, stopping, moving in, replicas, and the operator's tools.

use std::process::Command;
use std::{env, fs};

use holdback_test_databases::{Database, Kind, Port, wait_until};

use crate::fixture::{Client, Program, Server, module};

test_on_each!(
    shutdown_drains_and_an_older_file_overrides_nothing,
    keys_from_before_the_module_are_imported_only_when_asked,
    flush_deletes_or_is_refused_only_when_asked,
    replica_follows_loaded_keys_and_writes_nothing,
    operator_discards_a_dead_letter_and_the_copy_follows,
    servers_share_a_store_behind_twemproxy,
);

fn shutdown_drains_and_an_older_file_overrides_nothing(program: Program) {
    for settings in ["", "--appendonly yes"] {
        let mut server = Server::on_sqlite(program, settings, "");
        server.client().expect(&[
            ("MSET k old gone old", "OK"),
            ("SELECT 1", "OK"),
            ("SET k volatile", "OK"),
            ("SAVE", "OK"),
        ]);
        server.client().ask("SHUTDOWN NOSAVE");
        server.wait_for_end();
        assert_eq!(server.database.count("holdback_kv"), 2);
        server
            .database
            .sql("UPDATE holdback_kv SET v = 'new'; DELETE FROM holdback_kv WHERE k = 'gone'");
        server.start();
        server.client().expect(&[
            ("MGET k gone", "[new nil]"),
            ("SELECT 1", "OK"),
            ("GET k", "volatile"),
        ]);
        assert_eq!(server.figure("holdback_pending_writes"), 0);
    }
}

fn keys_from_before_the_module_are_imported_only_when_asked(program: Program) {
    let mut server = Server::without_module(program, "--enable-module-command yes");
    let arguments = format!(
        "journal=journal journal-size=8M store={}",
        server.database.url()
    );
    let load = format!("MODULE LOAD {} {arguments}", module().display());
    server.client().ask_all(&["SET k v", "RPUSH l a b", "SAVE"]);
    server.client().expect_error(&load, "");
    assert!(server.log().contains("import=true"));

    server.arguments = Some(arguments);
    server.start();
    server
        .client()
        .expect(&[("GET k", "nil"), ("SET k stored", "OK"), ("SAVE", "OK")]);
    let file = |name| server.folder.path().join(name);
    fs::rename(file("dump.rdb.before-holdback"), file("dump.rdb")).unwrap();

    server.arguments = None;
    server.start();
    server.client().expect(&[
        (&(load + " import=true"), "OK"),
        ("GET k", "stored"),
        ("LRANGE l 0 -1", "[a b]"),
    ]);
    assert_eq!(
        server.drained("SELECT k FROM holdback_kv ORDER BY k"),
        ["k", "l"]
    );
}

fn flush_deletes_or_is_refused_only_when_asked(program: Program) {
    let server = Server::on_sqlite(program, "", "flush-all=delete");
    server.client().expect(&[
        ("SET k v", "OK"),
        ("SELECT 1", "OK"),
        ("FLUSHDB", "OK"),
        ("SELECT 0", "OK"),
        ("GET k", "v"),
    ]);
    server
        .client()
        .expect(&[("FLUSHDB ASYNC", "OK"), ("GET k", "nil")]);
    assert!(server.drained("SELECT k FROM holdback_kv").is_empty());
    Server::on_sqlite(program, "", "flush-all=refuse")
        .client()
        .expect_error("FLUSHALL", "flush-all=refuse");
}

fn replica_follows_loaded_keys_and_writes_nothing(program: Program) {
    let primary = Server::on_sqlite(
        program,
        "--repl-diskless-sync-delay 0 --enable-debug-command yes",
        "",
    );
    let mut client = primary.client();
    client.ask_all(&[
        "SET n 40",
        "RPUSH l a",
        "FLUSHALL",
        "DEBUG SET-ACTIVE-EXPIRE 0",
    ]);
    let replica = Server::on_sqlite(
        program,
        &format!("--replicaof 127.0.0.1 {}", primary.port.number),
        "",
    );
    wait_until("it follows", || {
        replica
            .client()
            .ask("INFO replication")
            .contains("master_link_status:up")
    });
    client.expect(&[
        ("INCRBY n 2", "42"),
        ("EVAL 1 l | return redis.call('RPUSH', KEYS[1], 'b')", "2"),
    ]);
    wait_until("it has both", || {
        replica
            .client()
            .ask_all(&["MULTI", "GET n", "LRANGE l 0 -1", "EXEC"])
            == "[42 [a b]]"
    });

    // The filter's look at a key expires it, before a command that then evicts, or that never runs.
    client.ask_all(&[
        "CONFIG SET maxmemory-policy allkeys-lru",
        "ACL SETUSER nobody on nopass +holdback.read +holdback.write +holdback.grow +holdback.refuse",
    ]);
    for command in ["AUTH nobody x", "CONFIG SET maxmemory 1"] {
        let mut other = primary.client();
        other.ask_all(&["SET brief v PX 1", "DEBUG SLEEP 0.01", command, "GET brief"]);
        client.expect(&[("PING", "PONG")]);
    }
    replica.client().expect_error("REPLICAOF NO ONE", "restart");
    assert_eq!(replica.figure("holdback_active"), 0);
    assert!(!replica.folder.path().join("journal").exists());
}

fn operator_discards_a_dead_letter_and_the_copy_follows(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let holdback = |arguments: &str| {
        let mut command = Command::new(env::current_exe().unwrap().with_file_name("../holdback"));
        let output = command
            .args(arguments.split(' '))
            .args(["--journal", "journal"])
            .current_dir(&server.folder)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let mut client = server.client();
    client.ask("SET k good");
    server.drained("CREATE TRIGGER picky BEFORE UPDATE ON holdback_kv BEGIN SELECT raise(ABORT, 'no way'); END");
    client.ask("SET k bad");
    client.expect_error("HOLDBACK.CHECKPOINT", "no way");
    assert_eq!(server.figure("holdback_dead_letters"), 1);
    assert!(holdback("dead-letters list").contains("no way"));
    holdback("dead-letters discard 2");
    wait_until("the copy has gone", || client.ask("GET k") == "good");
}

fn servers_share_a_store_behind_twemproxy(program: Program) {
    let (first, port) = (
        Server::new(program, Database::new(Kind::Postgres)).with("", "name=a"),
        Port::reserve(),
    );
    let mut second = Server::new(program, Database::new(Kind::Sqlite));
    second.arguments = first
        .arguments
        .as_ref()
        .map(|it| it.replace("name=a", "name=b"));
    second.start();
    let config = include_str!("../../../../deploy/nutcracker-valkey.yml")
        .replace("22122", &port.number.to_string());
    let config = config
        .replace("6379", &first.port.number.to_string())
        .replace(":6380", &format!(":{}", second.port.number));
    fs::write(first.folder.path().join("proxy.yml"), config).unwrap();
    let (mut proxy, statistics) = (Command::new("nutcracker"), Port::reserve());
    proxy.args([
        "-c",
        "proxy.yml",
        "-a",
        "127.0.0.1",
        "-o",
        "proxy.log",
        "-s",
        &statistics.number.to_string(),
    ]);
    let mut proxy = proxy.current_dir(&first.folder).spawn().unwrap();
    wait_until("it listens", || {
        std::net::TcpStream::connect(("127.0.0.1", port.number)).is_ok()
    });
    let mut client = Client::to(port.number);
    let mut count = || Vec::from_iter((0..20).map(|key| client.ask(&format!("INCR key{key}"))));
    let before = count();
    [&first, &second]
        .iter()
        .for_each(|it| _ = it.client().ask_all(&["HOLDBACK.CHECKPOINT", "FLUSHALL"]));
    let after = count();
    proxy.kill().unwrap();
    proxy.wait().unwrap();
    assert_eq!([before, after], [["1"; 20], ["2"; 20]]);
    assert!(
        [&first, &second]
            .iter()
            .all(|it| it.figure("holdback_writes") > 0)
    );
    assert_eq!(first.database.count("holdback_kv"), 20);
}

//! What the module refuses, and how a client learns of it.

use holdback_test_databases::{Database, Kind, wait_until};

use crate::fixture::{CLOSED, Program, Server};

test_on_each!(
    commands_that_would_break_a_promise_are_refused_by_name,
    wrong_settings_and_arguments_stop_the_start,
    write_over_a_limit_changes_nothing,
    full_journal_refuses_writes_before_they_run,
);

fn commands_that_would_break_a_promise_are_refused_by_name(program: Program) {
    let server = Server::on_sqlite(
        program,
        "--enable-debug-command yes --enable-module-command yes",
        "",
    );
    let refusals = [
        ("XADD s * f v", "XADD"),
        ("XGROUP CREATE s g $ MKSTREAM", "XGROUP CREATE"),
        ("SWAPDB 0 1", "SWAPDB"),
        ("SORT l BY weight:*", "SORT"),
        ("SORT_RO l GET name:*", "SORT_RO"),
        ("REPLICAOF 127.0.0.1 0", "REPLICAOF"),
        ("FAILOVER", "FAILOVER"),
        ("CLIENT PAUSE 10", "CLIENT PAUSE"),
        ("DEBUG RELOAD", "DEBUG RELOAD"),
        ("CONFIG SET hz 20 io-threads 4", "io-threads"),
        (
            "CONFIG SET crash-memcheck-enabled yes",
            "crash-memcheck-enabled",
        ),
        ("MODULE UNLOAD holdback", "unload"),
        ("EVAL 0 | return redis.call('FLUSHALL')", "FLUSHALL"),
    ];
    let mut client = server.client();
    refusals
        .iter()
        .for_each(|(command, cause)| client.expect_error(command, cause));
    client.expect(&[
        (
            "CONFIG GET crash-memcheck-enabled",
            "[crash-memcheck-enabled no]",
        ),
        ("SWAPDB 1 2", "OK"),
        ("SORT l BY nosort GET #", "[]"),
        ("MULTI", "OK"),
        ("SET k v", "QUEUED"),
    ]);
    client.expect_error("XADD s * f v", "XADD");
    client.expect_error("EXEC", "EXECABORT");
    client.expect(&[("EXISTS k s", "0")]);
}

fn wrong_settings_and_arguments_stop_the_start(program: Program) {
    let cases = [
        ("--cluster-enabled yes", "", "cluster mode"),
        ("--io-threads 2", "", "io-threads"),
        ("--rename-command DUMP pmud", "", "DUMP"),
        ("", "polcy=ordered", "polcy"),
        ("", "rows=user:{id}=absent", "absent"),
    ];
    for (settings, arguments, cause) in cases {
        let mut server = Server::new(program, Database::new(Kind::Sqlite));
        (server.settings, server.arguments) = (
            settings.into(),
            server
                .arguments
                .take()
                .map(|it| format!("{it} {arguments}")),
        );
        let log = server.try_start().unwrap_err();
        assert!(
            log.lines()
                .any(|it| it.contains("cannot start") && it.contains(cause)),
            "{log}"
        );
    }
}

fn write_over_a_limit_changes_nothing(program: Program) {
    let server = Server::on_sqlite(program, "--rdbcompression no", "max-collection-bytes=1K");
    let (mut client, push) = (server.client(), format!("RPUSH l {}", "x".repeat(600)));
    client.expect(&[(&push, "1"), ("SET k v", "OK")]);
    client.expect_error(&push, "max-collection-bytes");
    client.expect_error(
        &format!("SADD s {}", "x".repeat(2000)),
        "max-collection-bytes",
    );
    client.expect_error("SETRANGE k 20000000 x", "bytes");
    client.expect_error(&format!("SET k {}", "x".repeat(3 << 20)), "over the limit");
    client.expect_error(&format!("SET {} v", "k".repeat(5000)), "key");
    client.expect_error("SET  v", "key");
    client.expect(&[("LLEN l", "1"), ("MGET k ", "[v nil]")]);

    // A transaction cannot be told until it has run.
    assert_eq!(client.ask_all(&["MULTI", "SET k w", &push, "EXEC"]), CLOSED);
    server.client().expect(&[("LLEN l", "1"), ("GET k", "v")]);
    assert_eq!(server.figure("holdback_late_refusals"), 1);
}

fn full_journal_refuses_writes_before_they_run(program: Program) {
    let server = Server::on_sqlite(program, "", "medium=emulated max-backoff=50ms");
    let (mut client, value) = (server.client(), "x".repeat(20_000));
    client.ask("SET first 1");
    server.drained("ALTER TABLE holdback_kv RENAME TO away");
    let mut replies = (0..).map(|key| (key, client.ask(&format!("SET {key} {value}"))));
    let (count, refusal) = replies.find(|(_, reply)| reply != "OK").unwrap();
    assert!(
        count > 200 && refusal.contains("journal is full"),
        "{count}: {refusal}"
    );
    client.expect_error(&format!("SET first {value}"), "journal is full");
    client.expect(&[("GET first", "1"), ("MULTI", "OK")]);
    client.expect_error("SET first 2", "journal is full");
    client.expect_error("EXEC", "EXECABORT");

    server
        .database
        .sql("ALTER TABLE away RENAME TO holdback_kv");
    wait_until("writes are taken", || client.ask("INCR first") == "2");
    assert_eq!(
        server.drained("SELECT count(*) FROM holdback_kv"),
        [(count + 1).to_string()]
    );
}

//! Two things at once: an expiry, an eviction, a limit or a shutdown in the midst of other work.

use std::process::Command;

use holdback_test_databases::wait_until;

use crate::fixture::{CLOSED, Program, Server};
use crate::rows::shop;

test_on_each!(
    time_in_the_past_deletes_a_cold_key,
    row_that_has_expired_starts_anew,
    transaction_is_aborted_where_the_server_alone_would_abort_it,
    transaction_in_no_wrapper_never_writes_a_whole_row_for_an_edit,
    blocked_pop_is_served_under_eviction,
    expiry_with_a_full_journal_disturbs_no_reader,
    shutdown_that_waits_for_a_replica_still_loads,
);

fn time_in_the_past_deletes_a_cold_key(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let commands = [
        "SET k old",
        "FLUSHALL",
        "SET k new PXAT 1",
        "GET k",
        "FLUSHALL",
        "GET k",
    ];
    assert_eq!(server.client().ask_all(&commands), "nil");
}

fn row_that_has_expired_starts_anew(program: Program) {
    let server = shop(program, "", "");
    let mut client = server.client();
    let slow = "EVAL 0 | redis.call('PEXPIRE', 'token:2', 1) for i = 1, 5000000 do end";
    client.ask_all(&[
        "HSET token:1 owner Ada scope all",
        "HSET token:2 owner Ada",
        "PEXPIRE token:1 20",
        slow,
    ]);
    wait_until("both have expired", || {
        client.ask("EXISTS token:1 token:2") == "0"
    });
    client.expect(&[
        ("HSET token:1 owner Bo", "1"),
        ("FLUSHALL", "OK"),
        ("HGETALL token:1", "[owner Bo]"),
    ]);
    assert_eq!(
        server.drained("SELECT id, ends IS NULL FROM tokens ORDER BY id"),
        ["1|t", "2|f"]
    );
}

fn transaction_is_aborted_where_the_server_alone_would_abort_it(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let (mut admin, mut client) = (server.client(), server.client());
    admin.ask_all(&["RPUSH from x", "ACL SETUSER some on >p +@all ~from"]);
    let transaction = ["MULTI", "LPOP from", "RPUSH to x", "EXEC"];
    client.ask("AUTH some p");
    assert_eq!(client.ask_all(&transaction), CLOSED);
    admin.ask("CONFIG SET maxmemory 1");
    assert!(admin.ask_all(&transaction).contains("EXECABORT"));
    assert_eq!(admin.ask("LLEN from"), "1");
    assert_eq!(
        admin.ask("EVAL 0 | redis.call('LPOP', 'from') return redis.call('RPUSH', 'to', 'x')"),
        "1"
    );
}

fn transaction_in_no_wrapper_never_writes_a_whole_row_for_an_edit(program: Program) {
    let server = shop(program, "--user reader on nopass +get", "");
    server.client().ask("HSET token:1 owner Ada");
    for edit in [
        "HINCRBY user:9 visits 1",
        "HDEL token:1 owner",
        "INCR views:1",
    ] {
        let reply = server.client().ask_all(&["MULTI", edit, "EXEC"]);
        assert!(reply == CLOSED || reply.contains("EXECABORT"), "{reply}");
    }
    assert_eq!(
        server.drained("SELECT visits, owner, views FROM users, tokens, pages"),
        ["5|Ada|10"]
    );
}

fn blocked_pop_is_served_under_eviction(program: Program) {
    let server = Server::on_sqlite(program, "--maxmemory-policy allkeys-random", "");
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.send(&["BLPOP jobs 60"]);
    wait_until("it is blocked", || {
        client.ask("CLIENT LIST").contains("flags=b")
    });
    client.ask(&format!(
        "CONFIG SET maxmemory {}",
        server.figure("used_memory") + 300_000
    ));
    client.ask(
        "EVAL 0 | redis.call('RPUSH', 'jobs', 'x') redis.call('SETRANGE', 'jobs2', 900000, 'x')",
    );
    assert_eq!(waiter.receive(), "[jobs x]");
}

fn expiry_with_a_full_journal_disturbs_no_reader(program: Program) {
    let server = Server::on_sqlite(
        program,
        "--enable-debug-command yes",
        "medium=emulated max-backoff=50ms",
    );
    let mut client = server.client();
    client.ask_all(&["DEBUG SET-ACTIVE-EXPIRE 0", "SET brief v PX 300"]);
    server.drained("ALTER TABLE holdback_kv RENAME TO away");
    for bytes in [20_000, 10] {
        assert!(
            (0..)
                .any(|key| client.ask(&format!("SET {bytes}:{key} {}", "x".repeat(bytes))) != "OK")
        );
    }
    client.expect(&[
        ("DEBUG SLEEP 0.3", "OK"),
        ("GET brief", "nil"),
        ("GET brief", "nil"),
    ]);
    assert_eq!(server.figure("holdback_late_refusals"), 0);
}

fn shutdown_that_waits_for_a_replica_still_loads(program: Program) {
    let mut primary = Server::on_sqlite(
        program,
        "--repl-diskless-sync-delay 0 --shutdown-timeout 2",
        "",
    );
    let replica = Server::without_module(
        program,
        &format!("--replicaof 127.0.0.1 {}", primary.port.number),
    );
    let mut client = primary.client();
    wait_until("it follows", || {
        client.ask("INFO replication").contains("state=online")
    });
    let signal = |name: &str, id: u32| {
        assert!(
            Command::new("kill")
                .args([name, &id.to_string()])
                .status()
                .unwrap()
                .success()
        )
    };
    signal("-STOP", replica.id());
    client.ask_all(&["SET cold v", "FLUSHALL"]);
    signal("-TERM", primary.id());
    wait_until("it waits", || {
        primary.log().contains("Waiting for replicas")
    });
    assert_eq!(client.ask("GET cold"), "v");
    primary.wait_for_end();
    assert_eq!(primary.database.count("holdback_kv"), 1);
}

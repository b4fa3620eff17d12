//! No reply shows a write that a crash could take back.
//!
//! A kill rarely falls between a reply and a late sync. So some of these tests read the order of the two from `strace`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use holdback_test_databases::wait_until;

use crate::fixture::{CLOSED, Program, Server};

test_on_each!(
    slow_reader_never_sees_a_reply_that_a_kill_takes_back,
    reply_behind_a_load_or_a_blocked_command_is_durable,
    reply_before_a_busy_script_is_durable,
    transactions_and_scripts_are_whole_after_a_kill,
    replies_share_a_sync_and_never_precede_it,
    save_in_the_background_disturbs_nothing,
);

fn slow_reader_never_sees_a_reply_that_a_kill_takes_back(program: Program) {
    let mut server = Server::on_sqlite(program, "", "");
    server
        .client()
        .ask(&format!("SET large {}", "x".repeat(300_000)));
    for round in 0..12 {
        let mut stream = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
        let (mut seen, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        // Its socket stays full, so the server writes to it as soon as it has run each request.
        stream
            .write_all("GET large\r\n".repeat(20).as_bytes())
            .unwrap();
        for _ in 0..200 + 7 * round {
            stream.write_all(b"INCR n\r\n").unwrap();
            let count = stream.read(&mut buffer).unwrap();
            seen.extend(buffer[..count].iter().filter(|it| **it != b'x'));
        }
        server.start();
        let seen = String::from_utf8(seen).unwrap();
        let last = seen
            .split_inclusive('\n')
            .filter_map(|it| it.strip_prefix(':')?.strip_suffix("\r\n"))
            .next_back();
        let (last, now): (u64, u64) = (
            last.unwrap().parse().unwrap(),
            server.client().ask("GET n").parse().unwrap(),
        );
        assert!(now >= last, "{last} was taken back to {now}");
    }
}

/// Runs `work` under strace. Gives `s` for each sync of the server's, and `r` for each reply that has `marker`.
fn trace(server: &Server, marker: &str, work: impl FnOnce()) -> String {
    let path = server.folder.path().join("trace");
    let mut strace = Command::new("strace");
    strace
        .args([
            "-f",
            "-s",
            "400",
            "-e",
            "trace=fdatasync,fsync,io_uring_enter,pwritev2,write,writev",
            "-o",
        ])
        .arg(&path);
    let mut strace = strace
        .args(["-p", &server.id().to_string()])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    strace
        .stderr
        .as_mut()
        .unwrap()
        .read_exact(&mut [0; 20])
        .unwrap();
    work();
    assert!(
        Command::new("kill")
            .arg(strace.id().to_string())
            .status()
            .unwrap()
            .success()
    );
    strace.wait().unwrap();
    let (text, main) = (
        fs::read_to_string(path).unwrap(),
        format!("{} ", server.id()),
    );
    let event = |line: &str| match line.contains(" write(") || line.contains(" writev(") {
        true => line.contains(marker).then_some('r'),
        false => (line.starts_with(&main) && !line.contains("resumed") && !line.contains(" --- "))
            .then_some('s'),
    };
    let mut events = Vec::from_iter(text.lines().filter_map(event));
    events.dedup();
    events.into_iter().collect()
}

fn replies_share_a_sync_and_never_precede_it(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let (mut client, syncs) = (server.client(), server.figure("holdback_syncs"));
    let events = trace(&server, "+OK", || {
        client.send(&["SET k v"; 100]);
        (0..100).for_each(|_| assert_eq!(client.receive(), "OK"));
    });
    assert_eq!(events, "sr");
    assert!(server.figure("holdback_syncs") - syncs < 10);

    // The write and the end of the large replies leave in one pass, in which no module's hook comes between.
    client.ask_all(&[
        &format!("SET large {}", "x".repeat(1_000_000)),
        "SET n 7770",
    ]);
    let mut stream = TcpStream::connect(("127.0.0.1", server.port.number)).unwrap();
    stream
        .write_all("GET large\r\n".repeat(5).as_bytes())
        .unwrap();
    wait_until("its socket is full", || {
        client.ask("CLIENT LIST").contains("events=rw")
    });
    let events = trace(&server, "xxx", || {
        let (mut buffer, mut tail) = (vec![0; 1 << 16], Vec::new());
        let signal = |name: &str| {
            assert!(
                Command::new("kill")
                    .args([name, &server.id().to_string()])
                    .status()
                    .unwrap()
                    .success()
            )
        };
        signal("-STOP");
        let trace = server.folder.path().join("trace");
        wait_until("it has stopped", || {
            fs::read_to_string(&trace)
                .unwrap()
                .lines()
                .any(|it| it.starts_with(&server.id().to_string()) && it.contains("stopped by"))
        });
        stream
            .set_read_timeout(Some(Duration::from_millis(200)))
            .unwrap();
        while stream.read(&mut buffer).is_ok() {}
        stream.write_all(b"INCR n\r\n").unwrap();
        signal("-CONT");
        stream.set_read_timeout(None).unwrap();
        while !tail.ends_with(b":7771\r\n") {
            let count = stream.read(&mut buffer).unwrap();
            tail.extend(buffer[..count].iter().filter(|it| **it != b'x'));
        }
    });
    assert!(events.starts_with("sr"), "{events}");
}

fn reply_behind_a_load_or_a_blocked_command_is_durable(program: Program) {
    let server = Server::on_sqlite(program, "", "");
    let (mut client, mut waiter) = (server.client(), server.client());
    client.ask_all(&[
        "SET cold 7770",
        "HOLDBACK.CHECKPOINT",
        "FLUSHALL",
        "GET other",
    ]);
    let dialogues: [(&[&str], &str); 3] = [
        (&["INCR cold"], ":7771"),
        (&["GET absent", "SET k v"], "+OK"),
        (&["BLPOP empty 0.01", "SET k w"], "+OK"),
    ];
    for (commands, marker) in dialogues {
        let events = trace(&server, marker, || {
            client.send(commands);
            commands.iter().for_each(|_| _ = client.receive());
        });
        assert_eq!(events, "sr", "{commands:?}");
    }
    waiter.send(&["BLMOVE jobs done LEFT LEFT 0"]);
    wait_until("it is blocked", || {
        client.ask("CLIENT LIST").contains("flags=b")
    });
    let events = trace(&server, "parcel", || {
        client.ask("RPUSH jobs parcel");
        assert_eq!(waiter.receive(), "parcel");
    });
    assert!(events.starts_with("sr"), "{events}");
}

fn reply_before_a_busy_script_is_durable(program: Program) {
    let server = Server::on_sqlite(program, "--busy-reply-threshold 1", "");
    let mut client = server.client();
    let events = trace(&server, "+OK", || {
        client.send(&["SET k v", "EVAL 0 | for i = 1, 20000000 do end"]);
        assert_eq!([client.receive(), client.receive()], ["OK", "nil"]);
    });
    assert_eq!(events, "sr");
}

fn transactions_and_scripts_are_whole_after_a_kill(program: Program) {
    let mut server = Server::on_sqlite(program, "", "");
    let units: [&[&str]; 3] = [
        &["MULTI", "DECR a", "RPUSH log x", "INCR b", "EXEC"],
        &[
            "EVAL 0 | redis.call('DECR', 'a') redis.call('RPUSH', 'log', 'x') redis.call('INCR', 'b')",
        ],
        &["MSET c 1 d 1 e 1"],
    ];
    let writes = server.figure("holdback_writes");
    units
        .iter()
        .for_each(|unit| _ = server.client().ask_all(unit));
    assert_eq!(server.figure("holdback_writes") - writes, 3);
    for _ in 0..6 {
        let clients = units.map(|unit| {
            let mut client = server.client();
            thread::spawn(move || {
                (0..2000)
                    .take_while(|_| client.ask_all(unit) != CLOSED)
                    .count()
            })
        });
        let before: usize = server.client().ask("GET b").parse().unwrap();
        thread::sleep(Duration::from_millis(60));
        server.start();
        let [first, second, _] = clients.map(|it| it.join().unwrap());
        let [a, b, log] = ["GET a", "GET b", "LLEN log"].map(|it| server.client().ask(it));
        assert_eq!((&a[1..], &log), (&*b, &b));
        assert!(b.parse::<usize>().unwrap() >= before.max(first + second));
    }
}

fn save_in_the_background_disturbs_nothing(program: Program) {
    let mut server = Server::on_sqlite(program, "--rdb-key-save-delay 200000", "");
    let mut client = server.client();
    client.expect(&[
        ("MSET a 1 b 1", "OK"),
        ("BGSAVE", "Background saving started"),
        ("INCR a", "2"),
    ]);
    wait_until("it has saved", || {
        server.log().contains("terminated with success")
    });
    // This child would outlive its parent, and keep the journal's lock.
    client.expect(&[
        ("CONFIG SET rdb-key-save-delay 60000000", "OK"),
        ("BGSAVE", "Background saving started"),
        ("INCR a", "3"),
        ("DEL b", "1"),
    ]);
    server.start();
    server
        .client()
        .expect(&[("DBSIZE", "0"), ("MGET a b", "[3 nil]")]);
}

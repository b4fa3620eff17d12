//! URLs and logins, as the clients of MySQL and MariaDB take them.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::{fs, thread};

use holdback::StoreError;
use holdback::store::StoreErrorKind::{Misconfigured, Transient};
use holdback_stores::Options;
use holdback_test_databases::{Database, Kind, PASSWORD, PATIENCE, Port, Proxy, Server};
use holdback_test_databases::{test_on_mysqls, wait_until};

use crate::calls::*;

test_on_mysqls!(
    first_host_that_answers_and_takes_writes_is_used,
    certificates_are_shown_and_checked_as_the_url_says,
);

fn first_host_that_answers_and_takes_writes_is_used(kind: Kind) {
    let [old, new] = [(); 2].map(|()| Database::on(&Server::start(kind)));
    let (silent, closed) = (Proxy::start(&old), Port::reserve());
    silent.set_silent(true);
    let [first, second] = [&old, &new].map(|database| database.server().address().to_string());
    let hosts = format!(
        "127.0.0.1:{},{},{first},{second}",
        closed.number,
        silent.address()
    );
    let url = old.url().replace(&first, &hosts) + "?connect-timeout=1&charset=utf8mb4";
    let store = &*holdback_stores::open(&url, &Options::default().timeout(PATIENCE)).unwrap();
    new.store().mark("m").unwrap();
    new.sql("SET GLOBAL read_only = ON");
    // With a short time limit, any call can fail on a loaded machine.
    wait_until("a host is found", || write(store, &[delete("a")]).is_ok());

    old.sql("SET GLOBAL read_only = ON");
    assert_fails(write(store, &[put("a", "1")]), Transient, "read-only");
    let cause = format!("{}: the server did not answer within 1s", silent.address());
    assert_fails(store.load(b"a"), Transient, &cause);
    new.sql("SET GLOBAL read_only = OFF");
    wait_until("the other is found", || {
        write(store, &[put("a", "1")]).is_ok()
    });
    assert_eq!([&old, &new].map(|at| at.count("holdback_kv")), [0, 1]);
}

fn certificates_are_shown_and_checked_as_the_url_says(kind: Kind) {
    let server = Server::start_with_tls(kind);
    let (database, folder) = (Database::on(&server), server.folder());
    let started = |url: &str, query: &str| {
        let query = query.replace('~', folder.to_str().unwrap());
        start(&format!("{url}?{query}"), &Options::default())
    };
    let url = &database.url();
    let by_other_name = Proxy::start_at([127, 0, 0, 2].into(), &database);
    started(by_other_name.url(), "ssl-ca=~authority.pem&sslverify=ca").unwrap();
    let stranger = started(url, "ssl-ca=~stranger.pem&sslverify=ca");
    assert_fails(stranger, Misconfigured, "sslverify=off");
    started(url, "ssl-mode=REQUIRED&sslverify=off").unwrap();

    let authority = fs::read_to_string(folder.join("authority.pem")).unwrap();
    fs::write(folder.join("crlf.pem"), authority.replace('\n', "\r\n")).unwrap();
    started(url, "ssl-ca=~crlf.pem").unwrap();
    fs::write(folder.join("marked.pem"), format!("\u{feff}{authority}")).unwrap();
    let marked = started(url, "ssl-ca=~marked.pem");
    assert_fails(marked, Misconfigured, "byte-order mark");

    database.sql("ALTER USER app REQUIRE X509");
    let unknown = started(url, "ssl-ca=~authority.pem");
    assert_fails(unknown, Misconfigured, "Access denied");
    let identity = "ssl-cert=~client.pem&ssl-key=~client.key";
    started(url, &format!("ssl-ca=~authority.pem&{identity}")).unwrap();

    database.sql("ALTER USER app REQUIRE NONE");
    let serve = |name: &str| {
        let file = |option, end| format!("--ssl-{option}={}{name}.{end}", folder.display());
        server.kill();
        server.restart_with(&[&file("cert", "pem"), &file("key", "key")]);
        started(url, &format!("ssl-ca=~{name}.pem"))
    };
    serve("self-leaf").unwrap();
    assert_fails(serve("self"), Misconfigured, "CA:FALSE");
}

#[test]
fn ed25519_is_refused_by_name() {
    let database = Database::new(Kind::Mariadb);
    database.sql(&format!(
        "INSTALL SONAME 'auth_ed25519';
         CREATE USER edwards IDENTIFIED VIA ed25519 USING PASSWORD('{PASSWORD}')"
    ));
    let url = database.url().replace("//app", "//edwards");
    for url in [url.replace("127.0.0.1", "localhost"), url] {
        let started = start(&url, &Options::default());
        assert_fails(started, Misconfigured, "login method ed25519");
    }
}

fn send(client: &mut TcpStream, number: u8, parts: &[&[u8]]) -> io::Result<()> {
    let payload = parts.concat();
    client.write_all(&[&[payload.len() as u8, 0, 0, number], &payload[..]].concat())
}

fn receive(client: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut header = [0; 4];
    client.read_exact(&mut header)?;
    let mut payload = vec![0; u16::from_le_bytes([header[0], header[1]]).into()];
    client.read_exact(&mut payload).map(|()| payload)
}

/// Plays a server that asks for `method`, and then sends `last`. Gives the client's answer to it.
fn ask_for(client: &mut TcpStream, method: &str, last: &[u8]) -> io::Result<Vec<u8>> {
    let capabilities = b"\0\xff\xf7\x2d\x02\0\xff\x81\x15";
    let (version, nonce) = (b"\x0a8.0.0\0\x01\0\0\0", [b'n'; 32]);
    let end = b"\0mysql_native_password\0";
    send(
        client,
        0,
        &[
            version,
            &nonce[..8],
            capabilities,
            &[0; 10],
            &nonce[..12],
            end,
        ],
    )?;
    receive(client)?;
    send(client, 2, &[b"\xfe", method.as_bytes(), b"\0", &nonce])?;
    let answer = receive(client)?;
    send(client, 4, &[last])?;
    receive(client).or(Ok(Vec::new())).and(Ok(answer))
}

/// Debian's MariaDB has none of these methods, or only with the system's own users.
fn log_in_with(method: &str, last: &[u8], query: &str) -> (Result<(), StoreError>, Vec<u8>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let url = format!("mysql://app:{PASSWORD}@{address}/shop?{query}");
    thread::scope(|scope| {
        let server = scope.spawn(|| ask_for(&mut listener.accept()?.0, method, last));
        let started = start(&url, &Options::default().timeout(PATIENCE));
        // Ends the wait for a client that never came.
        drop(TcpStream::connect(address));
        (started, server.join().unwrap().unwrap_or_default())
    })
}

#[test]
fn other_login_methods_are_refused_by_name() {
    let salt = [&b"\x01P\0"[..], &[b's'; 18]].concat();
    for method in ["parsec", "dialog", "mysql_clear_password"] {
        let (started, answer) = log_in_with(method, &salt, "");
        assert_fails(started, Misconfigured, &format!("login method {method}"));
        assert!(!answer.starts_with(PASSWORD.as_bytes()));
    }
}

#[test]
fn token_is_sent_where_the_url_allows_it() {
    let denied = b"\xff\x15\x04#28000the token has expired";
    let (started, answer) =
        log_in_with("mysql_clear_password", denied, "enable-cleartext-plugin=on");
    assert_fails(started, Misconfigured, "the token has expired");
    assert_eq!(answer, [PASSWORD.as_bytes(), b"\0"].concat());
}

#[test]
fn reply_that_makes_the_client_panic_is_an_error() {
    let (started, _) = log_in_with("caching_sha2_password", b"\x01", "");
    assert_fails(started, Misconfigured, "the client could not log in");
}

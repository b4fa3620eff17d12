//! URLs and logins as libpq takes them.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::{env, io};

use holdback::store::StoreErrorKind::{Misconfigured, Transient};
use holdback_stores::Options;
use holdback_test_databases::{
    Database, Kind, PASSWORD, Port, Proxy, Server, this_test, wait_until,
};

use crate::calls::*;

const URL: &str = "HOLDBACK_TEST_URL";

fn log_in(url: &str) -> Result<(), holdback::StoreError> {
    start(url, &Options::default())
}

/// In the process that [`outcome_with`] starts, logs in and prints the log and the outcome.
fn is_child() -> bool {
    let Ok(url) = env::var(URL) else { return false };
    tracing_subscriber::fmt().with_writer(io::stdout).init();
    match log_in(&url) {
        Ok(()) => println!("logged in"),
        Err(error) => println!("{error}"),
    }
    true
}

fn outcome_with(url: &str, variables: &[(&str, &str)]) -> String {
    let mut child = this_test();
    child.env_clear().env(URL, url).env("HOME", "/nonexistent");
    let output = child.envs(variables.iter().copied()).output().unwrap();
    let output = String::from_utf8(output.stdout).unwrap();
    assert!(!output.contains("s3cret"), "{output}");
    output
}

#[track_caller]
fn assert_has(output: &str, part: &str) {
    assert!(output.contains(part), "{output}");
}

#[test]
fn providers_url_works() {
    let database = Database::on(&Server::start_with_tls(Kind::Postgres));
    let authority = database.server().folder().join("authority.pem");
    let url = format!("{}?sslrootcert={}", database.url(), authority.display());
    for parameters in [
        "sslmode=require&channel_binding=require&connect_timeout=60",
        "sslmode=allow&channel_binding=disable&target_session_attrs=read-write",
        "keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3",
        "tcp_user_timeout=60000&gssencmode=disable&client_encoding=utf8&connect_timeout=0",
        "host=db.test&hostaddr=127.0.0.1&sslmode=verify-full",
    ] {
        log_in(&format!("{url}&{parameters}")).unwrap();
    }
    let plain = Database::new(Kind::Postgres).url();
    log_in(&format!("{plain}?sslmode=allow")).unwrap();
    let wrong = format!("{plain}?sslmode=allow&password=s3cret-of-old");
    assert_fails(log_in(&wrong), Misconfigured, "and the password");
    let unbound = log_in(&format!("{plain}?channel_binding=require"));
    assert_fails(unbound, Misconfigured, "channel_binding=require needs TLS");
}

#[test]
fn self_signed_certificate_is_trusted_by_its_file_and_for_its_name() {
    let database = Database::on(&Server::start_with_tls(Kind::Postgres));
    let (server, url) = (database.server(), database.url());
    let trusting = |name| format!("{url}?sslrootcert={}{name}.pem", server.folder().display());
    for name in ["self", "bare-self"] {
        server.kill();
        let certificate = format!("--ssl_cert_file=../{name}.pem");
        server.restart_with(&[&certificate, &format!("--ssl_key_file=../{name}.key")]);
        log_in(&format!("{}&channel_binding=require", trusting(name))).unwrap();
        for url in [format!("{url}?sslmode=require"), trusting("stranger")] {
            assert_fails(log_in(&url), Misconfigured, "sslverify=off");
        }
        log_in(&format!("{url}?sslmode=require&sslverify=off")).unwrap();

        // The first has this as its common name, which does not count beside other names.
        let misnamed = format!("{}&host=127.0.0.2&hostaddr=127.0.0.1", trusting(name));
        assert_fails(log_in(&misnamed), Misconfigured, "TLS failed");
        log_in(&format!("{misnamed}&sslverify=ca")).unwrap();
        let strange = log_in(&format!("{}&sslverify=ca", trusting("stranger")));
        assert_fails(strange, Misconfigured, "TLS failed");
    }
}

#[test]
fn systems_authorities_can_be_trusted() {
    if is_child() {
        return;
    }
    let database = Database::on(&Server::start_with_tls(Kind::Postgres));
    let url = format!("{}?sslrootcert=system", database.url());
    for (name, outcome) in [("authority.pem", "logged in"), ("stranger.pem", "Issuer")] {
        let file = database.server().folder().join(name);
        let variables = [("SSL_CERT_FILE", file.to_str().unwrap())];
        assert_has(&outcome_with(&url, &variables), outcome);
    }
}

#[test]
fn client_certificate_logs_in() {
    let server = Server::start_with_tls(Kind::Postgres);
    (server.administer("CREATE DATABASE certified OWNER app")).unwrap();
    let folder = server.folder().display().to_string();
    let url = server.url("certified").replace(&format!(":{PASSWORD}"), "");
    let url = format!("{url}?sslrootcert={folder}authority.pem");
    let with = |pem, key| log_in(&format!("{url}&sslcert={folder}{pem}&sslkey={folder}{key}"));
    with("client.pem", "client.key").unwrap();
    with("bare-client.pem", "bare-client.key").unwrap();

    let read = |name| fs::read_to_string(server.folder().join(name)).unwrap();
    let from_windows = format!("\u{feff}{}{}", read("client.pem"), read("client.key"));
    fs::write(format!("{folder}both"), from_windows.replace('\n', "\r\n")).unwrap();
    log_in(&format!("{url}&sslcert={folder}both")).unwrap();

    assert_fails(log_in(&url), Misconfigured, "client certificate");
    assert_fails(with("client.pem", "self.key"), Misconfigured, "not the key");
    assert_fails(
        with("client.pem", "client.pem"),
        Misconfigured,
        "no PEM private",
    );
    assert_fails(
        with("client.key", "client.key"),
        Misconfigured,
        "no PEM cert",
    );
}

#[test]
fn hosts_that_are_down_or_silent_are_passed_over() {
    let database = Database::new(Kind::Postgres);
    let (address, down) = (database.server().address().to_string(), Port::reserve());
    let down = format!("127.0.0.1:{}", down.number);
    let silent = Proxy::start(&database);
    silent.set_silent(true);
    let url = silent.url().replacen('@', &format!("@{down},"), 1);
    let url = url.replace("/shop", &format!(",{address}/shop"));
    let url = format!("{url}?connect_timeout=2");
    let store = &*holdback_stores::open(&url, &Options::default()).unwrap();
    wait_until("a write works", || write(store, &[put("a", "1")]).is_ok());
    assert!(silent.connections() > 0);

    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let hosts = format!("{},{down}", mute.local_addr().unwrap());
    let url = format!(
        "{}?connect_timeout=1",
        database.url().replace(&address, &hosts)
    );
    assert_fails(log_in(&url), Transient, &format!("within 1s; {down}: "));
}

#[test]
fn address_that_never_answers_leaves_time_for_the_next() {
    if is_child() {
        return;
    }
    let (database, folder) = (Database::new(Kind::Postgres), tempfile::tempdir().unwrap());
    let hosts = folder.path().join("hosts");
    fs::write(&hosts, "127.0.0.3 db.test\n127.0.0.1 db.test\n").unwrap();
    let _mute = TcpListener::bind(("127.0.0.3", database.server().address().port())).unwrap();
    let url = database.url().replace("127.0.0.1", "db.test") + "?sslmode=disable";
    let variables = [
        ("LD_PRELOAD", "libnss_wrapper.so"),
        ("NSS_WRAPPER_HOSTS", hosts.to_str().unwrap()),
    ];
    assert_has(&outcome_with(&url, &variables), "logged in");
}

#[test]
fn writes_follow_the_primary_among_several_hosts() {
    let primary = Server::start(Kind::Postgres);
    let database = Database::on(&primary);
    database.store().mark("m").unwrap();
    let replica = primary.replica();
    let [first, second] = [&replica, &primary].map(|server| server.address().to_string());
    for wanted in ["primary", "read-write"] {
        let url = database.url().replace(&second, &first);
        let standby = log_in(&format!("{url}?target_session_attrs={wanted}"));
        assert_fails(standby, Transient, "is a standby");
    }
    let url = database
        .url()
        .replace(&second, &format!("{first},{second}"));
    let store = &*holdback_stores::open(&url, &Options::default()).unwrap();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();
    replica.catch_up_with(&primary);

    primary.kill();
    assert_fails(store.load(b"a"), Transient, "is a standby");
    replica.promote();
    primary.restart_as_replica_of(&replica);
    primary.stop_following();
    advance(store, (Some("1"), "2"), &[put("a", "2")]).unwrap();
    assert_eq!(load(store, "a").unwrap(), "2");
    assert_eq!(load(&*database.store(), "a").unwrap(), "1");
}

#[test]
fn variables_complete_a_url_that_names_no_database() {
    if is_child() {
        return;
    }
    let database = Database::new(Kind::Postgres);
    let (url, down) = (database.url(), Port::reserve());
    let ports = format!("{},{}", down.number, database.server().address().port());
    let mut variables = vec![
        ("PGHOST", "127.0.0.1,127.0.0.1"),
        ("PGPORT", &ports),
        ("PGUSER", "app"),
        ("PGPASSWORD", PASSWORD),
        ("PGDATABASE", url.rsplit('/').next().unwrap()),
    ];
    assert_has(&outcome_with("postgres://", &variables), "logged in");
    assert_has(&outcome_with("postgres://other@", &variables), "\"other\"");
    assert_has(
        &outcome_with("postgres://", &variables[..4]),
        "database \"app\"",
    );
    variables.push(("PGSSLMODE", "require"));
    assert_has(
        &outcome_with("postgres://", &variables),
        "does not offer TLS",
    );
    variables.push(("PGSERVICE", "shop"));
    assert_has(&outcome_with("postgres://", &variables), "honour PGSERVICE");

    let complete = outcome_with(&url, &variables);
    assert_has(&complete, "ignoring PGSSLMODE, PGSERVICE,");
    assert_has(&complete, "logged in");
}

#[test]
fn password_comes_from_pgpass() {
    if is_child() {
        return;
    }
    let (database, home) = (Database::new(Kind::Postgres), tempfile::tempdir().unwrap());
    let url = database.url().replace(&format!(":{PASSWORD}"), "");
    let (file, port) = (
        home.path().join(".pgpass"),
        database.server().address().port(),
    );
    let save = |bytes: &[u8], mode| {
        fs::write(&file, bytes).unwrap();
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
    };
    let lines = format!("*:1:*:*:s3cret-of-old\r\n127.0.0.1:{port}:*:app:{PASSWORD}\r\n");
    save(lines.as_bytes(), 0o600);
    let [home, path] = [home.path(), &file].map(|path| path.to_str().unwrap());
    assert_has(&outcome_with(&url, &[("HOME", home)]), "logged in");
    assert_has(&outcome_with(&url, &[("PGPASSFILE", path)]), "logged in");
    let named = format!("{url}?passfile={path}");
    assert_has(&outcome_with(&named, &[]), "logged in");
    let overruled = outcome_with(&named, &[("PGPASSWORD", "s3cret-of-old")]);
    assert_has(&overruled, "authentication failed");

    let utf16 = format!("\u{feff}{lines}");
    let utf16: Vec<_> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, mode, cause) in [
        (lines.as_bytes(), 0o644, "chmod 600"),
        (&utf16, 0o600, "UTF-8"),
        (b"*:*:*:other:s3cret", 0o600, "no line of it fits"),
    ] {
        save(bytes, mode);
        assert_has(&outcome_with(&named, &[]), cause);
    }
}

//! Passwords, TLS and Unix sockets.

use std::net::Ipv4Addr;
use std::{env, fs};

use holdback::store::StoreErrorKind::Misconfigured;
use holdback_stores::{Options, Table, conformance};
use holdback_test_databases::{
    Database, Kind, PASSWORD, Proxy, Server, test_on_servers, this_test,
};

use crate::calls::*;

test_on_servers!(
    and_mysql:
    wrong_login_stops_the_start_without_showing_the_password,
    password_file_is_read_for_each_connection,
    password_comes_from_the_environment,
    tls_verifies_the_authority_and_the_name,
    required_tls_never_falls_back_to_plain_text,
    unix_socket_works,
    existing_tables_need_only_the_rights_to_read_and_write,
);

fn without_password(database: &Database) -> String {
    database.url().replace(&format!(":{PASSWORD}"), "")
}

fn wrong_login_stops_the_start_without_showing_the_password(kind: Kind) {
    let database = Database::new(kind);
    let url = database.url();
    for (url, cause) in [
        (url.replace(PASSWORD, "s3cret-of-old"), "and the password"),
        (url.replace("//app", "//other"), "check the user"),
        (url.replace("/shop", "/chop"), "chop"),
    ] {
        assert_fails(start(&url, &Options::default()), Misconfigured, cause);
    }
}

fn password_file_is_read_for_each_connection(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let file = folder.path().join("password");
    fs::write(&file, "").unwrap();
    let options = Options::default().password_file(&file);
    let store = holdback_stores::open(&without_password(&database), &options).unwrap();
    for wrong in ["", "s3cret-of-old\n"] {
        fs::write(&file, wrong).unwrap();
        assert_fails(store.mark("m"), Misconfigured, file.to_str().unwrap());
    }
    fs::write(&file, format!("{PASSWORD}\r\nnot this line\n")).unwrap();
    assert_eq!(store.mark("m").unwrap(), None);
}

fn password_comes_from_the_environment(kind: Kind) {
    const URL: &str = "HOLDBACK_TEST_URL";
    const OWN: &str = "HOLDBACK_STORE_PASSWORD";
    if let (Ok(url), Ok(key)) = (env::var(URL), env::var("HOLDBACK_TEST_KEY")) {
        let store = holdback_stores::open(&url, &Options::default()).unwrap();
        return write(&*store, &[put(key, "1")]).unwrap();
    }
    let database = Database::new(kind);
    let usual = match kind {
        Kind::Postgres => "PGPASSWORD",
        _ => "MYSQL_PWD",
    };
    for (key, own, other) in [("own", PASSWORD, "wrong"), ("usual", "", PASSWORD)] {
        let mut child = this_test();
        child.env(URL, without_password(&database));
        child.envs([("HOLDBACK_TEST_KEY", key), (OWN, own), (usual, other)]);
        let output = child.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        assert_eq!(load(&*database.store(), key).unwrap(), "1");
    }
}

fn tls_verifies_the_authority_and_the_name(kind: Kind) {
    let database = Database::on(&Server::start_with_tls(kind));
    let (url, options) = (database.url(), Options::default());
    let trusting = |url: &str, name| {
        let authority = database.server().folder().join(name);
        format!("{url}?sslrootcert={}", authority.display())
    };
    let store = holdback_stores::open(&trusting(&url, "authority.pem"), &options).unwrap();
    let value = "x".repeat(1 << 20);
    write(&*store, &[put("a", &value)]).unwrap();
    assert_eq!(load(&*store, "a").unwrap(), value);

    let impostor = Proxy::start_at(Ipv4Addr::new(127, 0, 0, 2), &database);
    for (url, cause) in [
        (trusting(&url, "stranger.pem"), "UnknownIssuer"),
        (format!("{url}?sslmode=require"), "UnknownIssuer"),
        (trusting(impostor.url(), "authority.pem"), "not valid for"),
        (format!("{url}?sslmode=disable"), "app"),
    ] {
        assert_fails(start(&url, &options), Misconfigured, cause);
    }

    // A server that dies cuts TLS short, which is an outage and not a wrong certificate.
    database.server().kill();
    database.server().restart();
    write(&*store, &[put("a", "2")]).unwrap();
    assert_eq!(load(&*store, "a").unwrap(), "2");
}

fn required_tls_never_falls_back_to_plain_text(kind: Kind) {
    let url = format!("{}?sslmode=verify-full", Database::new(kind).url());
    let started = start(&url, &Options::default());
    assert_fails(started, Misconfigured, "does not offer TLS");
}

fn unix_socket_works(kind: Kind) {
    let database = Database::new(kind);
    let socket = match kind {
        Kind::Postgres => database.server().folder(),
        _ => database.server().folder().join("socket"),
    };
    let url = database.url().replace("127.0.0.1", "");
    let url = format!("{url}?host={}", socket.display());
    let store = holdback_stores::open(&url, &Options::default()).unwrap();
    write(&*store, &[put("a", "1")]).unwrap();
    assert_eq!(load(&*database.store(), "a").unwrap(), "1");
}

fn existing_tables_need_only_the_rights_to_read_and_write(kind: Kind) {
    let database = Database::on(&Server::start(kind));
    database.store().mark("m").unwrap();
    let (tables, create) = match kind {
        Kind::Postgres => ("ALL TABLES IN SCHEMA public", "clerk PASSWORD"),
        _ => ("*", "clerk IDENTIFIED BY"),
    };
    let create = format!("CREATE USER {create} '{PASSWORD}'");
    database.server().administer(&create).unwrap();
    let rights = "SELECT, INSERT, UPDATE, DELETE";
    database.sql(&format!("GRANT {rights} ON {tables} TO clerk"));
    let url = database.url().replace("//app", "//clerk");
    conformance::run(&*holdback_stores::open(&url, &Options::default()).unwrap()).unwrap();
    let other = Options::default().table(Table::new("other"));
    assert_fails(
        start(&url, &other),
        Misconfigured,
        "cannot create the table",
    );
}

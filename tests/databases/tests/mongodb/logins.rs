//! Servers that are of no use, passwords, rights and TLS.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use holdback::store::StoreErrorKind::{Misconfigured, Transient};
use holdback_stores::Options;
use holdback_test_databases::{MongoDatabase, Mongod, PASSWORD, test_on_mongodb, wait_until};
use mongodb::bson::doc;

use crate::calls::*;
use crate::patient;

test_on_mongodb!(
    server_that_is_no_replica_set_is_refused_with_the_command_that_makes_it_one,
    wrong_password_or_replica_set_stops_the_start,
    password_file_is_read_again_after_a_refusal,
    role_read_write_is_enough_and_its_lack_is_named,
    tls_verifies_unless_it_is_told_not_to_and_a_certificate_logs_in,
);

fn server_that_is_no_replica_set_is_refused_with_the_command_that_makes_it_one() {
    let server = Mongod::start_bare("");
    for options in ["", "?replicaSet=rs", "?directConnection=true"] {
        let url = format!("mongodb://{}/shop{options}", server.address());
        assert_fails(
            start(&url, &patient()),
            Misconfigured,
            "mongod --replSet rs0",
        );
    }
    drop(server);

    // This verdict takes a whole timeout, since a member that is starting looks the same.
    let server = Mongod::start_bare("--replSet rs");
    let url = format!("mongodb://{}/shop", server.address());
    let attempt = || start(&url, &Options::default().timeout(Duration::from_secs(1)));
    wait_until("the server is named as the cause", || {
        let error = attempt().unwrap_err();
        error.kind() == Misconfigured && error.to_string().contains("rs.initiate()")
    });
}

fn wrong_password_or_replica_set_stops_the_start() {
    let url = MongoDatabase::shared().url();
    for (url, cause) in [
        (url.replace(PASSWORD, "s3cret-but-wrong"), "check the user"),
        (url.replace("?authSource=admin", ""), "authSource"),
        (format!("{url}&replicaSet=other"), "replicaSet"),
    ] {
        assert_fails(start(&url, &patient()), Misconfigured, cause);
    }
    // As a provider gives it.
    let pasted = format!("{url}&replicaSet=rs&retryWrites=true&w=majority&appName=Cluster0");
    start(&pasted, &patient()).unwrap();
}

fn password_file_is_read_again_after_a_refusal() {
    let (database, file) = (
        MongoDatabase::shared(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    fs::write(&file, "s3cret-of-old\n").unwrap();
    let store = database.store_with(&patient().password_file(file.path()));
    assert_fails(
        store.mark("m"),
        Misconfigured,
        file.path().to_str().unwrap(),
    );
    fs::write(&file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    store.mark("m").unwrap();
}

fn role_read_write_is_enough_and_its_lack_is_named() {
    let database = MongoDatabase::shared();
    let url = database.url().replace("?authSource=admin", "");
    database.run(doc! { "createUser": "app", "pwd": PASSWORD, "roles": ["read"] });
    assert_fails(start(&url, &patient()), Misconfigured, "readWrite");
    database.run(doc! { "grantRolesToUser": "app", "roles": ["readWrite"] });
    let store = &*holdback_stores::open(&url, &patient()).unwrap();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();
    database.run(doc! { "updateUser": "app", "roles": ["read"] });
    assert_fails(write(store, &[put("a", "2")]), Misconfigured, "readWrite");
}

fn tls_verifies_unless_it_is_told_not_to_and_a_certificate_logs_in() {
    let server = Mongod::start_with_tls();
    let url = MongoDatabase::on(&server).url();
    let trusting = |name| format!("{url}&tlsCAFile={}", server.file(name).display());
    start(&trusting("authority.pem"), &patient()).unwrap();
    start(
        &format!("{url}&tlsAllowInvalidCertificates=true"),
        &patient(),
    )
    .unwrap();
    let misnamed = trusting("authority.pem").replace("127.0.0.1", "localhost");
    for url in [
        format!("{url}&tls=true"),
        trusting("stranger.pem"),
        misnamed,
    ] {
        assert_fails(
            start(&url, &patient()),
            Misconfigured,
            "tlsAllowInvalidCertificates",
        );
    }
    let plain = format!("{}&tls=true", MongoDatabase::shared().url());
    assert_fails(start(&plain, &patient()), Transient, "tls=false");

    let roles = [doc! { "role": "readWrite", "db": "shop" }].to_vec();
    server.run("$external", doc! { "createUser": "CN=app", "roles": roles });
    let (authority, identity) = (server.file("authority.pem"), server.file("client.both"));
    let certified = format!(
        "mongodb://{}/shop?authMechanism=MONGODB-X509&tlsCAFile={}&tlsCertificateKeyFile={}",
        server.address(),
        authority.display(),
        identity.display()
    );
    start(&certified, &patient()).unwrap();
}

#[test]
fn server_that_speaks_nonsense_gives_an_error() {
    let header = |len: i32, code: i32| [len, 1, 1, code].map(i32::to_le_bytes).concat();
    let replies = [
        b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(),
        header(-1, 2013),
        header(3, 2013),
        [header(26, 2013), vec![0xff; 10]].concat(),
        [header(26, 2012), vec![0; 10]].concat(),
        [header(26, 2013), vec![0, 0, 0, 0, 0, 99, 0, 0, 0, 0]].concat(),
    ];
    for reply in replies {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!(
            "mongodb://app:s3cret@{}/shop",
            listener.local_addr().unwrap()
        );
        thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let _ = client
                    .read(&mut [0; 4096])
                    .and_then(|_| client.write_all(&reply));
            }
        });
        let result = start(&url, &Options::default().timeout(Duration::from_secs(1)));
        assert_fails(result, Transient, "collection holdback_kv");
    }
}

//! URLs and options are checked at once, with no server, and no answer shows the password.

use std::time::Duration;

use holdback::store::StoreErrorKind;
use holdback_stores::{Options, Table, open};

#[track_caller]
fn assert_refused(url: &str, options: &Options, cause: &str) {
    let error = open(url, options).err().expect(url);
    assert_eq!(error.kind(), StoreErrorKind::Misconfigured, "{error}");
    let shown = format!("{error} {error:?}");
    assert!(
        shown.contains(cause) && !shown.contains("s3cret"),
        "{shown}"
    );
}

#[test]
fn malformed_url_is_refused_without_being_repeated() {
    assert_refused("s3cret", &Options::default(), "must be sqlite:PATH");
    for scheme in ["postgres", "mysql"] {
        for (rest, cause) in [
            ("app:s3cret@db.example/shop", "wrong start"),
            ("//app:s3cret/shop", "port"),
            ("//app:s3cret@db.example:0/shop", "port"),
            ("//app:s3cret/x@db.example/shop", "%40"),
            ("//app:s3?s3cret@db.example/shop", "%40"),
            ("//app:s3cret@db example/shop", "one host"),
            ("//app@db.example/shop?password=a&s3cret", "%26"),
            ("//app@db.example/shop?sslcrl=revoked.pem", ": sslcrl."),
            ("//app@db.example/shop?sslverify=maybe", "sslverify"),
            ("//app@db.example/shop?sslverify=ca", "needs sslrootcert"),
            ("//app@db.example/shop?sslkey=key", "needs sslcert"),
            ("//app@db.example/shop?sslcert=missing", "sslcert"),
            (
                "//app@db.example/shop?connect_timeout=5s",
                "connect_timeout",
            ),
            ("//app@db.example/shop?pasword=s3cret", "parameter other"),
            ("//app:s3cret%ff@db.example/shop", "not text"),
            ("//app:s3cret@db.example/shop?sslmode=maybe", "sslmode"),
            ("//app@db.example/shop?sslrootcert=missing", "sslrootcert"),
        ] {
            assert_refused(&format!("{scheme}:{rest}"), &Options::default(), cause);
        }
    }
}

#[test]
fn url_that_only_the_other_database_takes_is_refused() {
    for (url, cause) in [
        ("mysql://app:s3cret@db.example", "names no database"),
        (
            "mysql://app:s3cret@db.example/shop?charset=latin1",
            "charset",
        ),
        ("mysql://app@db.example/shop?options=-c", ": options."),
    ] {
        assert_refused(url, &Options::default(), cause);
    }
}

#[test]
fn libpq_setting_that_cannot_be_honoured_is_refused_by_name() {
    for (name, value) in [
        ("target_session_attrs", "standby"),
        ("channel_binding", "maybe"),
        ("gssencmode", "require"),
        ("client_encoding", "LATIN1"),
        ("keepalives_idle", "soon"),
        ("keepalives_count", "128"),
        ("hostaddr", "db.example"),
        ("port", "1,2"),
        ("service", "shop"),
        ("sslpassword", "s3cret"),
    ] {
        let url = format!("postgres://app:s3cret@db.example/shop?{name}={value}");
        assert_refused(&url, &Options::default(), name);
    }
}

#[test]
fn several_hosts_are_read_as_libpq_reads_them() {
    for (rest, described) in [
        ("a,[::1]:2,c:3/shop", "a:5432,[::1]:2,c:3/shop"),
        ("/shop?host=a,b&port=7", "a:7,b:7/shop"),
        ("/shop?host=a,/run/db&port=7,", "a:7,/run/db:5432/shop"),
        ("%2Fa,b:7/shop", ":7/shop?host=/a,b"),
    ] {
        let store = open(
            &format!("postgres://app:s3cret@{rest}"),
            &Options::default(),
        )
        .unwrap();
        let wanted = format!("postgres://app@{described}, table holdback_kv");
        assert_eq!(store.describe(), wanted);
    }
}

#[test]
fn description_leaves_out_the_password() {
    for (scheme, port) in [("postgres", 5432), ("mysql", 3306)] {
        let wanted = format!("{scheme}://app@db.example:{port}/shop, table holdback_kv");
        for rest in [
            "app:s3cret@db.example/shop",
            "app@db.example/shop?password=s3cret",
        ] {
            let store = open(&format!("{scheme}://{rest}"), &Options::default()).unwrap();
            assert_eq!(store.describe(), wanted);
        }
    }
}

#[test]
fn options_out_of_range_are_refused() {
    let usual = Options::default;
    for (options, cause) in [
        (usual().pool_size(0), "pool size"),
        (usual().timeout(Duration::ZERO), "timeout"),
        (usual().timeout(Duration::MAX), "timeout"),
        (usual().table(Table::new("")), "1 to 63 bytes"),
        (usual().table(Table::new("t".repeat(64))), "1 to 63 bytes"),
        (usual().table(Table::new("holdback_progress")), "marks"),
        (usual().password_file("missing"), "password file"),
    ] {
        assert_refused("postgres://app@db.example/shop", &options, cause);
    }
}

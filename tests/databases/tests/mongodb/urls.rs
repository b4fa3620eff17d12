//! URLs and options are checked at once. Nothing here looks a name up or connects.

use holdback::store::StoreErrorKind::Misconfigured;
use holdback_stores::{Options, Table, open};

use crate::calls::assert_fails;

#[track_caller]
fn assert_refused(url: &str, options: &Options, cause: &str) {
    assert_fails(open(url, options).map(drop), Misconfigured, cause);
}

#[test]
fn malformed_url_is_refused_without_being_repeated() {
    for (url, cause) in [
        ("mongodb:app:s3cret@db.example/shop", "malformed"),
        ("mongodb://app:s3cret/shop", "malformed"),
        ("mongodb://app:s3cret%ff@db.example/shop", "malformed"),
        (
            "mongodb://app:s3cret@s3cret@db.example/shop",
            "percent-encode",
        ),
        ("mongodb://app:1/s3cret@db.example/shop", "%2F"),
        ("mongodb://app:1?s3cret=@db.example/shop", "%3F"),
        ("mongodb://app:s3cret@[::1/shop", "malformed"),
        ("mongodb://app:s3cret@/shop", "malformed"),
        ("mongodb://app:s3cret@db.example/shop?s3cret", "NAME=VALUE"),
        ("mongodb://app:s3cret@db.example/admin", "authSource"),
        (
            "mongodb+srv://app:s3cret@a.db.example/?w=majority",
            "names no database",
        ),
        ("mongodb+srv://app:s3cret@a.db.example:1/shop", "malformed"),
        ("mongodb+srv://a.db.example,b.db.example/shop", "malformed"),
        (
            "mongodb+srv://a.db.example/shop?directConnection=true",
            "directConnection",
        ),
    ] {
        assert_refused(url, &Options::default(), cause);
    }
}

#[test]
fn option_that_cannot_be_honoured_is_refused_by_name() {
    for option in [
        "w=1",
        "journal=false",
        "readPreference=secondaryPreferred",
        "readConcernLevel=majority",
        "loadBalanced=true",
        "authMechanism=MONGODB-AWS",
        "socketTimeoutMS=1000",
        "maxPoolSize=5",
        "compressors=zstd",
        "tlsCertificateKeyFilePassword=s3cret",
        "password=s3cret",
        "sslmode=disable",
        "tlsCAFile=missing",
        "tls=maybe",
    ] {
        let url = format!("mongodb://app:s3cret@db.example/shop?{option}");
        assert_refused(&url, &Options::default(), option.split_once('=').unwrap().0);
    }
}

#[test]
fn description_leaves_out_the_password_and_the_options() {
    for (url, wanted) in [
        (
            "mongodb://app:s3cret@a.example,[::1]:7/shop?replicaSet=rs0&",
            "mongodb://app@a.example:27017,[::1]:7/shop",
        ),
        (
            "mongodb+srv://app:s3cret@a.db.example/shop?retryWrites=true&w=majority&appName=A",
            "mongodb+srv://app@a.db.example/shop",
        ),
    ] {
        let store = open(url, &Options::default()).unwrap();
        assert_eq!(
            store.describe(),
            format!("{wanted}, collection holdback_kv")
        );
    }
}

#[test]
fn name_that_mongodb_would_misread_is_refused() {
    let usual = Table::default;
    for (table, cause) in [
        (Table::new("holdback_progress"), "marks"),
        (Table::new("system.users"), "system."),
        (Table::new("a$b"), "no $"),
        (usual().key_column("login"), "the key is _id"),
        (usual().value_column("a.b"), "no dot"),
        (usual().value_column("_id"), "differ"),
        (usual().flags_column(Some("v")), "differ"),
        (usual().expiry_column(Some("$at")), "not start with $"),
    ] {
        assert_refused(
            "mongodb://db.example/shop",
            &Options::default().table(table),
            cause,
        );
    }
}

//! MongoDB's limits on a document and on a transaction.

use holdback::store::StoreErrorKind::{Rejected, Transient};
use holdback::store::{Batch, MarkMove};
use holdback::{Value, limits};
use holdback_test_databases::{MongoDatabase, Mongod, test_on_mongodb, wait_until};
use mongodb::bson::doc;

use crate::calls::*;

test_on_mongodb!(
    largest_admitted_value_is_stored_under_the_longest_key,
    put_that_makes_another_programs_document_too_large_is_rejected,
    transaction_beyond_the_servers_limits_names_them_and_changes_nothing,
);

const MAX_VALUE_BYTES: usize = (16 << 20) - (8 << 10);

fn largest_admitted_value_is_stored_under_the_longest_key() {
    let store = &*MongoDatabase::shared().store();
    let (key, largest) = (
        "k".repeat(limits::MAX_KEY_BYTES),
        "x".repeat(MAX_VALUE_BYTES),
    );
    let larger = Value::new(format!("{largest}x"));
    assert_fails(
        store.admit(b"a", Some(&larger)),
        Rejected,
        "the limit is 16769024",
    );
    assert_fails(
        write(store, &[put("a", &larger)]),
        Rejected,
        "the limit is 16769024",
    );

    // Together they fit neither one command nor one answer.
    let rows = [("a", &largest[..3 << 20]), (&key, &largest), ("b", "1")];
    write(store, &rows.map(|(key, value)| put(key, value))).unwrap();
    let found = store
        .load_many(&rows.map(|(key, _)| key.as_bytes()))
        .unwrap();
    assert!(found == rows.map(|(_, value)| Some(Value::new(value))));
}

fn put_that_makes_another_programs_document_too_large_is_rejected() {
    let database = MongoDatabase::shared();
    let half = "x".repeat(8 << 20);
    database.run(doc! { "insert": "holdback_kv", "documents": [{ "_id": "a", "photo": &half }] });
    assert_fails(
        write(&*database.store(), &[put("a", &half)]),
        Rejected,
        "larger than",
    );
}

fn transaction_beyond_the_servers_limits_names_them_and_changes_nothing() {
    let server = Mongod::start("--wiredTigerCacheSizeGB 0.25");
    let database = MongoDatabase::on(&server);
    let store = &*database.store();
    let marks = [MarkMove::new("m", None, "1")];

    let (value, mut keys) = ("x".repeat(4 << 20), 0..100);
    let endless = || Ok(keys.next().map(|key| vec![put(key.to_string(), &value)]));
    let result = store.apply(&mut Batch::new(&marks, &[]).followed_by(endless));
    assert_fails(result, Transient, "wiredTigerCacheSizeGB");

    let (first, mut last) = ([vec![put("a", "1")]], Some(vec![put("b", "1")]));
    let open = || {
        let status = server.administer(doc! { "serverStatus": 1 });
        status
            .get_document("transactions")
            .unwrap()
            .get_i64("currentOpen")
            .unwrap()
    };
    server.administer(doc! { "setParameter": 1, "transactionLifetimeLimitSeconds": 1 });
    let result = store.apply(&mut Batch::new(&marks, &first).followed_by(|| {
        wait_until("the server has ended the transaction", || open() == 0);
        Ok(last.take())
    }));
    assert_fails(result, Transient, "transactionLifetimeLimitSeconds");
    assert_eq!((store.mark("m").unwrap(), database.count()), (None, 0));
}

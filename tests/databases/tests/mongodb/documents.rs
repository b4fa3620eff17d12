//! What the store writes, and what it makes of other programs' documents.

use holdback::store::Change;
use holdback::store::StoreErrorKind::{Misconfigured, Rejected};
use holdback::{Key, Sql, Value};
use holdback_stores::{Table, conformance};
use holdback_test_databases::{MongoDatabase, test_on_mongodb};
use mongodb::bson::oid::ObjectId;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, DateTime, Uuid, doc};

use crate::calls::*;
use crate::patient;

test_on_mongodb!(
    store_conforms,
    store_with_fields_of_its_own_conforms,
    document_has_the_key_as_its_id_and_keeps_other_fields,
    documents_of_other_programs_are_read_where_they_can_be,
    clear_scan_and_sweep_pass_over_what_is_no_key,
    sweep_spares_an_expiry_that_holdback_could_not_have_written,
    scan_clear_and_sweep_go_beyond_one_page,
    ordered_chunk_frees_a_unique_value_before_it_is_taken,
    unknown_error_is_blamed_by_trial,
);

fn binary(bytes: &[u8]) -> Bson {
    let (subtype, bytes) = (BinarySubtype::Generic, bytes.into());
    Binary { subtype, bytes }.into()
}

fn store_conforms() {
    let report = conformance::run(&*MongoDatabase::shared().store()).unwrap();
    let rehearsals = [
        "rehearsal_changes_nothing",
        "rehearsal_reads_each_step_to_its_end",
    ];
    assert_eq!(report.skipped, rehearsals, "MongoDB has no savepoints");
}

fn store_with_fields_of_its_own_conforms() {
    let database = MongoDatabase::shared();
    database.run(doc! { "create": "shop.users" });
    let table = Table::new("shop.users")
        .key_column("_id")
        .value_column("profile");
    let table = table.flags_column(None).expiry_column(Some("until"));
    let store = database.store_with(&patient().table(table));
    let report = conformance::run(&*store).unwrap();
    assert!(report.passed.contains(&"sweep_deletes_only_expired_rows"));
    let flagged = Value::new("1").with_flags(1);
    assert_fails(store.admit(b"a", Some(&flagged)), Rejected, "no flags");
    let statement = Change::Sql(Sql::new("SELECT 1"));
    assert_fails(store.admit_command(&statement), Rejected, "no SQL");
}

fn document_has_the_key_as_its_id_and_keeps_other_fields() {
    let database = MongoDatabase::shared();
    let store = &*database.store();
    let full = Value::new("1").with_flags(7).with_expiry(Some(99));
    write(
        store,
        &[Change::Put(Key::new("$a.b"), full), put(b"\xff", "2")],
    )
    .unwrap();
    let wanted = [
        doc! { "_id": "$a.b", "expires_at": 99_i64, "flags": 7_i64, "v": binary(b"1") },
        doc! { "_id": binary(b"\xff"), "v": binary(b"2") },
    ];
    assert_eq!(database.documents(), wanted);

    let note = doc! { "q": { "_id": "$a.b" }, "u": { "$set": { "note": "kept" } } };
    database.run(doc! { "update": "holdback_kv", "updates": [note] });
    write(store, &[put("$a.b", "3")]).unwrap();
    let wanted = doc! { "_id": "$a.b", "v": binary(b"3"), "note": "kept" };
    assert_eq!(database.documents()[0], wanted);
}

fn documents_of_other_programs_are_read_where_they_can_be() {
    let database = MongoDatabase::shared();
    database.run(doc! { "insert": "holdback_kv", "documents": [
        { "_id": "text", "v": "é", "flags": 3.0, "expires_at": DateTime::from_millis(5000) },
        { "_id": "never", "v": "1", "expires_at": -1 },
        { "_id": "null", "v": null },
        { "_id": "bare" },
        { "_id": "nested", "v": { "a": 1 } },
        { "_id": "tagged", "v": "1", "flags": ["new"] },
    ] });
    let store = &*database.store();
    let text = Value::new("é").with_flags(3).with_expiry(Some(5));
    let found = store.load_many(&[b"text", b"never", b"null", b"bare"]);
    assert_eq!(
        found.unwrap(),
        [Some(text), Some(Value::new("1")), None, None]
    );
    assert_fails(store.load(b"nested"), Rejected, "\"nested\" has the type");
    assert_fails(store.load(b"tagged"), Rejected, "must be a number");
}

fn clear_scan_and_sweep_pass_over_what_is_no_key() {
    let database = MongoDatabase::shared();
    let ids: [Bson; 6] = [
        7.into(),
        "".into(),
        "k".repeat(5000).into(),
        binary(b"a"),
        Uuid::from_bytes([0xff; 16]).into(),
        ObjectId::from_bytes([1; 12]).into(),
    ];
    let theirs = ids.map(|id| doc! { "_id": id, "v": binary(b"theirs"), "expires_at": 1_i64 });
    database.run(doc! { "insert": "holdback_kv", "documents": theirs.to_vec() });
    let store = &*database.store();
    assert_eq!(load(store, "a"), None);
    write(store, &[put("a", "1"), put(b"\xff", "2")]).unwrap();
    let keys = [Key::new("a"), Key::new(b"\xff")];
    assert_eq!(store.scan(b"", None, 10).unwrap(), keys);
    assert_eq!(store.sweep(100, 10).unwrap(), 0);
    write(store, &[Change::Clear]).unwrap();
    assert_eq!(database.documents(), theirs);
}

fn sweep_spares_an_expiry_that_holdback_could_not_have_written() {
    let database = MongoDatabase::shared();
    let date = DateTime::from_millis(1).into();
    let expiries: [Bson; 7] = [
        (-1).into(),
        0.into(),
        1.5.into(),
        vec![1].into(),
        "1".into(),
        date,
        2.into(),
    ];
    let document = |(at, n): (Bson, u8)| doc! { "_id": n.to_string(), "v": "1", "expires_at": at };
    let documents: Vec<_> = expiries.into_iter().zip(0..).map(document).collect();
    database.run(doc! { "insert": "holdback_kv", "documents": &documents });
    assert_eq!(database.store().sweep(100, 1).unwrap(), 1);
    assert_eq!(database.store().sweep(100, 10).unwrap(), 0);
    assert_eq!(database.documents(), documents[..6]);
}

fn scan_clear_and_sweep_go_beyond_one_page() {
    let database = MongoDatabase::shared();
    let store = &*database.store();
    let row = |n: u64| {
        let key = [
            &[b"a:", b"\xff:"][n as usize % 2][..],
            n.to_string().as_bytes(),
        ]
        .concat();
        Change::Put(Key::new(key), Value::new("1").with_expiry(Some(n + 1)))
    };
    write(store, &Vec::from_iter((0..9000).map(row))).unwrap();
    for (prefix, keys) in [(&b""[..], 9000), (b"a:", 4500), (b"\xff:8999", 1)] {
        assert_eq!(store.scan(prefix, None, 10_000).unwrap().len(), keys);
    }
    assert_eq!(store.sweep(4500, 2500).unwrap(), 2500);
    assert_eq!(store.sweep(4500, 2500).unwrap(), 2000);
    assert_eq!(database.count(), 4500);
    write(store, &[Change::Clear]).unwrap();
    assert_eq!(database.count(), 0);
}

fn ordered_chunk_frees_a_unique_value_before_it_is_taken() {
    let database = MongoDatabase::shared();
    let index = doc! { "key": { "v": 1 }, "name": "one_each", "unique": true };
    database.run(doc! { "createIndexes": "holdback_kv", "indexes": [index] });
    let store = &*database.store();
    write(store, &[put("a", "1")]).unwrap();
    let chunks = [vec![delete("a"), put("b", "1")]];
    let batch = holdback::store::Batch::new(&[], &chunks);
    store.apply(&mut batch.ordered(true)).unwrap();
    assert_fails(
        advance(store, (None, "1"), &[put("c", "1")]),
        Rejected,
        "one_each",
    );
    assert_eq!(store.mark("m").unwrap(), None);
}

/// A geographic index fails each document of ours that it covers, with a code of its own.
fn unknown_error_is_blamed_by_trial() {
    let flagged = Change::Put(Key::new("b"), Value::new("2").with_flags(1));
    let some = doc! { "partialFilterExpression": { "flags": { "$gt": 0 } } };
    for (mut index, kind) in [(some, Rejected), (doc! {}, Misconfigured)] {
        let database = MongoDatabase::shared();
        index.extend(doc! { "key": { "v": "2dsphere" }, "name": "places" });
        database.run(doc! { "createIndexes": "holdback_kv", "indexes": [index] });
        let chunk = [put("a", "1"), flagged.clone()];
        assert_fails(
            advance(&*database.store(), (None, "1"), &chunk),
            kind,
            "16755",
        );
        assert_eq!(database.count(), 0);
    }
}

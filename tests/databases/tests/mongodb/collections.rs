//! Collections that could lose data, and those that change under the store.

use std::fs::{self, File};
use std::thread;

use holdback::store::StoreErrorKind::Misconfigured;
use holdback_stores::Table;
use holdback_test_databases::{MongoDatabase, test_on_mongodb};
use mongodb::bson::doc;

use crate::calls::*;
use crate::patient;

test_on_mongodb!(
    collection_that_could_lose_data_or_mix_up_keys_is_refused,
    missing_collection_is_created_only_with_the_default_fields,
    stores_that_start_together_share_the_collections,
    collection_that_is_dropped_or_replaced_is_noticed_by_every_call,
    restart_refuses_a_collection_that_was_replaced_without_its_marks,
    restored_dump_opens_with_its_own_marks,
    progress_that_cannot_be_written_or_understood_is_not_blamed_on_the_data,
    collection_that_can_take_no_new_key_gets_a_warning,
    expiry_in_another_unit_is_warned_of,
);

fn collection_that_could_lose_data_or_mix_up_keys_is_refused() {
    for name in ["holdback_kv", "holdback_progress"] {
        for (options, cause) in [
            (doc! { "viewOn": "other", "pipeline": [] }, "type view"),
            (
                doc! { "timeseries": { "timeField": "at" } },
                "type timeseries",
            ),
            (doc! { "capped": true, "size": 4096 }, "is capped"),
            (
                doc! { "collation": { "locale": "en", "strength": 2 } },
                "collation",
            ),
            // Even this takes "é" and "e\u{301}" for one.
            (doc! { "collation": { "locale": "en" } }, "collation"),
        ] {
            let (database, mut create) = (MongoDatabase::shared(), doc! { "create": name });
            create.extend(options);
            database.run(create);
            assert_fails(database.store().mark("m"), Misconfigured, cause);
        }
    }
}

fn missing_collection_is_created_only_with_the_default_fields() {
    let database = MongoDatabase::shared();
    let own = patient().table(Table::new("users").value_column("profile"));
    assert_fails(
        start(&database.url(), &own),
        Misconfigured,
        "no collection \"users\"",
    );
    start(&database.url(), &patient().table(Table::new("users"))).unwrap();
    let indexes = database.run(doc! { "listIndexes": "users" }).to_string();
    assert!(indexes.contains("expires_at"), "{indexes}");
}

fn stores_that_start_together_share_the_collections() {
    let database = &MongoDatabase::shared();
    thread::scope(|scope| {
        for key in ["a", "b", "c", "d"] {
            scope.spawn(move || write(&*database.store(), &[put(key, "1")]).unwrap());
        }
    });
    assert_eq!(database.count(), 4);
}

fn collection_that_is_dropped_or_replaced_is_noticed_by_every_call() {
    let database = MongoDatabase::shared();
    let store = &*database.store();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();
    let changes = [
        doc! { "drop": "holdback_kv" },
        doc! { "insert": "holdback_kv", "documents": [{ "_id": "a", "v": "other" }] },
    ];
    for (count, change) in changes.into_iter().enumerate() {
        database.run(change);
        let cause = "dropped, renamed or replaced";
        assert_fails(store.load(b"a"), Misconfigured, cause);
        assert_fails(store.mark("m"), Misconfigured, cause);
        assert_fails(store.scan(b"", None, 1), Misconfigured, cause);
        assert_fails(store.sweep(100, 1), Misconfigured, cause);
        for change in [put("b", "2"), delete("a"), holdback::store::Change::Clear] {
            assert_fails(
                advance(store, (Some("1"), "2"), &[change]),
                Misconfigured,
                cause,
            );
        }
        assert_eq!(database.count(), count);
    }
}

fn restart_refuses_a_collection_that_was_replaced_without_its_marks() {
    let database = MongoDatabase::shared();
    let forget = |filter| {
        let deletes = [doc! { "q": filter, "limit": 0 }].to_vec();
        database.run(doc! { "delete": "holdback_progress", "deletes": deletes });
    };
    advance(&*database.store(), (None, "1"), &[put("a", "1")]).unwrap();
    database.run(doc! { "drop": "holdback_kv" });
    assert_fails(database.store().mark("m"), Misconfigured, "is gone");
    database.run(doc! { "create": "holdback_kv" });
    assert_fails(database.store().mark("m"), Misconfigured, "was replaced");

    // The two ways out that the error gives.
    forget(doc! { "_id": { "table": "holdback_kv" } });
    assert_eq!(database.store().mark("m").unwrap().unwrap(), "1");
    database.run(doc! { "drop": "holdback_kv" });
    forget(doc! { "_id.table": "holdback_kv" });
    assert_eq!(database.store().mark("m").unwrap(), None);
}

fn restored_dump_opens_with_its_own_marks() {
    let (database, restored) = (MongoDatabase::shared(), MongoDatabase::shared());
    advance(&*database.store(), (None, "1"), &[put("a", "1")]).unwrap();
    for name in ["holdback_kv", "holdback_progress"] {
        let copy = doc! { "$out": { "db": &restored.name, "coll": name } };
        database.run(doc! { "aggregate": name, "pipeline": [copy], "cursor": {} });
    }
    assert_eq!(restored.store().mark("m").unwrap().unwrap(), "1");
    assert_eq!(load(&*restored.store(), "a").unwrap(), "1");
}

fn progress_that_cannot_be_written_or_understood_is_not_blamed_on_the_data() {
    let database = MongoDatabase::shared();
    let store = &*database.store();
    store.mark("m").unwrap();
    database.run(doc! { "collMod": "holdback_progress", "validator": { "owner": "audit" } });
    let attempt = advance(store, (None, "1"), &[put("a", "1")]);
    assert_fails(attempt, Misconfigured, "cannot write to holdback_progress");
    let format = doc! { "_id": "format", "owner": "audit" };
    database.run(doc! { "insert": "holdback_progress", "documents": [format] });
    assert_fails(database.store().mark("m"), Misconfigured, "later release");
}

/// What a store logs at its start, in a new database that has run `command`.
fn warnings_after(command: mongodb::bson::Document) -> String {
    let (database, log) = (
        MongoDatabase::shared(),
        tempfile::NamedTempFile::new().unwrap(),
    );
    database.run(command);
    let logger = tracing_subscriber::fmt().with_writer(File::create(&log).unwrap());
    let logger = logger.with_max_level(tracing::Level::WARN).finish();
    tracing::subscriber::with_default(logger, || database.store().mark("m").unwrap());
    fs::read_to_string(&log).unwrap()
}

fn expiry_in_another_unit_is_warned_of() {
    let warnings = |expiry: i64| {
        let document = doc! { "_id": "a", "v": "1", "expires_at": expiry };
        warnings_after(doc! { "insert": "holdback_kv", "documents": [document] })
    };
    assert_eq!(warnings(1_800_000_000), "");
    let log = warnings(1_800_000_000_000);
    assert!(
        log.contains("expires_at") && log.contains("milliseconds"),
        "{log}"
    );
}

fn collection_that_can_take_no_new_key_gets_a_warning() {
    let requiring = |fields: &[&str]| {
        doc! { "create": "holdback_kv", "validator": { "$jsonSchema": { "required": fields } } }
    };
    let index = |sparse: bool| {
        let index =
            doc! { "key": { "email": 1 }, "name": "emails", "unique": true, "sparse": sparse };
        doc! { "createIndexes": "holdback_kv", "indexes": [index] }
    };
    for (command, warning) in [
        (
            requiring(&["v", "email"]),
            Some("requires the field \"email\""),
        ),
        (requiring(&["_id", "v"]), None),
        (index(false), Some("has the unique index \"emails\"")),
        (index(true), None),
    ] {
        let log = warnings_after(command);
        assert!(
            warning.map_or(log.is_empty(), |it| log.contains(it)),
            "{log}"
        );
    }
}

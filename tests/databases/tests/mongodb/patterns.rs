//! Row patterns, which make keys documents of the user's collections.

use fastrand::Rng;
use holdback::{Cache, Error, Merge};
use holdback_stores::{Options, open};
use holdback_test_databases::{MongoDatabase, PATIENCE, test_on_mongodb, wait_until};
use mongodb::bson::{Bson, Document, doc};
use tempfile::TempDir;

use crate::patient;
use crate::samples::{LABELS, Type, row};

test_on_mongodb!(
    random_values_of_every_type_are_the_same_in_the_hit_the_load_and_the_document,
    counters_are_exact_beside_a_second_writer_though_commit_replies_are_lost,
    documents_without_a_validator_keep_their_types_and_outlast_a_clear,
    changed_validator_is_followed,
    edit_keeps_the_types_of_what_it_does_not_name,
    put_over_a_changed_document_is_a_dead_letter_under_a_version_field,
    pattern_needs_its_collection_and_a_unique_index,
);

fn try_open(url: &str, patterns: &[&str]) -> holdback::Result<(Cache, TempDir)> {
    let folder = tempfile::tempdir().unwrap();
    let store = open(
        url,
        &patterns.iter().copied().fold(patient(), Options::rows),
    )
    .unwrap();
    let builder = crate::cache::builder(folder.path()).max_delay(10 * PATIENCE);
    Ok((builder.open(store)?, folder))
}

fn read(cache: &Cache, key: &str) -> String {
    String::from_utf8(cache.get(key).unwrap().unwrap().to_vec()).unwrap()
}

#[track_caller]
fn drained(database: &MongoDatabase, cache: &Cache) -> Vec<Document> {
    cache.checkpoint(PATIENCE).unwrap();
    let found = database.run(doc! { "find": "t", "sort": { "_id": 1 }, "batchSize": 1000 });
    let found = found
        .get_document("cursor")
        .unwrap()
        .get_array("firstBatch")
        .unwrap();
    found
        .iter()
        .map(|it| it.as_document().unwrap().clone())
        .collect()
}

fn update_all(database: &MongoDatabase, update: Document) {
    database.run(doc! { "update": "t", "updates": [{ "q": {}, "u": update, "multi": true }] });
}

fn random_values_of_every_type_are_the_same_in_the_hit_the_load_and_the_document() {
    let typed = |name: &str, kind| (doc! { "bsonType": [name, "null"] }, kind);
    let fields = [
        typed("int", Type::signed(32)),
        typed("long", Type::signed(64)),
        typed("double", Type::Double),
        typed("decimal", Type::Decimal(20, 14)),
        typed("bool", Type::Bool),
        typed("string", Type::Text(20)),
        typed("date", Type::Zoned),
        typed("objectId", Type::ObjectId),
        typed("binData", Type::Bytes(20)),
        (
            doc! { "enum": [LABELS[0], LABELS[1], LABELS[2], Bson::Null] },
            Type::Enum,
        ),
        (doc! {}, Type::Json),
        (doc! {}, Type::Array(&Type::Json)),
    ];
    let mut properties = Document::from_iter(
        fields
            .iter()
            .enumerate()
            .map(|(at, it)| (format!("c{at}"), it.0.clone().into())),
    );
    properties.insert("_id", doc! { "bsonType": "long" });
    let database = MongoDatabase::shared();
    database
        .run(doc! { "create": "t", "validator": { "$jsonSchema": { "properties": properties } } });
    let ((cache, _folder), rng) = (
        try_open(&database.url(), &["t:{_id}=t"]).unwrap(),
        &mut Rng::with_seed(19),
    );
    // As inserts, as updates, and as deltas.
    for round in 0..3 {
        let hits = Vec::from_iter((0..200).map(|id| {
            let (key, value) = (format!("t:{id}"), row(rng, fields.iter().map(|it| it.1)));
            let written = match round {
                0 | 1 => cache.put(&key, &value),
                _ => cache.merge(&key, Merge::json(format!(r#"{{"$set": {value}}}"#))),
            };
            written.unwrap_or_else(|error| panic!("{value}: {error}"));
            read(&cache, &key)
        }));
        let documents = drained(&database, &cache);
        cache.invalidate_all();
        assert_eq!(documents.len(), hits.len());
        for (id, (hit, document)) in hits.iter().zip(documents).enumerate() {
            assert_eq!(read(&cache, &format!("t:{id}")), *hit, "round {round}");
            let hit: serde_json::Map<_, _> = serde_json::from_str(hit).unwrap();
            assert_eq!(hit.len() + 1, document.len(), "{document}");
            hit.iter()
                .for_each(|(name, json)| assert_same(json, document.get(name).unwrap()));
        }
    }
}

fn assert_same(json: &serde_json::Value, bson: &Bson) {
    use base64::Engine;
    let (text, near) = (json.as_str(), |float: f64| {
        (json.as_f64().unwrap() - float).abs() <= float.abs() * 1e-15
    });
    let is_same = match bson {
        Bson::Null => json.is_null(),
        Bson::Boolean(it) => json == it,
        Bson::Int32(it) => json == it,
        Bson::Int64(it) => json == it,
        Bson::String(it) => json == it,
        Bson::Double(it) => near(*it),
        Bson::Decimal128(it) => near(it.to_string().parse().unwrap()),
        Bson::ObjectId(it) => *json == it.to_hex(),
        Bson::DateTime(it) => {
            mongodb::bson::DateTime::parse_rfc3339_str(text.unwrap()).unwrap() == *it
        }
        Bson::Binary(it) => *json == base64::engine::general_purpose::STANDARD.encode(&it.bytes),
        Bson::Array(items) => {
            items
                .iter()
                .enumerate()
                .for_each(|(at, item)| assert_same(&json[at], item));
            json.as_array().unwrap().len() == items.len()
        }
        Bson::Document(members) => {
            members
                .iter()
                .for_each(|(name, member)| assert_same(&json[name], member));
            json.as_object().unwrap().len() == members.len()
        }
        _ => false,
    };
    assert!(is_same, "{json} and {bson}");
}

fn counters_are_exact_beside_a_second_writer_though_commit_replies_are_lost() {
    let database = MongoDatabase::shared();
    database.run(doc! { "insert": "t", "documents": [{ "_id": 1, "n": 0, "m": 0 }, { "_id": 2, "n": 0, "m": 0 }] });
    let proxy = database.proxy();
    let (cache, _folder) = try_open(proxy.url(), &["n:{_id}=t(n)", "t:{_id}=t(m,note)"]).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..100).for_each(|_| update_all(&database, doc! { "$inc": { "n": 1, "m": 1 } }))
        });
        for round in 0..20 {
            (0..round % 3).for_each(|_| proxy.drop_next_commit_reply());
            cache.increment("n:1", 1).unwrap().unwrap();
            cache.merge("n:2", Merge::add(1)).unwrap();
            cache
                .merge("t:2", Merge::json(r#"{"$inc": {"m": 1}}"#))
                .unwrap();
            cache.checkpoint(PATIENCE).unwrap();
        }
    });
    assert!(proxy.replies_dropped() > 10);
    assert_eq!(
        drained(&database, &cache),
        [(1, 100), (2, 120)].map(|(id, m)| doc! { "_id": id, "n": 120, "m": m })
    );
}

fn documents_without_a_validator_keep_their_types_and_outlast_a_clear() {
    let (database, id) = (
        MongoDatabase::shared(),
        mongodb::bson::oid::ObjectId::from_bytes([1; 12]),
    );
    let born = mongodb::bson::DateTime::from_millis(1500);
    database.run(
        doc! { "insert": "t", "documents": [{ "_id": id, "born": born, "tags": ["a"], "old": 1 }] },
    );
    let ((cache, _folder), key) = (
        try_open(&database.url(), &["t:{_id}=t"]).unwrap(),
        format!("t:{id}"),
    );
    let value = read(&cache, &key);
    assert_eq!(
        value,
        r#"{"born":{"$date":"1970-01-01T00:00:01.5Z"},"old":1,"tags":["a"]}"#
    );
    cache.put(&key, value.replace(r#""old":1,"#, "")).unwrap();
    cache
        .merge(&key, Merge::json(r#"{"$push": {"tags": "b"}}"#))
        .unwrap();
    cache.put("plain", "value").unwrap();
    cache.clear().unwrap();
    assert_eq!(
        drained(&database, &cache),
        [doc! { "_id": id, "born": born, "tags": ["a", "b"] }]
    );
    assert_eq!(
        Vec::from_iter(cache.scan("").map(|it| it.unwrap().key.to_vec())),
        [key.as_bytes()]
    );
    cache.delete(&key).unwrap();
    assert!(drained(&database, &cache).is_empty());
}

fn changed_validator_is_followed() {
    let database = MongoDatabase::shared();
    database.run(doc! { "create": "t" });
    let (cache, _folder) = try_open(&database.url(), &["t:{_id}=t"]).unwrap();
    cache.put("t:a", r#"{"age": "old"}"#).unwrap();
    cache.put("t:b", r#"{"age": 36}"#).unwrap();
    let schema = doc! { "required": ["age"], "properties": { "age": { "bsonType": "int" } } };
    database.run(doc! { "collMod": "t", "validator": { "$jsonSchema": schema } });
    let _ = cache.checkpoint(PATIENCE);
    let [letter] = &cache.dead_letters()[..] else {
        panic!()
    };
    assert!(letter.reason.contains("age"), "{}", letter.reason);
    cache.discard_dead_letter(letter.sequence).unwrap();
    assert_eq!(drained(&database, &cache), [doc! { "_id": "b", "age": 36 }]);
    wait_until("it is refused", || {
        matches!(cache.put("t:c", "{}"), Err(Error::Refused(_)))
    });
}

fn put_over_a_changed_document_is_a_dead_letter_under_a_version_field() {
    let database = MongoDatabase::shared();
    database.run(doc! { "create": "t" });
    let (cache, _folder) = try_open(&database.url(), &["t:{_id}=t;version=rev"]).unwrap();
    (0..2).for_each(|_| cache.put("t:a", r#"{"by": "us"}"#).unwrap());
    assert_eq!(
        drained(&database, &cache)[0]
            .get("rev")
            .unwrap()
            .to_string(),
        "2"
    );
    cache.put("t:a", r#"{"by": "us again"}"#).unwrap();
    update_all(
        &database,
        doc! { "$inc": { "rev": 1 }, "$set": { "by": "them" } },
    );
    let _ = cache.checkpoint(PATIENCE);
    cache
        .discard_dead_letter(cache.dead_letters()[0].sequence)
        .unwrap();
    assert_eq!(drained(&database, &cache)[0].get_str("by").unwrap(), "them");
}

fn pattern_needs_its_collection_and_a_unique_index() {
    let (database, pattern) = (MongoDatabase::shared(), ["t:{site}/{page}=t(views)"]);
    let cause = || try_open(&database.url(), &pattern).unwrap_err().to_string();
    assert!(cause().contains("no collection"), "{}", cause());
    database.run(doc! { "create": "t" });
    assert!(cause().contains("unique index"), "{}", cause());
    let index = doc! { "key": { "page": 1, "site": -1 }, "name": "pages", "unique": true };
    database.run(doc! { "createIndexes": "t", "indexes": [index] });
    let (cache, _folder) = try_open(&database.url(), &pattern).unwrap();
    cache.merge("t:shop/home", Merge::add(2)).unwrap();
    let document = &drained(&database, &cache)[0];
    assert_eq!(
        (
            document.get_str("page").unwrap(),
            read(&cache, "t:shop/home")
        ),
        ("home", "2".into())
    );
}

fn edit_keeps_the_types_of_what_it_does_not_name() {
    let database = MongoDatabase::shared();
    let document = |views: i64, list: &[i64]| doc! { "_id": "a", "stats": { "views": views, "top": f64::INFINITY, "list": list } };
    database.run(doc! { "insert": "t", "documents": [document(1, &[5, 6])] });
    let (cache, _folder) = try_open(&database.url(), &["t:{_id}=t"]).unwrap();
    let edit = r#"{"$inc": {"stats.views": 1}, "$pull": {"stats.list": 5}}"#;
    cache.merge("t:a", Merge::json(edit)).unwrap();
    assert_eq!(drained(&database, &cache), [document(2, &[6])]);
}

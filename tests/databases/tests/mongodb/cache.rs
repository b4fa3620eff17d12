//! A cache over MongoDB, used through its public interface.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use holdback::{Builder, Cache, Durability, Error, Merge, Policy, Write};
use holdback_stores::{Options, open};
use holdback_test_databases::{MongoDatabase, Mongod, PATIENCE, test_on_mongodb, wait_until};
use mongodb::bson::doc;

use crate::calls::load;
use crate::{fail, patient};

test_on_mongodb!(
    increments_apply_once_though_commit_replies_are_lost,
    validator_and_unique_index_make_dead_letters_of_their_writes_alone,
    value_that_no_document_holds_is_refused_before_the_acknowledgement,
    backlog_that_is_too_large_for_one_transaction_is_cut,
    writes_outlast_a_slow_store_an_outage_and_a_restart,
    failover_loses_nothing,
    documents_that_have_gone_back_are_healed_before_a_load,
);

pub fn builder(folder: &Path) -> Builder {
    let builder = Cache::builder(folder.join("journal")).journal_size(8 << 20);
    builder.sweep_interval(None).timeout(PATIENCE)
}

fn increments_apply_once_though_commit_replies_are_lost() {
    for policy in [Policy::Journaled, Policy::WriteThrough] {
        let (database, folder) = (MongoDatabase::shared(), tempfile::tempdir().unwrap());
        let proxy = database.proxy();
        let store = open(proxy.url(), &patient()).unwrap();
        let cache = builder(folder.path()).policy(policy).open(store).unwrap();
        let witness = &*database.store();
        // The driver hides the first loss. The third is of whatever the cache commits next.
        for (losses, count) in (1..=4).zip(1..) {
            let before = proxy.replies_dropped();
            (0..losses).for_each(|_| proxy.drop_next_commit_reply());
            cache.merge("n", Merge::add(1)).unwrap();
            cache.checkpoint(PATIENCE).unwrap();
            assert!(proxy.replies_dropped() >= before + losses.min(2));
            assert_eq!(load(witness, "n").unwrap(), format!("{count}"));
            assert_eq!(cache.get("n").unwrap(), witness.load(b"n").unwrap());
        }
    }
}

fn documents_that_have_gone_back_are_healed_before_a_load() {
    let (database, folder) = (MongoDatabase::shared(), tempfile::tempdir().unwrap());
    let cache = builder(folder.path()).open(database.store()).unwrap();
    let copy = |from: &str, to: &str| {
        for name in ["holdback_kv", "holdback_progress"] {
            let (from, stage) = (
                format!("{from}{name}"),
                doc! { "$merge": format!("{to}{name}") },
            );
            database.run(doc! { "aggregate": from, "pipeline": [stage], "cursor": {} });
        }
    };
    let add = |amount| {
        cache.merge("n", Merge::add(amount)).unwrap();
        cache.checkpoint(PATIENCE).unwrap();
    };
    add(1);
    copy("", "old_");
    add(99);
    copy("old_", "");
    assert_eq!(load(&*database.store(), "n").unwrap(), "1");
    cache.invalidate("n");
    assert_eq!(cache.get("n").unwrap().as_deref(), Some(&b"100"[..]));
    assert_eq!(load(&*database.store(), "n").unwrap(), "100");
}

fn validator_and_unique_index_make_dead_letters_of_their_writes_alone() {
    let (database, folder) = (MongoDatabase::shared(), tempfile::tempdir().unwrap());
    let index = doc! { "key": { "v": 1 }, "name": "one_each", "unique": true };
    database.run(doc! { "create": "holdback_kv", "validator": { "_id": { "$ne": "barred" } } });
    database.run(doc! { "createIndexes": "holdback_kv", "indexes": [index] });
    database.run(doc! { "insert": "holdback_kv", "documents": [{ "_id": "list", "v": [1] }] });
    let cache = builder(folder.path()).open(database.store()).unwrap();
    cache.put("first", "taken").unwrap();
    cache.checkpoint(PATIENCE).unwrap();
    cache.pause();
    for (key, value) in [
        ("a", "1"),
        ("barred", "2"),
        ("b", "3"),
        ("twin", "taken"),
        ("c", "4"),
    ] {
        cache.put(key, value).unwrap();
    }
    cache.merge("list", Merge::add(1)).unwrap();
    cache.put("d", "5").unwrap();
    cache.resume();
    wait_until("the others are delivered", || database.count() == 6);
    assert!(cache.checkpoint(PATIENCE).is_err());
    let letters = format!("{:?}", cache.dead_letters());
    assert_eq!(cache.dead_letters().len(), 3, "{letters}");
    for cause in ["failed validation", "one_each", "has the type Array"] {
        assert!(letters.contains(cause), "{letters}");
    }
}

fn value_that_no_document_holds_is_refused_before_the_acknowledgement() {
    let folder = tempfile::tempdir().unwrap();
    let builder = builder(folder.path()).journal_size(80 << 20);
    let cache = builder.open(MongoDatabase::shared().store()).unwrap();
    let refusal = cache.put("a", vec![0; 16 << 20]).unwrap_err();
    assert!(matches!(refusal, Error::Refused(_)), "{refusal}");
    assert_eq!(cache.get("a").unwrap(), None);
}

fn backlog_that_is_too_large_for_one_transaction_is_cut() {
    let server = Mongod::start("--wiredTigerCacheSizeGB 0.25");
    let (database, folder) = (MongoDatabase::on(&server), tempfile::tempdir().unwrap());
    let builder = builder(folder.path())
        .journal_size(256 << 20)
        .memory(2 << 30);
    let cache = builder.open(database.store()).unwrap();
    cache.pause();
    for key in 0..24 {
        let put = Write::put(key.to_string(), vec![key; 4 << 20]);
        cache.write(put.durability(Durability::Deferred)).unwrap();
    }
    cache.resume();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(database.count(), 24);
}

/// Puts each key, and counts it in `sum`.
fn write(cache: &Cache, keys: Range<u32>) {
    for key in keys {
        let session = cache.session(|session| {
            session.put(key.to_string(), "1")?;
            session.merge("sum", Merge::add(1))
        });
        session.unwrap();
    }
}

fn writes_outlast_a_slow_store_an_outage_and_a_restart() {
    let server = Mongod::start("");
    let (database, folder) = (MongoDatabase::on(&server), tempfile::tempdir().unwrap());
    let reopen = |options| {
        builder(folder.path())
            .open(database.store_with(&options))
            .unwrap()
    };
    let impatient = || Options::default().timeout(Duration::from_secs(2));
    reopen(patient()).close(PATIENCE).unwrap();

    // Each commit outlasts the timeout, and then takes effect.
    let cache = reopen(impatient());
    let slow = doc! { "blockConnection": true, "blockTimeMS": 3000 };
    write(&cache, 0..10);
    cache.checkpoint(PATIENCE).unwrap();
    let errors = cache.stats().store_failures;
    fail(&server, "commitTransaction", "alwaysOn", slow);
    write(&cache, 10..20);
    wait_until("a commit has timed out", || {
        cache.stats().store_failures > errors
    });
    fail(&server, "commitTransaction", "off", doc! {});
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(load(&*database.store(), "sum").unwrap(), "20");

    server.kill();
    write(&cache, 20..30);
    assert!(!cache.close(Duration::ZERO).unwrap().is_drained());
    drop(cache);
    let cache = reopen(impatient());
    assert_eq!(cache.get("25").unwrap().as_deref(), Some(&b"1"[..]));
    write(&cache, 30..40);
    server.restart();
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(load(&*database.store(), "sum").unwrap(), "40");
    assert_eq!(database.count(), 41);
}

fn failover_loses_nothing() {
    let ((primary, others), folder) = (Mongod::start_three(), tempfile::tempdir().unwrap());
    let hosts = format!("{},{}", primary.address(), others[0].address());
    let url = (MongoDatabase::on(&primary).url()).replace(&primary.address().to_string(), &hosts);
    let store = || open(&url, &Options::default().timeout(PATIENCE / 4)).unwrap();
    wait_until("the set takes writes", || store().mark("m").is_ok());
    let cache = builder(folder.path()).open(store()).unwrap();
    write(&cache, 0..20);
    cache.checkpoint(PATIENCE).unwrap();
    primary.kill();
    write(&cache, 20..40);
    cache.checkpoint(PATIENCE).unwrap();
    assert_eq!(load(&*store(), "sum").unwrap(), "40");
    assert_eq!(store().scan(b"", None, 100).unwrap().len(), 41);
}

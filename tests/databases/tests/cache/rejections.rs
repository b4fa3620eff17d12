//! Rejected writes are found exactly, at a cost that follows their number.

use std::sync::Arc;
use std::time::Duration;

use holdback::{Cache, Key, Store};
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, test_on_databases, wait_until};
use tempfile::TempDir;

use crate::metered::Metered;
use crate::{put_quickly, rewrite_until_compacted};

test_on_databases!(
    and_mysql:
    key_that_is_rejected_again_and_again_holds_one_letter,
    skipped_write_and_unclear_error_each_hold_one_letter,
    large_rejected_values_of_one_key_never_fill_the_journal,
    few_rejections_in_a_backlog_cost_a_few_passes,
    few_rejections_in_a_compacted_backlog_cost_a_few_passes,
);

struct Shop {
    cache: Cache,
    store: Arc<Metered>,
    database: Database,
    _folder: TempDir,
}

impl Shop {
    /// `schema` creates the table `t`, with the columns `k` and `v`.
    fn open(kind: Kind, schema: &str) -> Self {
        let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
        database.sql(schema);
        let table = Table::new("t").flags_column(None).expiry_column(None);
        let store = Metered::new(database.store_with(&Options::default().table(table)));
        let builder = crate::builder(folder.path());
        let builder = builder.max_delay(Duration::from_millis(1));
        Self {
            cache: builder.open(store.clone()).unwrap(),
            store,
            database,
            _folder: folder,
        }
    }

    /// Its table rejects every value that starts with "bad".
    fn with_a_check(kind: Kind) -> Self {
        let key = kind.text(20);
        let value = match kind {
            Kind::Mariadb | Kind::Mysql => "LONGTEXT",
            _ => "TEXT",
        };
        let columns = format!("k {key} PRIMARY KEY, v {value} CHECK (substr(v, 1, 3) <> 'bad')");
        Self::open(kind, &format!("CREATE TABLE t ({columns})"))
    }

    fn letters(&self) -> Vec<Key> {
        let letters = self.cache.dead_letters().into_iter();
        letters.map(|letter| letter.key.unwrap()).collect()
    }

    /// Waits until a new write is stored, for which the store may do only so much work in all.
    fn store_one_more(&self, value: &str, max_calls: usize, max_changes: usize) {
        self.cache.put("last", value).unwrap();
        self.cache.resume();
        wait_until("the last write is stored", || {
            let is_stored = self.store.load(b"last").unwrap().is_some();
            let work = self.store.work();
            assert!(work.calls <= max_calls, "{work:?}");
            assert!(work.changes <= max_changes, "{work:?}");
            is_stored
        });
    }
}

fn key_that_is_rejected_again_and_again_holds_one_letter(kind: Kind) {
    const TIMES: usize = 20_000;
    let shop = Shop::with_a_check(kind);
    shop.cache.pause();
    for n in 0..TIMES {
        put_quickly(&shop.cache, "key", format!("bad {n}")).unwrap();
    }
    shop.store_one_more("good", TIMES / 10, TIMES);
    wait_until("one letter is left", || shop.letters() == [Key::new("key")]);
    assert_eq!(*shop.cache.get("key").unwrap().unwrap(), *b"bad 19999");
}

fn skipped_write_and_unclear_error_each_hold_one_letter(kind: Kind) {
    let trigger = "CREATE TRIGGER f BEFORE INSERT ON t FOR EACH ROW";
    let faults = match kind {
        Kind::Sqlite => format!(
            "CREATE INDEX named ON t (json_extract(v, '$.name'));
             {trigger} WHEN new.k = 'skipped' BEGIN SELECT RAISE(IGNORE); END"
        ),
        Kind::Postgres => format!(
            "CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 IF new.v = 'bad' THEN RAISE 'no' USING ERRCODE = 'U0001'; END IF;
                 IF new.k = 'skipped' THEN RETURN NULL; END IF; RETURN new;
             END $$; {trigger} EXECUTE FUNCTION f()"
        ),
        _ => format!(
            "DELIMITER //
             {trigger} IF new.v = 'bad' THEN SIGNAL SQLSTATE 'U0001' SET MYSQL_ERRNO = 30001;
             ELSEIF new.k = 'skipped' THEN SET new.k = 'elsewhere'; END IF"
        ),
    };
    let key = kind.text(20);
    let schema = format!("CREATE TABLE t (k {key} PRIMARY KEY, v TEXT);\n{faults}");
    let shop = Shop::open(kind, &schema);
    shop.cache.pause();
    for (key, value) in [("a", "1"), ("skipped", "2"), ("b", "3"), ("failed", "bad")] {
        shop.cache.put(key, value).unwrap();
    }
    shop.store_one_more("4", 100, 100);
    let letters = ["skipped", "failed"].map(Key::new);
    wait_until("both are letters", || shop.letters() == letters);
    let stored = shop.database.sql("SELECT k FROM t ORDER BY k");
    assert_eq!(stored, ["a", "b", "last"]);
}

fn large_rejected_values_of_one_key_never_fill_the_journal(kind: Kind) {
    const TIMES: usize = 125;
    let shop = Shop::with_a_check(kind);
    let newest = || shop.cache.dead_letters().pop().map(|last| last.sequence);
    for n in 0..TIMES {
        let before = newest();
        let value = format!("bad {n:03} ").repeat(12_500);
        shop.cache.put("key", value).unwrap();
        wait_until("it is rejected", || newest() > before);
        assert!(shop.letters().len() <= 3, "{n}: {:?}", shop.letters());
    }
    shop.store_one_more("good", 5 * TIMES, 5 * TIMES);
    wait_until("one letter is left", || shop.letters() == [Key::new("key")]);
}

fn few_rejections_in_a_backlog_cost_a_few_passes(kind: Kind) {
    assert_few_passes(kind, false);
}

fn few_rejections_in_a_compacted_backlog_cost_a_few_passes(kind: Kind) {
    assert_few_passes(kind, true);
}

fn assert_few_passes(kind: Kind, is_compacted: bool) {
    const WRITES: usize = 30_000;
    const REJECTED: usize = 40;
    let shop = Shop::with_a_check(kind);
    shop.cache.pause();
    let mut rejected = Vec::new();
    for n in 0..WRITES {
        let key = Key::new(format!("{n}"));
        let is_bad = n % (WRITES / REJECTED) == 333;
        put_quickly(&shop.cache, &key, if is_bad { "bad" } else { "good" }).unwrap();
        rejected.extend(is_bad.then_some(key));
        if is_compacted && n % 25 == 0 {
            put_quickly(&shop.cache, "heartbeat", [b'x'; 10_000]).unwrap();
        }
    }
    shop.store_one_more("good", 3 * REJECTED * WRITES.ilog2() as usize, 6 * WRITES);
    wait_until("all are letters", || shop.letters().len() >= REJECTED);
    assert_eq!(shop.letters(), rejected);
    let stored = shop.database.count("t WHERE v = 'good'");
    assert_eq!(stored, WRITES - REJECTED + 1);
}

fn orphan_alone_is_a_letter_among_compacted_rewrites(kind: Kind) {
    let long = "p".repeat(2000);
    let shop = Shop::open(
        kind,
        &format!(
            "CREATE TABLE t (k TEXT PRIMARY KEY, \
                 v TEXT REFERENCES t (k) DEFERRABLE INITIALLY DEFERRED);
             INSERT INTO t VALUES ('root', NULL), ('{long}', NULL)"
        ),
    );
    let cache = &shop.cache;
    cache.pause();
    for (key, parent) in [("hot", &*long), ("a", "root"), ("orphan", "nobody")] {
        cache.put(key, parent).unwrap();
    }
    let child_first = [("child", "parent"), ("parent", "a")];
    cache
        .session(|session| session.put_many(child_first))
        .unwrap();
    rewrite_until_compacted(cache, "hot", &long);
    shop.store_one_more("root", 200, 10_000);
    wait_until("there is a letter", || !shop.letters().is_empty());
    assert_eq!(shop.letters(), [Key::new("orphan")]);
    let keys = shop.database.sql("SELECT k FROM t WHERE v > '' ORDER BY k");
    assert_eq!(keys, ["a", "child", "hot", "last", "parent"]);
}

#[test]
fn sqlite_sets_the_orphan_alone_aside_among_compacted_rewrites() {
    orphan_alone_is_a_letter_among_compacted_rewrites(Kind::Sqlite);
}

#[cfg(feature = "services")]
#[test]
fn postgres_sets_the_orphan_alone_aside_among_compacted_rewrites() {
    orphan_alone_is_a_letter_among_compacted_rewrites(Kind::Postgres);
}

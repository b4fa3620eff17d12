//! Buffered SQL, and commands for a custom store.

use std::sync::Arc;

use holdback::store::{Batch, Change};
use holdback::{Cache, Error, Sql, Store, StoreError, Value};
use parking_lot::Mutex;

use crate::rig::*;

const SCHEMA: &str = "
    CREATE TABLE orders (id INTEGER PRIMARY KEY, note TEXT);
    CREATE TABLE lines (order_id INTEGER NOT NULL REFERENCES orders, price REAL, tag BLOB);";

fn execute(cache: &Cache, sql: &Sql) {
    cache
        .session(|session| session.execute(sql.clone()))
        .unwrap();
}

fn order(id: i64) -> Sql {
    Sql::new("INSERT INTO orders VALUES ($1, $2)")
        .bind(id)
        .bind("'); DROP TABLE lines; --")
}

fn line(order: i64) -> Sql {
    Sql::new("INSERT INTO lines VALUES ($1, $2, $3)")
        .bind(order)
        .bind(1.5)
        .bind(None::<&[u8]>)
}

#[test]
fn statements_run_once_and_in_order_after_a_crash() {
    under(&POLICIES, |rig| {
        let database = Database::new(&rig, SCHEMA);
        let cache = rig.builder().max_batch(7).open(database.store()).unwrap();
        for id in 0..20 {
            execute(&cache, &order(id));
            execute(&cache, &line(id));
        }
        rig.crash(cache);
        let cache = rig.builder().max_batch(7).open(database.store()).unwrap();
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(
            database.ask("SELECT count(*) || ' ' || sum(price) || ' ' || count(tag) FROM lines"),
            "20 30.0 0"
        );
        assert_eq!(
            database.ask("SELECT note FROM orders"),
            "'); DROP TABLE lines; --"
        );
    });
}

#[test]
fn nothing_coalesces_across_a_statement_even_in_compaction() {
    on_both_media(|rig| {
        let database = Database::new(&rig, "CREATE TABLE seen (value TEXT)");
        let cache = rig.builder().open(database.store()).unwrap();
        let copy =
            Sql::new("INSERT INTO seen SELECT v FROM holdback_kv WHERE CAST(k AS TEXT) = $1")
                .bind("k");
        cache.pause();
        for value in ["1", "2", "3"] {
            cache.put("k", "overwritten").unwrap();
            cache.put("k", value).unwrap();
            execute(&cache, &copy);
        }
        for index in 0..200 {
            cache.put("k", filler(index, 64 << 10)).unwrap();
        }
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(
            database.ask("SELECT group_concat(value) FROM seen"),
            "1,2,3"
        );
    });
}

#[test]
fn rejected_statement_sets_its_whole_session_aside() {
    on_both_media(|rig| {
        let database = Database::new(&rig, SCHEMA);
        let cache = rig.builder().open(database.store()).unwrap();
        execute(&cache, &order(1));
        let orphan = cache.session(|session| {
            session.put("k", "1")?;
            session.execute(line(99))
        });
        orphan.unwrap();
        execute(&cache, &Sql::new("INSERT INTO nowhere VALUES (1)"));
        execute(&cache, &line(1));
        fails!(cache.checkpoint(LONG), Error::DeadLetter(_));
        let counts = "SELECT (SELECT count(*) FROM lines) || ' ' || count(*) FROM holdback_kv";
        assert_eq!(database.ask(counts), "1 0");

        let [orphan, garbage] = &cache.dead_letters()[..] else {
            panic!("{:?}", cache.dead_letters())
        };
        database.execute("INSERT INTO orders VALUES (99, '')");
        cache.retry_dead_letter(orphan.sequence).unwrap();
        cache.discard_dead_letter(garbage.sequence).unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(database.ask(counts), "2 1");
    });
}

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<Change>>>);

impl Store for Recorder {
    fn load(&self, _: &[u8]) -> Result<Option<Value>, StoreError> {
        Ok(None)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        batch.for_each(|change| {
            self.0.lock().push(change.clone());
            Ok(())
        })
    }

    fn admit_command(&self, _: &Change) -> Result<(), StoreError> {
        Ok(())
    }
}

#[test]
fn custom_store_gets_commands_as_they_were_written() {
    under(&POLICIES, |rig| {
        let store = Recorder::default();
        let cache = rig.builder().open(store.clone()).unwrap();
        let written = cache.session(|session| {
            session.command("ring")?;
            session.delete("k")?;
            session.command("")?;
            session.execute(line(1))
        });
        written.unwrap();
        rig.crash(cache);
        rig.builder()
            .open(store.clone())
            .unwrap()
            .close(LONG)
            .unwrap();
        let command = |bytes: &[u8]| Change::Command(bytes.into());
        let expected = [
            command(b"ring"),
            Change::Delete(holdback::Key::new("k")),
            command(b""),
            Change::Sql(line(1)),
        ];
        assert_eq!(*store.0.lock(), expected);
    });
}

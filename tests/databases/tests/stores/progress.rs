//! The table of progress marks, and what users may do to it or to the data beside it.

use holdback::store::StoreErrorKind::{Fenced, Misconfigured};
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    data_table_is_not_created_again_under_its_marks,
    renamed_table_takes_its_marks_along,
    copy_without_the_primary_key_stops_the_start,
    more_columns_do_no_harm,
    later_format_stops_the_start,
    refused_mark_is_not_blamed_on_the_data,
);

/// A database whose default table has a row and a mark.
fn used(kind: Kind) -> Database {
    let database = Database::new(kind);
    advance(&*database.store(), (None, "1"), &[put("a", "1")]).unwrap();
    database
}

#[track_caller]
fn assert_refused(database: &Database, cause: &str) {
    let started = start(&database.url(), &Options::default());
    assert_fails(started, Misconfigured, cause);
}

fn data_table_is_not_created_again_under_its_marks(kind: Kind) {
    let database = used(kind);
    database.sql("DROP TABLE holdback_kv");
    for _ in 0..2 {
        assert_refused(&database, "Restore the table");
    }
    if kind == Kind::Sqlite {
        let respelled = Options::default().table(Table::new("Holdback_KV"));
        assert_fails(start(&database.url(), &respelled), Misconfigured, "Restore");
    }
    database.sql("DELETE FROM holdback_progress WHERE data_table = 'holdback_kv'");
    assert_eq!(load(&*database.store(), "a"), None);
}

fn renamed_table_takes_its_marks_along(kind: Kind) {
    let database = used(kind);
    database.sql("ALTER TABLE holdback_kv RENAME TO carts");
    assert_refused(&database, "renamed");
    database.sql("UPDATE holdback_progress SET data_table = 'carts'");
    let store = &*database.store_with(&Options::default().table(Table::new("carts")));
    advance(store, (Some("1"), "2"), &[]).unwrap();
    assert_eq!(load(store, "a").unwrap(), "1");
}

fn copy_without_the_primary_key_stops_the_start(kind: Kind) {
    let database = used(kind);
    database.sql(
        "CREATE TABLE copied AS SELECT * FROM holdback_progress;
         DROP TABLE holdback_progress;
         ALTER TABLE copied RENAME TO holdback_progress",
    );
    assert_refused(&database, "no unique index");
    database.sql("CREATE UNIQUE INDEX wider ON holdback_progress (data_table, name, mark)");
    assert_refused(&database, "no unique index");
    database.sql("CREATE UNIQUE INDEX exact ON holdback_progress (name, data_table)");
    let store = &*database.store();
    assert_fails(advance(store, (None, "2"), &[]), Fenced, "moved");
    advance(store, (Some("1"), "2"), &[]).unwrap();
}

fn more_columns_do_no_harm(kind: Kind) {
    let database = used(kind);
    database.sql("ALTER TABLE holdback_progress ADD note TEXT");
    advance(&*database.store(), (Some("1"), "2"), &[]).unwrap();
    let marks = database.sql("SELECT mark FROM holdback_progress");
    assert_eq!(marks, ["2"]);
}

fn later_format_stops_the_start(kind: Kind) {
    let database = used(kind);
    database.sql("INSERT INTO holdback_progress VALUES ('', 'format', '2')");
    assert_refused(&database, "a later release");
    // Nor is a table of this release's format added to them.
    let other = Options::default().table(Table::new("other"));
    assert_fails(start(&database.url(), &other), Misconfigured, "later");
    database.sql("CREATE TABLE other (n INTEGER)");
}

fn refused_mark_is_not_blamed_on_the_data(kind: Kind) {
    let database = used(kind);
    let trigger = "CREATE TRIGGER refuse BEFORE UPDATE ON holdback_progress FOR EACH ROW";
    database.sql(&match kind {
        Kind::Sqlite => format!("{trigger} BEGIN SELECT RAISE(ABORT, 'no writes'); END"),
        // The code with which the server refuses every write as it nears a wraparound.
        Kind::Postgres => format!(
            "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN RAISE 'no writes' USING ERRCODE = '54000'; END $$;
             {trigger} EXECUTE FUNCTION refuse()"
        ),
        Kind::Mariadb | Kind::Mysql => {
            format!("{trigger} SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'no writes'")
        }
    });
    let applied = advance(&*database.store(), (Some("1"), "2"), &[put("a", "2")]);
    assert_fails(applied, Misconfigured, "no writes");
}

//! Names of tables that have a dot.

use holdback::store::StoreErrorKind::Misconfigured;
use holdback_stores::{Options, Table, conformance};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    table_in_a_schema_is_found_there,
    missing_table_is_created_in_its_schema_once,
    table_with_the_whole_name_comes_first,
    name_whose_start_is_no_schema_is_one_name,
);

/// A database, and a schema that the store can use by name.
fn with_schema(kind: Kind) -> (Database, String) {
    let database = Database::new(kind);
    let schema = match kind {
        Kind::Sqlite => "main".into(),
        _ => format!("{}_sales", database.name()),
    };
    database.sql(&match kind {
        Kind::Sqlite => String::new(),
        Kind::Postgres => format!("CREATE SCHEMA {schema} AUTHORIZATION app"),
        _ => format!("CREATE SCHEMA {schema}; GRANT ALL ON {schema}.* TO app"),
    });
    (database, schema)
}

fn create(database: &Database, kind: Kind, name: &str, value: &str) {
    database.sql(&format!(
        "CREATE TABLE {name} (k {} PRIMARY KEY, v TEXT); INSERT INTO {name} VALUES ('a', '{value}')",
        kind.text(300)
    ));
}

fn table_in_a_schema_is_found_there(kind: Kind) {
    let (database, schema) = with_schema(kind);
    // Together the two parts are longer than a name may be.
    let name = format!("{schema}.{}", "t".repeat(60));
    create(&database, kind, &name, "theirs");
    let store = &*database.store_with(&plain_table(&name));
    assert_eq!(load(store, "a").unwrap(), "theirs");
    write(store, &[delete("a")]).unwrap();
    conformance::run(store).unwrap();
    assert!(database.count(&format!("{schema}.holdback_progress")) > 0);
}

fn missing_table_is_created_in_its_schema_once(kind: Kind) {
    let (database, schema) = with_schema(kind);
    let name = format!("{schema}.kv");
    let options = Options::default().table(Table::new(&name));
    let store = database.store_with(&options);
    advance(&*store, (None, "1"), &[put("a", "1")]).unwrap();
    assert_eq!(database.count(&name), 1);

    database.sql(&format!("DROP TABLE {name}"));
    let started = start(&database.url(), &options);
    assert_fails(started, Misconfigured, "Restore the table");
    let marks = plain_table(&format!("{schema}.holdback_progress"));
    assert_fails(
        start(&database.url(), &marks),
        Misconfigured,
        "holds progress",
    );
}

fn table_with_the_whole_name_comes_first(kind: Kind) {
    let (database, schema) = with_schema(kind);
    let name = format!("{schema}.kv");
    create(&database, kind, &name, "in the schema");
    create(&database, kind, &format!("\"{name}\""), "whole");
    let store = database.store_with(&plain_table(&name));
    assert_eq!(load(&*store, "a").unwrap(), "whole");
}

fn name_whose_start_is_no_schema_is_one_name(kind: Kind) {
    let database = Database::new(kind);
    let options = Options::default().table(Table::new("cache.v2"));
    let log = log_of(|| write(&*database.store_with(&options), &[put("a", "1")]).unwrap());
    assert!(log.contains("there is no schema \"cache\""), "{log}");
    assert_eq!(database.count("\"cache.v2\""), 1);
}

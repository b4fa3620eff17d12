//! SQL that sessions buffer.

use holdback::store::StoreErrorKind::{Fenced, Rejected};
use holdback::store::{Batch, Change, Param};
use holdback_test_databases::{Database, Kind, test_on_databases};

use crate::calls::*;

test_on_databases!(
    and_mysql:
    parameters_keep_their_types,
    statements_and_puts_run_in_order,
    only_real_placeholders_are_bound,
    wrong_statement_is_rejected_with_its_whole_batch,
    statement_that_fails_amid_its_rows_is_rejected,
    statement_that_could_commit_is_not_admitted,
);

fn parameters_keep_their_types(kind: Kind) {
    let (database, binary) = (Database::new(kind), kind.binary());
    database.sql(&format!(
        "CREATE TABLE t (n INTEGER, paid BOOLEAN, weight DOUBLE PRECISION, note TEXT, \
         price DECIMAL(8, 2), due DATE, data {binary})"
    ));
    let insert = "INSERT INTO t VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let note = "é'); DROP TABLE t; -- $1 \\";
    let full = [
        3.into(),
        true.into(),
        0.5.into(),
        note.into(),
        "12.34".into(),
        "2030-01-02".into(),
        vec![0_u8, 255].into(),
    ];
    let chunk = [
        sql(insert, [const { Param::Null }; 7]),
        sql(insert, full),
        sql(
            "UPDATE t SET weight = n * $2, n = $1 + $1 WHERE paid",
            [4.into(), 0.5.into()],
        ),
    ];
    write(&*database.store(), &chunk).unwrap();
    let bytes = match kind {
        Kind::Postgres => "'\\x00ff'",
        _ => "x'00ff'",
    };
    let query = format!("SELECT n, weight, note, price, due FROM t WHERE data = {bytes}");
    assert_eq!(
        database.sql(&query),
        [format!("8|1.5|{note}|12.34|2030-01-02")]
    );
    assert_eq!(
        database.sql("SELECT count(*) FROM t WHERE due IS NULL"),
        ["1"]
    );
}

fn statements_and_puts_run_in_order(kind: Kind) {
    let database = Database::new(kind);
    database.sql("CREATE TABLE t (n BIGINT); INSERT INTO t VALUES (0)");
    let mix = |n: i64| sql("UPDATE t SET n = (n * 31 + $1) % 1000003", [n.into()]);
    let count = "UPDATE t SET n = n + (SELECT count(*) FROM holdback_kv);";
    let chunks = [
        (0..2_000).map(mix).collect(),
        vec![put("a", "1"), put("b", "1")],
        vec![sql("SELECT n FROM t", []), sql(count, [])],
        vec![delete("a")],
    ];
    (database.store().apply(&mut Batch::new(&[], &chunks))).unwrap();
    let wanted = (0..2_000).fold(0, |sum, n| (sum * 31 + n) % 1_000_003) + 2;
    assert_eq!(database.sql("SELECT n FROM t"), [wanted.to_string()]);
}

fn only_real_placeholders_are_bound(kind: Kind) {
    let database = Database::new(kind);
    database.sql("CREATE TABLE t (a$2 TEXT, b TEXT, \"$3;\" TEXT)");
    let (column, literal) = match kind {
        Kind::Sqlite => ("[$3;]", r"'\' || '$2''?;'"),
        Kind::Postgres => ("\"$3;\"", r"E'\\' || $x$$2'$x$ /* /* $4 */ ; */ || '?;'"),
        Kind::Mariadb | Kind::Mysql => ("`$3;`", "'\\\\$2\\'?;' # $4;\n"),
    };
    let text = format!(
        "/* $5; */ insert into t (a$2, b, {column}) -- $6;\nvalues ($1, {literal}, $1); -- end"
    );
    write(&*database.store(), &[sql(&text, ["x".into()])]).unwrap();
    assert_eq!(database.sql("SELECT * FROM t"), [r"x|\$2'?;|x"]);
}

fn wrong_statement_is_rejected_with_its_whole_batch(kind: Kind) {
    let database = Database::new(kind);
    database.sql(
        "CREATE TABLE parents (id INTEGER PRIMARY KEY);
         CREATE TABLE children (id INTEGER, FOREIGN KEY (id) REFERENCES parents (id))",
    );
    let store = &*database.store();
    let parent = || sql("INSERT INTO parents VALUES ($1)", [1.into()]);
    for (text, cause) in [
        ("INSERT INTO missing VALUES ($1)", "missing"),
        ("UPDATE parents SET nothing_here = $1", "nothing_here"),
        ("INSERT INTO parents VALEUS ($1)", "syntax"),
        ("INSERT INTO children VALUES ($1)", "table holdback_kv"),
    ] {
        let chunk = [parent(), sql(text, [2.into()])];
        assert_fails(advance(store, (None, "1"), &chunk), Rejected, cause);
        assert_fails(advance(store, (Some("0"), "1"), &chunk), Fenced, "moved");
    }
    advance(store, (None, "1"), &[parent()]).unwrap();
    assert_eq!(database.sql("SELECT id FROM parents"), ["1"]);
}

fn statement_that_fails_amid_its_rows_is_rejected(kind: Kind) {
    let database = Database::new(kind);
    database.sql("CREATE TABLE orders (id INTEGER PRIMARY KEY); INSERT INTO orders VALUES (1)");
    let store = &*database.store();
    let insert = match kind {
        Kind::Mysql => "INSERT INTO orders VALUES ($1)",
        _ => "INSERT INTO orders VALUES ($1) RETURNING id",
    };
    let insert = |id: i64| sql(insert, [id.into()]);
    let overflow = match kind {
        Kind::Sqlite => "SELECT abs(-9223372036854775807 - (id - $1)) FROM orders ORDER BY id",
        _ => "SELECT 9223372036854775807 + (id - $1) FROM orders ORDER BY id",
    };
    for failing in [insert(1), sql(overflow, [1.into()])] {
        let applied = advance(store, (None, "1"), &[insert(2), failing, insert(3)]);
        assert_fails(applied, Rejected, "table holdback_kv");
        assert_eq!(store.mark("m").unwrap(), None);
        assert_eq!(database.sql("SELECT id FROM orders"), ["1"]);
    }
    advance(store, (None, "1"), &[insert(2)]).unwrap();
    assert_eq!(database.sql("SELECT count(*) FROM orders"), ["2"]);
}

fn statement_that_could_commit_is_not_admitted(kind: Kind) {
    let database = Database::new(kind);
    let store = &*database.store();
    for (command, cause) in [
        (sql("", []), "must start with"),
        (sql("/* INSERT */ COMMIT", []), "must start with"),
        (sql("DROP TABLE holdback_kv", []), "must start with"),
        (sql("SELECT 1; COMMIT", []), "followed by another"),
        (sql("SELECT 'open", []), "not closed"),
        (sql("SELECT $2", [1.into()]), "uses $2"),
        (sql("SELECT $0", [1.into()]), "uses $0"),
        (sql("SELECT 1", [1.into()]), "no $1"),
    ] {
        assert_fails(store.admit_command(&command), Rejected, cause);
        assert_fails(write(store, &[command]), Rejected, cause);
    }
    let bytes = Change::Command([1].into());
    assert_fails(
        store.admit_command(&bytes),
        Rejected,
        "only commands are SQL",
    );
    store.admit_command(&sql("SELECT $1", [1.into()])).unwrap();
}

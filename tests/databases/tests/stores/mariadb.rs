//! What is particular to MySQL and MariaDB.

use std::time::Duration;

use holdback::store::StoreErrorKind::{Misconfigured, Rejected, Transient};
use holdback::store::{Batch, Change, MarkMove};
use holdback_stores::{Options, conformance};
use holdback_test_databases::{Database, Kind, Server, test_on_mysqls};

use crate::calls::*;

test_on_mysqls!(
    table_that_could_lose_or_change_data_stops_the_start,
    text_tables_of_other_character_sets_conform,
    server_that_cannot_keep_a_commit_gets_none,
    select_that_gives_up_on_a_lock_fails_its_batch,
    progress_table_that_could_cut_or_confuse_marks_stops_the_start,
    servers_trouble_is_not_blamed_on_a_statement,
    servers_defaults_neither_break_our_statements_nor_change_the_users,
);

fn table_that_could_lose_or_change_data_stops_the_start(kind: Kind) {
    let database = Database::new(kind);
    database.sql(
        "CREATE TABLE myisam (k VARBINARY(20) PRIMARY KEY, v BLOB) ENGINE = MyISAM;
         CREATE TABLE padded (k BINARY(20) PRIMARY KEY, v BLOB);
         CREATE TABLE prefixed (k BLOB, v BLOB, PRIMARY KEY (k(255)));
         CREATE TABLE twice (k VARBINARY(20) PRIMARY KEY, v BLOB, UNIQUE (k(4)))",
    );
    for (table, cause) in [
        ("myisam", "ENGINE = InnoDB"),
        ("padded", "varying length"),
        ("prefixed", "only its start"),
        ("twice", "different keys for the same one"),
    ] {
        let started = start(&database.url(), &plain_table(table));
        assert_fails(started, Misconfigured, cause);
    }
}

fn text_tables_of_other_character_sets_conform(kind: Kind) {
    let database = Database::new(kind);
    let unpadded = match kind {
        Kind::Mysql => "utf8mb4_0900_bin",
        _ => "utf8mb4_nopad_bin",
    };
    for collation in [unpadded, "utf8mb3_bin", "latin1_bin"] {
        database.sql(&format!(
            "CREATE TABLE {collation} (k VARCHAR(300) PRIMARY KEY, v TEXT) COLLATE {collation}"
        ));
        conformance::run(&*database.store_with(&plain_table(collation))).expect(collation);
    }
}

fn server_that_cannot_keep_a_commit_gets_none(kind: Kind) {
    let database = Database::on(&Server::start(kind));
    database.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 0");
    let started = start(&database.url(), &Options::default());
    assert_fails(started, Misconfigured, "innodb_flush_log_at_trx_commit = 1");

    database.sql("SET GLOBAL innodb_flush_log_at_trx_commit = 1");
    let store = &*database.store();
    write(store, &[put("a", "1")]).unwrap();
    database.sql("SET GLOBAL read_only = ON");
    assert_fails(write(store, &[put("a", "2")]), Transient, "read-only");
    assert_eq!(load(store, "a").unwrap(), "1");
}

fn select_that_gives_up_on_a_lock_fails_its_batch(kind: Kind) {
    let database = Database::new(kind);
    database.sql("CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t VALUES (1, 0), (2, 0)");
    let options = Options::default().timeout(Duration::from_secs(2));
    let (holder, waiter) = (database.store(), database.store_with(&options));
    let marks = [MarkMove::new("holder", None, "1")];
    let chunks = [vec![sql("UPDATE t SET n = 1 WHERE id = 2", [])]];
    let mut batch = Batch::new(&marks, &chunks).followed_by(|| {
        let lock = [sql("SELECT * FROM t FOR UPDATE", [])];
        assert_fails(
            advance(&*waiter, (None, "1"), &lock),
            Transient,
            "holdback_kv",
        );
        Ok(None)
    });
    holder.apply(&mut batch).unwrap();
    assert_eq!(holder.mark("m").unwrap(), None);
}

#[test]
fn settings_that_a_power_cut_defeats_are_warned_of() {
    let server = Server::start(Kind::Mariadb);
    let database = Database::on(&server);
    let warnings = |settings: &str| {
        database.sql(&format!("SET GLOBAL {settings}"));
        log_of(|| start(&database.url(), &Options::default()).unwrap())
    };
    assert_eq!(warnings("sync_binlog = 0"), "");
    server.kill();
    server.restart_with(&["--log-bin=binary"]);
    assert!(warnings("sync_binlog = 0").contains("SET GLOBAL sync_binlog = 1"));
    assert_eq!(warnings("innodb_flush_log_at_trx_commit = 3"), "");
    assert_eq!(
        warnings("innodb_flush_log_at_trx_commit = 1, GLOBAL sync_binlog = 1"),
        ""
    );
    assert!(warnings("innodb_flush_log_at_trx_commit = 2").contains("trx_commit = 2"));
}

fn progress_table_that_could_cut_or_confuse_marks_stops_the_start(kind: Kind) {
    for change in [
        "mark VARBINARY(100) NOT NULL",
        "mark BINARY(255) NOT NULL",
        "name VARCHAR(255) NOT NULL",
        "data_table VARCHAR(255) COLLATE latin1_bin NOT NULL",
    ] {
        let database = Database::new(kind);
        start(&database.url(), &Options::default()).unwrap();
        database.sql(&format!("ALTER TABLE holdback_progress MODIFY {change}"));
        let started = start(&database.url(), &Options::default());
        let column = change.split(' ').next().unwrap();
        assert_fails(started, Misconfigured, &format!("needs a column {column}"));
    }
}

fn servers_trouble_is_not_blamed_on_a_statement(kind: Kind) {
    let database = Database::new(kind);
    database.sql(
        "CREATE TABLE orders (code INT);
         DELIMITER //
         CREATE TRIGGER fail BEFORE INSERT ON orders FOR EACH ROW BEGIN
             SET @code = new.code; SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = @code;
         END",
    );
    let store = &*database.store();
    for (code, kind) in [
        (1026, Transient),
        (1412, Transient),
        (1637, Transient),
        (1449, Misconfigured),
        (1644, Rejected),
        (30_001, Rejected),
    ] {
        let insert = sql("INSERT INTO orders VALUES ($1)", [code.into()]);
        assert_fails(write(store, &[insert]), kind, &format!("error {code}"));
    }
}

fn servers_defaults_neither_break_our_statements_nor_change_the_users(kind: Kind) {
    let server = Server::start(kind);
    // The new binary log could not complete a commit that the kill has left prepared.
    server.administer("FLUSH ENGINE LOGS").unwrap();
    server.kill();
    server.restart_with(&["--log-bin=binary", "--binlog-format=STATEMENT"]);
    let database = Database::on(&server);
    database.sql("CREATE TABLE notes (id INT PRIMARY KEY, note VARCHAR(3))");
    let odd_mode = match kind {
        Kind::Mysql => "PAD_CHAR_TO_FULL_LENGTH",
        _ => "EMPTY_STRING_IS_NULL",
    };
    for (mode, quoted, note) in [
        ("ANSI", r"'\''", "a'x"),
        (
            "ANSI,STRICT_ALL_TABLES,NO_BACKSLASH_ESCAPES",
            r"'\'",
            r"a\x",
        ),
        (&format!("ANSI,STRICT_ALL_TABLES,{odd_mode}"), "'-'", "a-x"),
    ] {
        database.sql(&format!(
            "SET GLOBAL sql_mode = '{mode}', GLOBAL sql_safe_updates = ON, \
             GLOBAL sql_select_limit = 1, GLOBAL max_join_size = 100, GLOBAL completion_type = 2"
        ));
        let store = &*database.store();
        let chunks = [
            vec![sql("INSERT INTO notes VALUES (1, 'a')", [])],
            vec![put("empty", ""), put("other", "1")],
            vec![sql(
                &format!(r#"UPDATE notes SET "note" = "note" || {quoted} || $1 WHERE "id" = 1"#),
                ["x".into()],
            )],
        ];
        store.admit_command(&chunks[2][0]).unwrap();
        store.apply(&mut Batch::new(&[], &chunks)).unwrap();
        let notes = database.sql("SELECT note FROM notes; DELETE FROM notes WHERE id = 1");
        assert_eq!(notes, [note]);
        let loaded = store.load_many(&[b"empty", b"other"]).unwrap();
        assert_eq!(loaded, ["", "1"].map(|v| Some(holdback::Value::new(v))));
        write(store, &[Change::Clear]).unwrap();
        assert_eq!(database.count("holdback_kv"), 0);
    }
}

#[test]
fn table_whose_rows_are_elsewhere_is_refused_unless_a_journal_has_used_it() {
    let database = Database::on(&Server::start(Kind::Mariadb));
    let columns = "(k VARBINARY(20) PRIMARY KEY, v VARBINARY(20))";
    database.sql(&format!(
        "INSTALL SONAME 'ha_federatedx'; SET sql_mode = DEFAULT;
         CREATE TABLE rows_of_t {columns} ENGINE = MEMORY;
         CREATE SERVER itself FOREIGN DATA WRAPPER mysql
             OPTIONS (USER 'root', HOST 'localhost', SOCKET '{}socket', DATABASE '{}');
         CREATE TABLE t {columns} ENGINE = FEDERATED CONNECTION = 'itself/rows_of_t'",
        database.server().folder().display(),
        database.name()
    ));
    let started = || start(&database.url(), &plain_table("t"));
    assert_fails(started(), Misconfigured, "keeps its rows in another");

    database.sql("INSERT INTO holdback_progress VALUES ('t', 'm', '1')");
    assert!(log_of(|| started().unwrap()).contains("keeps its rows in another"));
}

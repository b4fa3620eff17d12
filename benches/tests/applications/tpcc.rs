use std::collections::BTreeSet;
use std::path::Path;
use std::process::{Child, Command};
use std::{fs, thread};

use holdback::Cache;
use holdback_benches::database::Database as Connection;
use holdback_benches::drive::close;
use holdback_benches::tpcc::{self, Scale, Terminal};
use holdback_cli::flags::EngineFlags;
use holdback_test_databases::{Database, Kind, test_on_databases, wait_until};

test_on_databases!(
    cached_results_match_the_database,
    database_is_consistent_after_a_kill_and_complete_after_a_drain,
);

const SCALE: Scale = Scale {
    warehouses: 2,
    items: 200,
    customers: 30,
};
const TERMINALS: usize = 4;

fn load(flags: &EngineFlags) -> Connection {
    let mut connection = Connection::connect(flags).unwrap();
    tpcc::load(&mut connection, SCALE).unwrap();
    connection
}

/// Gives the number of new orders.
fn run(flags: &EngineFlags, cache: Option<&Cache>, steps: usize) -> usize {
    let mut terminals = Terminal::open_all(flags, cache, TERMINALS).unwrap();
    thread::scope(|scope| {
        for terminal in &mut terminals {
            scope.spawn(|| {
                (0..steps)
                    .try_for_each(|_| terminal.step().map(drop))
                    .unwrap()
            });
        }
    });
    terminals.iter().map(|one| one.orders as usize).sum()
}

/// The orders that were not loaded, in the form of their receipts.
fn new_orders(database: &Database) -> BTreeSet<String> {
    let loaded = SCALE.customers;
    let rows = database.sql(&format!(
        "SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_id > {loaded}"
    ));
    rows.iter().map(|row| row.replace('|', " ")).collect()
}

fn cached_results_match_the_database(kind: Kind) {
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let flags = crate::flags(&database, folder.path());
    let mut connection = load(&flags);
    let mut orders = run(&flags, None, 25);
    let cache = flags.open().unwrap();
    orders += run(&flags, Some(&cache), 100);
    // These misses find pending sessions.
    cache.invalidate_all();
    orders += run(&flags, Some(&cache), 100);
    tpcc::warm(&cache, &mut connection).unwrap();
    close(&cache).unwrap();
    tpcc::check(&mut connection).unwrap();
    assert_eq!(new_orders(&database).len(), orders);
}

#[test]
fn check_names_the_condition_that_fails() {
    for (damage, condition) in [
        ("UPDATE district SET d_ytd = d_ytd + 1 WHERE d_id = 3", 1),
        ("UPDATE district SET d_next_o_id = 40 WHERE d_id = 3", 2),
        ("DELETE FROM new_order WHERE no_o_id = 25", 3),
        ("DELETE FROM order_line WHERE ol_o_id = 1", 4),
        ("UPDATE orders SET o_carrier_id = 1 WHERE o_id = 30", 5),
        ("DELETE FROM history WHERE h_c_id = 1", 8),
    ] {
        let (database, folder) = (Database::new(Kind::Sqlite), tempfile::tempdir().unwrap());
        let mut connection = load(&crate::flags(&database, folder.path()));
        database.sql(damage);
        let error = tpcc::check(&mut connection).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("condition {condition} ")),
            "{error}"
        );
    }
}

/// A `tpcc run` that gets SIGKILL when it is dropped.
struct Running(Child);

impl Running {
    fn start(database: &Database, folder: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tpcc"));
        command.args("run --seconds 600 --cold --journal-size 8M --max-delay 50ms".split(' '));
        command.args([
            "--receipts",
            "receipts",
            "--dir",
            ".",
            "--store",
            &database.url(),
        ]);
        Self(command.current_dir(folder).spawn().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn database_is_consistent_after_a_kill_and_complete_after_a_drain(kind: Kind) {
    const KILLS: usize = 2;
    let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
    let flags = crate::flags(&database, folder.path());
    let mut connection = load(&flags);
    let receipts = || fs::read_to_string(folder.path().join("receipts")).unwrap_or_default();
    for _ in 0..KILLS {
        let before = receipts().lines().count();
        let mut running = Running::start(&database, folder.path());
        wait_until("some of this run's orders are in the database", || {
            assert_eq!(running.0.try_wait().unwrap(), None);
            receipts().lines().count() > before + 200 && new_orders(&database).len() > before + 50
        });
        drop(running);
        tpcc::check(&mut connection).unwrap();
    }

    close(&flags.open_existing().unwrap()).unwrap();
    tpcc::check(&mut connection).unwrap();
    let (receipts, mut orders) = (receipts(), new_orders(&database));
    for receipt in receipts.lines() {
        assert!(
            orders.remove(receipt),
            "order {receipt} is lost, or was acknowledged twice"
        );
    }
    // A kill can come between a commit and its receipt.
    assert!(orders.len() <= KILLS * TERMINALS, "{orders:?}");
}

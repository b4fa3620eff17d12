//! A parent, its child and the parent again, with a crash at each store call in turn. The database
//! never meets a broken foreign key, and always holds a prefix of the writes.

use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{env, path::Path};

use holdback::store::Batch;
use holdback::{Cache, Policy, Store, StoreError, Value};
use holdback_stores::{Options, Table};
use holdback_test_databases::{Database, Kind, PATIENCE, test_on_databases, this_test};
use rustix::process::{Signal, getpid, kill_process};

test_on_databases!(
    ordered_writes_in_one_batch,
    ordered_writes_in_a_batch_each,
    coalesced_writes,
);

/// Each value is the key of the row that it refers to.
const WRITES: [(&str, &str); 3] = [("parent", "r1"), ("child", "parent"), ("parent", "r2")];
const PREFIXES: [&[&str]; 4] = [
    &[],
    &["parent|r1"],
    &["child|parent", "parent|r1"],
    &["child|parent", "parent|r2"],
];
const ACKNOWLEDGED: &str = "acknowledged";

fn ordered_writes_in_one_batch(kind: Kind) {
    crash_at_each_call(kind, Policy::Ordered, 100);
}

fn ordered_writes_in_a_batch_each(kind: Kind) {
    crash_at_each_call(kind, Policy::Ordered, 1);
}

fn coalesced_writes(kind: Kind) {
    crash_at_each_call(kind, Policy::Journaled, 100);
}

/// Kills its process just before or after a call, and ends it if the database fails one.
struct Crashing {
    store: Box<dyn Store>,
    steps: AtomicUsize,
    fatal_step: Option<usize>,
}

impl Crashing {
    fn step(&self) {
        if Some(self.steps.fetch_add(1, SeqCst)) == self.fatal_step {
            kill_process(getpid(), Signal::KILL).unwrap();
        }
    }

    fn call<T>(&self, call: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
        self.step();
        let result = call();
        if let Err(error) = &result {
            eprintln!("{error}");
            std::process::exit(1);
        }
        self.step();
        result
    }
}

impl Store for Crashing {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.call(|| self.store.load(key))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.call(|| self.store.apply(batch))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.call(|| self.store.mark(name))
    }
}

/// The child's part. With a step to die at it writes, and without one it only recovers.
fn run_child(url: &str, policy: Policy, max_batch: usize) {
    let variable = |name| env::var(format!("HOLDBACK_TEST_{name}"));
    let table = Table::new(variable("TABLE").unwrap());
    let options = Options::default().table(table.flags_column(None).expiry_column(None));
    let fatal_step = variable("STEP").ok().map(|step| step.parse().unwrap());
    let store = Crashing {
        store: holdback_stores::open(url, &options).unwrap(),
        steps: AtomicUsize::new(0),
        fatal_step,
    };
    let builder = crate::builder(Path::new(&variable("FOLDER").unwrap()));
    let builder = builder.policy(policy).max_batch(max_batch);
    let cache: Cache = builder
        .max_delay(Duration::from_secs(3600))
        .open(store)
        .unwrap();
    if fatal_step.is_some() {
        for (key, value) in WRITES {
            cache.put(key, value).unwrap();
            println!("{ACKNOWLEDGED}");
        }
    }
    cache.checkpoint(PATIENCE).unwrap();
    cache.close(PATIENCE).unwrap();
}

fn crash_at_each_call(kind: Kind, policy: Policy, max_batch: usize) {
    if let Ok(url) = env::var("HOLDBACK_TEST_URL") {
        return run_child(&url, policy, max_batch);
    }
    let (database, text) = (Database::new(kind), kind.text(20));
    let mut crashes_with_writes_pending = 0;
    for step in 0.. {
        let (table, folder) = (format!("t{step}"), tempfile::tempdir().unwrap());
        database.sql(&format!(
            "CREATE TABLE {table} (k {text} PRIMARY KEY, v {text}, \
                 FOREIGN KEY (v) REFERENCES {table} (k));
             INSERT INTO {table} VALUES ('r1', NULL), ('r2', NULL)"
        ));
        let stored_writes = || {
            let rows = database.sql(&format!("SELECT k, v FROM {table} WHERE v > '' ORDER BY k"));
            let prefix = PREFIXES.iter().position(|prefix| *prefix == rows);
            prefix.unwrap_or_else(|| panic!("step {step}: {rows:?} is no prefix"))
        };
        let mut child = this_test();
        child.env("HOLDBACK_TEST_URL", database.url());
        child.env("HOLDBACK_TEST_TABLE", &table);
        child.env("HOLDBACK_TEST_FOLDER", folder.path());

        let first = child.env("HOLDBACK_TEST_STEP", step.to_string()).output();
        let first = first.unwrap();
        let crashed = first.status.signal() == Some(Signal::KILL.as_raw());
        assert!(crashed || first.status.success(), "step {step}: {first:?}");
        let acknowledged = String::from_utf8_lossy(&first.stdout)
            .matches(ACKNOWLEDGED)
            .count();
        crashes_with_writes_pending += usize::from(stored_writes() < acknowledged);

        let second = child.env_remove("HOLDBACK_TEST_STEP").output().unwrap();
        assert!(second.status.success(), "step {step}: {second:?}");
        assert!(stored_writes() >= acknowledged, "step {step} lost a write");
        if !crashed {
            break;
        }
    }
    assert!(crashes_with_writes_pending > 0);
}

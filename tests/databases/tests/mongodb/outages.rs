//! Servers that die, hang, step down or lose a reply.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use holdback::Store;
use holdback::store::StoreErrorKind::{Ambiguous, Fenced, Transient};
use holdback::store::{Batch, MarkMove};
use holdback_stores::{Options, open};
use holdback_test_databases::{MongoDatabase, Mongod, test_on_mongodb, wait_until};
use mongodb::bson::doc;

use crate::calls::*;
use crate::{fail, patient};

test_on_mongodb!(
    store_opens_while_the_server_is_down_and_outlives_its_crashes,
    silent_server_fails_each_call_in_time,
    lost_commit_reply_is_ambiguous_and_the_retry_is_fenced,
    batch_waits_for_the_transaction_that_holds_its_mark,
    abandoned_transaction_is_ended_to_free_its_mark,
    commit_needs_a_journaled_majority_and_server_trouble_is_not_blamed_on_the_data,
    former_primary_answers_no_load,
    store_works_inside_a_tokio_runtime,
);

fn impatient() -> Options {
    Options::default().timeout(Duration::from_secs(1))
}

/// With a short time limit, any call can fail on a loaded machine.
fn eventually_advance(store: &dyn Store, from: Option<&str>, to: &str) {
    let has_moved = || store.mark("m").is_ok_and(|at| at.as_deref() == Some(to));
    wait_until("the mark moves", || {
        advance(store, (from, to), &[put("a", to)]).is_ok() || has_moved()
    });
}

fn store_opens_while_the_server_is_down_and_outlives_its_crashes() {
    let server = Mongod::start("");
    let database = MongoDatabase::on(&server);
    server.kill();
    let store = &*database.store();
    assert_fails(store.mark("m"), Transient, "refused");
    server.restart();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();

    // The commit has outlasted the crash, and the dead connections are replaced unnoticed.
    server.kill();
    server.restart();
    assert_eq!(load(store, "a").unwrap(), "1");

    let marks = [MarkMove::new("m", Some("1"), "2")];
    let (chunks, mut last) = ([vec![put("a", "2")]], Some(vec![put("b", "2")]));
    let hasty = database.store_with(&Options::default().timeout(Duration::from_secs(3)));
    wait_until("the server dies within a batch", || {
        let mut batch = Batch::new(&marks, &chunks).followed_by(|| {
            server.kill();
            Ok(last.take())
        });
        assert_fails(hasty.apply(&mut batch), Transient, "holdback_kv");
        drop(batch);
        last.is_none()
    });
    server.restart();
    assert_eq!(store.mark("m").unwrap().unwrap(), "1");
    assert_eq!(load(store, "a").unwrap(), "1");
}

fn silent_server_fails_each_call_in_time() {
    let proxy = MongoDatabase::shared().proxy();
    let store = &*open(proxy.url(), &impatient()).unwrap();
    eventually_advance(store, None, "1");
    proxy.set_silent(true);
    // First on open connections, and then on new ones.
    assert_fails(write(store, &[put("a", "2")]), Transient, "within 1s");
    assert_fails(store.load(b"a"), Transient, "within 1s");
    assert_fails(store.sweep(1, 1), Transient, "within 1s");
    proxy.set_silent(false);
    eventually_advance(store, Some("1"), "2");
}

fn lost_commit_reply_is_ambiguous_and_the_retry_is_fenced() {
    let proxy = MongoDatabase::shared().proxy();
    let store = &*open(proxy.url(), &patient()).unwrap();
    // The driver itself asks once more.
    proxy.drop_next_commit_reply();
    advance(store, (None, "1"), &[]).unwrap();
    (0..2).for_each(|_| proxy.drop_next_commit_reply());
    let attempt = |value| advance(store, (Some("1"), "2"), &[put("a", value)]);
    assert_fails(attempt("first"), Ambiguous, "unknown");
    assert_eq!(proxy.replies_dropped(), 3);
    assert_fails(attempt("second"), Fenced, "has moved");
    assert_eq!(load(store, "a").unwrap(), "first");
}

/// Runs `meanwhile` while another store's transaction has moved the mark, and then lets that commit.
fn while_mark_is_held(
    holder: &dyn Store,
    meanwhile: impl FnOnce(mpsc::Sender<()>),
) -> Result<(), holdback::StoreError> {
    let ((held, is_held), (release, is_released)) = (mpsc::channel(), mpsc::channel::<()>());
    let (marks, chunks) = ([MarkMove::new("m", None, "1")], [vec![put("a", "held")]]);
    thread::scope(|scope| {
        let mut batch = Batch::new(&marks, &chunks).followed_by(move || {
            held.send(()).unwrap();
            let _ = is_released.recv();
            Ok(None)
        });
        let holder = scope.spawn(move || holder.apply(&mut batch));
        is_held.recv().unwrap();
        meanwhile(release);
        holder.join().unwrap()
    })
}

fn batch_waits_for_the_transaction_that_holds_its_mark() {
    let database = MongoDatabase::on(&Mongod::start(""));
    let store = &*database.store();
    let aborted = || {
        let status = database.server.administer(doc! { "serverStatus": 1 });
        status
            .get_document("transactions")
            .unwrap()
            .get_i64("totalAborted")
            .unwrap()
    };
    let held = while_mark_is_held(store, |release| {
        thread::scope(|scope| {
            let before = aborted();
            let retry = scope.spawn(|| advance(store, (None, "1"), &[put("a", "retry")]));
            wait_until("the retry has met the first", || aborted() > before);
            drop(release);
            assert_fails(retry.join().unwrap(), Fenced, "has moved");
        });
    });
    held.unwrap();
    assert_eq!(load(store, "a").unwrap(), "held");
}

fn abandoned_transaction_is_ended_to_free_its_mark() {
    // The server would not end it within the test's patience.
    let server = Mongod::start("--setParameter transactionLifetimeLimitSeconds=3600");
    let database = MongoDatabase::on(&server);
    let store = &*database.store_with(&impatient());
    let held = while_mark_is_held(&*database.store(), |_release| {
        eventually_advance(store, None, "2")
    });
    assert_fails(held, Transient, "aborted");
    assert_eq!(load(&*database.store(), "a").unwrap(), "2");
}

fn commit_needs_a_journaled_majority_and_server_trouble_is_not_blamed_on_the_data() {
    let server = Mongod::start("--slowms=-1");
    let database = MongoDatabase::on(&server);
    let store = &*database.store();
    advance(store, (None, "1"), &[put("a", "1")]).unwrap();
    wait_until("the server has logged a durable commit", || {
        let log = std::fs::read_to_string(server.file("log")).unwrap();
        let is_ours = |line: &&str| line.contains(r#""command":{"commitTransaction""#);
        let is_durable =
            |line: &str| line.contains(r#""w":"majority""#) && line.contains(r#""j":true"#);
        log.lines().find(is_ours).is_some_and(is_durable)
    });

    // OutOfDiskSpace and InternalError.
    for code in [14031, 1] {
        fail(
            &server,
            "update",
            doc! { "times": 1 },
            doc! { "errorCode": code },
        );
        assert_fails(
            write(store, &[put("a", "2")]),
            Transient,
            &format!("code {code}"),
        );
    }
    let unconfirmed = doc! { "code": 64, "errmsg": "waiting for replication timed out" };
    fail(
        &server,
        "commitTransaction",
        "alwaysOn",
        doc! { "writeConcernError": unconfirmed },
    );
    assert_fails(
        advance(store, (Some("1"), "2"), &[]),
        Ambiguous,
        "replication",
    );
}

fn former_primary_answers_no_load() {
    let database = MongoDatabase::on(&Mongod::start(""));
    // With this option the driver itself would read from any member.
    let url = format!("{}&directConnection=true", database.url());
    let store = &*open(&url, &impatient()).unwrap();
    eventually_advance(store, None, "1");
    database
        .server
        .administer(doc! { "replSetStepDown": 3600, "force": true });
    wait_until("a load finds no primary", || {
        (store.load(b"a")).is_err_and(|error| error.to_string().contains("no primary"))
    });
    database.server.administer(doc! { "replSetFreeze": 0 });
    eventually_advance(store, Some("1"), "2");
}

fn store_works_inside_a_tokio_runtime() {
    let database = MongoDatabase::shared();
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(async {
        let store = database.store();
        write(&*store, &[put("a", "1")]).unwrap();
        assert_eq!(load(&*store, "a").unwrap(), "1");
    });
}

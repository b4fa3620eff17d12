//! Futures and handles that are dropped.

use std::pin::pin;

use holdback::{Error, JournalError, OnMiss, Policy, Value};

use crate::rig::*;

#[test]
fn write_happens_once_it_has_been_polled_and_a_sync_waits_for_it() {
    under(&POLICIES, |rig| {
        let cache = rig.open().to_async();
        ["n", "unpolled"].iter().for_each(|key| rig.seed(key, "1"));
        rig.seed("text", "word");
        let hold = rig.store.hold_load("n");
        drop(cache.increment("unpolled", 1));
        for key in ["n", "text"] {
            let _ = poll_once(pin!(cache.increment(key, 1)));
        }
        let mut sync = pin!(cache.sync());
        assert!(poll_once(sync.as_mut()).is_pending());
        hold.release();
        block_on(sync).unwrap();
        assert!(block_on(cache.close(LONG)).unwrap().is_drained());
        assert_eq!(rig.rows(), "n=2 text=word unpolled=1");
    });
}

#[test]
fn commit_that_is_on_its_way_to_the_store_is_finished() {
    under(&[Policy::WriteThrough], |rig| {
        let cache = rig.open().to_async();
        block_on(cache.put("a", "old")).unwrap();
        let (hold, mut session) = (rig.store.hold_apply(), cache.begin());
        block_on(session.put_many([("a", "new"), ("b", "new")])).unwrap();
        assert!(poll_once(pin!(session.commit())).is_pending());
        hold.wait_until_held();
        hold.release();
        block_on(cache.sync()).unwrap();
        assert_eq!(
            (read(cache.as_blocking(), "a"), rig.rows()),
            ("new".into(), "a=new b=new".into())
        );
    });
}

#[test]
fn session_or_query_that_is_dropped_frees_its_keys() {
    let rig = Rig::new();
    let cache = rig.open().to_async();
    let stuck = cache.session(async |session| {
        session.put("k", "aborted").await?;
        std::future::pending::<Result<(), Error>>().await
    });
    let (mut stuck, mut behind) = (Box::pin(stuck), pin!(cache.add("k", "next")));
    assert!(poll_once(stuck.as_mut()).is_pending() && poll_once(behind.as_mut()).is_pending());
    drop(stuck);
    assert!(block_on(behind).unwrap());

    let endless = std::future::pending::<Result<Option<Value>, Error>>;
    let mut stuck = Box::pin(cache.query("q", OnMiss::Checkpoint, endless));
    let quick = || async { Ok::<_, Error>(Some(Value::new("1"))) };
    let mut behind = pin!(cache.query("q", OnMiss::Checkpoint, quick));
    assert!(poll_once(stuck.as_mut()).is_pending() && poll_once(behind.as_mut()).is_pending());
    drop(stuck);
    assert_eq!(number(block_on(behind).unwrap()), 1);
}

#[test]
fn session_that_gives_up_on_a_lease_goes_on_and_leaves_the_line() {
    let rig = Rig::new();
    let cache = rig.open().to_async();
    let mut holder = cache.begin();
    block_on(holder.put("k", "aborted")).unwrap();
    let holder = std::cell::Cell::new(Some(holder));
    let impatient = cache.session(async |session| {
        assert!(poll_once(pin!(session.put("k", "never"))).is_pending());
        drop(holder.take());
        cache
            .session(async |other| other.put("k", "other").await)
            .await?;
        session.put("own", "v").await
    });
    block_on(impatient).unwrap();
    block_on(cache.close(LONG)).unwrap();
    assert_eq!(rig.rows(), "k=other own=v");
}

#[test]
fn last_handle_frees_the_journal_without_waiting_for_the_store() {
    let rig = Rig::new();
    let stops_on = std::sync::mpsc::channel();
    struct Witness(std::sync::mpsc::Sender<std::thread::ThreadId>);
    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(std::thread::current().id()).unwrap();
        }
    }
    let witness = Witness(stops_on.0);
    let store = Hooked::new(&rig.store, move |_| Ok(_ = &witness));
    let cache = block_on(rig.builder().open_async(store)).unwrap();
    block_on(cache.put("k", "v")).unwrap();
    drop(cache);
    assert_ne!(
        stops_on.1.recv_timeout(LONG).unwrap(),
        std::thread::current().id()
    );
    wait_until(|| match rig.builder().open(rig.store.clone()) {
        Err(Error::Journal {
            cause: JournalError::Locked,
            ..
        }) => false,
        opened => read(&opened.unwrap(), "k") == "v",
    });
}

#[test]
fn close_ends_every_wait() {
    let rig = Rig::new();
    let cache = rig.open().to_async();
    let (hold, mut holder) = (rig.store.hold_load("cold"), cache.begin());
    block_on(holder.put("k", "v")).unwrap();
    block_on(holder.validate()).unwrap();
    let (mut read, mut clear) = (pin!(cache.get("cold")), pin!(cache.clear()));
    let mut session = pin!(cache.session(async |session| session.put("k", "w").await));
    assert!(poll_once(read.as_mut()).is_pending() && poll_once(session.as_mut()).is_pending());
    assert!(poll_once(clear.as_mut()).is_pending());
    hold.wait_until_held();
    assert!(block_on(cache.close(BRIEF)).unwrap().is_drained());
    fails!(block_on(read), Error::Closed);
    fails!(block_on(clear), Error::Closed);
    fails!(block_on(session), Error::Closed);
}

//! Hosts with a cache of their own.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use holdback::{
    Cache, Error, Lookup, Merge, Outcome, Sequence, Value, Write, WriteRef, simulation,
};
use holdback_stores::{Options, SqliteStore, Table};

use crate::rig::*;

fn uncached(rig: &Rig) -> Cache {
    rig.open_with(|builder| builder.memory(0))
}

#[test]
fn without_memory_nothing_is_cached_and_writers_still_spread() {
    under(&POLICIES, |rig| {
        let cache = uncached(&rig);
        rig.seed("cold", "1");
        cache.put("k", "v").unwrap();
        assert_eq!([read(&cache, "k"), read(&cache, "cold")], ["v", "1"]);
        assert_eq!(
            ["k", "cold"].map(|key| cache.try_get(key)),
            [Lookup::Unknown, Lookup::Unknown]
        );
        assert_eq!(
            (cache.stats().cached_bytes, cache.stats().cached_entries),
            (0, 0)
        );
        let shard = |key: u32| simulation::shard_of(&cache, &key.to_be_bytes());
        assert!((0..1000).map(shard).collect::<HashSet<_>>().len() >= 16);

        cache.set_memory(1 << 20);
        cache.put("k", "w").unwrap();
        assert_eq!(
            (read(&cache, "k"), cache.stats().cached_entries),
            ("w".into(), 1)
        );
        cache.set_memory(0);
        assert_eq!(
            (read(&cache, "k"), cache.stats().cached_entries),
            ("w".into(), 0)
        );
    });
}

#[test]
fn without_memory_a_version_lasts_until_its_key_is_written() {
    on_both_media(|rig| {
        let cache = uncached(&rig);
        rig.seed("cold", "1");
        let Outcome::Stored(written) = cache.write(Write::put("warm", "1")).unwrap() else {
            panic!("a put is stored");
        };
        let fetched = cache.fetch("cold").wait().unwrap().unwrap().version();
        cache.write_many((0..5000).map(|key| WriteRef::put(key.to_string(), b"v")));
        cache.checkpoint(LONG).unwrap();
        assert_eq!(cache.scan("").count(), 5002);
        for (key, version) in [("warm", written), ("cold", fetched)] {
            assert!(cache.touch(key, Some(HOUR)).unwrap());
            assert!(cache.compare_and_swap(key, version, "1").unwrap());
            assert!(!cache.compare_and_swap(key, version, "2").unwrap());
        }
        let changes: [fn(&Cache); 5] = [
            |cache| cache.put("k", "1").unwrap(),
            |cache| cache.merge("k", Merge::add(0)).unwrap(),
            |cache| _ = cache.increment("k", 0).unwrap(),
            |cache| cache.session(|it| it.put("k", "1")).unwrap(),
            |cache| cache.invalidate_all(),
        ];
        cache.put("k", "1").unwrap();
        for change in changes {
            let version = cache.get("k").unwrap().unwrap().version();
            change(&cache);
            assert!(!cache.compare_and_swap("k", version, "2").unwrap());
        }
    });
}

#[test]
fn without_memory_merges_have_room_in_an_outage() {
    let rig = Rig::new();
    let cache = uncached(&rig);
    cache.put("hot", "0").unwrap();
    rig.store.set_down(true);
    for count in 1..=10_000 {
        cache.merge(format!("cold:{count}"), Merge::add(1)).unwrap();
        assert_eq!(cache.increment("hot", 1).unwrap(), Some(count));
    }
    rig.store.set_down(false);
    assert!(cache.close(LONG).unwrap().is_drained());
    assert_eq!(
        (rig.store.len(), rig.stored("hot")),
        (10_001, "10000".into())
    );
}

#[test]
fn borrowed_bytes_are_copied_only_into_the_journal() {
    let (rig, large) = (Rig::new(), filler(1, 100_000));
    let (cache, parts) = (uncached(&rig), [&large[..7], &[], &large[7..]]);
    let put = || {
        cache.put("whole", &large).unwrap();
        cache
            .write_ref(WriteRef::put_parts("parts", &parts))
            .unwrap();
    };
    put();
    let allocated = allocation_counter::measure(put).bytes_total;
    assert!(allocated < 10_000, "{allocated}");
    for key in ["whole", "parts"] {
        assert_eq!(*cache.get(key).unwrap().unwrap(), large);
    }
}

#[test]
fn borrowed_write_is_a_write_like_any_other() {
    for memory in [0, 1 << 20] {
        under(&POLICIES, |rig| {
            let open = || rig.open_with(|builder| builder.memory(memory));
            let (cache, expiry) = (open(), unix_seconds() + 3600);
            let parts: [&[u8]; 2] = [b"3 ", b"apples"];
            let half = vec![0; 9 << 20];
            let too_large = [&half[..]; 2];
            let ended = cache.write_many([
                WriteRef::put_parts("cart", &parts)
                    .flags(7)
                    .expires_at(expiry),
                WriteRef::put("", b"v"),
                WriteRef::put_parts("large", &too_large),
                Write::append("cart", "!").into(),
                WriteRef::put("cart", b"stale").if_version(holdback::Version(1)),
            ]);
            assert!(matches!(
                ended[..],
                [
                    Ok(_),
                    Err(Error::KeyLength(0)),
                    Err(Error::ValueTooLarge(_)),
                    Ok(_),
                    Ok(_)
                ]
            ));
            let refused = ended[4].as_ref().unwrap();
            assert_eq!(
                (&refused.outcome, refused.sequence),
                (&Outcome::Exists, None)
            );
            rig.crash(cache);
            let cart = Value::new("3 apples!")
                .with_flags(7)
                .with_expiry(Some(expiry));
            assert_eq!(open().get("cart").unwrap(), Some(cart));
        });
    }
}

#[test]
fn put_reuses_the_old_values_memory_unless_a_reader_holds_it() {
    let rig = Rig::new();
    let (cache, expiry) = (rig.open(), unix_seconds() + 3600);
    let get = || cache.get("k").unwrap().unwrap();
    cache
        .write(Write::put("k", "one").flags(7).expires_at(expiry))
        .unwrap();
    let (address, version) = (get().as_ptr(), get().version());
    cache.put("k", "two").unwrap();
    let held = get();
    assert_eq!((&held, held.as_ptr()), (&Value::new("two"), address));
    assert!(!cache.compare_and_swap("k", version, "old").unwrap());

    cache.put("k", "six").unwrap();
    assert_eq!([held, get()], ["two", "six"].map(Value::new));
    cache.put("k", "ten").unwrap();
    cache.invalidate("k");
    assert_eq!(get(), Value::new("ten"));
}

#[test]
fn many_puts_keep_their_order_among_other_writes() {
    for memory in [0, 1 << 20] {
        under(&WRITE_BACK, |rig| {
            let open = || rig.open_with(|builder| builder.memory(memory));
            let (cache, mut random) = (open(), fastrand::Rng::with_seed(1));
            let queue = cache.queue("other").unwrap();
            let values = Vec::from_iter((0..3000).map(|at| filler(at, [8, 8, 900, 3000][at % 4])));
            let mut expected = HashMap::new();
            let writes = values.iter().map(|value| {
                let (key, kind) = (format!("k{}", random.u8(..20)), random.u8(..30));
                expected.insert(key.clone(), (kind > 0).then(|| Value::new(value)));
                match kind {
                    0 => Write::delete(key).into(),
                    1 => WriteRef::put(key, value).queue(queue),
                    _ => WriteRef::put(key, value),
                }
            });
            let ended = cache.write_many(writes).into_iter().map(Result::unwrap);
            let sequences: HashSet<_> = ended.map(|it| it.sequence.unwrap()).collect();
            assert_eq!(sequences.len(), values.len());
            let is_right =
                |cache: &Cache| expected.iter().all(|(k, v)| cache.get(k).unwrap() == *v);
            assert!(is_right(&cache));
            rig.crash(cache);
            let cache = open();
            assert!(is_right(&cache));
            cache.checkpoint(LONG).unwrap();
            cache.invalidate_all();
            assert!(is_right(&cache));
        });
    }
}

#[test]
fn borrowed_value_that_the_table_cannot_hold_is_refused() {
    let rig = Rig::new();
    let database = Database::new(&rig, "CREATE TABLE kv (k TEXT PRIMARY KEY, v BLOB)");
    let table = Table::new("kv").flags_column(None).expiry_column(None);
    let store = SqliteStore::open_with(database.path(), &Options::default().table(table)).unwrap();
    let cache = rig.builder().memory(0).open(store).unwrap();
    fails!(
        cache.write_ref(WriteRef::put("k", b"v").flags(1)),
        Error::Refused(_)
    );
    let puts = [0, 0, 1, 0].map(|flags| WriteRef::put("k", b"v").flags(flags));
    let ended = cache.write_many(puts);
    assert!(matches!(
        ended[..],
        [Ok(_), Ok(_), Err(Error::Refused(_)), Ok(_)]
    ));
    assert_eq!(cache.close(LONG).unwrap().pending_writes, 0);
}

#[test]
fn host_hears_of_delivery_without_starting_a_checkpoint() {
    under(&WRITE_BACK, |rig| {
        let cache = uncached(&rig);
        let put = |key: &str| {
            cache
                .write_ref(WriteRef::put(key, b"v"))
                .unwrap()
                .sequence
                .unwrap()
        };
        let (first, second) = (put("k"), put("k"));
        assert!(first < second && second == cache.last_sequence());
        assert_eq!(
            [first, second].map(|it| cache.is_newest("k", it)),
            [false, true]
        );
        let delivered = cache.when_checkpointed(second, LONG);
        fails!(
            cache.when_checkpointed(first, BRIEF).wait(),
            Error::TimedOut { .. }
        );
        assert!(cache.checkpointed() < first && rig.store.is_empty());
        cache.submit_checkpoint(LONG).wait().unwrap();
        assert_eq!(
            (delivered.wait().unwrap(), cache.checkpointed()),
            (second, second)
        );

        rig.store.reject("bad");
        let rejected = cache.when_checkpointed(put("bad"), LONG);
        start_checkpoint(&cache);
        fails!(rejected.wait(), Error::DeadLetter(_));
        let never = cache.when_checkpointed(Sequence(u64::MAX), Duration::MAX);
        drop(cache);
        fails!(never.wait(), Error::Closed | Error::DeadLetter(_));
    });
}

#[test]
fn fetch_knows_when_a_write_of_its_key_has_overtaken_it() {
    type Change = fn(&Cache);
    let changes: [(bool, Change); 7] = [
        (false, |cache| cache.put("other", "2").unwrap()),
        (true, |cache| cache.put("k", "2").unwrap()),
        (true, |cache| cache.delete("k").unwrap()),
        (true, |cache| cache.merge("k", Merge::add(1)).unwrap()),
        (true, |cache| {
            cache.session(|it| it.invalidate("k")).unwrap()
        }),
        (true, |cache| cache.invalidate("k")),
        (true, |cache| cache.clear().unwrap()),
    ];
    under(&POLICIES, |rig| {
        let cache = uncached(&rig);
        for (overtakes, change) in changes {
            rig.seed("k", "1");
            let (ticket, watch) = cache.fetch_watched("k");
            assert_eq!(
                (number(ticket.wait().unwrap()), watch.is_overtaken()),
                (1, false)
            );
            change(&cache);
            cache.checkpoint(LONG).unwrap();
            assert_eq!(watch.is_overtaken(), overtakes);
        }
        rig.seed("k", "1");
        let hold = rig.store.hold_load("k");
        let (slow, watch) = cache.fetch_watched("k");
        hold.wait_until_held();
        cache.put("k", "2").unwrap();
        hold.release();
        assert_eq!(
            (number(slow.wait().unwrap()), watch.is_overtaken()),
            (1, true)
        );
    });
}

#[test]
fn scan_gives_each_key_once_as_a_read_would_see_it() {
    for memory in [0, 1 << 20] {
        let rig = Rig::new();
        let open = || rig.open_with(|builder| builder.memory(memory));
        let scan = |cache: &Cache, prefix: &str| {
            let show = |it: holdback::Scanned| format!("{}={}", it.key, text(Some(it.value)));
            let mut found: Vec<_> = cache.scan(prefix).map(|it| show(it.unwrap())).collect();
            found.sort();
            found.join(" ")
        };
        ["a:kept", "a:put", "a:gone", "a:merged", "b"]
            .iter()
            .for_each(|key| rig.seed(key, "1"));
        let cache = open();
        cache.put("a:put", "2").unwrap();
        cache.put("a:new", "3").unwrap();
        cache.delete("a:gone").unwrap();
        cache.merge("a:merged", Merge::add(4)).unwrap();
        cache
            .write(Write::put("a:expired", "1").expires_at(1))
            .unwrap();
        (cache.session(|it| it.set_derived("a:query", Some(Value::new("1"))))).unwrap();
        let expected = "a:kept=1 a:merged=5 a:new=3 a:put=2";
        assert_eq!(scan(&cache, "a:"), expected);
        rig.crash(cache);

        let cache = open();
        let mut begun = cache.scan("a:");
        let first = begun.next().unwrap().unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!((begun.count(), first.watch.is_overtaken()), (3, false));
        assert_eq!(scan(&cache, ""), format!("{expected} b=1"));
        cache.clear().unwrap();
        cache.put("c", "1").unwrap();
        assert_eq!(
            (scan(&cache, ""), first.watch.is_overtaken()),
            ("c=1".into(), true)
        );
        cache.checkpoint(LONG).unwrap();
        rig.store.set_down(true);
        cache.merge("cold", Merge::add(1)).unwrap();
        cache.put("d", "1").unwrap();
        assert!(matches!(
            cache.scan("").collect::<Vec<_>>()[..],
            [Ok(_), Err(Error::Store(_))]
        ));
    }
}

#[test]
fn submitted_session_is_whole_or_not_at_all() {
    under(&POLICIES, |rig| {
        let cache = uncached(&rig);
        rig.seed("n", "1");
        let earlier = cache.submit(Write::increment("n", 1)).unwrap();
        let submit = |last| {
            cache
                .submit_session(vec![Write::increment("n", 10), last])
                .unwrap()
        };
        let refused = submit(Write::replace("none", "v")).wait().unwrap();
        assert_eq!(refused, [Outcome::Counter(12), Outcome::NotFound]);
        assert_eq!(earlier.wait().unwrap(), Outcome::Counter(2));
        drop(submit(Write::put("k", "v")));
        let mut session = cache.begin();
        session.put("built", "v").unwrap();
        drop(session.submit().unwrap());
        assert!(cache.close(LONG).unwrap().is_drained());
        assert_eq!(rig.rows(), "built=v k=v n=12");
    });
}

#[test]
fn many_writes_that_each_need_a_load_are_never_refused_as_busy() {
    let rig = Rig::new();
    let cache = rig.open_with(|builder| builder.journal_size(64 << 20));
    let count = holdback::limits::MAX_QUEUED_LOADS + 100;
    let hold = |key: usize| rig.store.hold_load(key.to_string());
    let holds: Vec<_> = (0..count).step_by(16).map(hold).collect();
    let submit = |key: usize| cache.submit(Write::add(key.to_string(), "v").always_queued());
    let tickets: Vec<_> = (0..count).map(submit).collect();
    wait_until(|| cache.stats().misses == count as u64);
    drop(holds);
    assert!(
        tickets
            .into_iter()
            .all(|it| it.unwrap().wait().unwrap().is_written())
    );
}

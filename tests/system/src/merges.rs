//! Edits that need no read of the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use holdback::merge::Operator;
use holdback::{Error, Merge, StoreError, Value};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::rig::*;

/// Keeps the greater of two strings.
struct Greatest;

impl Operator for Greatest {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        Ok(base.unwrap_or_default().max(operand).into())
    }

    fn check(&self, operand: &[u8]) -> Result<(), String> {
        if operand.is_empty() {
            Err("it is empty".into())
        } else {
            Ok(())
        }
    }

    fn fold(&self, first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
        Some(first.max(second).into())
    }
}

#[test]
fn blind_merge_loads_nothing_and_is_laid_over_the_row() {
    under(&WRITE_BACK, |rig| {
        rig.seed("n", "10");
        rig.seed("log", "a");
        let cache = rig.open();
        cache.merge("n", Merge::add(-15)).unwrap();
        cache.merge("log", Merge::append("b")).unwrap();
        cache.merge("new", Merge::add(1)).unwrap();
        assert_eq!(rig.store.loads(), 0);
        rig.crash(cache);
        let cache = rig.open();
        assert_eq!(
            ["n", "log", "new"].map(|key| read(&cache, key)),
            ["-5", "ab", "1"]
        );
        cache.checkpoint(LONG).unwrap();
        assert_eq!(rig.rows(), "log=ab n=-5 new=1");
    });
}

#[test]
fn load_that_straddles_a_checkpoint_counts_a_merge_once() {
    under(&WRITE_BACK, |rig| {
        rig.seed("n", "10");
        let cache = rig.open();
        cache.merge("n", Merge::add(1)).unwrap();
        let load = rig.store.hold_load("n");
        let early = cache.fetch("n");
        load.wait_until_held();
        cache.checkpoint(LONG).unwrap();
        load.release();
        assert_eq!(
            [text(early.wait().unwrap()), read(&cache, "n")],
            ["11", "11"]
        );
    });
}

#[test]
fn loads_that_overlap_give_one_version_so_that_a_swap_succeeds() {
    under(&WRITE_BACK, |rig| {
        rig.seed("n", "10");
        let cache = rig.open();
        cache.merge("n", Merge::add(1)).unwrap();
        let load = rig.store.hold_load("n");
        let early = cache.fetch("n");
        load.wait_until_held();
        cache.invalidate("n");
        let late = cache.fetch("n");
        load.release();
        let [early, late] = [early, late].map(|it| it.wait().unwrap().unwrap().version());
        assert_eq!(early, late);
        assert!(cache.compare_and_swap("n", late, "0").unwrap());
    });
}

#[test]
fn merge_that_cannot_apply_is_refused_if_the_value_is_known_and_a_letter_if_not() {
    on_both_media(|rig| {
        rig.seed("known", "text");
        rig.seed("unknown", "text");
        let cache = rig.open();
        cache.get("known").unwrap();
        fails!(cache.merge("known", Merge::add(1)), Error::Merge(_));
        fails!(
            cache.merge("unknown", Merge::new("add", "short")),
            Error::Merge(_)
        );
        cache.merge("unknown", Merge::add(1)).unwrap();
        assert!(fails!(cache.checkpoint(LONG), Error::DeadLetter(_)).contains("unknown"));
        assert_eq!(read(&cache, "unknown"), "text");
    });
}

#[test]
fn merge_sees_no_value_where_the_row_had_expired() {
    let rig = Rig::new();
    rig.store
        .insert("n", Value::new("10").with_flags(3).with_expiry(Some(1000)));
    let cache = rig.open();
    cache.merge("n", Merge::add(1)).unwrap();
    assert_eq!(cache.get("n").unwrap(), Some(Value::new("1")));
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.store.get("n"), Some(Value::new("1")));
}

#[test]
fn journal_that_needs_an_operator_names_it() {
    on_both_media(|rig| {
        let open = || rig.open_with(|builder| builder.operator("greatest", Greatest));
        rig.seed("k", "m");
        let cache = open();
        fails!(
            cache.merge("k", Merge::new("least", "a")),
            Error::UnknownOperator(_)
        );
        assert!(
            fails!(
                cache.merge("k", Merge::new("greatest", "")),
                Error::Merge(_)
            )
            .contains("empty")
        );
        for operand in ["a", "x", "p"] {
            cache.merge("k", Merge::new("greatest", operand)).unwrap();
        }
        drop(cache);

        let image = rig.journal_bytes();
        let message = fails!(
            rig.builder().open(rig.store.clone()),
            Error::UnknownOperator(_)
        );
        assert!(
            message.contains("\"greatest\"") && rig.journal_bytes() == image,
            "{message}"
        );
        open().close(LONG).unwrap();
        assert_eq!(read(&rig.open(), "k"), "x");
    });
}

#[test]
fn store_without_marks_gets_a_merge_once_through_lost_replies_and_a_restart() {
    under(&POLICIES, |rig| {
        rig.seed("n", "10");
        let loses_replies = Arc::new(AtomicBool::new(true));
        let open = || {
            let loses_replies = Arc::clone(&loses_replies);
            let store = Hooked::new(&rig.store, move |call| match call {
                Call::Reply if loses_replies.load(SeqCst) => Err(StoreError::ambiguous("no reply")),
                _ => Ok(()),
            });
            rig.builder().open(store.without_marks()).unwrap()
        };
        for expected in ["11", "12"] {
            let cache = open();
            cache.merge("n", Merge::add(1)).unwrap();
            start_checkpoint(&cache);
            wait_until(|| rig.stored("n") == expected && cache.stats().store_failures >= 3);
            cache.invalidate("n");
            assert_eq!(read(&cache, "n"), expected);
        }
        loses_replies.store(false, SeqCst);
        assert!(open().close(LONG).unwrap().is_drained());
        assert_eq!([read(&open(), "n"), rig.stored("n")], ["12", "12"]);
    });
}

#[derive(Clone, Debug)]
enum Edit {
    Add(i64),
    Append(&'static str),
    Greatest(&'static str),
    Put(&'static str),
}

/// The value after `edits`, and how many of them did not apply.
fn model(base: Option<&str>, edits: &[Edit]) -> (String, usize) {
    let (mut value, mut failed) = (base.map(String::from), 0);
    for edit in edits {
        let old = value.as_deref();
        value = Some(match edit {
            Edit::Add(amount) => match old.unwrap_or("0").parse::<i64>() {
                Ok(count) => count.wrapping_add(*amount).to_string(),
                Err(_) => {
                    failed += 1;
                    continue;
                }
            },
            Edit::Append(tail) => [old.unwrap_or(""), tail].concat(),
            Edit::Greatest(other) => old.unwrap_or("").max(other).into(),
            Edit::Put(new) => (*new).into(),
        });
    }
    (value.unwrap_or(NONE.into()), failed)
}

#[test]
fn folded_merges_give_what_unfolded_ones_would_on_every_base() {
    let word = || prop::sample::select(&["0", "7", "-3", "007", "9223372036854775807", "x"][..]);
    let edit = prop_oneof![
        6 => prop_oneof![-3..4_i64, any::<i64>()].prop_map(Edit::Add),
        1 => word().prop_map(Edit::Append),
        3 => word().prop_map(Edit::Greatest),
        1 => word().prop_map(Edit::Put),
    ];
    let key = (prop::option::of(word()), prop::collection::vec(edit, 1..10));
    let config = Config {
        cases: 8,
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let outcome = runner.run(&prop::collection::vec(key, 50..100), |keys| {
        let rig = Rig::new();
        let open = || rig.open_with(|builder| builder.operator("greatest", Greatest));
        let cache = open();
        cache.pause();
        for (key, (base, edits)) in keys.iter().enumerate() {
            let key = key.to_string();
            base.iter().for_each(|base| rig.seed(&key, base));
            for edit in edits {
                cache.invalidate(&key);
                let written = match edit {
                    Edit::Add(amount) => cache.merge(&key, Merge::add(*amount)),
                    Edit::Append(tail) => cache.merge(&key, Merge::append(tail)),
                    Edit::Greatest(other) => cache.merge(&key, Merge::new("greatest", other)),
                    Edit::Put(new) => cache.put(&key, new),
                };
                written.unwrap();
            }
        }
        while cache.stats().compactions == 0 {
            cache.put("ballast", [0; 64 << 10]).unwrap();
        }
        let assert_reads = |cache: &holdback::Cache| {
            for (key, (base, edits)) in keys.iter().enumerate() {
                assert_eq!(
                    read(cache, &key.to_string()),
                    model(*base, edits).0,
                    "{base:?} {edits:?}"
                );
            }
        };
        assert_reads(&cache);
        drop(cache);
        let cache = open();
        assert_reads(&cache);
        assert!(matches!(
            cache.checkpoint(LONG),
            Ok(()) | Err(Error::DeadLetter(_))
        ));
        cache.invalidate_all();
        assert_reads(&cache);
        for (key, (base, edits)) in keys.iter().enumerate() {
            if let (expected, 0) = model(*base, edits) {
                assert_eq!(rig.stored(&key.to_string()), expected, "{base:?} {edits:?}");
            }
        }
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn merge_behind_a_clear_counts_once_while_their_batch_is_retired() {
    let rig = Rig::on(holdback::Medium::Emulated);
    let cache = rig.open_with(|builder| builder.max_delay(HOUR));
    for _ in 0..20 {
        cache.clear().unwrap();
        (0..2000).for_each(|key| cache.put(key.to_string(), "").unwrap());
        cache.merge("n", Merge::add(1)).unwrap();
        start_checkpoint(&cache);
        while cache.stats().pending_writes > 0 {
            cache.invalidate("n");
            assert_eq!(read(&cache, "n"), "1");
        }
    }
}

#[test]
fn store_without_marks_takes_merges_on_more_than_the_journal_holds() {
    let rig = Rig::new();
    let keys = || (0..12).map(|key| key.to_string());
    keys().for_each(|key| rig.store.insert(key, Value::new(vec![0; 1 << 20])));
    rig.store.insert("huge", Value::new(vec![0; 3 << 20]));
    let store = Hooked::new(&rig.store, |_| Ok(())).without_marks();
    let cache = rig.builder().max_delay(HOUR).open(store).unwrap();
    for key in keys().chain(["huge".into()]) {
        cache.merge(key, Merge::append("x")).unwrap();
    }
    let checkpointed = cache.checkpoint(LONG);
    assert!(
        matches!(checkpointed, Err(Error::DeadLetter(letter)) if letter.to_string().contains("huge"))
    );
    assert!(keys().all(|key| rig.store.get(key).unwrap().len() == (1 << 20) + 1));
}

#[test]
fn ordered_merges_on_a_large_value_each_reach_the_store() {
    let rig = Rig::new();
    rig.store.insert("log", Value::new(vec![0; 1 << 20]));
    let cache = rig.open_with(|builder| builder.policy(holdback::Policy::Ordered).max_delay(HOUR));
    (0..20).for_each(|_| cache.merge("log", Merge::append("x")).unwrap());
    cache.checkpoint(LONG).unwrap();
    assert_eq!(rig.store.changes_applied(), 20);
    assert_eq!(rig.store.get("log").unwrap().len(), (1 << 20) + 20);
}

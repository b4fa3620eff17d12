//! What every store must do with keys and values.

use holdback::store::{Batch, Change};
use holdback::{Key, StoreError, Value};

use super::subject::{Outcome, Subject, delete, expect, on_threads, put};

pub(super) fn clear_deletes_every_key(subject: &Subject<'_>) -> Outcome {
    subject.write(vec![put("a", "1")])?;
    let chunks = [
        vec![put("b", "2")],
        vec![Change::Clear],
        vec![put("c", "3")],
    ];
    subject.apply(&[], &chunks)?;
    subject.expect_text("a", None)?;
    subject.expect_text("b", None)?;
    subject.expect_text("c", Some("3"))
}

pub(super) fn last_write_is_what_loads(subject: &Subject<'_>) -> Outcome {
    subject.expect_text("a", None)?;
    // A store can see a change twice.
    for value in ["first", "first", "2"] {
        subject.write(vec![put("a", value)])?;
        subject.expect_text("a", Some(value))?;
    }
    for _ in 0..2 {
        subject.write(vec![delete("a")])?;
        subject.expect_text("a", None)?;
    }
    Ok(())
}

pub(super) fn values_come_back_byte_for_byte(subject: &Subject<'_>) -> Outcome {
    let texts = [
        "",
        " padded ",
        "007",
        "1e3",
        "NULL",
        "a\0b",
        "\r\n",
        "\\x41",
        "{\"b\": 1,  \"a\": 2}",
        "'); DROP TABLE holdback_kv; --",
        "é€🍏",
    ];
    let mut values = texts.map(Value::new).to_vec();
    values.push(Value::new((0..=u8::MAX).collect::<Vec<_>>()));
    values.extend([255, 256, 65_535, 65_536, 1 << 20].map(|len| Value::new("x".repeat(len))));
    values.retain(|value| subject.admits("a", value));
    // Alone and in a set, for which a store may have different statements.
    for value in &values {
        subject.write(vec![put("a", value)])?;
        subject.expect_row("a", Some(value.clone()))?;
    }
    let rows = || values.iter().zip(0..).map(|(v, n)| (format!("{n}"), v));
    let set = rows().map(|(key, value)| put(key, value));
    subject.write(set.chain([put("a", "1")]).collect())?;
    rows().try_for_each(|(key, value)| subject.expect_row(key, Some(value.clone())))
}

pub(super) fn flags_and_expiry_follow_the_value(subject: &Subject<'_>) -> Outcome {
    let plain = Value::new("1");
    let flagged = [1, 1 << 15, 1 << 31, u32::MAX].map(|flags| plain.clone().with_flags(flags));
    // Holdback judges expiry, because a pending merge may have been made before it.
    let times = [1, i32::MAX as u64, 1 << 32, i64::MAX as u64];
    let expiring = times.map(|at| plain.clone().with_expiry(Some(at)));
    for value in flagged.into_iter().chain(expiring) {
        if subject.admits("a", &value) {
            for value in [&value, &plain] {
                subject.write(vec![Change::Put(Key::new("a"), value.clone())])?;
                subject.expect_row("a", Some(value.clone()))?;
            }
        }
    }
    Ok(())
}

pub(super) fn similar_keys_stay_apart(subject: &Subject<'_>) -> Outcome {
    let texts = [
        "key",
        "KEY",
        "key ",
        "key  ",
        " key",
        "key\0",
        "key\0x",
        "kéy",
        "ke\u{301}y",
        "k?y",
        "k_y",
        "k%",
        "k\\",
        "k'",
        "1",
        "01",
        "1.0",
        "🍏",
        "🍎",
    ];
    let mut keys = texts.map(Key::new).to_vec();
    keys.extend([b"k\xfe", b"k\xff"].map(Key::new));
    for shared_bytes in [255, 2_000, 2_691, 3_071, 4_095] {
        // Varied letters, so that compression does not hide a limit of the index.
        let states = (0..shared_bytes).scan(1_u32, |state, _| {
            *state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            Some(*state)
        });
        let start: Vec<_> = states.map(|n| b'!' + (n >> 24) as u8 % 94).collect();
        keys.extend([b"a", b"b"].map(|end| Key::new([&start[..], end].concat())));
    }
    let rows = keys.iter().zip(0..);
    let rows = rows.map(|(key, n)| (key, Value::new(format!("{n}"))));
    let (held, refused): (Vec<_>, Vec<_>) =
        rows.partition(|(key, value)| subject.admits(key, value));
    for (key, value) in &held {
        subject.expect_row(key, None)?;
        subject.write(vec![put(key, value)])?;
    }
    for (key, _) in &refused {
        subject.expect_row(key, None)?;
    }
    for (key, value) in held {
        subject.expect_row(key, Some(value))?;
        subject.write(vec![delete(key)])?;
    }
    Ok(())
}

pub(super) fn load_many_answers_in_order(subject: &Subject<'_>) -> Outcome {
    subject.write(vec![put("a", "1"), put("b", "2")])?;
    let found = subject
        .store
        .load_many(&[b"b", b"\xff", b"a", b"c", b"b"])?;
    let wanted = [Some("2"), None, Some("1"), None, Some("2")].map(|text| text.map(Value::new));
    expect("the answer", &found[..], &wanted)?;
    expect("the answer", subject.store.load_many(&[])?, Vec::new())
}

pub(super) fn chunks_apply_in_order(subject: &Subject<'_>) -> Outcome {
    for ordered in [false, true] {
        let first = [
            vec![put("x", "1"), put("y", "1"), put("z", "1")],
            vec![put("x", "2"), delete("y"), put("z", "2")],
        ];
        let mut rest = [vec![delete("x"), put("y", "3")], vec![put("z", "3")]].into_iter();
        let batch = Batch::new(&[], &first).ordered(ordered);
        let mut batch = batch.followed_by(|| Ok(rest.next()));
        subject.store.apply(&mut batch)?;
        subject.expect_text("x", None)?;
        subject.expect_text("y", Some("3"))?;
        subject.expect_text("z", Some("3"))?;
    }
    Ok(())
}

pub(super) fn large_batch_applies_whole(subject: &Subject<'_>) -> Outcome {
    let keys: Vec<_> = (0..2_501).map(|n| format!("{n}")).collect();
    subject.write(keys.iter().map(|key| put(key, "old")).collect())?;
    let stays = |key: &str| !key.ends_with(['0', '3', '4', '7', '9']);
    let change = |key: &String| match stays(key) {
        true => put(key, key),
        false => delete(key),
    };
    subject.write(keys.iter().map(change).collect())?;
    let asked: Vec<_> = keys.iter().map(String::as_bytes).collect();
    let found = subject.store.load_many(&asked)?;
    expect("the number of answers", found.len(), keys.len())?;
    keys.iter().zip(found).try_for_each(|(key, found)| {
        let wanted = stays(key).then(|| Value::new(key));
        expect(&format!("the key {key}"), found, wanted)
    })
}

pub(super) fn withdrawn_batch_fails(subject: &Subject<'_>) -> Outcome {
    let chunks = [vec![put("a", "1")]];
    let withdrawal = StoreError::transient("withdrawn");
    let mut batch = Batch::new(&[], &chunks).followed_by(|| Err(withdrawal.clone()));
    let result = subject.store.apply(&mut batch).map_err(|e| e.kind());
    expect("the result", result, Err(withdrawal.kind()))
}

pub(super) fn threads_share_the_store(subject: &Subject<'_>) -> Outcome {
    let outcomes = on_threads(|thread| {
        let key = format!("{thread}");
        (0..10).try_for_each(|round| {
            let value = format!("{thread}.{round}");
            subject.write(vec![put(&key, &value)])?;
            subject.expect_text(&key, Some(&value))
        })
    });
    outcomes.into_iter().collect()
}

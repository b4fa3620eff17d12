//! What a store must do if it lists its keys, and if it sweeps expired rows.

use holdback::store::{Change, StoreErrorKind};
use holdback::{Key, Value};

use super::subject::{Outcome, Stop, Subject, expect, put};

pub(super) fn scan_lists_each_key_of_a_prefix_once(subject: &Subject<'_>) -> Outcome {
    match subject.store.scan(b"", None, 1) {
        Err(error) if error.kind() == StoreErrorKind::Misconfigured => return Err(Stop::Lacking),
        result => expect("an empty store's scan", result?, Vec::new())?,
    }
    let texts = [
        "a", "a:", "a:1", "a:10", "a:2", "A:3", "a:\0", "a:é", "a;", "a%", "a_1", "b", "é",
    ];
    let mut keys = texts.map(Key::new).to_vec();
    keys.extend([&b"a:\xff"[..], b"\xff", b"\xff\xff"].map(Key::new));
    keys.retain(|key| subject.admits(key, &Value::new("1")));
    keys.sort_by(|a, b| a[..].cmp(b));
    subject.write(keys.iter().map(|key| put(key, "1")).collect())?;
    let prefixes: [&[u8]; 7] = [b"", b"a:", b"a%", b"a_", b"c", b"\xc3", b"\xff"];
    for prefix in prefixes {
        for limit in [1, 3, 100] {
            let found = list(subject, prefix, limit, keys.len())?;
            let wanted = keys.iter().filter(|key| key.starts_with(prefix)).cloned();
            let what = format!("the scan of \"{}\"", prefix.escape_ascii());
            expect(&what, found, wanted.collect())?;
        }
    }
    Ok(())
}

/// The keys of a whole scan, sorted. It stops a scan that gives more keys than there are.
fn list(subject: &Subject<'_>, prefix: &[u8], limit: usize, rows: usize) -> Outcome<Vec<Key>> {
    let mut keys: Vec<Key> = Vec::new();
    while keys.len() <= rows {
        let after = keys.last().map(|key| &key[..]);
        let page = subject.store.scan(prefix, after, limit)?;
        expect("a page's length", page.len(), page.len().min(limit))?;
        if page.is_empty() {
            break;
        }
        keys.extend(page);
    }
    keys.sort_by(|a, b| a[..].cmp(b));
    Ok(keys)
}

pub(super) fn sweep_deletes_only_expired_rows(subject: &Subject<'_>) -> Outcome {
    let until = |at| Value::new("1").with_expiry(at);
    let expired = [("a", Some(1)), ("b", Some(99)), ("c", Some(100))];
    let live = [("d", Some(101)), ("e", None)];
    if !subject.admits("a", &until(Some(101))) {
        return Err(Stop::Lacking);
    }
    let rows = expired.iter().chain(&live);
    let rows = rows.map(|&(key, at)| Change::Put(Key::new(key), until(at)));
    subject.write(rows.collect())?;
    let sweep = || subject.store.sweep(100, 2);
    let counts = [sweep()?, sweep()?, sweep()?];
    for (key, at) in live {
        subject.expect_row(key, Some(until(at)))?;
    }
    if counts == [0; 3] && subject.store.load(b"a")?.is_some() {
        return Err(Stop::Lacking);
    }
    expect("what three sweeps count", counts, [2, 1, 0])?;
    (expired.iter()).try_for_each(|(key, _)| subject.expect_row(key, None))
}

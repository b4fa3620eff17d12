//! What a store that keeps progress marks must do, for each change to take effect once.

use std::sync::{Barrier, mpsc};
use std::thread;
use std::time::Duration;

use holdback::store::{Batch, Change, MarkCheck, MarkMove, StoreErrorKind};
use holdback::{StoreError, Value};
use parking_lot::Mutex;

use super::subject::{Outcome, Subject, delete, expect, on_threads, put};

/// How long an open transaction waits for a load. A store may make the load wait for it instead.
const LOAD_PATIENCE: Duration = Duration::from_millis(500);

fn expect_fenced(result: Result<(), StoreError>) -> Outcome {
    let result = result.map_err(|error| error.kind());
    expect("the result", result, Err(StoreErrorKind::Fenced))
}

pub(super) fn mark_moves_only_from_what_it_holds(subject: &Subject<'_>) -> Outcome {
    let name = format!("{:'<100}", subject.new_mark()?);
    let longest: String = (' '..='~').cycle().take(200).collect();
    let advance = |from, to| subject.apply(&[MarkMove::new(&name, from, to)], &[]);
    subject.expect_mark(&name, None)?;
    expect_fenced(advance(Some("a"), "b"))?;
    advance(None, "a")?;
    for from in [None, Some("A"), Some("a "), Some("b")] {
        expect_fenced(advance(from, "b"))?;
    }
    advance(Some("a"), "a")?;
    advance(Some("a"), &longest)?;
    subject.expect_mark(&name, Some(&longest))?;
    subject.expect_mark(&name.to_uppercase(), None)
}

pub(super) fn fenced_batch_changes_nothing(subject: &Subject<'_>) -> Outcome {
    let names = [subject.new_mark()?, subject.new_mark()?];
    let moves = |from: [Option<&str>; 2], to| [0, 1].map(|n| MarkMove::new(&names[n], from[n], to));
    subject.apply(&moves([None, None], "1"), &[vec![put("a", "1")]])?;
    for from in [[Some("1"), Some("0")], [Some("0"), Some("1")]] {
        let chunks = [vec![delete("a"), put("b", "2")]];
        expect_fenced(subject.apply(&moves(from, "2"), &chunks))?;
    }
    subject.expect_mark(&names[0], Some("1"))?;
    subject.expect_mark(&names[1], Some("1"))?;
    subject.expect_text("a", Some("1"))?;
    subject.expect_text("b", None)
}

pub(super) fn withdrawn_batch_changes_nothing(subject: &Subject<'_>) -> Outcome {
    let marks = [MarkMove::new(&subject.new_mark()?, None, "1")];
    subject.write(vec![put("a", "1")])?;
    let chunks = [vec![Change::Clear], vec![put("b", "2")]];
    let withdraw = || Err(StoreError::transient("withdrawn"));
    let mut batch = Batch::new(&marks, &chunks).followed_by(withdraw);
    expect("failure", subject.store.apply(&mut batch).is_err(), true)?;
    // This would commit whatever the store had left in an open transaction.
    subject.write(vec![put("c", "3")])?;
    subject.expect_mark(&marks[0].name, None)?;
    subject.expect_text("a", Some("1"))?;
    subject.expect_text("b", None)
}

pub(super) fn uncommitted_changes_stay_unseen(subject: &Subject<'_>) -> Outcome {
    let marks = [MarkMove::new(&subject.new_mark()?, None, "1")];
    subject.write(vec![put("a", "old")])?;
    let chunks = [vec![put("a", "new")]];
    let (answers, answered) = mpsc::channel();
    // A batch may move between threads, and a receiver cannot be shared.
    let mut answered = Mutex::new(answered);
    let early = thread::scope(|scope| {
        let mut early = None;
        let mut batch = Batch::new(&marks, &chunks).followed_by(|| {
            scope.spawn(|| answers.send(subject.store.load(b"a")));
            early = answered.lock().recv_timeout(LOAD_PATIENCE).ok();
            Err(StoreError::transient("withdrawn"))
        });
        let failed = subject.store.apply(&mut batch).is_err();
        drop(batch);
        expect("failure", failed, true).map(|()| early)
    })?;
    let mut loads = early.into_iter().chain(answered.get_mut().try_iter());
    loads.try_for_each(|found| expect("the key a", found?, Some(Value::new("old"))))
}

pub(super) fn racing_moves_have_one_winner(subject: &Subject<'_>) -> Outcome {
    let name = subject.new_mark()?;
    let mut from = None;
    for round in 0..5 {
        let start = Barrier::new(4);
        let results = on_threads(|thread| {
            let to = format!("{round}.{thread}");
            let marks = [MarkMove::new(&name, from.as_deref(), &to)];
            start.wait();
            subject.apply(&marks, &[vec![put("a", &to)]]).map(|()| to)
        });
        // A loser may also fail as a conflict, to be fenced when it tries again.
        let mut winners: Vec<_> = results.into_iter().flatten().collect();
        expect("the number of winners", winners.len(), 1)?;
        from = winners.pop();
        subject.expect_mark(&name, from.as_deref())?;
        subject.expect_text("a", from.as_deref())?;
    }
    Ok(())
}

pub(super) fn clear_keeps_marks(subject: &Subject<'_>) -> Outcome {
    let marks = [MarkMove::new(&subject.new_mark()?, None, "1")];
    subject.apply(&marks, &[vec![Change::Clear]])?;
    subject.expect_mark(&marks[0].name, Some("1"))
}

pub(super) fn checked_load_shows_the_marks_and_heeds_the_answer(subject: &Subject<'_>) -> Outcome {
    let names = [
        subject.new_mark()?,
        subject.new_mark()?,
        subject.new_mark()?,
    ];
    let marks =
        [("1", &names[0]), ("2", &names[2])].map(|(to, name)| MarkMove::new(name, None, to));
    subject.apply(&marks, &[vec![put("a", "1")]])?;
    let is_right = |name: &str, mark: Option<&str>| {
        mark == marks.iter().find(|it| it.name == name).map(|it| &*it.to)
    };
    let keys: [&[u8]; 3] = [b"absent", b"a", b"b"];
    for count in 0..=keys.len() {
        let load = |accepts: &dyn Fn(&str, Option<&str>) -> bool| {
            (subject.store).load_checked(&keys[..count], &MarkCheck::new(&names, accepts))
        };
        let wanted = &[None, Some(Value::new("1")), None][..count];
        expect("the values", &*load(&is_right)?, wanted)?;
        expect_fenced(load(&|name, _| name != names[1]).map(drop))?;
    }
    Ok(())
}

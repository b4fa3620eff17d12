//! What a store must do if it rehearses batches.

use holdback::StoreError;
use holdback::store::{Batch, Change, Rehearsal};

use super::subject::{Outcome, Stop, Subject, delete, expect, put};

fn rehearse(
    subject: &Subject<'_>,
    mut run: impl FnMut(&mut dyn Rehearsal) -> Result<(), StoreError>,
) -> Outcome<Result<(), StoreError>> {
    subject.store.rehearse(&mut run).ok_or(Stop::Lacking)
}

pub(super) fn rehearsal_changes_nothing(subject: &Subject<'_>) -> Outcome {
    subject.write(vec![put("a", "1"), put("b", "1")])?;
    let steps = [
        vec![vec![put("a", "2"), delete("b")], vec![put("c", "2")]],
        vec![],
        vec![vec![Change::Clear], vec![put("d", "2")]],
    ];
    for ending in [Ok(()), Err(StoreError::transient("given up"))] {
        let result = rehearse(subject, |rehearsal| {
            for chunks in &steps {
                rehearsal.apply(&mut Batch::new(&[], chunks))?;
            }
            ending.clone()
        })?;
        let [found, wanted] = [result, ending].map(|result| result.map_err(|error| error.kind()));
        expect("the result", found, wanted)?;
        // This would commit whatever the store had left in an open transaction.
        subject.write(vec![put("e", "3")])?;
        for (key, wanted) in [("a", Some("1")), ("b", Some("1")), ("c", None), ("d", None)] {
            subject.expect_text(key, wanted)?;
        }
    }
    Ok(())
}

pub(super) fn rehearsal_reads_each_step_to_its_end(subject: &Subject<'_>) -> Outcome {
    let chunks = [vec![put("a", "1")], vec![put("b", "1")]];
    let withdrawal = StoreError::transient("withdrawn");
    let result = rehearse(subject, |rehearsal| {
        rehearsal.apply(&mut Batch::new(&[], &chunks).followed_by(|| Err(withdrawal.clone())))
    })?;
    let result = result.map_err(|error| error.kind());
    expect("the result", result, Err(withdrawal.kind()))?;
    subject.write(vec![put("c", "3")])?;
    subject.expect_text("a", None)
}

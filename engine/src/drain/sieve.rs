//! Finds the sessions that the store rejects in a group that cannot be cut, without committing any.
//!
//! A *pass* tries the sessions in order, in steps that double while the store takes them and halve when
//! it does not. Compaction may have dropped a row's first write, so that what needs the row now comes
//! before it. Whatever a pass has held back is therefore tried again at the end, in another.
//!
//! In a [rehearsal](crate::Store::rehearse), each step costs its own size. Without one, each sends all
//! that was taken so far again, and is withdrawn.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::coalesce::{Bases, Coalescer};
use super::delivery::{Delivery, Parts, feed};
use super::plan::Window;
use crate::letters::Blocks;
use crate::record::{Item, Record};
use crate::store::{Batch, MarkMove, Rehearsal, StoreErrorKind};
use crate::{Error, Result, Sequence, StoreError};

const MOST_PASSES: usize = 4;
/// A step may grow to this however small the store's chunks are. Any failed call ends the search, so it
/// must make few.
const LONG_STEP: usize = 256;

#[derive(Default)]
pub(super) struct Findings {
    /// The sessions that the store rejects wherever they stand, each with its reason.
    pub culprits: Vec<(Sequence, String)>,
    /// Those that it rejects in some places only.
    pub late: Vec<(Sequence, String)>,
}

/// What one pass has held back.
#[derive(Default)]
struct Pass {
    rejected: BTreeMap<Sequence, String>,
    /// Those, and the sessions that wait behind them.
    held: BTreeSet<Sequence>,
}

impl Findings {
    /// Only the first pass tries a session in its own place. A later one tries it on top of later
    /// writes, which may be all that is wrong with it.
    fn of(passes: &[Pass]) -> Self {
        let (first, last) = (&passes[0].rejected, &passes[passes.len() - 1].rejected);
        let rejected = passes.iter().flat_map(|pass| pass.rejected.clone());
        let (culprits, late) = (rejected.collect::<BTreeMap<_, _>>().into_iter())
            .partition(|(it, _)| first.contains_key(it) && last.contains_key(it));
        Self { culprits, late }
    }
}

struct Sieve<'a> {
    delivery: &'a Delivery,
    parts: &'a Parts,
    /// In a rehearsal they follow its steps. Otherwise they stay as the group starts.
    bases: Bases,
    /// The last is under way.
    passes: Vec<Pass>,
}

pub(super) fn sift(delivery: &Delivery, parts: &Parts, bases: &Bases) -> Result<Findings> {
    let sieve = || Sieve {
        delivery,
        parts,
        bases: bases.clone(),
        passes: Vec::new(),
    };
    // One pass, since another would judge a merge by the values that later writes have left.
    let own = sieve().run(1, Some(&mut Unsent))?;
    if !own.culprits.is_empty() {
        return Ok(own);
    }
    let mut found = None;
    let rehearsed = parts.remote.call(|store| {
        let mut run = |rehearsal: &mut dyn Rehearsal| {
            found = Some(sieve().run(MOST_PASSES, Some(rehearsal)));
            Ok(())
        };
        store.rehearse(&mut run).transpose()
    });
    match (rehearsed.map_err(Error::Store)?, found) {
        (Some(()), Some(found)) => found,
        _ => sieve().run(MOST_PASSES, None),
    }
}

/// Takes every step, so that only the merges that do not apply are found. That needs no store.
struct Unsent;

impl Rehearsal for Unsent {
    fn apply(&mut self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        while batch.next_chunk()?.is_some() {}
        Ok(())
    }
}

impl Sieve<'_> {
    fn run(
        mut self,
        most_passes: usize,
        mut rehearsal: Option<&mut dyn Rehearsal>,
    ) -> Result<Findings> {
        loop {
            self.pass(&mut rehearsal)?;
            let counts: Vec<_> = self.passes.iter().rev().map(|it| it.held.len()).collect();
            if counts[0] == 0 || counts.get(1) == Some(&counts[0]) || counts.len() == most_passes {
                break;
            }
        }
        Ok(Findings::of(&self.passes))
    }

    /// Whether the pass with this index tries the session.
    fn is_in(&self, pass: usize, sequence: Sequence) -> bool {
        (pass.checked_sub(1)).is_none_or(|before| self.passes[before].held.contains(&sequence))
    }

    fn pass(&mut self, rehearsal: &mut Option<&mut dyn Rehearsal>) -> Result<()> {
        let (delivery, parts, index) = (self.delivery, self.parts, self.passes.len());
        self.passes.push(Pass::default());
        let (mut windows, mut blocks) = (delivery.windows(&parts.log), Blocks::default());
        let most = if rehearsal.is_some() {
            delivery.most_rows.max(LONG_STEP)
        } else {
            usize::MAX
        };
        let (mut size, mut suspects) = (most, 0_usize);
        while let Some(window) = windows.next()? {
            let mut next = 0;
            while next < window.len() {
                // A step ends before a session that must wait, as it may wait behind one in the step.
                let (mut step, mut end) = (Vec::new(), next);
                for record in window.records(next..window.len()) {
                    let (sequence, record) = record?;
                    let is_tried = self.is_in(index, sequence)
                        && delivery.takes(&parts.remote, sequence, &record);
                    let waits = is_tried
                        && (blocks.blocker(&record).is_some()
                            || self.is_repeat(&blocks, sequence, &record));
                    if step.len() == size || (waits && !step.is_empty()) {
                        break;
                    }
                    if waits {
                        blocks.add(sequence, &record, &parts.options.operators);
                        self.passes[index].held.insert(sequence);
                    } else if is_tried {
                        step.push((end, sequence));
                    }
                    end += 1;
                }
                let (Some(&(first, _)), Some(&(_, last))) = (step.first(), step.last()) else {
                    break;
                };
                let tried = match rehearsal {
                    Some(rehearsal) => self.rehearse(*rehearsal, &window, first..end),
                    None => self.probe(last),
                };
                match tried {
                    Ok(()) => (next, suspects) = (end, suspects.saturating_sub(step.len())),
                    Err(Error::Store(cause)) if cause.kind() == StoreErrorKind::Rejected => {
                        (next, suspects) = (first, step.len());
                        if step.len() == 1 {
                            let rejected = window.records(first..end).next().expect("it has one");
                            blocks.add(last, &rejected?.1, &parts.options.operators);
                            self.passes[index].rejected.insert(last, cause.to_string());
                            self.passes[index].held.insert(last);
                            (next, suspects) = (end, 0);
                        }
                    }
                    Err(error) => return Err(error),
                }
                size = match suspects {
                    0 => step
                        .len()
                        .max(size / 2)
                        .saturating_mul(2)
                        .saturating_add(2)
                        .min(most),
                    suspects => (suspects / 2).max(1),
                };
            }
        }
        Ok(())
    }

    /// Whether it puts a key that has been held back, and is overwritten. Its batch will leave it out.
    fn is_repeat(&self, blocks: &Blocks, sequence: Sequence, record: &Record<'_>) -> bool {
        self.delivery.overwritten.contains(sequence)
            && matches!(record.lone(), Some(Item::Whole(key, _)) if blocks.has(key))
    }

    /// Tries the records of the current pass among `indexes`, on top of the earlier steps.
    fn rehearse(
        &mut self,
        rehearsal: &mut dyn Rehearsal,
        window: &Window,
        indexes: Range<usize>,
    ) -> Result<()> {
        let (delivery, parts, pass) = (self.delivery, self.parts, self.passes.len() - 1);
        let mut records: Vec<_> = window.records(indexes).collect::<Result<_>>()?;
        records.retain(|(sequence, record)| {
            self.is_in(pass, *sequence) && delivery.takes(&parts.remote, *sequence, record)
        });
        let (mut records, bases) = (records.iter().peekable(), &mut self.bases);
        bases.undo = Some(Vec::new());
        let next = || {
            let mut coalescer =
                Coalescer::new(true, delivery.most_rows, bases, &parts.options.operators);
            let has_more = records.peek().is_some();
            while let Some((_, record)) = records.next_if(|_| !coalescer.is_full()) {
                coalescer.push(record)?;
            }
            Ok(has_more.then(|| coalescer.finish()))
        };
        let batch = Batch::new(&[], &[]).ordered(true);
        let tried = feed(batch, true, next, |batch| rehearsal.apply(batch));
        tried.inspect_err(|_| self.bases.take_back())
    }

    /// Sends all that the passes have taken, up to `last` in the current one, and withdraws it.
    fn probe(&self, last: Sequence) -> Result<()> {
        let (current, mut bases) = (self.passes.len() - 1, self.bases.clone());
        let mut passes: Vec<_> = (0..=current)
            .rev()
            .map(|pass| {
                let selects = move |sequence| {
                    self.is_in(pass, sequence)
                        && !self.passes[pass].held.contains(&sequence)
                        && (pass < current || sequence <= last)
                };
                self.delivery.chunks(self.parts, true, selects)
            })
            .collect();
        let next = || {
            while let Some(chunks) = passes.last_mut() {
                match chunks(&mut bases)? {
                    None => drop(passes.pop()),
                    chunks => return Ok(chunks),
                }
            }
            Ok(None)
        };
        let marks: Vec<MarkMove> = self.parts.remote.rows(&self.delivery.moves);
        let apply =
            |batch: &mut Batch<'_>| -> Result<(), StoreError> { self.parts.remote.apply(batch) };
        feed(Batch::new(&marks, &[]).ordered(true), false, next, apply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_that_is_rejected_only_on_top_of_later_writes_is_no_culprit() {
        let pass = |rejected: &[u64]| Pass {
            rejected: (rejected.iter().map(|it| (Sequence(*it), String::new()))).collect(),
            held: BTreeSet::new(),
        };
        let sequences = |found: Vec<(Sequence, String)>| -> Vec<_> {
            found.into_iter().map(|(it, _)| it.0).collect()
        };
        // 2 waited behind 1 in the first pass.
        let findings = Findings::of(&[pass(&[1, 5]), pass(&[2, 5]), pass(&[2, 5])]);
        assert_eq!(sequences(findings.culprits), [5]);
        assert_eq!(sequences(findings.late), [1, 2]);
    }
}

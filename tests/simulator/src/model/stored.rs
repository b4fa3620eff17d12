//! What the store must hold, given how far its marks say it has come.
//!
//! That is the result of the sessions which the marks have passed, less the dead letters. There is one
//! liberty: the writes of a key just before a letter may have been coalesced into that letter. The
//! model learns of this from the row, and those writes share the letter's fate from then on.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use holdback::Value;

use super::{Cell, Contents, Edit, Effect, KEYS, Model, Session, unexpired};

/// What the store says it has.
pub(crate) struct Applied<'a> {
    /// By queue.
    pub marks: BTreeMap<&'a str, u64>,
    /// The ids of the sessions that were written through.
    pub direct: &'a BTreeSet<u64>,
    /// The sequences that were dead letters when the batch was sent.
    pub listed: &'a BTreeSet<u64>,
    pub rows: &'a BTreeMap<Vec<u8>, Value>,
    pub unix_seconds: u64,
    /// Whether any opening may have had a policy that coalesces.
    pub may_coalesce: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Pending,
    Letter,
    Stored,
    /// Passed, but only a later write can have stood in for it.
    Unsent,
}

/// The sessions that touch one key, by index.
type Writes<'a> = &'a [(usize, Standing)];

/// Writes of a key, and the letter that has taken their place, by index.
type Coalesced = Vec<(Range<usize>, usize)>;

impl Applied<'_> {
    fn has_passed(&self, session: &Session) -> bool {
        (session.sequence).is_some_and(|sequence| Some(&sequence) <= self.marks.get(session.queue))
    }
}

impl Model {
    /// What the store must hold. Also checks that it may have this set of sessions, and holds the
    /// cache to them.
    pub fn expect_in_store(&mut self, applied: &Applied<'_>) -> Contents {
        let first = self.stored;
        let standings = self.standings(applied);
        let has_letters = standings.contains(&Standing::Letter);
        for key in (0..=KEYS.len()).filter(|_| has_letters) {
            let mut writes: Vec<_> = (first..)
                .zip(standings.iter().copied())
                .filter(|(index, _)| self.session(*index).touches(key))
                .collect();
            // A write that could supersede a letter may as well have been dropped. The row tells which.
            let is_explained = [applied.listed, &BTreeSet::new()]
                .into_iter()
                .any(|spared| {
                    self.check_letters(key, &mut writes, applied.may_coalesce, spared);
                    !applied.may_coalesce
                        || key == KEYS.len()
                        || self.learn_coalescing(key, &writes, applied)
                });
            let describe = |&(index, standing)| format!("\n{standing:?} {:?}", self.session(index));
            assert!(
                is_explained,
                "the store has {} = {:?} after {:?} and:{}",
                KEYS[key],
                applied.rows.get(KEYS[key].as_bytes()),
                self.after(first).cells.get(key),
                writes.iter().map(describe).collect::<String>()
            );
        }
        // Some letters may have been superseded.
        let standings = if has_letters {
            self.standings(applied)
        } else {
            standings
        };
        let mut contents = self.after(first).clone();
        for (index, standing) in (first..).zip(standings) {
            if standing == Standing::Stored {
                contents.apply(self.session(index));
                self.stored += usize::from(self.stored == index);
                let sequence = self.session(index).sequence;
                self.doomed.retain(|doomed| Some(*doomed) != sequence);
            }
        }
        let passed = self.sessions().rposition(|own| applied.has_passed(own));
        self.promise(passed.map_or(0, |index| index + 1));
        contents
    }

    /// Where each session stands that the store was not yet known to have.
    fn standings(&self, applied: &Applied<'_>) -> Vec<Standing> {
        let mut is_behind = [false; KEYS.len() + 1];
        let standing = |session: &Session| {
            let is_among =
                |set: &BTreeSet<u64>| session.sequence.is_some_and(|own| set.contains(&own));
            let is_passed = applied.has_passed(session) || applied.direct.contains(&session.id);
            for key in session.keys() {
                assert!(
                    !(is_passed && is_behind[key]),
                    "{session:?} has overtaken an earlier session"
                );
                is_behind[key] |= !is_passed;
            }
            match is_passed {
                true if is_among(&self.set_aside) => Standing::Letter,
                true => Standing::Stored,
                false if is_among(applied.listed) => Standing::Letter,
                false => Standing::Pending,
            }
        };
        self.sessions().skip(self.stored).map(standing).collect()
    }

    /// A write that the marks have passed behind a letter must supersede it, or never have been sent.
    /// Where it could be either, the letters in `spared` stay.
    fn check_letters(
        &mut self,
        key: usize,
        writes: &mut [(usize, Standing)],
        may_coalesce: bool,
        spared: &BTreeSet<u64>,
    ) {
        let session = |index: usize| &self.sessions[index].0;
        let mut letters = Vec::new();
        for at in 0..writes.len() {
            let (write, standing) = (session(writes[at].0), writes[at].1);
            letters.extend((standing == Standing::Letter).then_some(at));
            if standing != Standing::Stored || letters.is_empty() {
                continue;
            }
            let absorbs = |&(later, standing): &(usize, Standing)| {
                standing != Standing::Pending && session(later).may_absorb(write, key)
            };
            let may_be_unsent = may_coalesce && writes[at + 1..].iter().any(absorbs);
            let sequence = |letter: &Session| letter.sequence.expect("a letter has a record");
            let mut earlier = letters.iter().map(|&earlier| session(writes[earlier].0));
            let is_in_the_way = |letter: &&Session| {
                !write.supersedes(letter, key) && !self.doomed.contains(&sequence(letter))
            };
            if let Some(letter) = earlier.find(is_in_the_way) {
                assert!(
                    may_be_unsent,
                    "{write:?} has overtaken the dead letter {letter:?}"
                );
                writes[at].1 = Standing::Unsent;
                continue;
            }
            letters.retain(|&earlier| {
                let letter = session(writes[earlier].0);
                let goes = write.supersedes(letter, key)
                    && !(may_be_unsent && spared.contains(&sequence(letter)));
                if goes {
                    writes[earlier].1 = Standing::Stored;
                    self.set_aside.remove(&sequence(letter));
                }
                !goes
            });
        }
    }

    /// Says whether the row of `key` can be explained.
    fn learn_coalescing(&mut self, key: usize, writes: Writes<'_>, applied: &Applied<'_>) -> bool {
        let (row, now) = (applied.rows.get(KEYS[key].as_bytes()), applied.unix_seconds);
        let start = &self.after(self.stored).cells[key];
        // An expired row still counts for a merge that was made in time, so the exact one comes first.
        let is_exact = |value: Option<&Value>| value == row;
        let is_alike = |value: Option<&Value>| unexpired(value, now) == unexpired(row, now);
        let coalesced = (self.explain(key, start.clone(), writes, &is_exact))
            .or_else(|| self.explain(key, start.clone(), writes, &is_alike));
        let is_explained = coalesced.is_some();
        for (run, letter) in coalesced.unwrap_or_default() {
            let mut moved = Vec::new();
            self.revise(run.start, |index, session| {
                if run.contains(&index) {
                    moved.extend(session.effects.extract_if(.., |effect| effect.touches(key)));
                } else if index == letter && !session.overwrites(key) {
                    session.effects.splice(..0, moved.drain(..));
                }
            });
        }
        is_explained
    }

    /// Finds what must have been coalesced into letters, for `writes` to make of `cell` a value that `fits`.
    fn explain(
        &self,
        key: usize,
        mut cell: Cell,
        writes: Writes<'_>,
        fits: &dyn Fn(Option<&Value>) -> bool,
    ) -> Option<Coalesced> {
        let is_passed = |write: &&(_, _)| matches!(write.1, Standing::Stored | Standing::Unsent);
        let (run, rest) = writes.split_at(writes.iter().take_while(is_passed).count());
        let mut cells = vec![cell.clone()];
        for (index, _) in run {
            self.session(*index).apply_to(key, &mut cell);
            cells.push(cell.clone());
        }
        let Some((&(next, standing), rest)) = rest.split_first() else {
            return cell.is_none_or(|value| fits(value.as_ref())).then(Vec::new);
        };
        let may_go = |(index, _): &&(usize, Standing)| {
            standing == Standing::Letter && self.session(next).may_absorb(self.session(*index), key)
        };
        let fewest = run.len() - run.iter().rev().take_while(may_go).count();
        let sent = run.iter().rposition(|write| write.1 == Standing::Stored);
        let most = sent.map_or(0, |last| last + 1).max(fewest);
        (fewest..=most).rev().find_map(|kept| {
            let mut coalesced = self.explain(key, cells[kept].clone(), rest, fits)?;
            coalesced.extend(run.get(kept).map(|(first, _)| (*first..next, next)));
            Some(coalesced)
        })
    }
}

impl Session {
    /// Whether the store needs no `letter` of `key` once it has this session.
    fn supersedes(&self, letter: &Session, key: usize) -> bool {
        match self.clears() {
            true => {
                letter.clears()
                    || letter
                        .keys()
                        .all(|own| own < KEYS.len() && self.touches(own))
            }
            false => letter.is_lone() && self.may_be_put(key),
        }
    }

    /// Whether this session may stand in for what `earlier` does to `key`.
    fn may_absorb(&self, earlier: &Session, key: usize) -> bool {
        let second_of_sum = |session: &Session| match session.effects.last() {
            Some(Effect::Merge(_, merge)) if matches!(merge.edit, Edit::Add(_)) => {
                Some(merge.unix_seconds)
            }
            _ => None,
        };
        let folds = || second_of_sum(self).is_some_and(|own| second_of_sum(earlier) == Some(own));
        if earlier.is_lone() {
            self.may_be_put(key) || (self.is_lone() && folds())
        } else {
            let is_plain = |own| own < KEYS.len() && earlier.may_be_put(own);
            self.overwrites(key) && earlier.keys().all(is_plain)
        }
    }
}

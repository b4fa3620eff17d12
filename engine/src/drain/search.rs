//! What follows a batch that the store has rejected. It is pure.
//!
//! A batch that can be cut is halved, and each half that the store takes is committed, so good writes
//! keep flowing and deferred constraints are checked at each step. One that cannot is [sifted](super::sieve).

use super::plan::Tally;
use super::sieve::Findings;
use crate::Sequence;

/// Rejections come in runs, and a small batch is quick to search.
const RECORDS_AFTER_A_LETTER: u64 = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Search {
    #[default]
    None,
    /// The culprit is among the next `suspects` records, of which the next batch takes up to `most`.
    Halving { suspects: u64, most: u64 },
    /// Letters now stand in for keys that are rejected again and again. The next batch ends at the last,
    /// before it would come to another write of those keys.
    Passing(Sequence),
    /// The store takes each session of a group. Perhaps it minded only how they were coalesced.
    AsWritten,
    /// It rejects the group all the same, and only at the commit. So many of its last sessions are set
    /// aside next, to be sent one by one.
    Peeling(usize),
    /// The journal has no room for the group's bases, unless they take its reserve.
    InReserve,
    /// A culprit has been found. The next batch takes up to so many records.
    Wary(u64),
}

/// The sessions that become letters.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Blame {
    Nobody,
    /// The store rejects each of these, for this reason.
    Culprits(Vec<(Sequence, String)>),
    /// These are sent again one by one, once the others are in the store.
    Late(Vec<(Sequence, String)>),
    /// The same, for the last so many of the batch.
    Last(usize),
}

impl Search {
    pub fn most_records(self) -> u64 {
        match self {
            Self::None | Self::Passing(_) => u64::MAX,
            Self::Halving { most, .. } | Self::Wary(most) => most,
            Self::AsWritten | Self::Peeling(_) | Self::InReserve => 1,
        }
    }

    /// Whether the queues are in the middle of one, and so must stay together and shallow.
    pub fn is_under_way(self) -> bool {
        !matches!(self, Self::None | Self::Wary(_))
    }

    pub fn is_as_written(self) -> bool {
        matches!(self, Self::AsWritten | Self::Peeling(_))
    }

    /// Whether a rejection of this batch is to be sifted.
    pub fn sifts(self, tally: &Tally) -> bool {
        tally.records > 1 && tally.records_to_cut == 0 && !tally.is_deep && !self.is_as_written()
    }

    #[must_use]
    pub fn after_commit(self, tally: &Tally) -> Self {
        match self {
            Self::Halving { suspects, .. } if suspects > tally.records => {
                let suspects = suspects - tally.records;
                Self::Halving {
                    suspects,
                    most: (suspects / 2).max(1),
                }
            }
            Self::Wary(most) if tally.records >= most => Self::Wary(2 * most),
            _ => Self::None,
        }
    }

    /// The search that tries less of a batch, if there is less to try.
    pub fn halve(tally: &Tally) -> Option<Self> {
        let most = (tally.records / 2).min(tally.records_to_cut).max(1);
        let suspects = tally.records;
        (tally.records_to_cut > 0 || tally.is_deep).then_some(Self::Halving { suspects, most })
    }

    /// `repeats` are the batch's last puts of keys that have been rejected before and written since.
    pub fn after_rejection(
        self,
        tally: &Tally,
        reason: &str,
        repeats: &[Sequence],
        findings: Findings,
    ) -> (Self, Blame) {
        let wary = Self::Wary(RECORDS_AFTER_A_LETTER);
        if tally.records == 1 {
            return (wary, Blame::Culprits(vec![(tally.last, reason.into())]));
        }
        if let Some(halving) = Self::halve(tally) {
            let suspects = repeats.iter().map(|put| (*put, reason.into()));
            return match repeats.last() {
                None => (halving, Blame::Nobody),
                Some(last) => (Self::Passing(*last), Blame::Late(suspects.collect())),
            };
        }
        match self {
            Self::AsWritten => (Self::Peeling(2), Blame::Last(1)),
            Self::Peeling(count) => (Self::Peeling(2 * count), Blame::Last(count)),
            _ if !findings.culprits.is_empty() => (wary, Blame::Culprits(findings.culprits)),
            _ if !findings.late.is_empty() => (wary, Blame::Late(findings.late)),
            _ => (Self::AsWritten, Blame::Nobody),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Drains `count` records that can be cut anywhere, and gives the culprits, the batches and the
    /// records that were sent.
    fn drain(count: u64, is_bad: impl Fn(u64) -> bool) -> (Vec<u64>, u64, u64) {
        let (mut search, mut done, mut found) = (Search::None, 0, Vec::new());
        let (mut batches, mut sent) = (0, 0);
        while done < count {
            let records = search.most_records().min(count - done).min(50_000);
            let tally = Tally {
                records,
                records_to_cut: records - 1,
                last: Sequence(done + records),
                ..Tally::default()
            };
            (batches, sent) = (batches + 1, sent + records);
            if !(done + 1..=done + records).any(&is_bad) {
                (search, done) = (search.after_commit(&tally), done + records);
                continue;
            }
            let blame;
            (search, blame) = search.after_rejection(&tally, "", &[], Findings::default());
            if let Blame::Culprits(culprits) = blame {
                done = culprits[0].0.0;
                found.push(done);
            }
        }
        (found, batches, sent)
    }

    #[test]
    fn few_rejections_among_many_cost_a_few_passes_and_a_logarithm_each() {
        let (found, batches, sent) = drain(300_000, |record| record % 1500 == 7);
        assert_eq!(found, (7..300_000).step_by(1500).collect::<Vec<_>>());
        assert!(batches < 200 * 18 && sent < 3 * 300_000, "{batches} {sent}");
    }

    #[test]
    fn a_group_that_is_rejected_only_as_a_whole_is_sent_as_written_and_then_peeled() {
        let tally = Tally {
            records: 9,
            ..Tally::default()
        };
        let mut search = Search::None;
        let blames = [(); 4].map(|()| {
            let blame;
            (search, blame) = search.after_rejection(&tally, "", &[], Findings::default());
            blame
        });
        assert_eq!(
            blames,
            [
                Blame::Nobody,
                Blame::Last(1),
                Blame::Last(2),
                Blame::Last(4)
            ]
        );
    }
}

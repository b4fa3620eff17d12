//! Which records go out next, and as which writes. Everything here is pure.

use std::collections::BTreeSet;

use super::extents::Extents;
use crate::log::Merged;
use crate::record::blocks::{Content, Piece};
use crate::{Policy, Sequence};

/// The first batch, before the backing has shown its speed, and the smallest.
pub(super) const FIRST_BATCH_BYTES: usize = 256 << 10;
pub(super) const LEAST_BATCH_BYTES: usize = 4096;
/// The checkpointer looks at its requests between batches, so one must not wait for too many flushes.
const MAX_GROUPS: usize = 64;
/// Neighbours are joined into writes of about this size, which still leaves several to overlap.
const JOINED_BYTES: u64 = 1 << 20;

/// What planning needs of a pending record.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub sequence: Sequence,
    pub after: Sequence,
    pub bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Rules<'a> {
    /// No batch is larger, unless it cannot be cut sooner.
    pub bytes: usize,
    pub policy: Policy,
    /// Under `journaled` no group ends inside one of these stretches. Under `ordered`, which only finds
    /// them after another policy, the image is not consistent there whatever the groups are.
    pub merged: &'a Merged,
    /// If given, a group ends only at one of these.
    pub points: Option<&'a BTreeSet<Sequence>>,
}

/// Cuts the oldest records into groups, and gives the end of each. A group is written in any order
/// and flushed, and that is journaled, before the next begins.
pub(super) fn groups(records: impl Iterator<Item = Candidate>, rules: Rules<'_>) -> Vec<Sequence> {
    let (mut ends, mut bytes, mut open) = (Vec::new(), 0, None::<(Sequence, Sequence)>);
    for record in records {
        bytes += record.bytes;
        if let Some((first, last)) = open {
            let is_consistent = rules.merged.may_end_at(last);
            if bytes > rules.bytes && (is_consistent || rules.policy != Policy::Journaled) {
                break;
            }
            if rules.policy == Policy::Ordered && is_consistent && record.after >= first {
                ends.push(last);
                open = None;
                if ends.len() == MAX_GROUPS {
                    break;
                }
            }
        }
        open = Some((
            open.map_or(record.sequence, |(first, _)| first),
            record.sequence,
        ));
    }
    let Some((_, last)) = open else {
        return ends;
    };
    ends.extend(match rules.points {
        None => Some(last),
        Some(points) => {
            // A point follows its last write, so the one that fits may lie just past `last`.
            let reachable = || {
                points
                    .iter()
                    .copied()
                    .filter(|it| rules.merged.may_end_at(*it))
            };
            let fitting = reachable().take_while(|point| point.0 <= last.0 + 1).last();
            fitting.or_else(|| reachable().next())
        }
    });
    ends
}

/// The items that have the effect of `pieces` in their order. They ascend, do not overlap, and have
/// neighbours joined.
pub(super) fn coalesce(pieces: &[Piece<'_>]) -> Vec<u8> {
    let mut extents = Extents::default();
    for (index, piece) in pieces.iter().enumerate() {
        extents.insert(piece.range.clone(), index, |_, _| ());
    }
    let live: Vec<_> = (extents.within(&(0..u64::MAX)))
        .filter_map(|(range, index)| pieces[index].within(&range))
        .collect();
    let mut items = Vec::with_capacity(live.iter().map(|piece| 24 + piece.bytes().len()).sum());
    let is_joined = |first: &Piece<'_>, next: &Piece<'_>| {
        first.range.end == next.range.start
            && match (first.content, next.content) {
                (Content::Bytes(_), Content::Bytes(_)) => {
                    // A cut inside a sector would let a power cut tear it.
                    first.range.start / JOINED_BYTES == next.range.start / JOINED_BYTES
                        || !next.range.start.is_multiple_of(super::SECTOR_BYTES)
                }
                (first, next) => first == next,
            }
    };
    for run in live.chunk_by(is_joined) {
        match run[0].content {
            Content::Bytes(_) => Piece::push_joined(run, &mut items),
            content => {
                let range = run[0].range.start..run[run.len() - 1].range.end;
                Piece { range, content }.push(&mut items);
            }
        }
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::blocks::Pieces;

    /// Each record is a sequence and what it comes after, and takes one byte.
    fn ends(
        records: &[(u64, u64)],
        (policy, bytes): (Policy, usize),
        stretch: (u64, u64),
        points: Option<&BTreeSet<Sequence>>,
    ) -> Vec<u64> {
        let records = records.iter().map(|&(sequence, after)| Candidate {
            sequence: Sequence(sequence),
            after: Sequence(after),
            bytes: 1,
        });
        let merged = &mut Merged::default();
        merged.insert(Sequence(stretch.0)..Sequence(stretch.1));
        let rules = Rules {
            bytes,
            policy,
            merged,
            points,
        };
        groups(records, rules).iter().map(|end| end.0).collect()
    }

    #[test]
    fn a_write_waits_only_for_those_that_were_flushed_before_it_was_issued() {
        let records = [(1, 0), (2, 0), (3, 0), (4, 2), (5, 3), (6, 5)];
        let with = |policy, stretch| ends(&records, (policy, 10), stretch, None);
        assert_eq!(with(Policy::Ordered, (0, 0)), [3, 5, 6]);
        assert_eq!(with(Policy::Ordered, (0, 5)), [5, 6]);
        assert_eq!(with(Policy::Unordered, (0, 0)), [6]);
    }

    #[test]
    fn a_group_fits_the_window_unless_it_cannot_be_cut_there() {
        let records = [(1, 0), (2, 0), (4, 0), (6, 0), (7, 0), (9, 0)];
        let points = [3, 5, 8].map(Sequence).into();
        let with =
            |bytes, stretch, points| ends(&records, (Policy::Journaled, bytes), stretch, points);
        assert_eq!(with(0, (0, 0), None), [1]);
        assert_eq!(with(2, (0, 6), None), [6]);
        assert_eq!(with(2, (3, 6), None), [2]);
        assert_eq!(with(1, (0, 0), Some(&points)), [3]);
        assert_eq!(with(4, (0, 0), Some(&points)), [5]);
        assert_eq!(with(1, (0, 6), Some(&points)), [8]);
        assert_eq!(with(9, (0, 9), Some(&points)), [0; 0]);
        assert_eq!(ends(&records, (Policy::Ordered, 2), (0, 6), None), [2]);
    }

    #[test]
    fn neighbours_are_joined_and_the_last_write_wins() {
        let piece = |range, content| Piece { range, content };
        let items = coalesce(&[
            piece(4..8, Content::Bytes(b"bbbb")),
            piece(0..4, Content::Bytes(b"aaaa")),
            piece(3..5, Content::Bytes(b"cc")),
            piece(7..9, Content::Zeroes),
            piece(9..12, Content::Zeroes),
            piece(12..13, Content::Trimmed),
        ]);
        let expected = [
            piece(0..7, Content::Bytes(b"aaaccbb")),
            piece(7..12, Content::Zeroes),
            piece(12..13, Content::Trimmed),
        ];
        assert_eq!(
            Pieces::check(&items, 13).unwrap().collect::<Vec<_>>(),
            expected
        );
    }
}

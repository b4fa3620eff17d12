//! A map from byte ranges to values, in which a later range covers what it overlaps.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;

pub(super) struct Extents<T> {
    /// By start: the end and the value. No two overlap, and none is empty.
    map: BTreeMap<u64, (u64, T)>,
    bytes: u64,
}

pub(super) fn overlap(first: &Range<u64>, second: &Range<u64>) -> bool {
    first.start < second.end && second.start < first.end
}

impl<T> Default for Extents<T> {
    fn default() -> Self {
        Self {
            map: BTreeMap::new(),
            bytes: 0,
        }
    }
}

impl<T: Copy + PartialEq> Extents<T> {
    /// How many bytes have a value.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Shows `cover` each value that loses bytes, and the new start of what it keeps behind `range`.
    pub fn insert(&mut self, range: Range<u64>, value: T, mut cover: impl FnMut(T, Option<u64>)) {
        while let Some((&start, &(end, old))) = self.map.range(..range.end).next_back()
            && end > range.start
        {
            self.bytes -= end.min(range.end) - start.max(range.start);
            cover(old, (end > range.end).then_some(range.end));
            if end > range.end {
                self.map.insert(range.end, (end, old));
            }
            if start < range.start {
                self.map.insert(start, (range.start, old));
            } else {
                self.map.remove(&start);
            }
        }
        self.bytes += range.end - range.start;
        self.map.insert(range.start, (range.end, value));
    }

    /// The extent that starts at `start`, if it has `value`.
    pub fn at(&self, start: u64, value: T) -> Option<Range<u64>> {
        let (end, found) = self.map.get(&start)?;
        (*found == value).then_some(start..*end)
    }

    pub fn remove(&mut self, start: u64, value: T) {
        if let Entry::Occupied(entry) = self.map.entry(start)
            && entry.get().1 == value
        {
            self.bytes -= entry.remove().0 - start;
        }
    }

    /// The extents in ascending order, cut to `range`, which is not empty.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = (Range<u64>, T)> + use<'_, T> {
        let (low, high) = (range.start, range.end);
        let first = self.map.range(..low).next_back();
        first
            .filter(|(_, (end, _))| *end > low)
            .into_iter()
            .chain(self.map.range(low..high))
            .map(move |(&start, &(end, value))| (start.max(low)..end.min(high), value))
    }

    /// From the first byte of `range` that has no value to the last, if there is any.
    pub fn gaps(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let (mut gaps, mut covered) = (None::<Range<u64>>, range.start);
        let extents = self.within(range).map(|(extent, _)| extent);
        for extent in extents.chain(std::iter::once(range.end..range.end)) {
            if extent.start > covered {
                gaps = Some(gaps.map_or(covered, |gaps| gaps.start)..extent.start);
            }
            covered = extent.end;
        }
        gaps
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn extents_agree_with_a_flat_array(
            calls in prop::collection::vec((0..48u64, 1..16u64, any::<bool>()), 1..30),
        ) {
            let (mut extents, mut flat) = (Extents::default(), [None; 64]);
            let mut starts = Vec::<Vec<u64>>::new();
            for (value, &(start, len, removes)) in calls.iter().enumerate() {
                let (range, cells) = (start..start + len, start as usize..(start + len) as usize);
                let mut seen = [None; 64];
                for (extent, value) in extents.within(&range) {
                    seen[extent.start as usize..extent.end as usize].fill(Some(value));
                }
                prop_assert_eq!(&seen[cells.clone()], &flat[cells.clone()]);
                let gaps: Vec<_> = range.clone().filter(|at| flat[*at as usize].is_none()).collect();
                let hull = gaps.first().map(|first| *first..gaps[gaps.len() - 1] + 1);
                prop_assert_eq!(extents.gaps(&range), hull);

                starts.push(vec![start]);
                extents.insert(range, value, |old, rest| starts[old].extend(rest));
                flat[cells].fill(Some(value));
                if removes {
                    starts[value / 2].iter().for_each(|start| extents.remove(*start, value / 2));
                    flat = flat.map(|cell| cell.filter(|found| *found != value / 2));
                }
                prop_assert_eq!(extents.bytes(), flat.iter().flatten().count() as u64);
            }
        }
    }
}

//! Changes that one superblock commits together: releasing records, moving them, shelving them, and
//! replacing the owner's state.

use super::tail::Tail;
use crate::address::{LaneId, Sequence};
use crate::format::superblock::Superblock;
use crate::format::{KNOWN_FEATURES, MAX_STATE_BYTES, SECTOR_BYTES};
use crate::region::write_superblock;
use crate::segments::Claimant;
use crate::sync::MutexGuard;
use crate::{Address, Cursor, Error, Journal, Scan};

/// What only the holder of an [`Edit`] may touch.
pub(crate) struct Editor {
    /// The superblock copy to rewrite first: the one that recovery did not rely on.
    pub first_copy: usize,
    /// Freed segments whose headers could make a cut tail come back.
    pub cut_segments: Vec<u32>,
}

/// An atomic change to the journal. Only one exists at a time; appends and reads go on beside it.
///
/// Nothing takes effect before [`Edit::commit`]. Released records stay readable until the edit is
/// dropped, which gives the owner time to stop pointing at them.
pub struct Edit<'a> {
    journal: &'a Journal,
    pub(crate) editor: MutexGuard<'a, Editor>,
    pub(crate) next: Superblock,
    /// Appends to the kept lane and the shelf, in memory until the commit.
    tails: Vec<(LaneId, Tail)>,
}

impl<'a> Edit<'a> {
    pub(crate) fn new(journal: &'a Journal, editor: MutexGuard<'a, Editor>) -> Self {
        let next = journal.superblock.lock().clone();
        Self {
            journal,
            editor,
            next,
            tails: Vec::new(),
        }
    }

    /// Releases every record that the cursor's scan had returned. They can be [held](Journal::hold) until
    /// their space is needed.
    ///
    /// # Panics
    /// If the cursor is past the end of this journal, as only another journal's can be.
    pub fn release(&mut self, cursor: &Cursor) {
        let mut segments = self.journal.region.segments.lock();
        for (index, lane) in self.next.lanes.iter().enumerate() {
            if cursor.0[index] > lane.head {
                segments.abandoned_from[index] = u64::MAX;
            }
        }
        drop(segments);
        self.move_heads(cursor);
    }

    /// Like [`Edit::release`], but their space is taken first, so that those released before them stay.
    pub fn abandon(&mut self, cursor: &Cursor) {
        let region = &self.journal.region;
        let mut segments = region.segments.lock();
        for (from, lane) in segments.abandoned_from.iter_mut().zip(&self.next.lanes) {
            *from = lane.head.div_ceil(region.geometry.segment_bytes).min(*from);
        }
        drop(segments);
        self.move_heads(cursor);
    }

    fn move_heads(&mut self, cursor: &Cursor) {
        // A head past the tail would free the segment that a writer is filling.
        let tails = self.journal.durable_positions();
        assert!(
            cursor
                .0
                .iter()
                .zip(tails)
                .all(|(position, tail)| *position <= tail),
            "the cursor is another journal's"
        );
        for (lane, position) in self.next.lanes.iter_mut().zip(cursor.0) {
            lane.head = lane.head.max(position);
        }
    }

    /// Scans the records that the current compaction pass has yet to visit, up to `through`.
    ///
    /// A pass [keeps](Edit::keep) those that are still needed, releases all that it has seen, and
    /// [ends](Edit::end_pass) once the scan has. It may take many edits.
    pub fn scan_uncompacted(&self, through: Sequence) -> Scan<'a> {
        let kept = self.next.kept_lane();
        self.journal
            .scan_lanes(&Cursor::default(), through, |lane| {
                lane != LaneId::SHELF && lane != kept
            })
    }

    /// Gives a record from [`Edit::scan_uncompacted`] a new address. Records must be kept in order.
    /// There is room for [`Edit::step_bytes`] of them, or for any one.
    ///
    /// # Errors
    /// [`Error::Full`].
    pub fn keep(&mut self, sequence: Sequence, payload: &[u8]) -> Result<Address, Error> {
        self.push(
            self.next.kept_lane(),
            Claimant::Editor,
            sequence,
            &[payload],
        )
    }

    /// How much one edit can keep, even in a full journal.
    pub fn step_bytes(&self) -> u64 {
        let geometry = self.journal.region.whole();
        (geometry.size_bytes / 32)
            .max(geometry.segment_bytes)
            .min(8 << 20)
    }

    /// Whether an edit may keep `kept_bytes` out of the `released_bytes` that it releases. Each edit
    /// ends on a fresh sector, so one that drops little can lose space.
    pub fn can_afford(&self, kept_bytes: u64, released_bytes: u64) -> bool {
        kept_bytes == 0
            || kept_bytes + SECTOR_BYTES <= released_bytes
            || !self.journal.region.segments.lock().is_padded_out()
    }

    /// Makes later openings give out only sequences above `sequence`, as a copy of a journal must.
    pub fn skip_through(&mut self, sequence: Sequence) {
        self.next.last_sequence = self.next.last_sequence.max(sequence);
    }

    /// Replaces the feature bits. A release that does not know one of them refuses the journal.
    ///
    /// # Panics
    /// If this build does not know one.
    pub fn set_features(&mut self, features: u32) {
        assert_eq!(features & !KNOWN_FEATURES, 0, "a feature bit is unknown");
        self.next.features = features;
    }

    /// Ends a pass whose scan is exhausted and released, so that the next starts from the oldest
    /// record again.
    pub fn end_pass(&mut self) {
        self.next.second_kept_lane ^= true;
    }

    /// Puts a record on the *shelf*: a lane outside commit order, which [`Journal::scan_shelf`]
    /// reads and which holds up the release of no other record.
    ///
    /// # Errors
    /// [`Error::Full`], or [`Error::RecordTooLarge`].
    pub fn shelve(&mut self, sequence: Sequence, parts: &[&[u8]]) -> Result<Address, Error> {
        self.push(LaneId::SHELF, Claimant::Shelf, sequence, parts)
    }

    /// Like [`Edit::shelve`], but may take some of the reserved space. It is for a record without
    /// which another could not leave a full shelf.
    ///
    /// # Errors
    /// As [`Edit::shelve`].
    pub fn shelve_for_exit(
        &mut self,
        sequence: Sequence,
        parts: &[&[u8]],
    ) -> Result<Address, Error> {
        self.push(LaneId::SHELF, Claimant::ShelfExit, sequence, parts)
    }

    /// Like [`Edit::shelve`], but may take all the reserved space. It is for a record that is on the
    /// shelf already and is released in this edit, or that will leave before any other must be moved.
    ///
    /// # Errors
    /// As [`Edit::shelve`].
    pub fn shelve_in_reserve(
        &mut self,
        sequence: Sequence,
        parts: &[&[u8]],
    ) -> Result<Address, Error> {
        self.push(LaneId::SHELF, Claimant::Editor, sequence, parts)
    }

    fn push(
        &mut self,
        lane: LaneId,
        claimant: Claimant,
        sequence: Sequence,
        parts: &[&[u8]],
    ) -> Result<Address, Error> {
        let region = &self.journal.region;
        let len = self.journal.check_length(parts)?;
        let sealed = self.next.lanes[lane.index()].sealed;
        let index = self
            .tails
            .iter()
            .position(|(id, _)| *id == lane)
            .unwrap_or_else(|| {
                self.tails.push((lane, Tail::new(region, lane, sealed)));
                self.tails.len() - 1
            });
        let tail = &mut self.tails[index].1;
        let claimed = tail.claim(region, len, claimant)?;
        Ok(tail.push(region, &claimed, || sequence, parts, sealed))
    }

    /// Makes the edit durable with `state` as the owner's, and seals every lane's durable tail.
    ///
    /// # Errors
    /// The journal is closed or has failed. After a crash the edit is then whole or absent.
    ///
    /// # Panics
    /// If `state` is longer than [`MAX_STATE_BYTES`].
    pub fn commit(&mut self, state: &[u8]) -> Result<(), Error> {
        self.journal.region.check_writable()?;
        self.write(state)
    }

    /// Applies the edit's releases in memory only, which lets a journal that has failed be drained.
    /// Its segments are never written again, so nothing released is at risk.
    pub fn commit_in_memory(&mut self) {
        if self.journal.region.failure().is_some() {
            let mut superblock = self.journal.superblock.lock();
            for (lane, next) in superblock.lanes.iter_mut().zip(&self.next.lanes) {
                lane.head = next.head;
            }
        }
    }

    pub(crate) fn write(&mut self, state: &[u8]) -> Result<(), Error> {
        assert!(
            state.len() <= MAX_STATE_BYTES,
            "the owner's state is too long"
        );
        let journal = self.journal;
        let medium = &*journal.region.medium;
        for (lane, tail) in LaneId::all().zip(journal.durable_positions()) {
            if lane.takes_writers() {
                self.next.lanes[lane.index()].sealed = tail;
            }
        }
        // Read after the positions, so that it covers every record that they seal.
        self.skip_through(journal.last());
        self.next.serial += 1;
        self.next.state = state.into();

        for (lane, mut tail) in self
            .tails
            .drain(..)
            .filter(|(_, tail)| tail.group.len() > 0)
        {
            tail.end_group();
            let extents: Vec<_> = tail.group.extents().collect();
            medium
                .write_durably(&extents)
                .map_err(|cause| journal.fail(cause))?;
            self.next.lanes[lane.index()].sealed = tail.position;
        }
        write_superblock(medium, &self.next, self.editor.first_copy)
            .map_err(|cause| journal.fail(cause))?;
        journal.superblock.lock().clone_from(&self.next);
        Ok(())
    }
}

impl Drop for Edit<'_> {
    /// Frees what a commit released, and what was claimed for appends that were never committed.
    fn drop(&mut self) {
        let region = &self.journal.region;
        let geometry = region.geometry;
        let spans = self.journal.superblock.lock().lanes;
        if self.tails.is_empty() && *region.heads.read() == spans.map(|span| span.head) {
            return;
        }
        let mut heads = region.heads.write();
        let mut segments = region.segments.lock();
        for (lane, span) in LaneId::all().zip(spans) {
            heads[lane.index()] = span.head;
            let end = if lane.takes_writers() {
                u64::MAX
            } else {
                span.sealed.div_ceil(geometry.segment_bytes)
            };
            segments.retain(lane, geometry.generation(span.head)..end);
        }
    }
}

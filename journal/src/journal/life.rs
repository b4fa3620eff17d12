//! A journal's life: formatting, recovery, starting and closing.

use std::sync::atomic::Ordering;

use super::{Journal, Writer};
use crate::address::LaneId;
use crate::buffer::Buffer;
use crate::format::superblock::{SUPERBLOCK_BYTES, Superblock};
use crate::format::{Geometry, SECTOR_BYTES};
use crate::medium::{Opened, ShutdownState};
use crate::read::recovery::{self, Unreadable};
use crate::region::{Region, read_at, write_superblock};
use crate::sync::Mutex;
use crate::write::{Editor, Groups, Lanes};
use crate::{Error, Medium};

impl Journal {
    /// Makes `medium` an empty journal. `id` must be random: it keeps old bytes from replaying.
    ///
    /// A crash leaves the journal that was there, none, or the new one.
    ///
    /// # Errors
    /// The medium is too small or too large, or cannot be written.
    pub fn format(medium: &mut Opened, id: u128, state: &[u8]) -> Result<(), Error> {
        let medium = &*medium.0;
        let geometry = Geometry::for_size(medium.size());
        if !geometry.is_valid() {
            return Err(Error::Size {
                bytes: medium.size(),
            });
        }
        // On a blank device the first block stays zero until a whole copy exists.
        let first_copy = read_superblock(medium).map_or(1, |(_, copy)| 1 - copy);
        write_superblock(medium, &Superblock::new(id, geometry, state), first_copy)
            .and_then(|()| medium.deep_flush())
            .map_err(Error::io("write the superblock"))
    }

    /// Finds the records on `medium`, without changing it. They can be read at once, and more can
    /// be appended after [`Journal::start`]. Damage shows when they are [scanned](Journal::scan).
    ///
    /// # Errors
    /// The medium holds no journal that this build can read, has known bad blocks, or fails a read.
    pub fn recover(Opened(medium): Opened) -> Result<Self, Error> {
        if let Some(offset) = medium.first_bad_block() {
            return Err(Error::BadBlock { offset });
        }
        Self::find(medium, Unreadable::Fail)
    }

    /// Like [`Journal::recover`], but makes the best of a medium that is cut short or partly
    /// unreadable. The result is for scans [past damage](crate::Scan::past_damage), not for starting.
    ///
    /// # Errors
    /// Neither superblock can be used.
    pub fn examine(Opened(medium): Opened) -> Result<Self, Error> {
        Self::find(medium, Unreadable::PassOver)
    }

    fn find(medium: Box<dyn Medium>, unreadable: Unreadable) -> Result<Self, Error> {
        let (mut superblock, copy) = read_superblock(&*medium)?;
        let (expected, actual) = (superblock.geometry.size_bytes, medium.size());
        if actual < expected && unreadable == Unreadable::Fail {
            return Err(Error::Truncated { expected, actual });
        }
        medium
            .adopt(0, 2 * SECTOR_BYTES)
            .map_err(Error::io("make the superblock durable"))?;
        let region = Region::new(medium, &superblock);
        let recovered = recovery::recover(&region, &mut superblock, unreadable)?;
        let (tails, last) = (&recovered.tails, recovered.last_sequence);
        let writer = if region.medium.kind().is_pmem() {
            Writer::Lanes(Box::new(Lanes::new(
                &region,
                tails,
                last,
                region.medium.writers(),
            )))
        } else {
            Writer::Groups(Box::new(Groups::new(
                &region,
                tails[LaneId::GROUPS.index()],
                last,
            )))
        };
        Ok(Self {
            region,
            writer,
            superblock: Mutex::new(superblock),
            editor: Mutex::new(Editor {
                first_copy: 1 - copy,
                cut_segments: recovered.cut_segments,
            }),
            growth: Mutex::new(()),
            recovered_tails: recovered.tails,
            held_until: Mutex::default(),
            cuts: recovered.cuts,
            headless: recovered.headless,
            is_finished: false.into(),
        })
    }

    /// Checks that the medium kept its promise when the journal was last in use. It warns if
    /// the journal has a count from other NVDIMMs than this medium's.
    ///
    /// # Errors
    /// [`Error::UnsafeShutdown`] if an NVDIMM reports that it failed to save its last writes.
    pub fn check_shutdown(&self) -> Result<(), Error> {
        let superblock = self.superblock.lock();
        let before = superblock.shutdown.filter(|_| superblock.in_use);
        if !compare_shutdowns(before, self.region.medium.shutdown_state())? {
            tracing::warn!(
                "the journal was not closed, and its NVDIMMs' unsafe-shutdown count cannot be read on this medium: if the power failed, its last writes may be lost"
            );
        }
        Ok(())
    }

    /// Cuts the torn tails for good, stores the owner's `state`, and allows appends.
    ///
    /// # Errors
    /// [`Error::Failed`]. The journal can still be read and drained. [`Error::Closed`] once it has
    /// been finished.
    pub fn start(&self, state: &[u8]) -> Result<(), Error> {
        let medium = &*self.region.medium;
        let mut edit = self.edit();
        if self.is_finished.load(Ordering::Acquire) {
            return Err(Error::Closed);
        }
        edit.next.opening = self.region.opening;
        edit.next.in_use = true;
        edit.next.shutdown = medium.shutdown_state();
        edit.write(state)?;

        // Only now: until the superblock is durable, a second recovery must see what this one saw.
        let zeros = Buffer::zeroed(SECTOR_BYTES as usize);
        let offsets = edit
            .editor
            .cut_segments
            .drain(..)
            .map(|segment| self.region.geometry.segment_offset(segment));
        let headers: Vec<_> = offsets.map(|offset| (offset, &zeros[..])).collect();
        if !headers.is_empty() {
            medium
                .write_durably(&headers)
                .map_err(|cause| self.fail(cause))?;
        }
        medium.deep_flush().map_err(|cause| self.fail(cause))?;
        self.region.set_writable(true);
        if self.usage().used_bytes == 0 {
            self.fault_in();
        }
        Ok(())
    }

    /// Spares later appends their page faults, where opening has not. It ends early if the journal
    /// closes, and may run beside anything. [`Journal::start`] does it for an empty journal only, since
    /// whoever restarts with a backlog is waiting to read it.
    pub fn fault_in(&self) {
        const STEP_BYTES: u64 = 2 << 20;
        let starts = (0..self.region.geometry.size_bytes).step_by(STEP_BYTES as usize);
        for start in starts.take_while(|_| self.check_writable().is_ok()) {
            self.region.medium.fault_in(start..start + STEP_BYTES);
        }
    }

    /// Refuses further appends, makes the others durable, seals them, and gives up the lock.
    ///
    /// # Errors
    /// The journal has failed, so records that nobody had waited for may be lost.
    pub fn close(&self) -> Result<(), Error> {
        let outcome = self.finish();
        self.unlock();
        outcome
    }

    /// Lets others open the journal, after [finishing](Journal::finish) it if that is still to do. No
    /// record can be read afterwards.
    pub fn unlock(&self) {
        if !self.is_finished.load(Ordering::Acquire) {
            // A failure has been logged, and leaves the journal as a crash would.
            let _ = self.finish();
        }
        // A step of growth that is under way would write zeros over what the next opener has there.
        let _growth = self.growth.lock();
        self.region.unlock();
    }

    /// Like [`Journal::close`], but keeps the lock until [`Journal::unlock`] or the drop.
    ///
    /// # Errors
    /// As [`Journal::close`].
    pub fn finish(&self) -> Result<(), Error> {
        let mut edit = self.edit();
        let was_writable = self.region.check_writable().is_ok();
        self.region.set_writable(false);
        let mut outcome = match &self.writer {
            Writer::Lanes(lanes) => {
                lanes.wait_for_appends();
                self.region.failure().map_or(Ok(()), Err)
            }
            Writer::Groups(groups) => groups.stop(&self.region),
        };
        if was_writable {
            edit.next.in_use = false;
            outcome = outcome
                .and_then(|()| {
                    self.region
                        .medium
                        .deep_flush()
                        .map_err(|cause| self.fail(cause))
                })
                .and_then(|()| edit.write(&self.state()));
        }
        self.is_finished.store(true, Ordering::Release);
        outcome
    }
}

/// Says whether a count from `before`, if there is one, could be checked.
pub(super) fn compare_shutdowns(
    before: Option<ShutdownState>,
    now: Option<ShutdownState>,
) -> Result<bool, Error> {
    match before
        .zip(now)
        .filter(|(before, now)| before.device == now.device)
    {
        Some((before, now)) if before.unsafe_shutdowns != now.unsafe_shutdowns => {
            Err(Error::UnsafeShutdown {
                before: before.unsafe_shutdowns,
                now: now.unsafe_shutdowns,
            })
        }
        compared => Ok(compared.is_some() || before.is_none()),
    }
}

/// Reads the copies apart, so that one unreadable sector does not hide the other. Either will do:
/// nothing relies on a rewrite until both copies have it.
fn read_superblock(medium: &dyn Medium) -> Result<(Superblock, usize), Error> {
    let mut blocks = Buffer::zeroed(2 * SUPERBLOCK_BYTES);
    if medium.size() < blocks.len() as u64 {
        return Err(Error::NotAJournal);
    }
    let mut unread = None;
    for (copy, block) in (0..).zip(blocks.chunks_mut(SUPERBLOCK_BYTES)) {
        if let Err(error) = read_at(medium, copy * SECTOR_BYTES, block) {
            block.fill(0);
            unread = Some(error);
        }
    }
    Superblock::choose(&blocks).map_err(|error| match error {
        Error::UnknownFormat { .. } => error,
        _ => unread.unwrap_or(error),
    })
}

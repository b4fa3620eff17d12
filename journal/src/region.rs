//! What the readers and writers of one journal share: the medium, its segments, and whether it may
//! still be written.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::address::{LANES, LaneId};
use crate::buffer::Buffer;
use crate::format::frame::Salt;
use crate::format::superblock::{SUPERBLOCK_BYTES, Superblock};
use crate::format::{Geometry, SECTOR_BYTES};
use crate::segments::Segments;
use crate::sync::{AtomicBool, Mutex, Ordering, RwLock};
use crate::{Error, Medium};

pub(crate) struct Region {
    pub medium: Box<dyn Medium>,
    /// As it was opened. Only [`Region::whole`] has the size since.
    pub geometry: Geometry,
    pub size_bytes: AtomicU64,
    pub salt: Salt,
    /// The opening that new frames carry.
    pub opening: u32,
    pub segments: Mutex<Segments>,
    /// Each lane's first unreleased position. A read holds this shared, so that its segment cannot
    /// be recycled under it.
    pub heads: RwLock<[u64; LANES]>,
    /// Whether the medium's lock has been given up. It is set and read under `heads`.
    is_unlocked: std::sync::atomic::AtomicBool,
    writable: AtomicBool,
    failure: Mutex<Option<Arc<io::Error>>>,
}

impl Region {
    pub fn new(medium: Box<dyn Medium>, superblock: &Superblock) -> Self {
        Self {
            medium,
            geometry: superblock.geometry,
            size_bytes: superblock.geometry.size_bytes.into(),
            salt: Salt::new(superblock.id, superblock.geometry),
            opening: superblock.opening.wrapping_add(1),
            segments: Mutex::new(Segments::new(superblock.geometry.segments())),
            heads: RwLock::new(superblock.lanes.map(|lane| lane.head)),
            is_unlocked: false.into(),
            writable: AtomicBool::new(false),
            failure: Mutex::new(None),
        }
    }

    #[inline]
    pub fn whole(&self) -> Geometry {
        Geometry {
            size_bytes: self.size_bytes.load(Ordering::Relaxed),
            ..self.geometry
        }
    }

    pub fn set_writable(&self, writable: bool) {
        self.writable.store(writable, Ordering::Release);
    }

    #[inline]
    pub fn check_writable(&self) -> Result<(), Error> {
        if self.writable.load(Ordering::Acquire) {
            Ok(())
        } else {
            Err(self.failure().unwrap_or(Error::Closed))
        }
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.lock().clone().map(Error::Failed)
    }

    /// Refuses all further writes: after a failed sync, a later one can succeed with data lost.
    #[cold]
    pub fn fail(&self, cause: io::Error) -> Error {
        tracing::error!(%cause, "the journal failed, and refuses writes until it is reopened");
        let cause = self
            .failure
            .lock()
            .get_or_insert_with(|| Arc::new(cause))
            .clone();
        self.set_writable(false);
        Error::Failed(cause)
    }

    /// Waits for the reads that are under way, refuses later ones, and lets another opener in.
    pub fn unlock(&self) {
        let _heads = self.heads.write();
        self.is_unlocked.store(true, Ordering::Relaxed);
        self.medium.unlock();
    }

    /// The unit in which the medium can be read.
    pub fn read_block_bytes(&self) -> u64 {
        if self.medium.kind().is_pmem() {
            1
        } else {
            SECTOR_BYTES
        }
    }

    /// Where `position` of `lane` is on the medium, if its segment exists.
    pub fn offset(&self, lane: LaneId, position: u64) -> Option<u64> {
        let segment = self
            .segments
            .lock()
            .find(lane, self.geometry.generation(position))?;
        Some(self.geometry.segment_offset(segment) + self.geometry.within(position))
    }

    /// Fills `bytes` from one segment of `lane`. Returns `false` if that segment is lost.
    pub fn read(&self, lane: LaneId, position: u64, bytes: &mut [u8]) -> Result<bool, Error> {
        let heads = self.heads.read();
        if self.is_unlocked.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        }
        match self.offset(lane, position) {
            Some(offset) => read_at(&*self.medium, offset, bytes).map(|()| true),
            None if self.geometry.segment_end(position) <= heads[lane.index()] => {
                Err(Error::Released)
            }
            None => Ok(false),
        }
    }
}

pub(crate) fn read_at(medium: &dyn Medium, offset: u64, bytes: &mut [u8]) -> Result<(), Error> {
    medium.read(offset, bytes).map_err(|cause| Error::Read {
        offset,
        cause: Arc::new(cause),
    })
}

/// Rewrites both copies, one after the other. A crash then tears at most one, and once this returns
/// either can rot without taking the journal back in time.
pub(crate) fn write_superblock(
    medium: &dyn Medium,
    superblock: &Superblock,
    first_copy: usize,
) -> io::Result<()> {
    let mut block = Buffer::zeroed(SUPERBLOCK_BYTES);
    superblock.encode(&mut block);
    [first_copy, 1 - first_copy]
        .into_iter()
        .try_for_each(|copy| medium.write_durably(&[((copy * SUPERBLOCK_BYTES) as u64, &block)]))
}

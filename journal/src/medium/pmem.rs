//! A mapped region as a medium.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use holdback_pmem::{Mode, Region, ShutdownState};

use super::file_system::extend;
use super::lease::{Lease, Shared};
use super::lock::Locked;
use super::{Medium, MediumKind};
use crate::Error;
use crate::format::superblock::Superblock;
use crate::format::{Geometry, SECTOR_BYTES};

pub(super) struct PmemMedium {
    mapped: Mapped,
    kind: MediumKind,
    /// Whether mapping has left its pages to be faulted in.
    is_lazy: bool,
    lease: Option<Lease>,
    file: Locked,
}

/// A mapping never moves. Each growth maps the whole file again, for the accesses that need that.
struct Mapped {
    region: Arc<Region>,
    larger: OnceLock<Box<Mapped>>,
}

impl Mapped {
    fn new(region: Region) -> Self {
        Self {
            region: region.into(),
            larger: OnceLock::new(),
        }
    }

    /// The first that reaches `end`, or else the last.
    #[inline]
    fn reaching(&self, end: u64) -> &Self {
        let mut mapped = self;
        while end > mapped.region.len()
            && let Some(larger) = mapped.larger.get()
        {
            mapped = larger;
        }
        mapped
    }
}

/// A device's last word, which lies behind its journal's last segment.
struct LastWord(Arc<Region>);

impl Shared for LastWord {
    fn word(&self) -> &AtomicU64 {
        // SAFETY: a device does not shrink, and its journal has no use for the word. Even erasing it for
        // a resize ends with the last segment.
        unsafe { self.0.word(self.0.len() - 8) }
    }
}

impl PmemMedium {
    pub fn new(region: Region, kind: MediumKind, is_lazy: bool, file: Locked) -> Self {
        Self {
            mapped: Mapped::new(region),
            kind,
            is_lazy,
            lease: None,
            file,
        }
    }

    /// Takes the [lease](Lease) of a device, if that holds a journal. Nothing else may be written to.
    pub fn leased(mut self) -> Result<Self, Error> {
        let (region, mut start) = (&self.mapped.region, [0; 2 * SECTOR_BYTES as usize]);
        let geometry = Geometry::for_size(region.len());
        let has_journal = geometry.is_valid()
            && geometry.segment_offset(geometry.segments()) < region.len()
            && region.bad_blocks().is_empty()
            && self.read(0, &mut start).is_ok()
            && Superblock::choose(&start).is_ok_and(|(it, _)| it.geometry == geometry);
        if has_journal {
            self.lease = Some(Lease::take(LastWord(Arc::clone(region)))?);
        }
        Ok(self)
    }

    #[inline]
    fn region(&self, offset: u64, len: u64) -> &Region {
        &self.mapped.reaching(offset.saturating_add(len)).region
    }

    fn map_again(&self, added: Range<u64>) -> Result<(), holdback_pmem::Error> {
        let last = self.mapped.reaching(u64::MAX);
        if last.region.len() < added.end {
            let mode = match self.kind {
                MediumKind::Emulated => Mode::Emulated,
                _ => Mode::Dax,
            };
            let region = Region::map_lazily(&self.file, added.end, mode)?;
            if !region.bad_blocks().is_empty() {
                let cause = "the added space has a known bad block".into();
                return Err(holdback_pmem::Error::Unsupported(cause));
            }
            last.larger.get_or_init(|| Mapped::new(region).into());
        }
        // In steps, since a thread that maps memory meanwhile must wait for each.
        let mut steps = added.clone().step_by(FAULT_BYTES as usize);
        steps.try_for_each(|at| {
            let end = added.end.min(at + FAULT_BYTES);
            self.mapped.reaching(end).region.fault_in(at..end)
        })
    }
}

const FAULT_BYTES: u64 = 2 << 20;

impl Medium for PmemMedium {
    fn kind(&self) -> MediumKind {
        self.kind
    }

    fn size(&self) -> u64 {
        self.mapped.region.len()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        // A journal that has been cut short is examined as if it were whole.
        let region = self.region(offset, bytes.len() as u64);
        if offset.saturating_add(bytes.len() as u64) > region.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        // SAFETY: only a `Journal` can reach this medium (see `Opened`). It reads below a lane's
        // durable position, where no writer is, and holds off recycling meanwhile. The file's lock
        // keeps other journals out, and this one reads nothing once it has given that up.
        unsafe { region.read(offset, bytes) }
    }

    #[inline]
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(Err(lost)) = self.lease.as_ref().map(Lease::check) {
            self.mapped.region.fence();
            return Err(lost);
        }
        // SAFETY: only a `Journal` can reach this medium. It writes behind the durable position of
        // a lane whose lock it holds, or a superblock under the editor's lock, and the same thread
        // always goes on to `persist` or to the fence above.
        unsafe { self.region(offset, bytes.len() as u64).write(offset, bytes) };
        Ok(())
    }

    #[inline]
    fn persist(&self) -> io::Result<()> {
        self.mapped.region.fence();
        Ok(())
    }

    fn adopt(&self, offset: u64, len: u64) -> io::Result<()> {
        let offset = offset.min(self.size());
        self.mapped
            .region
            .flush(offset, len.min(self.size() - offset));
        self.persist()
    }

    fn deep_flush(&self) -> io::Result<()> {
        // The flush empties the memory controller's queues, whatever range is named.
        self.mapped.region.deep_flush(0, 2 * SECTOR_BYTES)
    }

    fn grow(&self, added: Range<u64>, wanted: &dyn Fn() -> bool) -> io::Result<()> {
        let refuse = |cause: String| io::Error::new(io::ErrorKind::Unsupported, cause);
        if !self.file.metadata()?.is_file() {
            return Err(refuse(
                "a device has its own size; move it to a larger one".into(),
            ));
        }
        extend(&self.file, added.clone(), wanted, || self.file.sync_data())?;
        (self.map_again(added)).map_err(|cause| refuse(cause.to_string()))
    }

    fn is_in_place(&self) -> bool {
        self.file.is_in_place()
    }

    fn fault_in(&self, range: Range<u64>) {
        if self.is_lazy {
            // Whatever is left out faults when it is used.
            let _ = self.mapped.region.fault_in(range);
        }
    }

    fn writers(&self) -> usize {
        std::thread::available_parallelism().map_or(2, usize::from)
    }

    fn shutdown_state(&self) -> Option<ShutdownState> {
        self.mapped.region.shutdown_state()
    }

    fn first_bad_block(&self) -> Option<u64> {
        self.mapped
            .region
            .bad_blocks()
            .first()
            .map(|range| range.start)
    }

    fn unlock(&self) {
        self.lease.iter().for_each(Lease::give_up);
        self.file.unlock();
    }
}

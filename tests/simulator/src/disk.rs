//! A medium that loses and tears whatever was not persisted.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::thread::ThreadId;

use fastrand::Rng;
use holdback::Medium;
use parking_lot::Mutex;

const PAGE: usize = 4096;
/// The smallest journal in which compaction has room to work.
pub const SMALL_BYTES: usize = 2 * PAGE + 32 * 8192;

/// Bytes that are cheap to copy.
#[derive(Clone, PartialEq, Eq)]
pub struct Pages(Vec<Arc<[u8; PAGE]>>);

impl Pages {
    fn runs(range: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>, usize)> {
        (range.start / PAGE..range.end.div_ceil(PAGE)).map(move |page| {
            let (start, end) = (
                range.start.max(page * PAGE),
                range.end.min((page + 1) * PAGE),
            );
            (
                page,
                start - page * PAGE..end - page * PAGE,
                start - range.start,
            )
        })
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        for (page, within, at) in Self::runs(offset..offset + bytes.len()) {
            bytes[at..at + within.len()].copy_from_slice(&self.0[page][within]);
        }
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        for (page, within, at) in Self::runs(offset..offset + bytes.len()) {
            let len = within.len();
            Arc::make_mut(&mut self.0[page])[within].copy_from_slice(&bytes[at..at + len]);
        }
    }

    fn copy(&mut self, from: &Self, range: Range<usize>) {
        for (page, within, _) in Self::runs(range) {
            if within.len() == PAGE {
                self.0[page] = Arc::clone(&from.0[page]);
            } else {
                Arc::make_mut(&mut self.0[page])[within.clone()]
                    .copy_from_slice(&from.0[page][within]);
            }
        }
    }
}

/// What goes wrong next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// After this many writes, one falls short and fails.
    ShortWrite(u32),
    /// After this many syncs, one fails, and any part of its data is lost.
    FailedSync(u32),
    /// After this many reads, one fails.
    FailedRead(u32),
    /// After this many writes, all fail for lack of space.
    Full(u32),
}

/// A medium's content.
#[derive(Clone)]
pub struct Image {
    kind: Medium,
    durable: Pages,
    current: Pages,
    /// What is not durable yet, and whose fence or sync would make it so. A dead process has none.
    unpersisted: Vec<(Range<usize>, Option<ThreadId>)>,
}

impl Image {
    /// All zeros.
    pub fn blank(kind: Medium, bytes: usize) -> Self {
        let zeros = Arc::new([0; PAGE]);
        let pages = Pages(vec![zeros; bytes / PAGE]);
        Self {
            kind,
            durable: pages.clone(),
            current: pages,
            unpersisted: Vec::new(),
        }
    }

    /// What a reader sees.
    pub fn content(&self) -> &Pages {
        &self.current
    }

    /// The size.
    pub fn bytes(&self) -> usize {
        self.current.0.len() * PAGE
    }

    /// The image after the process has died. What it wrote is readable, but may not be durable.
    #[must_use]
    pub fn after_kill(mut self) -> Self {
        self.unpersisted
            .iter_mut()
            .for_each(|(_, owner)| *owner = None);
        self
    }

    /// The image after a power cut in which nothing that was unpersisted landed.
    #[must_use]
    pub fn after_clean_cut(&self) -> Self {
        Self {
            current: self.durable.clone(),
            unpersisted: Vec::new(),
            ..self.clone()
        }
    }

    /// The image after a power cut. On pmem each unfenced 8-byte word may or may not have landed. On
    /// an SSD the same goes for sectors, which may also be garbled.
    #[must_use]
    pub fn after_power_cut(&self, rng: &mut Rng) -> Self {
        let mut landed = self.durable.clone();
        let unit = if self.kind.is_pmem() {
            [8, 8, 64][rng.usize(..3)]
        } else {
            [512, PAGE][rng.usize(..2)]
        };
        let units: Vec<_> = self
            .unpersisted
            .iter()
            .flat_map(|(range, _)| range.clone().step_by(unit))
            .collect();
        let (manner, chosen) = (rng.u8(..6), rng.usize(..units.len().max(1)));
        for (index, &start) in units.iter().enumerate() {
            let lands = match manner {
                0 => true,
                1 => index < chosen,
                2 => index >= chosen,
                3 => index != chosen,
                _ => rng.bool(),
            };
            if lands {
                landed.copy(&self.current, start..start + unit);
            } else if !self.kind.is_pmem() && rng.u8(..4) == 0 {
                let mut garbage = vec![0; unit];
                rng.fill(&mut garbage[..unit * rng.clone().usize(..2)]);
                landed.write(start, &garbage);
            }
        }
        Self {
            kind: self.kind,
            durable: landed.clone(),
            current: landed,
            unpersisted: Vec::new(),
        }
    }

    /// Changes bytes behind the journal's back.
    pub fn edit(&mut self, range: Range<usize>, edit: impl FnOnce(&mut [u8])) {
        let mut bytes = vec![0; range.len()];
        self.current.read(range.start, &mut bytes);
        edit(&mut bytes);
        self.current.write(range.start, &bytes);
        self.durable.write(range.start, &bytes);
    }

    /// An offset in the written part of a page chosen at random, and often in a header at its start.
    pub fn written_byte(&self, rng: &mut Rng) -> usize {
        let reach = if rng.bool() { 63 } else { PAGE };
        loop {
            let page = rng.usize(..self.current.0.len());
            if let Some(last) = self.current.0[page].iter().rposition(|byte| *byte != 0) {
                return page * PAGE + rng.usize(..=last.min(reach));
            }
        }
    }

    fn persist(&mut self, is_covered: impl Fn(&Range<usize>, Option<ThreadId>) -> bool) {
        for (range, _) in self
            .unpersisted
            .extract_if(.., |(range, owner)| is_covered(range, *owner))
        {
            self.durable.copy(&self.current, range);
        }
    }
}

type Hook = Arc<dyn Fn() + Send + Sync>;

struct State {
    image: Image,
    fault: Option<Fault>,
    rng: Rng,
    hook: Option<Hook>,
    read_hook: Option<Hook>,
}

/// A simulated medium. Clones share it.
#[derive(Clone)]
pub struct Disk(Arc<Mutex<State>>, Medium);

impl Disk {
    /// A medium that starts as `image`.
    pub fn new(image: Image, seed: u64) -> Self {
        let kind = image.kind;
        Self(
            Arc::new(Mutex::new(State {
                image,
                fault: None,
                rng: Rng::with_seed(seed),
                hook: None,
                read_hook: None,
            })),
            kind,
        )
    }

    /// A copy of its content.
    pub fn image(&self) -> Image {
        self.0.lock().image.clone()
    }

    /// Arms a fault, or disarms it.
    pub fn set_fault(&self, fault: Option<Fault>) {
        self.0.lock().fault = fault;
    }

    /// The fault that has yet to strike, or that lasts.
    pub fn fault(&self) -> Option<Fault> {
        self.0.lock().fault
    }

    /// Calls `hook` just before each fence or sync.
    pub fn before_persist(&self, hook: Option<Hook>) {
        self.0.lock().hook = hook;
    }

    /// Calls `hook` just before the next read.
    pub fn before_next_read(&self, hook: Hook) {
        self.0.lock().read_hook = Some(hook);
    }

    /// Whether a copy of the superblock has been written and is not durable yet.
    pub(crate) fn is_writing_superblock(&self) -> bool {
        let state = self.0.lock();
        let last = state.image.unpersisted.last();
        last.is_some_and(|(range, owner)| owner.is_some() && range.end <= 2 * PAGE)
    }

    fn check_alignment(&self, offset: u64, bytes: &[u8], is_write: bool) {
        let unit = match self.1.is_pmem() {
            true if is_write => 64,
            true => 1,
            false => PAGE,
        };
        let address = if self.1.is_pmem() {
            0
        } else {
            bytes.as_ptr().addr()
        };
        assert!(
            (offset as usize | bytes.len() | address).is_multiple_of(unit),
            "an access is not aligned"
        );
    }
}

fn strikes(countdown: &mut u32) -> bool {
    countdown
        .checked_sub(1)
        .map(|left| *countdown = left)
        .is_none()
}

impl holdback_journal::Medium for Disk {
    fn kind(&self) -> Medium {
        self.1
    }

    fn size(&self) -> u64 {
        self.0.lock().image.bytes() as u64
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.check_alignment(offset, bytes, false);
        let hook = self.0.lock().read_hook.take();
        hook.inspect(|hook| hook());
        let state = &mut *self.0.lock();
        if state
            .fault
            .take_if(|fault| {
                if let Fault::FailedRead(left) = fault {
                    strikes(left)
                } else {
                    false
                }
            })
            .is_some()
        {
            return Err(io::Error::other("a simulated read error"));
        }
        if offset as usize + bytes.len() > state.image.bytes() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        state.image.current.read(offset as usize, bytes);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_alignment(offset, bytes, true);
        let state = &mut *self.0.lock();
        if let Some(Fault::Full(left)) = &mut state.fault
            && strikes(left)
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let is_short = state
            .fault
            .take_if(|fault| {
                if let Fault::ShortWrite(left) = fault {
                    strikes(left)
                } else {
                    false
                }
            })
            .is_some();
        let len = if is_short {
            state.rng.usize(..bytes.len() / 512) * 512
        } else {
            bytes.len()
        };
        let offset = offset as usize;
        state.image.current.write(offset, &bytes[..len]);
        state.image.unpersisted.push((
            offset..offset + bytes.len(),
            Some(std::thread::current().id()),
        ));
        if is_short {
            Err(io::ErrorKind::WriteZero.into())
        } else {
            Ok(())
        }
    }

    fn persist(&self) -> io::Result<()> {
        let hook = self.0.lock().hook.clone();
        hook.into_iter().for_each(|hook| hook());
        let state = &mut *self.0.lock();
        if state
            .fault
            .take_if(|fault| {
                if let Fault::FailedSync(left) = fault {
                    strikes(left)
                } else {
                    false
                }
            })
            .is_some()
        {
            state.image = state.image.after_power_cut(&mut state.rng);
            return Err(io::Error::other("a simulated sync error"));
        }
        state
            .image
            .persist(|_, owner| owner == Some(std::thread::current().id()));
        Ok(())
    }

    /// A file system may show anything in space whose write a power cut has interrupted.
    fn grow(&self, added: Range<u64>, _: &dyn Fn() -> bool) -> io::Result<()> {
        let mut state = self.0.lock();
        let Image {
            durable, current, ..
        } = &mut state.image;
        let pages = current.0.len().max(added.end as usize / PAGE);
        durable.0.resize(pages, Arc::new([0xa5; PAGE]));
        current.0.resize(pages, Arc::new([0xa5; PAGE]));
        let middle = added.start.midpoint(added.end) as usize / PAGE * PAGE;
        drop(state);
        let zeros = Arc::new([0; PAGE]);
        [added.start as usize..middle, middle..added.end as usize]
            .into_iter()
            .try_for_each(|step| {
                let mut state = self.0.lock();
                if let Some(Fault::Full(0)) = state.fault {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                state.image.current.0[step.start / PAGE..step.end / PAGE].fill(Arc::clone(&zeros));
                state
                    .image
                    .unpersisted
                    .push((step, Some(std::thread::current().id())));
                drop(state);
                self.persist()
            })
    }

    fn adopt(&self, offset: u64, len: u64) -> io::Result<()> {
        let adopted = offset as usize..(offset + len) as usize;
        let image = &mut self.0.lock().image;
        if self.1.is_pmem() {
            image.durable.copy(&image.current, adopted);
        } else {
            // Opening a real file syncs all of it.
            image.persist(|_, _| true);
        }
        Ok(())
    }
}

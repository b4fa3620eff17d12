//! A backing that drops, tears and reorders unflushed writes, and lands timed-out ones late.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use holdback::volume::{Allocation, Backing};
use parking_lot::Mutex;

const SECTOR: usize = 512;

type Sector = Arc<[u8; SECTOR]>;

/// A device's content.
#[derive(Clone, Default)]
pub struct Platter {
    size: usize,
    /// Sectors that are missing hold zeroes.
    durable: BTreeMap<usize, Sector>,
    current: BTreeMap<usize, Sector>,
    /// Each version that a sector has had since the last flush.
    unflushed: Vec<(usize, Sector)>,
    /// Writes that have timed out and are still on their way.
    late: Vec<(usize, Vec<u8>)>,
    label: Option<String>,
}

impl Platter {
    pub fn blank(size: usize) -> Self {
        Self {
            size,
            ..Self::default()
        }
    }

    pub fn content(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.size];
        self.read(0, &mut bytes);
        bytes
    }

    /// Adds zeroes, up to `size`.
    pub fn grow(&mut self, size: usize) {
        self.size = self.size.max(size);
    }

    /// Every sector of zeroes passes for a hole.
    fn block_status(&self, offset: usize, len: usize) -> (Allocation, u64) {
        assert!(offset + len <= self.size, "block status past the end");
        let is_hole = |at: usize| {
            let sector = self.current.get(&(at / SECTOR));
            sector.is_none_or(|sector| **sector == [0; SECTOR])
        };
        let mut later = ((offset + 1).next_multiple_of(SECTOR)..offset + len).step_by(SECTOR);
        let end = later.find(|at| is_hole(*at) != is_hole(offset));
        let run_len = end.map_or(len, |end| end - offset) as u64;
        match is_hole(offset) {
            true => (Allocation::Hole, run_len),
            false => (Allocation::Data, run_len),
        }
    }

    fn read(&self, mut offset: usize, mut bytes: &mut [u8]) {
        assert!(offset + bytes.len() <= self.size, "a read past the end");
        while !bytes.is_empty() {
            let (within, len) = (offset % SECTOR, bytes.len().min(SECTOR - offset % SECTOR));
            let sector = self.current.get(&(offset / SECTOR));
            bytes[..len].copy_from_slice(&sector.map_or(&[0; SECTOR], |it| it)[within..][..len]);
            (offset, bytes) = (offset + len, &mut bytes[len..]);
        }
    }

    fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.size, "a write past the end");
        while !bytes.is_empty() {
            let (within, len) = (offset % SECTOR, bytes.len().min(SECTOR - offset % SECTOR));
            let sector =
                (self.current.entry(offset / SECTOR)).or_insert_with(|| Arc::new([0; SECTOR]));
            Arc::make_mut(sector)[within..][..len].copy_from_slice(&bytes[..len]);
            self.unflushed.push((offset / SECTOR, Arc::clone(sector)));
            (offset, bytes) = (offset + len, &bytes[len..]);
        }
    }

    /// Each late write lands, in any order, or is gone for good.
    fn settle(&mut self, rng: &mut Rng) {
        let mut late = std::mem::take(&mut self.late);
        rng.shuffle(&mut late);
        for (offset, bytes) in late.iter().filter(|_| rng.bool()) {
            self.write(*offset, bytes);
        }
    }

    fn flush_some(&mut self, rng: &mut Rng) {
        let share = [0, 1, 4, 7, 8][rng.usize(..5)];
        let landed = self.unflushed.drain(..).filter(|_| rng.u8(..8) < share);
        self.durable.extend(landed);
    }

    /// Flips a bit in a sector that has been written, if any has.
    pub fn rot(&mut self, rng: &mut Rng) {
        if let Some((index, sector)) = rng.choice(&mut self.current) {
            Arc::make_mut(sector)[rng.usize(..SECTOR)] ^= 1 << rng.u8(..8);
            self.durable.insert(*index, Arc::clone(sector));
        }
    }

    /// What is left if the device loses its power.
    pub fn after_power_cut(mut self, rng: &mut Rng) -> Self {
        self.settle(rng);
        self.flush_some(rng);
        self.current = self.durable.clone();
        self
    }
}

/// Runs in the middle of each call, and says whether that is to fail.
pub type Hook = Arc<dyn Fn() -> bool + Send + Sync>;

struct State {
    platter: Platter,
    rng: Rng,
    hook: Option<Hook>,
    is_cache_dropped_at_fence: bool,
    /// A call with more writes than this times out, and the rest may land late. Those that start in one
    /// sector count once, as no volume sends less than a sector at a time.
    most_writes: usize,
    block_bytes: usize,
    /// The first call that no backing need take. The engine would take a panic for the backing's own.
    misuse: Option<String>,
}

/// Clones share it.
#[derive(Clone)]
pub struct Device(Arc<Mutex<State>>);

impl Device {
    pub fn new(platter: Platter, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            platter,
            rng: Rng::with_seed(seed),
            hook: None,
            is_cache_dropped_at_fence: false,
            most_writes: usize::MAX,
            block_bytes: 1,
            misuse: None,
        })))
    }

    pub fn platter(&self) -> Platter {
        let state = self.0.lock();
        assert_eq!(state.misuse, None);
        state.platter.clone()
    }

    pub fn grow(&self, size: usize) {
        self.0.lock().platter.grow(size);
    }

    pub fn set_hook(&self, hook: Option<Hook>) {
        self.0.lock().hook = hook;
    }

    pub fn time_out_after(&self, writes: usize) {
        self.0.lock().most_writes = writes;
    }

    pub fn take_only_blocks_of(&self, bytes: usize) {
        self.0.lock().block_bytes = bytes;
    }

    fn check_range(&self, offset: u64, len: usize) {
        let State {
            platter,
            block_bytes,
            misuse,
            ..
        } = &mut *self.0.lock();
        let is_edge = |at: usize| at.is_multiple_of(*block_bytes) || at == platter.size;
        let end = offset as usize + len;
        if !is_edge(offset as usize) || !is_edge(end) || end > platter.size {
            misuse.get_or_insert(format!(
                "{len} bytes at {offset} are not whole blocks of the backing"
            ));
        }
    }

    /// Makes the next fence end the showing of what a flush has failed to write.
    pub fn drop_cache_at_next_fence(&self) {
        self.0.lock().is_cache_dropped_at_fence = true;
    }

    fn pause(&self) -> io::Result<()> {
        let hook = self.0.lock().hook.clone();
        let fails = hook.is_some_and(|hook| hook());
        let State { platter, rng, .. } = &mut *self.0.lock();
        if rng.u8(..16) == 0 {
            platter.settle(rng);
        }
        match fails {
            true => Err(io::Error::other("a simulated failure")),
            false => Ok(()),
        }
    }
}

impl Backing for Device {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.lock().platter.size as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.check_range(offset, buffer.len());
        let is_early = self.0.lock().rng.bool();
        self.0.lock().platter.read(offset as usize, buffer);
        self.pause()?;
        if !is_early {
            self.0.lock().platter.read(offset as usize, buffer);
        }
        Ok(())
    }

    fn block_status(&self, offset: u64, len: u64) -> io::Result<(Allocation, u64)> {
        self.check_range(offset, len as usize);
        let look = || (self.0.lock().platter).block_status(offset as usize, len as usize);
        let (early, is_early) = (look(), self.0.lock().rng.bool());
        self.pause()?;
        Ok(if is_early { early } else { look() })
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_range(offset, bytes.len());
        let (outcome, offset) = (self.pause(), offset as usize);
        let State { platter, rng, .. } = &mut *self.0.lock();
        if outcome.is_ok() {
            platter.write(offset, bytes);
        } else if rng.bool() {
            platter.late.push((offset, bytes.into()));
        } else {
            let end = (offset + rng.usize(..=bytes.len())) / SECTOR * SECTOR;
            platter.write(offset, &bytes[..end.saturating_sub(offset)]);
        }
        outcome
    }

    fn write_many(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        let runs = writes.chunk_by(|one, next| one.0 / SECTOR as u64 == next.0 / SECTOR as u64);
        let timely = runs.take(self.0.lock().most_writes).flatten().count();
        let mut writes = writes.to_vec();
        self.0.lock().rng.shuffle(&mut writes);
        let (timely, late) = writes.split_at(timely);
        let mut outcome = Ok(());
        for (offset, bytes) in timely {
            outcome = outcome.and(self.write(*offset, bytes));
        }
        for (offset, bytes) in late {
            let write = (*offset as usize, bytes.to_vec());
            self.0.lock().platter.late.push(write);
            outcome = Err(io::ErrorKind::TimedOut.into());
        }
        outcome
    }

    fn flush(&self) -> io::Result<()> {
        let outcome = self.pause();
        let State { platter, rng, .. } = &mut *self.0.lock();
        if outcome.is_ok() {
            platter.durable.extend(platter.unflushed.drain(..));
        } else {
            // Like a page cache, it forgets what it failed to write, and may go on showing it.
            platter.flush_some(rng);
            if rng.bool() {
                platter.current = platter.durable.clone();
            }
        }
        outcome
    }

    fn alignment(&self) -> u64 {
        self.0.lock().block_bytes as u64
    }

    fn parallelism(&self) -> usize {
        1
    }

    fn fence(&self) -> io::Result<()> {
        self.pause()?;
        let state = &mut *self.0.lock();
        let platter = &mut state.platter;
        platter.settle(&mut state.rng);
        if std::mem::take(&mut state.is_cache_dropped_at_fence) {
            platter.current = platter.durable.clone();
            platter.current.extend(platter.unflushed.clone());
        }
        Ok(())
    }

    fn label(&self) -> io::Result<Option<String>> {
        self.pause().map(|()| self.0.lock().platter.label.clone())
    }

    fn set_label(&self, label: &str) -> io::Result<()> {
        self.pause()?;
        self.0.lock().platter.label = Some(label.into());
        self.pause()
    }
}

//! A medium in memory that knows which of its bytes a power cut would keep.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use holdback_journal::{Medium, MediumKind};
use loom::thread::{self, ThreadId};

const SIZE_BYTES: u64 = 256 << 10;
const SECTOR_BYTES: usize = 4096;

/// The sectors that are not all zeros, which keeps a model's many copies cheap.
#[derive(Clone, Default)]
struct Image(BTreeMap<usize, Vec<u8>>);

impl Image {
    /// Cuts a range into pieces of one sector each: its number, the start in it, the start in the
    /// range, and the length.
    fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (usize, usize, usize, usize)> {
        let (start, end) = (offset as usize, offset as usize + len);
        (start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES)).map(move |sector| {
            let from = start.max(sector * SECTOR_BYTES);
            (
                sector,
                from % SECTOR_BYTES,
                from - start,
                end.min((sector + 1) * SECTOR_BYTES) - from,
            )
        })
    }
}

#[derive(Default)]
struct State {
    persisted: Image,
    unpersisted: Vec<(ThreadId, u64, Vec<u8>)>,
    fails_next_persist: bool,
}

/// Reads see only what has been persisted, so reading a record too early fails its checksum.
#[derive(Clone)]
pub struct Memory {
    kind: MediumKind,
    /// Not loom's: it must not order the journal's threads for them.
    state: Arc<Mutex<State>>,
    /// Makes each persist a point at which loom tries the other threads.
    persists: Arc<loom::sync::atomic::AtomicUsize>,
}

impl Memory {
    pub fn new(kind: MediumKind) -> Self {
        Self {
            kind,
            state: Arc::default(),
            persists: Arc::default(),
        }
    }

    /// What a power cut at this instant would leave.
    pub fn cut(&self) -> Self {
        let cut = Self::new(self.kind);
        cut.state.lock().unwrap().persisted = self.state.lock().unwrap().persisted.clone();
        cut
    }

    pub fn fail_next_persist(&self) {
        self.state.lock().unwrap().fails_next_persist = true;
    }
}

impl Medium for Memory {
    fn kind(&self) -> MediumKind {
        self.kind
    }

    fn size(&self) -> u64 {
        SIZE_BYTES
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let state = self.state.lock().unwrap();
        for (sector, within, at, len) in Image::pieces(offset, bytes.len()) {
            let sector = state
                .persisted
                .0
                .get(&sector)
                .map_or(&[0; SECTOR_BYTES][..], Vec::as_slice);
            bytes[at..at + len].copy_from_slice(&sector[within..within + len]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let write = (thread::current().id(), offset, bytes.to_vec());
        self.state.lock().unwrap().unpersisted.push(write);
        Ok(())
    }

    fn persist(&self) -> io::Result<()> {
        self.persists
            .fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let this = thread::current().id();
        let state = &mut *self.state.lock().unwrap();
        let own: Vec<_> = state
            .unpersisted
            .extract_if(.., |(writer, ..)| *writer == this)
            .collect();
        if std::mem::take(&mut state.fails_next_persist) {
            return Err(io::Error::other("the medium was told to fail"));
        }
        for (_, offset, bytes) in own {
            for (sector, within, at, len) in Image::pieces(offset, bytes.len()) {
                let sector = state
                    .persisted
                    .0
                    .entry(sector)
                    .or_insert_with(|| vec![0; SECTOR_BYTES]);
                sector[within..within + len].copy_from_slice(&bytes[at..at + len]);
            }
        }
        Ok(())
    }

    fn adopt(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }
}

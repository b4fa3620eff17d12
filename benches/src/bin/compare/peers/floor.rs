//! The least that an SSD must do for a durable write.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::time::Duration;

use anyhow::{Result, ensure};
use holdback::Medium;
use rustix::fs::{Advice, OFlags};

use crate::bench::{Bench, MIB, Site};
use crate::contest::{Side, Turn};
use crate::load::Load;

pub const SECTOR_BYTES: usize = 4096;

/// Overwrites one block after another of a file that holds real zeros, with direct I/O and a sync.
pub struct Overwrites {
    file: File,
    buffer: Vec<u8>,
    offset: u64,
    writes_per_block: u32,
    duration: Duration,
    site: Site,
}

impl Overwrites {
    /// A block holds `writes_per_block` writes of `write_bytes`, and counts as so many.
    pub fn open(
        bench: &Bench,
        write_bytes: usize,
        writes_per_block: u32,
        duration: Duration,
    ) -> Result<Self> {
        let site = bench.site(Medium::Ssd)?;
        let (file, zeros) = (File::create(site.journal())?, vec![0; MIB as usize]);
        (0..site.journal_bytes / MIB).try_for_each(|at| file.write_all_at(&zeros, at * MIB))?;
        file.sync_all()?;
        evict(&file)?;
        let mut options = File::options();
        options.read(true).write(true);
        options.custom_flags(OFlags::DIRECT.bits() as i32);
        let block_bytes = (write_bytes * writes_per_block as usize).next_multiple_of(SECTOR_BYTES);
        let mut buffer = vec![0; block_bytes + SECTOR_BYTES];
        fastrand::fill(&mut buffer);
        Ok(Self {
            file: options.open(site.journal())?,
            buffer,
            offset: 0,
            writes_per_block,
            duration,
            site,
        })
    }
}

/// The part of a buffer with one spare sector that direct I/O accepts.
fn aligned(buffer: &mut [u8]) -> &mut [u8] {
    let (start, bytes) = (buffer.as_ptr().align_offset(SECTOR_BYTES), buffer.len());
    &mut buffer[start..][..bytes - SECTOR_BYTES]
}

impl Side for Overwrites {
    fn turn(&mut self) -> Result<Turn> {
        let block = &*aligned(&mut self.buffer);
        let (file, bytes) = (&self.file, block.len() as u64);
        let end = self.site.journal_bytes / bytes * bytes;
        let offsets = std::slice::from_mut(&mut self.offset);
        let mut done = Load::lasting(self.duration).run(offsets, |offset| {
            *offset = (*offset + bytes) % end;
            file.write_all_at(block, *offset)?;
            Ok(file.sync_data()?)
        })?;
        done.steps *= u64::from(self.writes_per_block);
        Ok(done.rate())
    }

    fn check(&mut self) -> Result<()> {
        let mut found = vec![0; self.buffer.len()];
        self.file.read_exact_at(aligned(&mut found), self.offset)?;
        let is_right = aligned(&mut found) == aligned(&mut self.buffer);
        ensure!(is_right, "the last block does not read back");
        Ok(())
    }
}

/// Drops a synced file from the page cache, unless it lives there.
pub fn evict(file: &File) -> Result<()> {
    Ok(rustix::fs::fadvise(file, 0, None, Advice::DontNeed)?)
}

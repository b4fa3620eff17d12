//! What a file's file system can do, and what it is made of.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::opened::CHUNK_BYTES;
use crate::buffer::Buffer;

/// Whether a file's writes pass through the page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(super) enum Caching {
    Direct,
    /// `O_DIRECT` was accepted, but the kernel does not say whether it is honoured.
    Unknown,
    Buffered,
}

/// Switches to direct I/O if a sector-sized read then works, and says what came of it.
#[cfg(target_os = "linux")]
pub(super) fn bypass_page_cache(file: &File) -> Caching {
    use rustix::fs::{Advice, AtFlags, OFlags, StatxFlags, fadvise, fcntl_setfl, statx};

    use crate::format::SECTOR_BYTES;

    // After a failed sync the page cache may hold bytes that the disk never got.
    let _ = fadvise(file, 0, None, Advice::DontNeed);
    let mut sector = Buffer::zeroed(SECTOR_BYTES as usize);
    if fcntl_setfl(file, OFlags::DIRECT).is_err()
        || file.read_at(&mut sector, SECTOR_BYTES).is_err()
    {
        let _ = fcntl_setfl(file, OFlags::empty());
        return Caching::Buffered;
    }
    let status = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
    let status = status.filter(|status| status.stx_mask & StatxFlags::DIOALIGN.bits() != 0);
    caching(status.map(|status| [status.stx_dio_mem_align, status.stx_dio_offset_align]))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn bypass_page_cache(_: &File) -> Caching {
    Caching::Buffered
}

/// A file system may accept `O_DIRECT` and buffer all the same. It then reports alignments of zero.
#[cfg(target_os = "linux")]
fn caching(alignments: Option<[u32; 2]>) -> Caching {
    let fits = |bytes: &u32| (1..=crate::format::SECTOR_BYTES).contains(&u64::from(*bytes));
    match alignments {
        Some(alignments) if alignments.iter().all(fits) => Caching::Direct,
        Some(_) => Caching::Buffered,
        None => Caching::Unknown,
    }
}

fn is_of_kind(file: &File, kinds: &[u32]) -> bool {
    // The field's width and sign differ from one target to the next.
    cfg!(target_os = "linux")
        && rustix::fs::fstatfs(file).is_ok_and(|status| kinds.contains(&(status.f_type as u32)))
}

/// Whether the file's bytes live only in memory.
pub(super) fn is_memory(file: &File) -> bool {
    const TMPFS: u32 = 0x0102_1994;
    const RAMFS: u32 = 0x8584_58f6;
    is_of_kind(file, &[TMPFS, RAMFS])
}

/// Whether the file is in a layer such as a container's own.
pub(super) fn is_overlay(file: &File) -> bool {
    is_of_kind(file, &[0x794c_7630])
}

/// Fills `added` with real zeros, and gives the space back if that fails. Each step is made durable by
/// itself, so that no writer's sync has more than one to wait for.
pub(super) fn extend(
    file: &File,
    added: Range<u64>,
    wanted: &dyn Fn() -> bool,
    sync: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    let missing = added.end.saturating_sub(file.metadata()?.len());
    if let Some(free) = free_bytes(file).filter(|free| *free < missing) {
        let cause = format!("only {free} more are free");
        return Err(io::Error::new(ErrorKind::StorageFull, cause));
    }
    let zeros = Buffer::zeroed(CHUNK_BYTES);
    let step = |at: u64| {
        wanted().then_some(()).ok_or(ErrorKind::Interrupted)?;
        file.write_all_at(&zeros[..CHUNK_BYTES.min((added.end - at) as usize)], at)?;
        sync()
    };
    let written = added.clone().step_by(CHUNK_BYTES).try_for_each(step);
    written.inspect_err(|_| drop(file.set_len(added.start)))
}

/// How many bytes the file's disk has left, if it tells.
pub(super) fn free_bytes(file: &File) -> Option<u64> {
    let status = rustix::fs::fstatvfs(file).ok()?;
    (status.f_blocks > 0).then(|| status.f_bfree.saturating_mul(status.f_frsize))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn only_alignments_that_a_sector_meets_prove_direct_io() {
        assert_eq!(caching(Some([4, 512])), Caching::Direct);
        assert_eq!(caching(Some([4096, 4096])), Caching::Direct);
        assert_eq!(caching(Some([0, 0])), Caching::Buffered);
        assert_eq!(caching(Some([512, 8192])), Caching::Buffered);
        assert_eq!(caching(None), Caching::Unknown);
    }
}

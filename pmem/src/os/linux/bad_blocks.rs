//! Turns a device's list of bad sectors into byte ranges of a mapping.

use std::io;
use std::ops::Range;
use std::path::Path;

use super::extents::Extent;
use super::{PAGE_BYTES, sysfs};

/// sysfs counts in these whatever the device's own sector size.
pub const SECTOR_BYTES: u64 = 512;

/// The byte ranges listed in the `badblocks` attribute of a disk or an NVDIMM region.
pub fn listed_in(folder: &Path) -> io::Result<Vec<Range<u64>>> {
    let path = folder.join("badblocks");
    let list = sysfs::text(&path)?.unwrap_or_default();
    list.lines()
        .map(|line| parse(line).ok_or_else(|| sysfs::malformed(&path, line)))
        .collect()
}

fn parse(line: &str) -> Option<Range<u64>> {
    let bytes = |sectors: &str| sectors.parse::<u64>().ok()?.checked_mul(SECTOR_BYTES);
    let (first, count) = line.split_once(' ')?;
    let start = bytes(first)?;
    Some(start..start.checked_add(bytes(count)?)?)
}

/// The pages among a file's first `len` bytes that hold `bad` device bytes, sorted and apart.
/// The extents' physical offsets count from `origin` on the device.
pub fn locate(bad: &[Range<u64>], origin: u64, extents: &[Extent], len: u64) -> Vec<Range<u64>> {
    let mut pages = Vec::new();
    for extent in extents {
        let physical = origin + extent.physical;
        let in_file = |device_offset| device_offset - physical + extent.logical;
        for block in bad {
            let start = block.start.max(physical);
            let end = block.end.min(physical + extent.len);
            if start < end {
                let first_page = in_file(start) / PAGE_BYTES * PAGE_BYTES;
                pages.push(first_page..in_file(end).next_multiple_of(PAGE_BYTES).min(len));
            }
        }
    }
    pages.retain(|range| !range.is_empty());
    pages.sort_by_key(|range| range.start);
    pages.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    pages
}

//! Exercises `holdback-pmem` alone on a DAX file or device, leaving its contents as they were.

use std::fs::File;

use holdback_pmem::{Mode, Region, device_size};

use crate::Result;

const PAGE_BYTES: usize = 4096;

/// Not a multiple of a DAX device's alignment.
const DEVICE_PREFIX_BYTES: u64 = 3 << 20;

/// Rewrites every page that can be read, and prints what the region says about itself.
#[allow(unsafe_code)]
pub fn check(path: &str) -> Result {
    let file = File::options().read(true).write(true).open(path)?;
    let len = match device_size(&file)? {
        Some(size) => size.min(DEVICE_PREFIX_BYTES),
        None => file.metadata()?.len(),
    };
    let region = Region::map(&file, len, Mode::Dax)?;
    let mut page = [0; PAGE_BYTES];
    for offset in (0..len).step_by(PAGE_BYTES) {
        let bad = region.bad_blocks().iter().any(|bad| bad.contains(&offset));
        // SAFETY: this thread alone uses the file, and it fences each write.
        let read = unsafe { region.read(offset, &mut page) };
        assert_eq!(read.is_err(), bad, "the page at {offset} gave {read:?}");
        if !bad {
            // SAFETY: as above.
            unsafe { region.write(offset, &page) };
            region.fence();
        }
    }
    region.flush(0, len);
    region.fence();
    region.deep_flush(1, len - 1)?;
    println!(
        "{}; bad blocks {:?}; {:?}",
        region.method(),
        region.bad_blocks(),
        region.shutdown_state()
    );
    Ok(())
}

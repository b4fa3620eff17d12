//! Persistent memory on Linux: the mapping, and what sysfs says about the memory behind it.

mod bad_blocks;
mod device;
mod extents;
mod mapping;
mod nvdimm;
mod sysfs;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

pub(crate) use mapping::Mapping;

use crate::Error;

/// The page size of x86-64, the only CPU on which a region is mapped.
const PAGE_BYTES: u64 = 4096;

pub(crate) fn device_size(file: &File) -> io::Result<Option<u64>> {
    let device = device::DaxDevice::behind(&file.metadata()?)?;
    Ok(device.map(|device| device.size_bytes))
}

pub(crate) fn doubt(file: &File) -> Option<crate::Doubt> {
    let metadata = file.metadata().ok()?;
    let regions = match device::DaxDevice::behind(&metadata).ok()? {
        Some(device) => Vec::from_iter(device.region()),
        None => (device::BlockDevice::find(sysfs::ROOT.as_ref(), metadata.dev()).ok()??)
            .regions()
            .ok()??,
    };
    nvdimm::doubt(&regions)
}

/// For `map_err`: names what was being done.
fn failed_to(action: &'static str) -> impl Fn(io::Error) -> Error {
    move |cause| Error::Io { action, cause }
}

/// Runs a system call that returns -1 on failure, again if a signal interrupts it.
fn system_call(mut call: impl FnMut() -> libc::c_int) -> io::Result<()> {
    while call() == -1 {
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
    Ok(())
}

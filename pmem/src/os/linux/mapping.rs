//! Maps a file or device, and meets up front the faults that would later raise SIGBUS.

use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{io, ptr};

use memmap2::{MmapOptions, MmapRaw};

use super::device::{BlockDevice, DaxDevice};
use super::nvdimm::NvdimmRegion;
use super::{PAGE_BYTES, extents, failed_to, sysfs, system_call};
use crate::platform::Platform;
use crate::{Error, Mode};

/// Faulting in 1 TiB of small pages would take minutes and 2 GiB of page tables. Past this much,
/// a page faults once, when first used.
const MAX_PREFAULT_BYTES: u64 = 16 << 30;

/// The libc crate lacks `MAP_SYNC` on some CPUs. This is its value on x86-64.
const MAP_SYNC: libc::c_int = 0x80000;

const READ_PLATFORM: &str = "read the persistent memory's bad blocks";

#[derive(Debug)]
enum Backing {
    PageCache(#[allow(dead_code, reason = "it unmaps when dropped")] MmapRaw),
    FsDax,
    DeviceDax(NvdimmRegion),
}

#[derive(Debug)]
pub(crate) struct Mapping {
    start: *mut u8,
    len: usize,
    backing: Backing,
}

// SAFETY: a mapping belongs to the process, so any thread may use or unmap it.
unsafe impl Send for Mapping {}
// SAFETY: shared methods only hand out the address; whoever uses it keeps accesses apart.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(file: &File, len: u64, mode: Mode) -> Result<(Self, Platform), Error> {
        let metadata = file.metadata().map_err(failed_to("examine the file"))?;
        let device = DaxDevice::behind(&metadata).map_err(failed_to("examine the device"))?;
        match device {
            Some(device) => Self::of_device(file, &device, len),
            None => Self::of_file(file, &metadata, len, mode),
        }
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start
    }

    pub fn deep_flush(&self, start: *mut u8, len: usize) -> io::Result<()> {
        match &self.backing {
            Backing::PageCache(_) => Ok(()),
            Backing::DeviceDax(region) => region.deep_flush(),
            Backing::FsDax => {
                let skew = start.addr() % PAGE_BYTES as usize;
                let page = start.wrapping_sub(skew).cast();
                // SAFETY: msync changes no memory, and the kernel checks the range.
                system_call(|| unsafe { libc::msync(page, len + skew, libc::MS_SYNC) })
            }
        }
    }

    fn of_device(file: &File, device: &DaxDevice, len: u64) -> Result<(Self, Platform), Error> {
        check_length(len, device.size_bytes)?;
        let region = device.region().ok_or_else(|| {
            Error::Unsupported("the DAX device is volatile memory, not an NVDIMM".into())
        })?;
        let align = device
            .align_bytes()
            .map_err(failed_to("read the device's alignment"))?;
        // The kernel picks an aligned address by itself.
        let mapping = Self::map_synchronously(
            file,
            len.next_multiple_of(align),
            Backing::DeviceDax(region),
        )?;
        Ok((
            mapping,
            device.platform(len).map_err(failed_to(READ_PLATFORM))?,
        ))
    }

    fn of_file(
        file: &File,
        metadata: &Metadata,
        len: u64,
        mode: Mode,
    ) -> Result<(Self, Platform), Error> {
        if !metadata.is_file() {
            let reason = "the file is neither a regular file nor a DAX device";
            return Err(Error::Unsupported(reason.into()));
        }
        check_length(len, metadata.len())?;
        let mapping = match mode {
            Mode::Dax => Self::map_synchronously(file, len, Backing::FsDax)?,
            Mode::Emulated => Self::map_page_cache(file, len)?,
        };
        fill_holes(file, metadata, len).map_err(failed_to("allocate the file's space"))?;
        let platform = match mode {
            Mode::Dax => file_platform(file, metadata, len).map_err(failed_to(READ_PLATFORM))?,
            Mode::Emulated => Platform::default(),
        };
        Ok((mapping, platform))
    }

    fn map_page_cache(file: &File, len: u64) -> Result<Self, Error> {
        let mapped = MmapOptions::new().len(len as usize).map_raw(file);
        let mapped = mapped.map_err(map_failure)?;
        Ok(Self {
            start: mapped.as_mut_ptr(),
            len: mapped.len(),
            backing: Backing::PageCache(mapped),
        })
    }

    /// memmap2 cannot ask for `MAP_SYNC`.
    fn map_synchronously(file: &File, len: u64, backing: Backing) -> Result<Self, Error> {
        // Plain MAP_SHARED would ignore MAP_SYNC where it cannot be honoured.
        let (len, flags) = (len as usize, libc::MAP_SHARED_VALIDATE | MAP_SYNC);
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel chooses the address, so no existing memory is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, file.as_raw_fd(), 0) };
        if start != libc::MAP_FAILED {
            let start = start.cast();
            return Ok(Self {
                start,
                len,
                backing,
            });
        }
        let cause = io::Error::last_os_error();
        Err(match (cause.raw_os_error(), backing) {
            // Kernels before 4.15 answer EINVAL.
            (Some(libc::EOPNOTSUPP | libc::EINVAL), Backing::FsDax) => Error::Unsupported(
                "the file is not on a file system mounted with DAX (MAP_SYNC was refused)".into(),
            ),
            _ => map_failure(cause),
        })
    }

    /// Makes pages writable without touching their bytes, so it consumes no poison.
    pub fn prefault(&self, range: Range<u64>, platform: &Platform) -> io::Result<()> {
        let limit = match self.backing {
            // More would only push the first pages out again.
            Backing::PageCache(_) => MAX_PREFAULT_BYTES.min(memory_bytes() / 2),
            _ => MAX_PREFAULT_BYTES,
        };
        for part in platform.sound_parts(range.start.min(limit)..range.end.min(limit)) {
            let start = self.start.wrapping_add(part.start as usize).cast();
            let len = (part.end - part.start) as usize;
            // SAFETY: the part is within the mapping, and this advice changes no contents.
            let advise = || unsafe { libc::madvise(start, len, libc::MADV_POPULATE_WRITE) };
            if let Err(error) = system_call(advise) {
                return match error.raw_os_error() {
                    // Kernels before 5.14 lack the advice; pages then fault when first used.
                    Some(libc::EINVAL) => Ok(()),
                    Some(libc::EFAULT) => Err(io::Error::other(
                        "its file system is full, or its device has a bad block",
                    )),
                    _ => Err(error),
                };
            }
        }
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if !matches!(self.backing, Backing::PageCache(_)) {
            // SAFETY: this is the range that mmap returned, and no reference into it exists.
            unsafe { libc::munmap(self.start.cast(), self.len) };
        }
    }
}

fn map_failure(cause: io::Error) -> Error {
    match cause.raw_os_error() {
        Some(libc::ENODEV) => Error::Unsupported("the file system cannot map files".into()),
        _ => failed_to("map the file")(cause),
    }
}

fn check_length(requested_bytes: u64, available_bytes: u64) -> Result<(), Error> {
    if (1..=available_bytes).contains(&requested_bytes) {
        return Ok(());
    }
    Err(Error::Length {
        requested_bytes,
        available_bytes,
    })
}

fn fill_holes(file: &File, metadata: &Metadata, len: u64) -> io::Result<()> {
    // On a full disk, XFS refuses fallocate even for a file that needs no more space.
    if metadata.blocks() * 512 >= metadata.len() {
        return Ok(());
    }
    // SAFETY: fallocate takes no pointer.
    match system_call(|| unsafe { libc::fallocate(file.as_raw_fd(), 0, 0, len as libc::off_t) }) {
        // Faulting the pages in allocates them too.
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(()),
        result => result,
    }
}

fn file_platform(file: &File, metadata: &Metadata, len: u64) -> io::Result<Platform> {
    match BlockDevice::find(Path::new(sysfs::ROOT), metadata.dev())? {
        Some(device) => device.platform(len, || extents::of(file, len)),
        None => Ok(Platform::default()),
    }
}

fn memory_bytes() -> u64 {
    // SAFETY: sysconf takes no pointer.
    let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
    u64::try_from(pages).map_or(u64::MAX, |pages| pages * PAGE_BYTES)
}

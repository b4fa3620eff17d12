//! Where a file's bytes lie on its block device, from the FIEMAP ioctl.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use super::system_call;

const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<Header>(b'f' as u32, 11);
const EXTENTS_PER_CALL: usize = 32;

/// The kernel's `struct fiemap_extent`, in bytes.
#[repr(C)]
#[derive(Debug, Clone, Copy, Default)]
pub struct Extent {
    pub logical: u64,
    pub physical: u64,
    pub len: u64,
    flags_and_reserved: [u64; 4],
}

impl Extent {
    pub fn new(logical: u64, physical: u64, len: u64) -> Self {
        Self {
            logical,
            physical,
            len,
            flags_and_reserved: [0; 4],
        }
    }
}

/// The kernel's `struct fiemap`.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
}

#[repr(C)]
#[derive(Default)]
struct Request {
    header: Header,
    extents: [Extent; EXTENTS_PER_CALL],
}

/// The extents that hold the first `len` bytes of `file`.
pub fn of(file: &File, len: u64) -> io::Result<Vec<Extent>> {
    let mut extents = Vec::new();
    let mut start = 0;
    while start < len {
        let mut request = Request::default();
        request.header.start = start;
        request.header.length = len - start;
        request.header.extent_count = EXTENTS_PER_CALL as u32;
        // SAFETY: the request has room for as many extents as its header says.
        system_call(|| unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut request) })?;
        let found = &request.extents[..request.header.mapped_extents as usize];
        let Some(last) = found.last() else { break };
        start = last.logical + last.len;
        extents.extend_from_slice(found);
    }
    Ok(extents)
}

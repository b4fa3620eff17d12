//! A mapped region: checks every range, then hands it to the CPU or the operating system.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::{fmt, io, ptr};

use crate::cpu::Instructions;
use crate::os::{self, Mapping};
use crate::platform::Platform;
use crate::{Error, LINE_BYTES, ShutdownState};

/// What a region is mapped on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// An fs-DAX file or a device-DAX character device. Fenced writes survive a power cut.
    Dax,
    /// Any file, with the same instructions. Fenced writes survive a process crash only.
    Emulated,
}

/// The size of `file` if it is a device-DAX character device, and `None` for anything else.
///
/// # Errors
///
/// If the file's metadata, or the device's entry in sysfs, cannot be read.
pub fn device_size(file: &File) -> io::Result<Option<u64>> {
    os::device_size(file)
}

/// Why the NVDIMMs behind a file or device may not be durable, if the platform gives a reason.
pub fn doubt(file: &File) -> Option<crate::Doubt> {
    os::doubt(file)
}

/// The start of a file or device, mapped for reading and writing.
///
/// The region outlives the `File` it was made from. The file must not shrink meanwhile: any call
/// that touches what is gone raises `SIGBUS`.
#[derive(Debug)]
pub struct Region {
    mapping: Mapping,
    len: u64,
    instructions: Instructions,
    platform: Platform,
}

impl Region {
    /// Maps the first `len` bytes of `file`, which must be open for reading and writing.
    ///
    /// Holes in the file are allocated, so that a full disk is an error here and not a signal
    /// later. Up to 16 GiB are then faulted in, so that writes to them take no page fault.
    ///
    /// # Errors
    ///
    /// [`Error::Unsupported`] if the file, the CPU or the operating system cannot provide `mode`,
    /// [`Error::Length`] if `len` is zero or past the end, and [`Error::Io`] otherwise.
    pub fn map(file: &File, len: u64, mode: Mode) -> Result<Self, Error> {
        let region = Self::map_lazily(file, len, mode)?;
        region.fault_in(0..len)?;
        Ok(region)
    }

    /// Like [`Region::map`], but faults nothing in. This is for tmpfs, where faults are slow and cannot
    /// fail. Elsewhere one that fails is a signal.
    ///
    /// # Errors
    ///
    /// As [`Region::map`].
    pub fn map_lazily(file: &File, len: u64, mode: Mode) -> Result<Self, Error> {
        let instructions = Instructions::detect()?;
        let (mapping, platform) = Mapping::new(file, len, mode)?;
        Ok(Self {
            mapping,
            len,
            instructions,
            platform,
        })
    }

    /// Spares later writes to a range, which starts on a page, their page faults.
    ///
    /// # Errors
    ///
    /// If the file system is full, or the device has a bad block.
    pub fn fault_in(&self, range: Range<u64>) -> Result<(), Error> {
        let faulted = self
            .mapping
            .prefault(range.start..range.end.min(self.len), &self.platform);
        faulted.map_err(|cause| Error::Io {
            action: "fault the region in",
            cause,
        })
    }

    /// An aligned word that every process which maps the region shares.
    ///
    /// # Safety
    ///
    /// While the result lives, nothing may touch the word but through an atomic. The file must not
    /// shrink meanwhile.
    ///
    /// # Panics
    ///
    /// If the offset is not a multiple of 8, or the word leaves the region or is in a bad block.
    pub unsafe fn word(&self, offset: u64) -> &AtomicU64 {
        assert!(offset.is_multiple_of(8) && self.bad_block_in(offset, 8).is_none());
        // SAFETY: it is aligned and mapped for as long as `self` lives, and the caller vouches for the rest.
        unsafe { AtomicU64::from_ptr(self.address(offset, 8).cast()) }
    }

    /// The region's length in bytes.
    #[expect(clippy::len_without_is_empty, reason = "a region is never empty")]
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Writes whole cache lines, which are durable after this thread's next [`fence`](Self::fence).
    /// `bytes` may have any alignment.
    ///
    /// # Safety
    ///
    /// Nothing else may read or write the range from this call until this thread has called
    /// `fence`, this thread included. The file must not have shrunk since it was mapped.
    ///
    /// # Panics
    ///
    /// If the offset or the length is not a multiple of 64, or the range leaves the region or
    /// touches one of its [bad blocks](Self::bad_blocks).
    #[inline]
    pub unsafe fn write(&self, offset: u64, bytes: &[u8]) {
        let len = bytes.len() as u64;
        assert!(
            (offset | len).is_multiple_of(LINE_BYTES as u64),
            "{len} bytes at offset {offset} are not whole cache lines"
        );
        let target = self.address(offset, len);
        assert!(
            self.bad_block_in(offset, len).is_none(),
            "{len} bytes at offset {offset} touch a bad block"
        );
        // SAFETY: the range is mapped and is whole lines, since the mapping starts on a page.
        // The caller has it to itself and will fence.
        unsafe { self.instructions.write(target, bytes, self.platform.domain) }
    }

    /// Makes this thread's earlier [writes](Self::write) and [flushes](Self::flush) durable before
    /// any of its later stores can be seen.
    #[inline]
    pub fn fence(&self) {
        self.instructions.fence();
    }

    /// Writes back the cached lines of any range, such as those that a crashed process left
    /// behind. They are durable after this thread's next [`fence`](Self::fence). Bad blocks are
    /// passed over.
    ///
    /// # Panics
    ///
    /// If the range leaves the region.
    pub fn flush(&self, offset: u64, len: u64) {
        let start = self.address(offset, len);
        for part in self.platform.sound_parts(offset..offset + len) {
            let first = start.wrapping_add((part.start - offset) as usize);
            let len = (part.end - part.start) as usize;
            // SAFETY: the part lies within the range, which is mapped.
            unsafe { self.instructions.flush(first, len, self.platform.domain) }
        }
    }

    /// Fills `buf` from any offset.
    ///
    /// # Safety
    ///
    /// Nothing may write the range during the call, and earlier writes to it must have been fenced.
    /// The file must not have shrunk since it was mapped.
    ///
    /// # Errors
    ///
    /// If the range touches one of the region's [bad blocks](Self::bad_blocks).
    ///
    /// # Panics
    ///
    /// If the range leaves the region.
    #[inline]
    pub unsafe fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let source = self.address(offset, buf.len() as u64);
        if let Some(Range { start, end }) = self.bad_block_in(offset, buf.len() as u64) {
            return Err(io::Error::other(format!(
                "bytes {start}..{end} are a bad block of the persistent memory"
            )));
        }
        // SAFETY: the range is mapped and the caller keeps writers away. No reference into the
        // mapping is ever handed out, so `buf` lies elsewhere.
        unsafe { ptr::copy_nonoverlapping(source, buf.as_mut_ptr(), buf.len()) };
        Ok(())
    }

    /// Pushes fenced writes out of the memory controller's queues, so that they survive even an
    /// unsafe shutdown. Slow: meant for rare metadata.
    ///
    /// It does nothing when emulated. Device-DAX lets only root ask for it; for other users the
    /// writes stay as durable as the fence made them.
    ///
    /// # Errors
    ///
    /// If the kernel reports that the flush failed.
    ///
    /// # Panics
    ///
    /// If the range leaves the region.
    pub fn deep_flush(&self, offset: u64, len: u64) -> io::Result<()> {
        self.mapping
            .deep_flush(self.address(offset, len), len as usize)
    }

    /// The byte ranges known to be poisoned when the region was mapped, sorted and apart.
    ///
    /// They are widened to whole pages, because the kernel refuses all of a page that holds one.
    pub fn bad_blocks(&self) -> &[Range<u64>] {
        &self.platform.bad_blocks
    }

    /// The unsafe-shutdown count of the DIMMs behind the region, if the platform keeps one.
    pub fn shutdown_state(&self) -> Option<ShutdownState> {
        self.platform.shutdown_state
    }

    /// How writes are made durable, such as "AVX-512 streaming stores, CLWB, ADR".
    pub fn method(&self) -> impl fmt::Display + use<> {
        format!("{}, {}", self.instructions, self.platform.domain)
    }

    #[inline]
    fn address(&self, offset: u64, len: u64) -> *mut u8 {
        assert!(
            offset <= self.len && len <= self.len - offset,
            "{len} bytes at offset {offset} leave a region of {} bytes",
            self.len
        );
        self.mapping.start().wrapping_add(offset as usize)
    }

    #[inline]
    fn bad_block_in(&self, offset: u64, len: u64) -> Option<&Range<u64>> {
        let blocks = self.bad_blocks();
        let next = blocks.get(blocks.partition_point(|block| block.end <= offset))?;
        (len > 0 && next.start < offset + len).then_some(next)
    }
}

#[cfg(all(test, target_os = "linux", target_arch = "x86_64"))]
mod tests {
    use super::*;

    fn poisoned_region() -> Region {
        let file = tempfile::tempfile().unwrap();
        file.set_len(20480).unwrap();
        let mut region = Region::map(&file, 20480, Mode::Emulated).unwrap();
        region.platform.bad_blocks = vec![4096..8192, 12288..16384];
        region
    }

    #[test]
    fn only_reads_that_touch_a_bad_block_fail() {
        let region = poisoned_region();
        // SAFETY: nothing writes the region.
        let read = |offset, len| unsafe { region.read(offset, &mut vec![0; len]) };
        for (offset, len) in [(0, 4096), (8192, 4096), (16384, 4096), (5000, 0)] {
            read(offset, len).unwrap();
        }
        for (offset, len) in [(0, 4097), (8191, 1), (0, 20480)] {
            let error = read(offset, len).unwrap_err().to_string();
            assert!(error.contains("4096..8192"), "{error}");
        }
    }

    #[test]
    #[should_panic(expected = "touch a bad block")]
    fn write_to_a_bad_block_is_refused() {
        // SAFETY: nothing else uses the region.
        unsafe { poisoned_region().write(12224, &[0; 128]) };
    }
}

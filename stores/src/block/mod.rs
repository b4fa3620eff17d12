//! A file or a block device as the backing of a volume.

mod identity;

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use holdback::volume::Backing;
#[cfg(target_os = "linux")]
use holdback_journal::medium::Rings;

/// A disk image or a block device behind a [`Volume`](holdback::Volume).
///
/// It is locked while it is open, which keeps out other volumes but not other programs. A batch is
/// written through io_uring where the system allows that, and with `pwrite` elsewhere.
///
/// Under [`Policy::Journaled`](holdback::Policy::Journaled), an image's store-side journal is by
/// default a sparse file beside it, with `.holdback` added to its name.
pub struct FileBacking {
    file: File,
    /// With no symbolic link in it, so that each name of the image leads to one store-side journal.
    path: PathBuf,
    is_device: bool,
    #[cfg(target_os = "linux")]
    rings: Rings,
}

fn named(action: &str, path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| {
        let message = format!("cannot {action} {}: {cause}", path.display());
        io::Error::new(cause.kind(), message)
    }
}

impl FileBacking {
    /// Opens a file or a block device that exists.
    ///
    /// # Errors
    /// It is missing, is neither, cannot be written, or is in use.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        Self::open_unnamed(path).map_err(named("open", path))
    }

    /// Opens a file, and first creates it as `size_bytes` of sparse zeroes if it is missing or empty.
    ///
    /// # Errors
    /// As [`FileBacking::open`], or it cannot be created.
    pub fn open_or_create(path: impl AsRef<Path>, size_bytes: u64) -> io::Result<Self> {
        let path = path.as_ref();
        let create = || {
            if let Err(cause) = File::create_new(path)
                && cause.kind() != io::ErrorKind::AlreadyExists
            {
                return Err(cause);
            }
            let backing = Self::open_unnamed(path)?;
            if backing.size()? == 0 {
                backing.file.set_len(size_bytes)?;
            }
            // An earlier process may have died before it got this far.
            backing.file.sync_all()?;
            File::open(backing.path.parent().unwrap_or(&backing.path))?.sync_all()?;
            Ok(backing)
        };
        create().map_err(named("create", path))
    }

    fn open_unnamed(path: &Path) -> io::Result<Self> {
        let path = path.canonicalize()?;
        let kind = path.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let cause = "it is neither a file nor a block device";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, cause));
        }
        let file = File::options().read(true).write(true).open(&path)?;
        file.try_lock().map_err(|cause| match cause {
            TryLockError::WouldBlock => io::Error::new(
                io::ErrorKind::ResourceBusy,
                "it is in use by this process or another",
            ),
            TryLockError::Error(cause) => cause,
        })?;
        Ok(Self {
            file,
            path,
            is_device: kind.is_block_device(),
            #[cfg(target_os = "linux")]
            rings: Rings::default(),
        })
    }

    fn fill_with_zeroes(&self, offset: u64, len: u64) -> io::Result<()> {
        let zeroes = vec![0; len.min(1 << 20) as usize];
        (0..len).step_by(1 << 20).try_for_each(|done| {
            self.write(offset + done, &zeroes[..(len - done).min(1 << 20) as usize])
        })
    }

    /// Zeroes whole blocks without writing them where the system can, and the edges by writing.
    #[cfg(target_os = "linux")]
    fn blank(&self, offset: u64, len: u64, may_free: bool) -> io::Result<()> {
        use holdback::volume::BLOCK_BYTES;
        use rustix::fs::{FallocateFlags as Flags, fallocate};
        use rustix::io::Errno;

        let start = offset.next_multiple_of(BLOCK_BYTES);
        let end = (offset + len) / BLOCK_BYTES * BLOCK_BYTES;
        let ways = [Flags::PUNCH_HOLE, Flags::ZERO_RANGE];
        for way in ways
            .into_iter()
            .skip(usize::from(!may_free))
            .filter(|_| start < end)
        {
            match fallocate(&self.file, way | Flags::KEEP_SIZE, start, end - start) {
                Ok(()) => {
                    self.fill_with_zeroes(offset, start - offset)?;
                    return self.fill_with_zeroes(end, offset + len - end);
                }
                Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => {}
                Err(cause) => return Err(cause.into()),
            }
        }
        self.fill_with_zeroes(offset, len)
    }

    #[cfg(not(target_os = "linux"))]
    fn blank(&self, offset: u64, len: u64, _may_free: bool) -> io::Result<()> {
        self.fill_with_zeroes(offset, len)
    }
}

impl Drop for FileBacking {
    /// A forked child, or a ring that the kernel has yet to tear down, may hold the file open longer.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

impl Backing for FileBacking {
    fn size(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn write_many(&self, writes: &[(u64, &[u8])]) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if let Some(written) = self.rings.write_all(&self.file, writes) {
            return written;
        }
        (writes.iter()).try_for_each(|(offset, bytes)| self.write(*offset, bytes))
    }

    /// A file system zeroes one range of a file at a time, whatever the number of threads.
    fn parallelism(&self) -> usize {
        if self.is_device { 16 } else { 1 }
    }

    fn write_zeroes(&self, offset: u64, len: u64) -> io::Result<()> {
        self.blank(offset, len, false)
    }

    fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        self.blank(offset, len, true)
    }

    fn identity(&self) -> io::Result<String> {
        let metadata = self.file.metadata()?;
        Ok(match self.is_device {
            true => identity::of_device(&metadata, &self.path),
            false => identity::of_file(&metadata),
        })
    }

    fn describe(&self) -> String {
        self.path.display().to_string()
    }

    fn label(&self) -> io::Result<Option<String>> {
        identity::label(&self.file)
    }

    fn set_label(&self, label: &str) -> io::Result<()> {
        identity::set_label(&self.file, label)
    }

    fn store_journal(&self, create_bytes: Option<u64>) -> io::Result<Option<Box<dyn Backing>>> {
        let path = self.path.with_added_extension("holdback");
        let exists = path.metadata().is_ok_and(|metadata| metadata.len() > 0);
        Ok(match create_bytes {
            // What is beside a device node does not outlive the host.
            _ if self.is_device => None,
            Some(size_bytes) => Some(Box::new(Self::open_or_create(path, size_bytes)?)),
            None if exists => Some(Box::new(Self::open(path)?)),
            None => None,
        })
    }
}

//! Creates, opens and locks the medium at a path.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use holdback_pmem::{Mode, Region};

use super::file::{FileMedium, free_disk_bytes, is_on_tmpfs};
use super::pmem::PmemMedium;
use super::{Medium, MediumKind};
use crate::Error;
use crate::buffer::Buffer;
use crate::format::{MAX_JOURNAL_BYTES, MIN_JOURNAL_BYTES, SECTOR_BYTES};

const CHUNK_BYTES: usize = 1 << 20;
/// A killed process keeps its lock until its io_uring writes have ended, which can be after its
/// parent has seen it exit. The lock must cover those writes, so the next opener waits.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(5);

/// A medium on its way to a [`Journal`](crate::Journal).
///
/// Mapped memory is sound only under the journal's rules, so a real medium is never handed out.
pub struct Opened(pub(crate) Box<dyn Medium>);

impl<M: Medium + 'static> From<M> for Opened {
    fn from(medium: M) -> Self {
        Self(Box::new(medium))
    }
}

impl Opened {
    /// The size in bytes.
    pub fn size(&self) -> u64 {
        self.0.size()
    }

    /// Whether it starts with zeros, as a device must to become a journal.
    ///
    /// # Errors
    /// It cannot be read.
    pub fn is_blank(&self) -> Result<bool, Error> {
        is_blank(&*self.0)
    }

    /// Zeroes all but the superblocks, so that it can be formatted with an id that it has had before.
    ///
    /// # Errors
    /// It cannot be written.
    pub fn erase_records(&mut self) -> Result<(), Error> {
        let end = self.size() - self.size() % SECTOR_BYTES;
        let zeros = Buffer::zeroed(CHUNK_BYTES);
        let mut offsets = (2 * SECTOR_BYTES..end).step_by(CHUNK_BYTES);
        let chunk = |at: u64| &zeros[..(end - at).min(CHUNK_BYTES as u64) as usize];
        offsets
            .try_for_each(|at| self.0.write_durably(&[(at, chunk(at))]))
            .map_err(Error::io("erase it"))
    }
}

/// A file and its lock.
pub(super) struct Locked(File);

impl Locked {
    pub fn exclusive(file: File) -> Result<Self, Error> {
        Self::acquire(file, File::try_lock)
    }

    fn acquire(
        file: File,
        mut try_lock: impl FnMut(&File) -> Result<(), TryLockError>,
    ) -> Result<Self, Error> {
        let started = Instant::now();
        loop {
            match try_lock(&file) {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(LOCK_RETRY);
                }
                Err(TryLockError::WouldBlock) => return Err(Error::Locked),
                Err(TryLockError::Error(cause)) => return Err(Error::io("lock it")(cause)),
            }
        }
    }

    /// Closing the file is not enough: a forked child may share it for a while.
    pub fn unlock(&self) {
        let _ = self.0.unlock();
    }
}

impl Deref for Locked {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.unlock();
    }
}

/// Opens and locks the medium at `path`.
///
/// # Errors
/// It is missing, locked, neither a file nor device-DAX, or not of the `kind` asked for.
pub fn open(path: &Path, kind: MediumKind) -> Result<Opened, Error> {
    let file = open_locked(path, Locked::exclusive)?;
    if kind == MediumKind::Emulated {
        tracing::warn!(
            "the journal is on emulated pmem: it survives a crash of this process, but not a power cut"
        );
    } else if file.metadata().is_ok_and(|metadata| metadata.is_file()) && is_on_tmpfs(&file) {
        tracing::warn!("the journal is on tmpfs: it will not survive a power cut or a reboot");
    }
    let medium = into_medium(file, kind)?;
    // Here and not in `create`, whose process may have died just after giving the file its name.
    let path = fs::canonicalize(path).map_err(Error::io("find its folder"))?;
    if path.is_file() {
        let folder = File::open(path.parent().unwrap_or(&path));
        folder
            .and_then(|folder| folder.sync_all())
            .map_err(Error::io("sync its folder"))?;
    }
    Ok(Opened(medium))
}

/// Opens the medium at `path` to read it, and keeps writers out meanwhile.
///
/// # Errors
/// As [`open`].
pub fn open_read_only(path: &Path) -> Result<Opened, Error> {
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
        // Device-DAX can only be mapped.
        return open(path, MediumKind::Dax);
    }
    let file = open_file(path, false)?;
    let file = Locked::acquire(file, File::try_lock_shared)?;
    let size = file.metadata().map_err(Error::io("read its size"))?.len();
    Ok(FileMedium::new(file, size).into())
}

/// A resize may replace the file while this waits for its lock, and writes to the old one would be lost.
fn open_locked(
    path: &Path,
    mut lock: impl FnMut(File) -> Result<Locked, Error>,
) -> Result<Locked, Error> {
    loop {
        let file = lock(open_file(path, true)?)?;
        let locked = file.metadata().map_err(Error::io("open it"))?;
        if fs::metadata(path).ok().map(identity) == Some(identity(locked)) {
            return Ok(file);
        }
    }
}

fn identity(metadata: fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Whether a file or folder is on tmpfs. A device is not, although its node is.
///
/// # Errors
/// It cannot be opened.
pub fn is_in_memory(path: &Path) -> Result<bool, Error> {
    Ok((path.is_file() || path.is_dir()) && is_on_tmpfs(&open_file(path, false)?))
}

fn open_file(path: &Path, writable: bool) -> Result<File, Error> {
    // Opening a FIFO by mistake must not hang.
    let opened = File::options()
        .read(true)
        .write(writable)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    opened.map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => Error::Missing,
        _ => Error::io("open it")(cause),
    })
}

fn into_medium(file: Locked, kind: MediumKind) -> Result<Box<dyn Medium>, Error> {
    let wrong = |cause: &dyn ToString| Error::WrongMedium {
        kind,
        cause: cause.to_string(),
    };
    let metadata = file.metadata().map_err(Error::io("read its size"))?;
    let size =
        match holdback_pmem::device_size(&file).map_err(Error::io("read the device's size"))? {
            Some(size) if matches!(kind, MediumKind::Auto | MediumKind::Dax) => {
                size.min(MAX_JOURNAL_BYTES)
            }
            Some(_) => return Err(wrong(&"it is a device-DAX node; use the medium dax")),
            None if !metadata.is_file() => {
                return Err(wrong(&"it is neither a regular file nor a device-DAX node"));
            }
            None if metadata.len() < 2 * SECTOR_BYTES => return Err(Error::NotAJournal),
            None => {
                // A process that died may have left writes that are readable but not durable.
                file.sync_data().map_err(Error::io("sync it"))?;
                metadata.len()
            }
        };
    let (mode, mapped_kind) = match kind {
        MediumKind::Ssd => return Ok(Box::new(FileMedium::new(file, size))),
        MediumKind::Emulated => (Mode::Emulated, kind),
        MediumKind::Auto | MediumKind::Dax => (Mode::Dax, MediumKind::Dax),
    };
    let is_lazy = is_on_tmpfs(&file);
    let map = if is_lazy {
        Region::map_lazily
    } else {
        Region::map
    };
    match map(&file, size, mode) {
        Ok(region) => Ok(Box::new(PmemMedium {
            region,
            kind: mapped_kind,
            is_lazy,
            file,
        })),
        Err(holdback_pmem::Error::Unsupported(_))
            if kind == MediumKind::Auto && metadata.is_file() =>
        {
            Ok(Box::new(FileMedium::new(file, size)))
        }
        Err(cause) => Err(wrong(&cause)),
    }
}

/// Creates a journal file of `size` bytes at `path`, unless something is there, and says whether it
/// did. A blank device-DAX node becomes a journal of its own size.
///
/// `fill` gets the blank medium to [format](crate::Journal::format). The file appears under its
/// name only afterwards, whole.
///
/// # Errors
/// The size is out of range, the disk is too small, another creator is at work, or `fill` fails.
pub fn create<E: From<Error>>(
    path: &Path,
    size: u64,
    kind: MediumKind,
    fill: impl FnOnce(Opened) -> Result<(), E>,
) -> Result<bool, E> {
    create_like(path, size, kind, None, fill)
}

/// Like [`create`], but a file gets the owner, group and mode of `model`, if there is one.
///
/// # Errors
/// As [`create`], or this user may not give it those.
pub fn create_like<E: From<Error>>(
    path: &Path,
    size: u64,
    kind: MediumKind,
    model: Option<&fs::Metadata>,
    fill: impl FnOnce(Opened) -> Result<(), E>,
) -> Result<bool, E> {
    if let Ok(metadata) = fs::metadata(path) {
        if metadata.is_file() || metadata.is_dir() {
            return Ok(false);
        }
        let device = open(path, kind)?;
        return if is_blank(&*device.0)? {
            fill(device).map(|()| true)
        } else {
            Ok(false)
        };
    }
    if !(MIN_JOURNAL_BYTES..=MAX_JOURNAL_BYTES).contains(&size) {
        return Err(Error::Size { bytes: size }.into());
    }
    let mut draft_path = path.as_os_str().to_owned();
    draft_path.push(".holdback-draft");
    let mut options = File::options();
    options
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW);
    let draft = Locked::exclusive(options.open(&draft_path).map_err(Error::io("create it"))?)?;

    // Checked under the lock: the draft may be another creator's, renamed since we opened it.
    let is_taken = || fs::symlink_metadata(path).is_ok();
    let build = || -> Result<bool, E> {
        if is_taken() {
            return Ok(false);
        }
        // A second description of the file, with no lock of its own to give up.
        let second = reopen(&draft, draft_path.as_ref()).map_err(Error::io("create it"))?;
        // A draft that was there already has a mode of its own. Some file systems have none to set.
        let _ = draft.set_permissions(fs::Permissions::from_mode(0o600));
        if let Some(model) = model {
            copy_access(model, &draft)
                .map_err(Error::io("give it the old owner, group and mode"))?;
        }
        write_zeros(&draft, size - size % SECTOR_BYTES)?;
        fill(Opened(into_medium(Locked(second), kind)?))?;
        draft.sync_all().map_err(Error::io("sync it"))?;
        if is_taken() {
            return Ok(false);
        }
        fs::rename(&draft_path, path).map_err(Error::io("name it"))?;
        Ok(true)
    };
    let outcome = build();
    if !matches!(outcome, Ok(true)) {
        let _ = fs::remove_file(&draft_path);
    }
    outcome
}

/// Opens a draft again, provided that `path` is still its name, and its only one.
fn reopen(draft: &File, path: &Path) -> io::Result<File> {
    let second = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)?;
    let found = second.metadata()?;
    if found.nlink() > 1 || identity(found) != identity(draft.metadata()?) {
        return Err(io::Error::other("another file has its draft's name"));
    }
    Ok(second)
}

/// Changes only what differs, since some file systems refuse any change.
fn copy_access(model: &fs::Metadata, file: &File) -> io::Result<()> {
    let (now, mode) = (file.metadata()?, model.mode() & 0o777);
    if (now.uid(), now.gid()) != (model.uid(), model.gid()) {
        std::os::unix::fs::fchown(file, Some(model.uid()), Some(model.gid()))?;
    }
    if now.mode() & 0o777 != mode {
        file.set_permissions(fs::Permissions::from_mode(mode))?;
    }
    Ok(())
}

/// Real zeros: writing to space that is only reserved makes each sync wait for the file system's
/// own journal.
fn write_zeros(file: &File, size: u64) -> Result<(), Error> {
    let too_small = |cause: io::Error| Error::DiskTooSmall {
        bytes: size,
        cause: Arc::new(cause),
    };
    file.set_len(0).map_err(Error::io("create it"))?;
    if let Some(free) = free_disk_bytes(file).filter(|free| *free < size) {
        return Err(too_small(io::Error::new(
            ErrorKind::StorageFull,
            format!("only {free} are free"),
        )));
    }
    let zeros = vec![0; CHUNK_BYTES];
    let mut offsets = (0..size).step_by(CHUNK_BYTES);
    let written = offsets
        .try_for_each(|at| file.write_all_at(&zeros[..CHUNK_BYTES.min((size - at) as usize)], at));
    written
        .and_then(|()| file.sync_all())
        .map_err(|cause| match cause.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                too_small(cause)
            }
            _ => Error::io("fill it with zeros")(cause),
        })
}

/// Whether the device starts with zeros, but for the superblock copy that formatting writes first.
fn is_blank(device: &dyn Medium) -> Result<bool, Error> {
    const SECTOR: usize = SECTOR_BYTES as usize;
    let mut start = Buffer::zeroed(CHUNK_BYTES.min(device.size() as usize).max(2 * SECTOR));
    if device.first_bad_block().is_some() {
        return Ok(false);
    }
    crate::region::read_at(device, 0, &mut start)?;
    Ok(start[..SECTOR]
        .iter()
        .chain(&start[2 * SECTOR..])
        .all(|byte| *byte == 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opener_waits_for_a_lock_that_is_about_to_go() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut dying = Some(Locked::exclusive(file.reopen().unwrap()).unwrap());
        let mut tries = 0;
        let locked = Locked::acquire(file.reopen().unwrap(), |file| {
            let outcome = file.try_lock();
            dying = None;
            tries += 1;
            outcome
        });
        assert!(locked.is_ok());
        assert_eq!(tries, 2);
    }

    #[test]
    fn a_draft_is_not_reopened_as_any_other_file() {
        let folder = tempfile::tempdir().unwrap();
        let [path, other, link] = ["draft", "other", "link"].map(|name| folder.path().join(name));
        let draft = File::create(&path).unwrap();
        fs::write(&other, "other").unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        assert!(reopen(&draft, &path).is_ok());
        assert!(reopen(&draft, &other).is_err() && reopen(&draft, &link).is_err());
        fs::hard_link(&path, folder.path().join("alias")).unwrap();
        assert!(reopen(&draft, &path).is_err());
    }

    #[test]
    fn an_opener_gets_the_file_that_has_replaced_the_one_it_waited_for() {
        let folder = tempfile::tempdir().unwrap();
        let [path, new] = ["journal", "new"].map(|name| folder.path().join(name));
        fs::write(&path, "old").unwrap();
        fs::write(&new, "new").unwrap();
        let locked = open_locked(&path, |file| {
            let _ = fs::rename(&new, &path);
            Locked::exclusive(file)
        });
        assert_eq!(io::read_to_string(&*locked.unwrap()).unwrap(), "new");
    }
}

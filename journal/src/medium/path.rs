//! Opens the medium at a path.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use holdback_pmem::{Mode, Region};

use super::file::FileMedium;
use super::file_system::{is_memory, is_overlay};
use super::lock::Locked;
use super::pmem::PmemMedium;
use super::{Medium, MediumKind, Opened, Place, fill_standard_descriptors};
use crate::Error;
use crate::format::{MAX_JOURNAL_BYTES, SECTOR_BYTES};

/// Opens and locks the medium at `path`.
///
/// # Errors
/// It is missing, locked, neither a file nor device-DAX, or not of the `kind` asked for.
pub fn open(path: &Path, kind: MediumKind) -> Result<Opened, Error> {
    let mut file = open_locked(path, Locked::exclusive)?;
    file.place = Some(Place::new(path));
    if kind == MediumKind::Emulated {
        tracing::warn!(
            "the journal is on emulated pmem: it survives a crash of this process, but not a power cut"
        );
    } else if file.metadata().is_ok_and(|metadata| metadata.is_file()) && is_memory(&file) {
        tracing::warn!(
            "the journal is on tmpfs or ramfs: it will not survive a power cut or a reboot"
        );
    } else if let Some(doubt) = holdback_pmem::doubt(&file) {
        tracing::warn!("the journal may not survive a power cut: {}", doubt.cause);
    }
    if is_overlay(&file) {
        tracing::warn!(
            "the journal is on an overlay: in a container, it is lost with the container unless it is on a volume"
        );
    }
    let medium = into_medium(file, kind)?;
    // Its creator may have died just after giving the file its name.
    sync_name(path)?;
    Ok(Opened(medium))
}

/// Makes a file's name durable.
pub(super) fn sync_name(path: &Path) -> Result<(), Error> {
    let path = fs::canonicalize(path).map_err(Error::io("find its folder"))?;
    if !path.is_file() {
        return Ok(());
    }
    File::open(path.parent().unwrap_or(&path))
        .and_then(|folder| folder.sync_all())
        .map_err(Error::io("sync its folder"))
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
    let file = Locked::shared(file)?;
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

pub(super) fn identity(metadata: fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Whether a file or folder is on tmpfs or ramfs. A device is not, although its node is.
///
/// # Errors
/// It cannot be opened.
pub fn is_in_memory(path: &Path) -> Result<bool, Error> {
    Ok((path.is_file() || path.is_dir()) && is_memory(&open_file(path, false)?))
}

pub(super) fn open_file(path: &Path, writable: bool) -> Result<File, Error> {
    fill_standard_descriptors();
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

pub(super) fn into_medium(file: Locked, kind: MediumKind) -> Result<Box<dyn Medium>, Error> {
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
    let is_lazy = is_memory(&file);
    let map = if is_lazy {
        Region::map_lazily
    } else {
        Region::map
    };
    match map(&file, size, mode) {
        Ok(region) => {
            let medium = PmemMedium::new(region, mapped_kind, is_lazy, file);
            Ok(Box::new(match metadata.is_file() {
                true => medium,
                false => medium.leased()?,
            }))
        }
        Err(holdback_pmem::Error::Unsupported(_))
            if kind == MediumKind::Auto && metadata.is_file() =>
        {
            Ok(Box::new(FileMedium::new(file, size)))
        }
        Err(cause) => Err(wrong(&cause)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(std::io::read_to_string(&*locked.unwrap()).unwrap(), "new");
    }
}

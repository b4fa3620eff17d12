//! Creates a journal: a file appears under its name whole or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use super::access::copy_access;
use super::file_system::free_bytes;
use super::lock::Locked;
use super::opened::CHUNK_BYTES;
use super::path::{identity, into_medium, open, open_file, sync_name};
use super::{MediumKind, Opened, fill_standard_descriptors};
use crate::Error;
use crate::format::{MAX_JOURNAL_BYTES, MIN_JOURNAL_BYTES, SECTOR_BYTES};

/// Creates a journal file of `size` bytes at `path`, unless something is there, and says whether it
/// did. A blank device-DAX node becomes a journal of its own size.
///
/// `fill` gets the blank medium to [format](crate::Journal::format). The file appears under its
/// name only afterwards, whole, and that name is durable on return.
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

/// Like [`create`], but a file gets the owner, group, mode and ACL of `model`, if there is one.
///
/// # Errors
/// As [`create`], or this user may not give it those.
pub fn create_like<E: From<Error>>(
    path: &Path,
    size: u64,
    kind: MediumKind,
    model: Option<&Path>,
    fill: impl FnOnce(Opened) -> Result<(), E>,
) -> Result<bool, E> {
    if let Ok(metadata) = fs::metadata(path) {
        if metadata.is_file() || metadata.is_dir() {
            return Ok(false);
        }
        let device = open(path, kind)?;
        return if device.is_blank()? {
            check_durable(&open_file(path, false)?, kind)?;
            fill(device).map(|()| true)
        } else {
            Ok(false)
        };
    }
    if !(MIN_JOURNAL_BYTES..=MAX_JOURNAL_BYTES).contains(&size) {
        return Err(Error::Size { bytes: size }.into());
    }
    fill_standard_descriptors();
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
    let draft = Arc::new(draft);

    // Checked under the lock: the draft may be another creator's, renamed since we opened it.
    let is_taken = || fs::symlink_metadata(path).is_ok();
    let build = || -> Result<bool, E> {
        if is_taken() {
            return Ok(false);
        }
        check_durable(&draft, kind)?;
        let second = reopen(&draft, draft_path.as_ref()).map_err(Error::io("create it"))?;
        // A draft that was there already has a mode of its own. Some file systems have none to set.
        let _ = draft.set_permissions(fs::Permissions::from_mode(0o600));
        if let Some(model) = model {
            copy_access(model, &draft)
                .map_err(Error::io("give it the old owner, group, mode and ACL"))?;
        }
        write_zeros(&draft, size - size % SECTOR_BYTES)?;
        fill(Opened(into_medium(Locked::borrowed(second, &draft), kind)?))?;
        draft.sync_all().map_err(Error::io("sync it"))?;
        if is_taken() {
            return Ok(false);
        }
        fs::rename(&draft_path, path).map_err(Error::io("name it"))?;
        Ok(true)
    };
    let outcome = build();
    if matches!(outcome, Ok(true)) {
        sync_name(path)?;
    } else {
        let _ = fs::remove_file(&draft_path);
    }
    outcome
}

/// A journal that exists on such a medium only gets a warning, so that it can be drained.
fn check_durable(file: &File, kind: MediumKind) -> Result<(), Error> {
    match holdback_pmem::doubt(file) {
        Some(doubt) if doubt.is_certain && kind != MediumKind::Emulated => {
            Err(Error::WrongMedium {
                kind,
                cause: format!("{}, so a power cut would erase it", doubt.cause),
            })
        }
        _ => Ok(()),
    }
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

/// Real zeros: writing to space that is only reserved makes each sync wait for the file system's
/// own journal.
fn write_zeros(file: &File, size: u64) -> Result<(), Error> {
    let too_small = |cause: io::Error| Error::DiskTooSmall {
        bytes: size,
        cause: Arc::new(cause),
    };
    file.set_len(0).map_err(Error::io("create it"))?;
    if let Some(free) = free_bytes(file).filter(|free| *free < size) {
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

#[cfg(test)]
mod tests {
    use super::*;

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
    fn a_medium_that_outlives_its_creation_keeps_the_lock() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut kept) = (folder.path().join("journal"), None);
        let keep = |blank| {
            kept = Some(blank);
            Ok::<_, Error>(())
        };
        assert!(create(&path, MIN_JOURNAL_BYTES, MediumKind::Emulated, keep).unwrap());
        let other = File::open(&path).unwrap();
        assert!(other.try_lock().is_err());
        drop(kept);
        other.try_lock().unwrap();
    }
}

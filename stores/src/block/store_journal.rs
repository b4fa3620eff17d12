//! The store-side journal that an image keeps beside itself.

use std::fs::File;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use holdback::volume::Backing;
use rustix::fs::OFlags;

use super::{FileBacking, retry_while_busy};

/// With `create_bytes`, first makes it that large at least. Without, a missing or empty one is `None`.
pub(super) fn open(path: &Path, create_bytes: Option<u64>) -> io::Result<Option<FileBacking>> {
    match path.symlink_metadata() {
        // Nobody has named this path, so it must not lead the writes to some other file.
        Ok(found) if !found.is_file() => return Err(not_a_file()),
        Ok(found) if found.len() == 0 && create_bytes.is_none() => return Ok(None),
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
        Err(_) if create_bytes.is_none() => return Ok(None),
        _ => {}
    }
    let own = retry_while_busy(|| try_open(path, create_bytes.is_some()))?;
    if let Some(size_bytes) = create_bytes {
        if own.size()? < size_bytes {
            own.file.set_len(size_bytes)?;
        }
        own.sync_with_name()?;
    }
    Ok(Some(own))
}

fn try_open(path: &Path, create: bool) -> io::Result<FileBacking> {
    let file = File::options()
        .read(true)
        .write(true)
        .create(create)
        .truncate(false)
        // It holds the image's data, whoever may read that.
        .mode(0o600)
        .custom_flags(OFlags::NOFOLLOW.bits() as i32)
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(not_a_file());
    }
    FileBacking::lock(file, [path.into(), path.into()], false)
}

fn not_a_file() -> io::Error {
    let cause = "it is a symbolic link, or not a regular file; remove it, or give the volume its target as the store-side journal";
    io::Error::new(io::ErrorKind::InvalidInput, cause)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn only_a_missing_or_empty_one_is_absent() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("image.holdback");
        assert!(open(&path, None).unwrap().is_none());
        fs::write(&path, "").unwrap();
        assert!(open(&path, None).unwrap().is_none());
        fs::write(&path, "x").unwrap();
        assert!(open(&path, None).unwrap().is_some());
        assert!(open(&path.join("below a file"), None).is_err());
    }

    #[test]
    fn a_new_one_is_private_and_never_shrinks() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("image.holdback");
        for (asked, size) in [(1024, 1024), (512, 1024), (2048, 2048)] {
            let own = open(&path, Some(asked)).unwrap().unwrap();
            assert_eq!(own.size().unwrap(), size);
        }
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_link_in_its_place_is_refused_and_its_target_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let [image, path, other] =
            ["image", "image.holdback", "other"].map(|name| folder.path().join(name));
        let image = FileBacking::open_or_create(image, 512).unwrap();
        symlink(&other, &path).unwrap();
        for content in [None, Some(vec![]), Some(vec![0; 8])] {
            if let Some(content) = &content {
                fs::write(&other, content).unwrap();
            }
            for create_bytes in [None, Some(1024)] {
                let error = image.store_journal(create_bytes).err().unwrap().to_string();
                assert!(
                    error.contains("image.holdback: it is a symbolic"),
                    "{error}"
                );
                // As if the link had appeared just after the first look.
                assert!(try_open(&path, create_bytes.is_some()).is_err());
            }
            assert_eq!(fs::read(&other).ok(), content);
        }
    }
}

//! What a process can do to a file under us: put another at its path, or print into it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::path::identity;

/// Where a file was when it was opened.
#[derive(Debug)]
pub struct Place {
    path: PathBuf,
    root: Option<(u64, u64)>,
}

fn root() -> Option<(u64, u64)> {
    fs::metadata("/").ok().map(identity)
}

impl Place {
    /// A relative path keeps its meaning if the working directory changes.
    pub fn new(path: &Path) -> Self {
        Self {
            path: std::path::absolute(path).unwrap_or_else(|_| path.into()),
            root: root(),
        }
    }

    /// Whether `file` is still there. It is taken to be where that cannot be told: after a `chroot`,
    /// without the right to look, and for a device, whose node may be made anew.
    pub fn has(&self, file: &File) -> bool {
        let Some(held) = file.metadata().ok().filter(fs::Metadata::is_file) else {
            return true;
        };
        let is_gone = |cause: io::Error| {
            matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
        };
        let is_linked = held.nlink() > 0;
        let is_found = fs::metadata(&self.path)
            .map_or_else(|cause| !is_gone(cause), |it| identity(it) == identity(held));
        is_found || (is_linked && root() != self.root)
    }
}

/// Opens `/dev/null` as each of the descriptors 0 to 2 that is closed. A file or a connection would get
/// it otherwise, and with it whatever the program prints.
pub fn fill_standard_descriptors() {
    let open = || File::options().read(true).write(true).open("/dev/null");
    while let Some(null) = open().ok().filter(|null| null.as_raw_fd() <= 2) {
        let _ = null.into_raw_fd();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_in_place_only_while_its_path_leads_to_it() {
        let folder = tempfile::tempdir().unwrap();
        let [path, other] = ["file", "other"].map(|name| folder.path().join(name));
        let (file, place) = (File::create(&path).unwrap(), Place::new(&path));
        assert!(place.has(&file));
        fs::rename(&path, &other).unwrap();
        assert!(!place.has(&file));
        fs::copy(&other, &path).unwrap();
        assert!(!place.has(&file));
        fs::rename(&other, &path).unwrap();
        assert!(place.has(&file));
    }
}

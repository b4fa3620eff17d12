//! What tells one image or device from another, and the label that names its journal.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::fs::{XattrFlags, fgetxattr, fsetxattr, major, minor};
use rustix::io::Errno;

const LABEL: &str = "user.holdback.journal";
/// Where sysfs names a disk, the most lasting first.
const DISK_NAMES: [&str; 7] = [
    "dm/uuid",
    "md/uuid",
    "wwid",
    "device/wwid",
    "serial",
    "loop/backing_file",
    "backend",
];

#[cfg(target_os = "linux")]
const NO_LABEL: Errno = Errno::NODATA;
#[cfg(not(target_os = "linux"))]
const NO_LABEL: Errno = Errno::NOATTR;

/// This survives a rename and a reboot. The time tells a new file that has been given an old inode.
pub(super) fn of_file(metadata: &Metadata) -> String {
    let born = metadata.created().ok();
    match born.and_then(|born| born.duration_since(SystemTime::UNIX_EPOCH).ok()) {
        Some(born) => format!(
            "inode {}, created at {} ns",
            metadata.ino(),
            born.as_nanos()
        ),
        None => format!("inode {}", metadata.ino()),
    }
}

/// A device's number and path can change at a reboot, so they are the last resort.
pub(super) fn of_device(metadata: &Metadata, path: &Path) -> String {
    let number = metadata.rdev() as rustix::fs::Dev;
    let folder = format!("/sys/dev/block/{}:{}", major(number), minor(number));
    named_in(folder.as_ref()).unwrap_or_else(|| by_path(path))
}

pub(super) fn by_path(path: &Path) -> String {
    format!("device {}", path.display())
}

fn named_in(folder: &Path) -> Option<String> {
    let read = |path: &Path| {
        let text = fs::read_to_string(path).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    };
    let image = |folder: &Path| {
        let [cluster, pool, image] = ["cluster_fsid", "pool_id", "image_id"]
            .map(|name| read(&folder.join("device").join(name)));
        Some(format!("rbd {}/{}/{}", cluster?, pool?, image?))
    };
    let disk = |folder: &Path| {
        let mut names = DISK_NAMES.iter();
        (names.find_map(|name| read(&folder.join(name)))).or_else(|| image(folder))
    };
    Some(match read(&folder.join("start")) {
        Some(start) => format!("disk {} from sector {start}", disk(&folder.join(".."))?),
        None => format!("disk {}", disk(folder)?),
    })
}

pub(super) fn label(file: &File) -> io::Result<Option<String>> {
    // The most that Linux allows: a label that is not understood must not pass for none.
    let mut bytes = vec![0; 64 << 10];
    match fgetxattr(file, LABEL, &mut bytes[..]) {
        Ok(len) => Ok(Some(String::from_utf8_lossy(&bytes[..len]).into())),
        Err(NO_LABEL | Errno::NOTSUP | Errno::PERM) => Ok(None),
        Err(cause) => Err(cause.into()),
    }
}

/// A device, and a file on some file systems, has no place for one.
pub(super) fn set_label(file: &File, label: &str) -> io::Result<()> {
    match fsetxattr(file, LABEL, label.as_bytes(), XattrFlags::empty()) {
        Ok(()) => file.sync_all(),
        Err(Errno::NOTSUP | Errno::PERM) => Ok(()),
        Err(cause) => Err(cause.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ceph_image_is_named_whatever_its_number() {
        let named = |image| {
            let disk = tempfile::tempdir().unwrap();
            fs::create_dir(disk.path().join("device")).unwrap();
            for (name, text) in [
                ("cluster_fsid", "c1\n"),
                ("pool_id", "2\n"),
                ("image_id", image),
            ] {
                fs::write(disk.path().join("device").join(name), text).unwrap();
            }
            named_in(disk.path()).unwrap()
        };
        assert_eq!(
            ["a7", "b8"].map(named),
            ["disk rbd c1/2/a7", "disk rbd c1/2/b8"]
        );
    }

    #[test]
    fn a_partition_is_named_by_its_disk_and_its_start() {
        let disk = tempfile::tempdir().unwrap();
        let partition = disk.path().join("sda1");
        fs::create_dir(&partition).unwrap();
        fs::write(partition.join("start"), "2048\n").unwrap();
        fs::write(disk.path().join("serial"), "\n").unwrap();
        assert_eq!(named_in(&partition), None);

        fs::write(disk.path().join("wwid"), "eui.0025\n").unwrap();
        assert_eq!(named_in(disk.path()).unwrap(), "disk eui.0025");
        assert_eq!(
            named_in(&partition).unwrap(),
            "disk eui.0025 from sector 2048"
        );
    }
}

//! The two kinds of device behind a DAX mapping: a device-DAX character device, and the block
//! device under an fs-DAX file.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::bad_blocks::{self, SECTOR_BYTES};
use super::extents::Extent;
use super::nvdimm::{self, NvdimmRegion};
use super::sysfs;
use crate::platform::Platform;

const DEFAULT_ALIGN_BYTES: u64 = 2 << 20;

#[derive(Debug)]
pub struct DaxDevice {
    folder: PathBuf,
    pub size_bytes: u64,
}

impl DaxDevice {
    /// The device that a file is, if it is device-DAX.
    pub fn behind(file: &Metadata) -> io::Result<Option<Self>> {
        if !file.file_type().is_char_device() {
            return Ok(None);
        }
        Self::find(Path::new(sysfs::ROOT), file.rdev())
    }

    pub fn find(root: &Path, number: u64) -> io::Result<Option<Self>> {
        let Some(folder) = sysfs::device_folder(root, "char", number)? else {
            return Ok(None);
        };
        let subsystem = sysfs::resolve(&folder.join("subsystem"))?;
        if !subsystem.is_some_and(|subsystem| subsystem.ends_with("dax")) {
            return Ok(None);
        }
        let size_bytes = sysfs::required_number(&folder.join("size"))?;
        Ok(Some(Self { folder, size_bytes }))
    }

    /// `None` if the device is volatile memory.
    pub fn region(&self) -> Option<NvdimmRegion> {
        NvdimmRegion::above(&self.folder)
    }

    /// A mapping's length must be a multiple of this.
    pub fn align_bytes(&self) -> io::Result<u64> {
        let align = sysfs::number(&self.attribute("align"))?;
        Ok(align.filter(|&n| n > 0).unwrap_or(DEFAULT_ALIGN_BYTES))
    }

    pub fn platform(&self, len: u64) -> io::Result<Platform> {
        let regions = Vec::from_iter(self.region());
        let mut platform = platform_of(&regions);
        if let [region] = &regions[..] {
            let bad = bad_blocks::listed_in(&region.folder)?;
            // Only root may read physical addresses, so they are not read without need.
            if !bad.is_empty() {
                let path = self.attribute("resource");
                let origin = sysfs::required_number(&path)?
                    .checked_sub(sysfs::required_number(&region.folder.join("resource"))?)
                    .ok_or_else(|| sysfs::malformed(&path, "an address below its region"))?;
                let whole = [Extent::new(0, 0, self.size_bytes)];
                platform.bad_blocks = bad_blocks::locate(&bad, origin, &whole, len);
            }
        }
        Ok(platform)
    }

    /// Older kernels keep some attributes on the parent: `device/` for a class device, the
    /// folder above for one on the DAX bus.
    fn attribute(&self, name: &str) -> PathBuf {
        let mut paths = ["", "device", ".."]
            .map(|at| self.folder.join(at).join(name))
            .into_iter();
        paths
            .find(|path| path.exists())
            .unwrap_or_else(|| self.folder.join(name))
    }
}

/// A pmem disk, a partition of one, or a device-mapper device over several.
#[derive(Debug)]
pub struct BlockDevice {
    folder: PathBuf,
}

impl BlockDevice {
    pub fn find(root: &Path, number: u64) -> io::Result<Option<Self>> {
        Ok(sysfs::device_folder(root, "block", number)?.map(|folder| Self { folder }))
    }

    /// The platform of a file on this device. Its `extents` are fetched only if there are bad
    /// blocks to place. Device-mapper devices list none.
    pub fn platform(
        &self,
        len: u64,
        extents: impl FnOnce() -> io::Result<Vec<Extent>>,
    ) -> io::Result<Platform> {
        let mut platform = platform_of(&self.regions()?.unwrap_or_default());
        let (disk, origin) = self.disk()?;
        let bad = bad_blocks::listed_in(disk)?;
        if !bad.is_empty() {
            platform.bad_blocks = bad_blocks::locate(&bad, origin, &extents()?, len);
        }
        Ok(platform)
    }

    /// The whole disk's folder, and the byte of that disk at which this device starts.
    fn disk(&self) -> io::Result<(&Path, u64)> {
        let start = sysfs::number(&self.folder.join("start"))?;
        Ok(match (start, self.folder.parent()) {
            (Some(sector), Some(disk)) => (disk, sector * SECTOR_BYTES),
            _ => (&self.folder, 0),
        })
    }

    /// The regions that hold the device, or `None` if some of it lies elsewhere.
    pub fn regions(&self) -> io::Result<Option<Vec<NvdimmRegion>>> {
        if let Some(region) = NvdimmRegion::above(&self.folder) {
            return Ok(Some(vec![region]));
        }
        let mut regions = Vec::new();
        for folder in sysfs::links(&self.folder.join("slaves"))? {
            let Some(below) = (Self { folder }).regions()? else {
                return Ok(None);
            };
            regions.extend(below);
        }
        Ok((!regions.is_empty()).then_some(regions))
    }
}

fn platform_of(regions: &[NvdimmRegion]) -> Platform {
    Platform {
        domain: nvdimm::domain(regions),
        bad_blocks: Vec::new(),
        shutdown_state: nvdimm::shutdown_state(regions),
    }
}

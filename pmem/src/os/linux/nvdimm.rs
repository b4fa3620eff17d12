//! An NVDIMM region in sysfs (`ndbusN/regionN`): a set of interleaved DIMMs, and the ancestor of
//! every pmem disk and DAX device made from them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::sysfs;
use crate::ShutdownState;
use crate::platform::Domain;

/// The folders in which a DIMM's driver may keep `id` and `dirty_shutdown`.
const DIMM_DRIVERS: [&str; 2] = ["nfit", "cxl"];

#[derive(Debug)]
pub struct NvdimmRegion {
    pub folder: PathBuf,
}

impl NvdimmRegion {
    pub fn above(device: &Path) -> Option<Self> {
        let named = |folder: &Path, prefix: &str| {
            let name = folder.file_name().unwrap_or_default();
            name.as_encoded_bytes().starts_with(prefix.as_bytes())
        };
        // Volatile CXL memory has a `regionN` too, but not on an NVDIMM bus.
        let folder = device.ancestors().find(|folder| {
            named(folder, "region") && folder.parent().is_some_and(|bus| named(bus, "ndbus"))
        })?;
        Some(Self {
            folder: folder.to_owned(),
        })
    }

    /// Drains the memory controller's write queues, if they need it and this process may.
    pub fn deep_flush(&self) -> io::Result<()> {
        let path = self.folder.join("deep_flush");
        if sysfs::number(&path)? != Some(1) {
            return Ok(());
        }
        fs::write(&path, "1").or_else(|error| match error.kind() {
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem => Ok(()),
            _ => Err(sysfs::at(&path, error)),
        })
    }

    /// Each DIMM's id and unsafe-shutdown count, if all of them have both.
    fn dimms(&self) -> Option<Vec<(String, u64)>> {
        let count = sysfs::number(&self.folder.join("mappings")).ok()??;
        let dimm = |index| {
            // A mapping reads "nmem0,offset,length,position".
            let mapping = sysfs::text(&self.folder.join(format!("mapping{index}"))).ok()??;
            let folder = self.folder.with_file_name(mapping.split(',').next()?);
            DIMM_DRIVERS.iter().find_map(|driver| {
                let attribute = |name| folder.join(driver).join(name);
                let id = sysfs::text(&attribute("id")).ok()??;
                Some((id, sysfs::number(&attribute("dirty_shutdown")).ok()??))
            })
        };
        (0..count).map(dimm).collect()
    }
}

/// eADR only if every region says so: a needless flush costs time, a missing one data.
pub fn domain(regions: &[NvdimmRegion]) -> Domain {
    let covers_caches = |region: &NvdimmRegion| {
        let domain = sysfs::text(&region.folder.join("persistence_domain"));
        matches!(domain, Ok(Some(domain)) if domain == "cpu_cache")
    };
    if !regions.is_empty() && regions.iter().all(covers_caches) {
        Domain::Eadr
    } else {
        Domain::Adr
    }
}

pub fn shutdown_state(regions: &[NvdimmRegion]) -> Option<ShutdownState> {
    let dimms: Option<Vec<_>> = regions.iter().map(NvdimmRegion::dimms).collect();
    let mut dimms = dimms?.concat();
    // The kernel may number DIMMs differently at each boot, and one may serve several regions.
    dimms.sort();
    dimms.dedup();
    let ids = dimms.iter().flat_map(|(id, _)| id.bytes().chain([0]));
    (!dimms.is_empty()).then(|| ShutdownState {
        device: fnv1a(ids),
        unsafe_shutdowns: dimms.iter().fold(0, |sum, (_, n)| sum.wrapping_add(*n)),
    })
}

/// Callers persist the hash, and the standard library's may change between releases.
fn fnv1a(bytes: impl Iterator<Item = u8>) -> u64 {
    bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    })
}

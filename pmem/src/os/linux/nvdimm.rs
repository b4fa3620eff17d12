//! An NVDIMM region in sysfs (`ndbusN/regionN`): a set of interleaved DIMMs, and the ancestor of
//! every pmem disk and DAX device made from them.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::sysfs;
use crate::platform::Domain;
use crate::{Doubt, ShutdownState};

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

    fn dimm_folders(&self) -> Option<Vec<PathBuf>> {
        let count = sysfs::number(&self.folder.join("mappings")).ok()??;
        let folder = |index| {
            // A mapping reads "nmem0,offset,length,position".
            let mapping = sysfs::text(&self.folder.join(format!("mapping{index}"))).ok()??;
            Some(self.folder.with_file_name(mapping.split(',').next()?))
        };
        (0..count).map(folder).collect()
    }

    /// `MAP_SYNC` succeeds in spite of each of these.
    fn doubts(&self) -> Vec<Doubt> {
        let read = |path: PathBuf| sysfs::text(&path).ok().flatten().unwrap_or_default();
        let mut doubts = Vec::new();
        let mut note = |cause: String, is_certain| doubts.push(Doubt { cause, is_certain });
        if read(self.folder.join("devtype")) == "nd_volatile" {
            note("its region is volatile memory".into(), true);
        }
        if read(self.folder.with_file_name("provider")) == "e820" {
            note(
                "its region is from memmap= or an old BIOS, and may be plain DRAM".into(),
                false,
            );
        }
        for dimm in self.dimm_folders().unwrap_or_default() {
            let name = dimm.file_name().unwrap_or_default().display();
            for flag in read(dimm.join("nfit/flags")).split_whitespace() {
                let is_certain = matches!(flag, "not_armed" | "save_fail");
                if is_certain || matches!(flag, "restore_fail" | "flush_fail") {
                    note(format!("the NVDIMM {name} reports {flag}"), is_certain);
                }
            }
        }
        doubts
    }

    /// Each DIMM's id and unsafe-shutdown count, if all of them have both.
    fn dimms(&self) -> Option<Vec<(String, u64)>> {
        let dimm = |folder: PathBuf| {
            DIMM_DRIVERS.iter().find_map(|driver| {
                let attribute = |name| folder.join(driver).join(name);
                let id = sysfs::text(&attribute("id")).ok()??;
                Some((id, sysfs::number(&attribute("dirty_shutdown")).ok()??))
            })
        };
        self.dimm_folders()?.into_iter().map(dimm).collect()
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

/// The gravest.
pub fn doubt(regions: &[NvdimmRegion]) -> Option<Doubt> {
    let doubts = regions.iter().flat_map(NvdimmRegion::doubts);
    doubts.max_by_key(|doubt| doubt.is_certain)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_that_only_looks_durable_is_doubted() {
        for (file, text, expected) in [
            ("nmem0/nfit/flags", "smart_notify \n", None),
            (
                "nmem0/nfit/flags",
                "flush_fail not_armed \n",
                Some(("nmem0 reports not_armed", true)),
            ),
            (
                "nmem0/nfit/flags",
                "save_fail \n",
                Some(("save_fail", true)),
            ),
            (
                "nmem0/nfit/flags",
                "restore_fail \n",
                Some(("restore_fail", false)),
            ),
            ("region0/devtype", "nd_volatile\n", Some(("volatile", true))),
            ("provider", "e820\n", Some(("memmap=", false))),
        ] {
            let bus = tempfile::tempdir().unwrap();
            let usual = [
                ("region0/mappings", "1"),
                ("region0/mapping0", "nmem0,0,4096,0"),
            ];
            for (name, text) in usual.into_iter().chain([(file, text)]) {
                let path = bus.path().join(name);
                fs::create_dir_all(path.parent().unwrap()).unwrap();
                fs::write(path, text).unwrap();
            }
            let folder = bus.path().join("region0");
            let found = doubt(&[NvdimmRegion { folder }]);
            assert_eq!(
                found.as_ref().map(|it| it.is_certain),
                expected.map(|it| it.1)
            );
            assert!(
                found
                    .zip(expected)
                    .is_none_or(|(it, (words, _))| it.cause.contains(words))
            );
        }
    }
}

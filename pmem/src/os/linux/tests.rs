//! Reads imitation sysfs trees, laid out as the kernel lays out the real one.

use std::ops::Range;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::{fs, io};

use super::device::{BlockDevice, DaxDevice};
use super::extents::Extent;
use crate::ShutdownState;
use crate::platform::{Domain, Platform};

const BUS: &str = "devices/ACPI0012:00/ndbus0";
const DAX: &str = "region0/dax0.1/dax0.0";
const DISK: &str = "region0/pfn0.1/block/pmem0";
const MIB: u64 = 1 << 20;

/// A tree whose paths are given relative to its NVDIMM bus.
struct Tree(tempfile::TempDir);

impl Tree {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, path: &str) -> PathBuf {
        let path = self.0.path().join(BUS).join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    fn set(&self, path: &str, text: &str) -> &Self {
        fs::write(self.path(path), format!("{text}\n")).unwrap();
        self
    }

    fn link(&self, link: &str, folder: &str) -> &Self {
        fs::create_dir_all(self.path(folder)).unwrap();
        symlink(self.path(folder), self.path(link)).unwrap();
        self
    }

    fn dimm(&self, name: &str, id: &str, unsafe_shutdowns: &str) -> &Self {
        self.set(&format!("{name}/nfit/id"), id)
            .set(&format!("{name}/nfit/dirty_shutdown"), unsafe_shutdowns)
    }

    fn char_device(&self, folder: &str, subsystem: &str) -> Option<DaxDevice> {
        self.link("../../../dev/char/252:3", folder)
            .link(
                &format!("{folder}/subsystem"),
                &format!("../../../{subsystem}"),
            )
            .set(&format!("{folder}/size"), "67108864");
        DaxDevice::find(self.0.path(), libc::makedev(252, 3)).unwrap()
    }

    fn dax(&self) -> DaxDevice {
        self.char_device(DAX, "bus/dax").unwrap()
    }

    fn block_device(&self, folder: &str) -> BlockDevice {
        self.link("../../../dev/block/259:1", folder);
        let device = BlockDevice::find(self.0.path(), libc::makedev(259, 1));
        device.unwrap().unwrap()
    }
}

fn without_extents(device: &BlockDevice) -> io::Result<Platform> {
    device.platform(MIB, || {
        panic!("extents were fetched with no bad block to place")
    })
}

fn pages(range: Range<u64>) -> Range<u64> {
    range.start * 4096..range.end * 4096
}

#[test]
fn dax_device_is_found_on_the_bus_and_in_the_older_class() {
    let tree = Tree::new();
    let device = tree.dax();
    assert_eq!(device.size_bytes, 64 * MIB);
    assert_eq!(device.align_bytes().unwrap(), 2 * MIB);
    tree.set("region0/dax0.1/align", "4096");
    assert_eq!(device.align_bytes().unwrap(), 4096);
    tree.set(&format!("{DAX}/align"), "1073741824");
    assert_eq!(device.align_bytes().unwrap(), 1 << 30);

    let tree = Tree::new();
    tree.link("region0/dax0.1/dax/dax0.0/device", "region0/dax0.1")
        .set("region0/dax0.1/align", "4096");
    let device = tree.char_device("region0/dax0.1/dax/dax0.0", "class/dax");
    assert_eq!(device.unwrap().align_bytes().unwrap(), 4096);
}

#[test]
fn other_character_devices_are_not_dax() {
    let tree = Tree::new();
    assert!(tree.char_device("../../mem/zero", "class/mem").is_none());
    let unlisted = DaxDevice::find(tree.0.path(), libc::makedev(1, 1));
    assert!(unlisted.unwrap().is_none());
}

#[test]
fn volatile_cxl_memory_is_not_taken_for_an_nvdimm() {
    let tree = Tree::new();
    let device = tree.char_device("../../decoder0.0/region0/dax_region0/dax0.0", "bus/dax");
    assert!(device.unwrap().region().is_none());
}

#[test]
fn caches_are_trusted_only_when_the_region_says_so() {
    let tree = Tree::new();
    let device = tree.dax();
    assert_eq!(device.platform(MIB).unwrap(), Platform::default());
    for (text, domain) in [
        ("cpu_cache", Domain::Eadr),
        ("memory_controller", Domain::Adr),
        ("", Domain::Adr),
    ] {
        tree.set("region0/persistence_domain", text);
        assert_eq!(device.platform(MIB).unwrap().domain, domain);
    }
}

#[test]
fn mapped_device_is_as_weak_as_its_weakest_part() {
    let tree = Tree::new();
    let device = tree.block_device("../../dm-0");
    let domain = || without_extents(&device).unwrap().domain;
    assert_eq!(domain(), Domain::Adr);
    tree.link("../../dm-0/slaves/pmem0", DISK)
        .set("region0/persistence_domain", "cpu_cache");
    assert_eq!(domain(), Domain::Eadr);
    tree.link("../../dm-0/slaves/pmem1", "region1/pfn1.1/block/pmem1");
    assert_eq!(domain(), Domain::Adr);
    tree.set("region1/persistence_domain", "cpu_cache");
    assert_eq!(domain(), Domain::Eadr);
    tree.link("../../dm-0/slaves/other", "../../other");
    assert_eq!(domain(), Domain::Adr);
}

#[test]
fn region_bad_blocks_are_placed_within_the_dax_device() {
    let tree = Tree::new();
    let device = tree.dax();
    // The device starts at sector 4096. In turn: before it, across its start, in its third page,
    // across the end of the mapping, and beyond.
    tree.set("region0/resource", "0x140000000")
        .set(&format!("{DAX}/resource"), "0x140200000")
        .set("region0/badblocks", "8 8\n4095 2\n4113 1\n6143 9\n9000 1");
    let expected = [pages(0..1), pages(2..3), pages(255..256)];
    assert_eq!(device.platform(MIB).unwrap().bad_blocks, expected);
}

#[test]
fn bad_blocks_that_cannot_be_placed_are_an_error() {
    let tree = Tree::new();
    let device = tree.dax();
    for (list, culprit) in [
        ("8 8", "resource"),
        ("8", "badblocks"),
        ("8 x", "badblocks"),
        ("18446744073709551615 1", "badblocks"),
    ] {
        tree.set("region0/badblocks", list);
        let error = device.platform(MIB).unwrap_err().to_string();
        assert!(error.contains(culprit), "{list}: {error}");
    }
}

#[test]
fn disk_bad_blocks_are_placed_through_the_partition_and_the_extents() {
    let tree = Tree::new();
    let device = tree.block_device(&format!("{DISK}/pmem0p1"));
    tree.set(&format!("{DISK}/pmem0p1/start"), "2048")
        .set(&format!("{DISK}/badblocks"), "");
    assert_eq!(without_extents(&device).unwrap(), Platform::default());

    // File pages 0..4 are the partition's 100..104, and 4..8 its 10..14. In turn: before the
    // partition, file page 4, page 7, another file, and page 3 twice.
    let extents = vec![
        Extent::new(0, 100 * 4096, 4 * 4096),
        Extent::new(4 * 4096, 10 * 4096, 4 * 4096),
    ];
    let list = "80 8\n2128 1\n2159 4\n2400 8\n2873 1\n2875 1";
    tree.set(&format!("{DISK}/badblocks"), list);
    let platform = device.platform(MIB, || Ok(extents)).unwrap();
    assert_eq!(platform.bad_blocks, [pages(3..5), pages(7..8)]);
}

#[test]
fn shutdown_state_follows_the_dimms_and_not_their_numbering() {
    let tree = Tree::new();
    let device = tree.block_device(DISK);
    let state = || without_extents(&device).unwrap().shutdown_state;
    tree.set("region0/mappings", "0");
    assert_eq!(state(), None);
    tree.set("region0/mappings", "2")
        .set("region0/mapping0", "nmem0,0,268435456,0")
        .set("region0/mapping1", "nmem1,0,268435456,1")
        .dimm("nmem0", "8089-a2-1837-00000bb3", "3");
    assert_eq!(state(), None, "one DIMM keeps no count");

    tree.dimm("nmem1", "8089-a2-1837-00000e5c", "4");
    // Journals hold this hash, so it must never change.
    let expected = ShutdownState {
        device: 0x866e_a1e3_dcd1_79e3,
        unsafe_shutdowns: 7,
    };
    assert_eq!(state(), Some(expected));
    tree.dimm("nmem0", "8089-a2-1837-00000e5c", "4")
        .dimm("nmem1", "8089-a2-1837-00000bb3", "3");
    assert_eq!(state(), Some(expected));
    tree.dimm("nmem1", "8089-a2-1837-00000bb4", "3");
    assert_ne!(state().unwrap().device, expected.device);
    tree.set("nmem1/nfit/dirty_shutdown", "-1");
    assert_eq!(state(), None);
}

#[test]
fn deep_flush_is_asked_only_of_a_region_that_needs_it() {
    let tree = Tree::new();
    let region = tree.dax().region().unwrap();
    let path = tree.path("region0/deep_flush");
    region.deep_flush().unwrap();
    assert!(!path.exists());
    // A request shows as the loss of the newline.
    for (needed, afterwards) in [("0", "0\n"), ("1", "1")] {
        tree.set("region0/deep_flush", needed);
        region.deep_flush().unwrap();
        assert_eq!(fs::read_to_string(&path).unwrap(), afterwards);
    }
}

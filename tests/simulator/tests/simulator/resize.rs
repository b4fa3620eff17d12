//! Power cuts at each step of a move from one device to another.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use holdback::{Error, Medium, Merge, simulation};
use holdback_simulator::Setup;
use holdback_simulator::disk::{Disk, Fault, Image, SMALL_BYTES};
use holdback_simulator::world::Snapshot;
use parking_lot::Mutex;

use crate::{MEDIA, PATIENCE};

const KEYS: usize = 30;
/// The store rejects a value that starts with this.
const POISON: u8 = b'!';

/// A crashed cache with a dead letter and pending writes, and the places that its journal moves among.
struct Stage {
    setup: Setup,
    crashed: Snapshot,
    paths: [PathBuf; 2],
    _folder: tempfile::TempDir,
}

impl Stage {
    fn new(medium: Medium) -> Self {
        let mut setup = Setup::plain(medium);
        setup.has_poison = true;
        let life = Snapshot::blank(&setup).revive(&setup, 0);
        life.format().unwrap();
        let cache = life.open().unwrap();
        cache.put("rejected", [POISON]).unwrap();
        cache.merge("count", Merge::add(1)).unwrap();
        let rejected = cache.checkpoint(PATIENCE);
        assert!(
            matches!(rejected, Err(Error::DeadLetter(_))),
            "{rejected:?}"
        );
        cache.pause();
        for index in 0..KEYS {
            cache.put(format!("key{index}"), [b'x'; 700]).unwrap();
        }
        cache.merge("count", Merge::add(2)).unwrap();
        let folder = tempfile::tempdir().unwrap();
        Self {
            crashed: life.snapshot(),
            setup,
            paths: ["a", "b"].map(|name| folder.path().join(name)),
            _folder: folder,
        }
    }

    /// Moves the journal from `images[from]` to the other, and gives both as they are before each
    /// fence or sync, and at the end.
    fn resize(&self, images: [Image; 2], from: usize, token: u64) -> Vec<[Image; 2]> {
        self.expose(&images);
        let disks = images.map(|image| Disk::new(image, token));
        let steps = Arc::new(Mutex::new(Vec::new()));
        let (seen, watched) = (Arc::clone(&steps), disks.clone());
        let watch = Arc::new(move || seen.lock().push(watched.each_ref().map(Disk::image)));
        for disk in &disks {
            disk.before_persist(Some(watch.clone()));
        }
        let old = (&*self.paths[from], disks[from].clone().into());
        let open_new = || disks[1 - from].clone().into();
        simulation::resize(old, (&self.paths[1 - from], &open_new), token).unwrap();
        watch();
        disks.iter().for_each(|disk| disk.before_persist(None));
        std::mem::take(&mut steps.lock())
    }

    /// A copy looks for the journal that it came from by its path.
    fn expose(&self, images: &[Image; 2]) {
        for (image, path) in images.iter().zip(&self.paths) {
            save(image, path);
        }
    }

    /// Checks that exactly one of the two opens, and that it has everything. Says which.
    fn audit(&self, images: &[Image; 2], seed: u64) -> usize {
        self.expose(images);
        let opened: Vec<_> = (0..2).filter(|at| self.opens(&images[*at], seed)).collect();
        assert_eq!(opened.len(), 1, "seed {seed}: these open: {opened:?}");
        opened[0]
    }

    fn opens(&self, image: &Image, seed: u64) -> bool {
        let mut world = self.crashed.clone();
        world.image = image.clone();
        let life = world.revive(&self.setup, seed);
        let cache = match life.open() {
            Ok(cache) => cache,
            Err(Error::Journal { .. } | Error::Invalid(_)) => return false,
            Err(error) => panic!("seed {seed}: {error}"),
        };
        assert_eq!(cache.stats().pending_writes, KEYS as u64 + 1, "seed {seed}");
        let closed = cache.close(PATIENCE).unwrap();
        assert_eq!((closed.pending_writes, closed.dead_letters), (0, 1));
        let rows = life.snapshot().database.rows;
        assert_eq!(rows.len(), KEYS + 1, "seed {seed}");
        assert_eq!(&*rows[&b"count"[..]], b"3", "seed {seed}");
        true
    }
}

fn save(image: &Image, path: &Path) {
    let mut bytes = Vec::new();
    let whole = 0..image.bytes();
    image.clone().edit(whole, |content| bytes = content.into());
    std::fs::write(path, bytes).unwrap();
}

fn cut(images: &[Image; 2], seed: u64) -> [Image; 2] {
    let rng = &mut Rng::with_seed(seed);
    images.each_ref().map(|image| image.after_power_cut(rng))
}

#[test]
fn after_a_power_cut_at_any_step_of_a_move_exactly_one_copy_opens_and_it_is_whole() {
    for (old, new) in [MEDIA, [MEDIA[1], MEDIA[0]]].map(Into::into) {
        let stage = Stage::new(old);
        let blank = Image::blank(new, 2 * SMALL_BYTES);
        let steps = stage.resize([stage.crashed.image.clone(), blank], 0, 1);
        let mut survivors = BTreeSet::new();
        for (seed, images) in (0..6 * steps.len() as u64).zip(steps.iter().cycle()) {
            survivors.insert(stage.audit(&cut(images, seed), seed));
        }
        assert_eq!(survivors, [0, 1].into());
        assert_eq!(stage.audit(&cut(steps.last().unwrap(), 0), 0), 1);
    }
}

#[test]
fn a_move_over_what_an_interrupted_one_has_left_is_as_safe() {
    let stage = Stage::new(Medium::Dax);
    let blank = Image::blank(Medium::Dax, SMALL_BYTES);
    let first = stage.resize([stage.crashed.image.clone(), blank], 0, 1);
    for (seed, images) in (2..).zip(&first) {
        let images = cut(images, seed);
        // If the copy has taken over, this moves it back.
        let from = stage.audit(&images, seed);
        let steps = stage.resize(images, from, seed);
        for images in steps.iter().skip(seed as usize % 4).step_by(4) {
            stage.audit(&cut(images, seed), seed);
        }
        assert_eq!(stage.audit(steps.last().unwrap(), seed), 1 - from);
    }
}

#[test]
fn a_device_that_holds_another_journal_is_left_untouched() {
    let stage = Stage::new(Medium::Dax);
    let other = Snapshot::blank(&stage.setup).revive(&stage.setup, 7);
    other.format().unwrap();
    let before = other.disk.image();
    let old = Disk::new(stage.crashed.image.clone(), 0);
    let refusal = simulation::resize(
        (&stage.paths[0], old.clone().into()),
        (&stage.paths[1], &|| other.disk.clone().into()),
        1,
    );
    assert!(refusal.unwrap_err().to_string().contains("exists already"));
    assert!(other.disk.image().content() == before.content());
    assert!(stage.opens(&old.image(), 0));
}

#[test]
fn records_of_an_earlier_stay_on_a_device_do_not_come_back() {
    let stage = Stage::new(Medium::Dax);
    move_back_and_forth(&stage, |images, from, seed| {
        stage.resize(images, from, seed).pop().unwrap()
    });
    move_back_and_forth(&stage, |images, from, seed| {
        let disks = images.map(|image| Disk::new(image, seed));
        simulation::salvage(disks[from].clone().into(), disks[1 - from].clone().into()).unwrap();
        disks.each_ref().map(Disk::image)
    });
}

fn move_back_and_forth(stage: &Stage, copy: impl Fn([Image; 2], usize, u64) -> [Image; 2]) {
    let mut world = stage.crashed.clone();
    let mut images = [world.image.clone(), Image::blank(Medium::Dax, SMALL_BYTES)];
    // Records of one size line up, so that the last of a short stay is followed by an old one.
    for (stay, writes) in [0, 0, 7, 0, 5].into_iter().enumerate() {
        let (seed, here) = (stay as u64 + 1, 1 - stay % 2);
        images = copy(images, 1 - here, seed);
        world.image = images[here].clone();
        let life = world.revive(&stage.setup, seed);
        let cache = life.open().unwrap();
        let drained = cache.checkpoint(PATIENCE);
        assert!(matches!(drained, Err(Error::DeadLetter(_))), "{drained:?}");
        cache.pause();
        (0..writes).for_each(|_| cache.put("again", [b'y'; 900]).unwrap());
        world = life.snapshot();
        images[here] = world.image.clone();
    }
    let life = world.revive(&stage.setup, 9);
    assert_eq!(life.open().unwrap().stats().pending_writes, 5);
}

#[test]
fn a_read_that_fails_at_any_step_of_a_move_loses_nothing() {
    for medium in MEDIA {
        let (stage, mut refusals) = (Stage::new(medium), 0);
        for reads in 0.. {
            let blank = Image::blank(medium, SMALL_BYTES);
            let disks = [stage.crashed.image.clone(), blank].map(|image| Disk::new(image, 0));
            disks[0].set_fault(Some(Fault::FailedRead(reads)));
            let moved = simulation::resize(
                (&stage.paths[0], disks[0].clone().into()),
                (&stage.paths[1], &|| disks[1].clone().into()),
                1,
            );
            let survivor = stage.audit(&disks.each_ref().map(Disk::image), reads.into());
            assert_eq!(survivor, usize::from(moved.is_ok()), "{reads}: {moved:?}");
            refusals += u32::from(moved.is_err());
            if disks[0].fault().is_some() {
                break;
            }
        }
        assert!(refusals > 0);
    }
}

#[test]
fn a_copy_that_does_not_read_back_does_not_take_over() {
    for rotting in [&b"key17"[..], b"rejected"] {
        let stage = Stage::new(Medium::Dax);
        let old = Disk::new(stage.crashed.image.clone(), 0);
        let new = Mutex::new(Disk::new(Image::blank(Medium::Dax, SMALL_BYTES), 0));
        let open_rotten = || {
            let mut new = new.lock();
            let mut image = new.image();
            image.edit(0..SMALL_BYTES, |bytes| {
                let found = bytes.windows(rotting.len()).position(|it| it == rotting);
                found.into_iter().for_each(|at| bytes[at] ^= 1);
            });
            *new = Disk::new(image, 0);
            new.clone().into()
        };
        let refusal = simulation::resize(
            (&stage.paths[0], old.clone().into()),
            (&stage.paths[1], &open_rotten),
            1,
        );
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains("does not read back"), "{refusal}");
        assert_eq!(stage.audit(&[old.image(), new.lock().image()], 0), 0);
    }
}

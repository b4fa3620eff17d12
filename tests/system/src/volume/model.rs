//! A volume over a real file behaves as a flat array of bytes.

use std::time::Duration;

use fastrand::Rng;
use holdback::{Durability, Volume};

use super::{MEDIA, MIB, Site, drain, read};
use crate::rig::{LONG, POLICIES};

/// One random call on the part of the volume that starts at `base`, and for which `flat` stands.
fn call(volume: &Volume, base: usize, flat: &mut [u8], rng: &mut Rng) {
    let longest = [16, 600, 9000, 9000, 70_000, 700_000][rng.usize(..6)];
    let start = rng.usize(..flat.len());
    let len = rng.usize(..=longest.min(flat.len() - start));
    let (offset, part) = ((base + start) as u64, &mut flat[start..start + len]);
    let durability = match rng.u8(..8) {
        0 => Durability::Durable,
        _ => Durability::Deferred,
    };
    match rng.u8(..20) {
        0..8 => assert!(read(volume, base + start, len) == part, "{len} at {offset}"),
        8..17 => {
            rng.fill(part);
            volume.write(offset, part, durability).unwrap();
        }
        17 => {
            part.fill(0);
            volume.trim(offset, len as u64, durability).unwrap();
        }
        18 => {
            part.fill(0);
            volume.write_zeroes(offset, len as u64, durability).unwrap();
        }
        _ => volume.flush().unwrap(),
    }
}

#[test]
fn volume_is_a_flat_array_through_restarts_and_changes_of_policy() {
    for (seed, first) in (0..POLICIES.len()).enumerate() {
        println!("seed {seed}");
        let (site, rng) = (Site::new(), &mut Rng::with_seed(seed as u64));
        let mut flat = vec![0; 2 * MIB + 1234];
        for (round, policy) in [first, first, first + 2].into_iter().enumerate() {
            let builder = site.builder(POLICIES[policy % 5]).memory(256 << 10);
            let builder = builder.medium(MEDIA[(seed + round) % 2]);
            let volume = builder.open(site.image(flat.len())).unwrap();
            (0..250).for_each(|_| call(&volume, 0, &mut flat, rng));
            assert!(read(&volume, 0, flat.len()) == flat);
            if round == 2 {
                volume.checkpoint(LONG).unwrap();
                assert!(site.read("image") == flat);
            }
        }
    }
}

#[test]
fn threads_that_share_blocks_each_see_their_own_bytes() {
    const SHARE: usize = 30_001;
    for (seed, policy) in POLICIES.into_iter().enumerate() {
        println!("{policy}");
        let (site, mut flat) = (Site::new(), vec![0; 4 * SHARE]);
        let builder = site.builder(policy).medium(MEDIA[seed % 2]);
        let builder = builder.memory(64 << 10).max_delay(Duration::ZERO);
        let volume = &builder.open(site.image(flat.len())).unwrap();
        std::thread::scope(|scope| {
            for (thread, share) in flat.chunks_mut(SHARE).enumerate() {
                let mut rng = Rng::with_seed((seed * 4 + thread) as u64);
                scope.spawn(move || {
                    (0..400).for_each(|_| call(volume, thread * SHARE, share, &mut rng))
                });
            }
        });
        drain(volume);
        assert!(site.read("image") == flat);
    }
}

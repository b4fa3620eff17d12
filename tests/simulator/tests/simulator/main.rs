//! The promises under power cuts, and the proof that the simulator would notice a broken one.

mod bases;
mod deltas;
mod discards;
mod failover;
mod growth;
mod histories;
mod inputs;
mod letters;
mod medium;
mod overlaps;
mod overload;
mod overtaking;
mod races;
mod resize;
mod sabotage;
mod stores;
mod submitted;
mod sweeps;
mod volumes;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use holdback::{Cache, Medium};
use holdback_simulator::Setup;
use holdback_simulator::world::{Life, Snapshot, World};
use parking_lot::Mutex;

const MEDIA: [Medium; 2] = [Medium::Ssd, Medium::Dax];
/// On the simulated clock.
const PATIENCE: Duration = Duration::from_secs(60);

/// A cache on a new journal and an empty store.
fn started(setup: &Setup) -> (Life, Cache) {
    let life = Snapshot::blank(setup).revive(setup, 0);
    life.format().unwrap();
    let cache = life.open().unwrap();
    (life, cache)
}

/// The whole store, as `key=value` in the order of the keys.
fn rows(world: &World) -> String {
    let rows = world.snapshot().database.rows;
    let rows = (rows.iter())
        .map(|(key, value)| format!("{}={}", key.escape_ascii(), value.escape_ascii()));
    rows.collect::<Vec<_>>().join(" ")
}

/// A key's value as text, which is empty if it has none.
fn read(cache: &Cache, key: &str) -> holdback::Result<String> {
    let value = cache.get(key)?;
    Ok(value.map_or_else(String::new, |value| value.escape_ascii().to_string()))
}

/// What a power cut would leave before each fence or sync of `work`, and after each commit of the store.
fn power_cuts_during(life: &Life, work: impl FnOnce()) -> Vec<Snapshot> {
    let moments = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&moments);
    life.at_persistence_points(Some(Arc::new(move |world| {
        seen.lock().push(world.snapshot())
    })));
    work();
    life.at_persistence_points(None);
    let mut cuts = std::mem::take(&mut *moments.lock());
    assert!(cuts.len() > 3);
    for (seed, cut) in (0..).zip(&mut cuts) {
        cut.image = cut.image.after_power_cut(&mut Rng::with_seed(seed));
    }
    cuts
}

//! A write that goes straight to the store while the drain still records the one before it.

use std::sync::Arc;

use holdback::{Policy, Recovery};
use holdback_simulator::Setup;
use holdback_simulator::store::Weather;
use holdback_simulator::world::World;
use parking_lot::Mutex;

use crate::{MEDIA, PATIENCE, read, rows, started};

#[test]
fn a_delivered_write_never_comes_back_over_a_newer_one() {
    for medium in MEDIA {
        let setup = Setup {
            policy: Policy::WriteThrough,
            recovery: Recovery::Dis,
            ..Setup::plain(medium)
        };
        let (life, cache) = started(&setup);
        life.set_weather(Weather::Down);
        cache.put("k", "old").unwrap();
        life.set_weather(Weather::Fine);

        let cut = Arc::new(Mutex::new(None));
        let (noted, writer) = (Arc::clone(&cut), cache.clone());
        let overtake = move |world: &World| {
            // The write's own sync may bring this hook round again.
            if let Some(mut cut) = noted.try_lock()
                && cut.is_none()
                && rows(world) == "k=old"
            {
                writer.put("k", "new").unwrap();
                *cut = Some(world.snapshot());
            }
        };
        life.while_progress_is_recorded(Some(Arc::new(overtake)));
        cache.checkpoint(PATIENCE).unwrap();

        let mut crashed = cut.lock().take().expect("the drain records its progress");
        crashed.image = crashed.image.after_clean_cut();
        let life = crashed.revive(&setup, 1);
        life.set_weather(Weather::Down);
        let cache = life.open().unwrap();
        let answer = read(&cache, "k").ok();
        assert!(answer.iter().all(|value| value == "new"), "{answer:?}");
        life.set_weather(Weather::Fine);
        cache.checkpoint(PATIENCE).unwrap();
        assert_eq!(rows(&life), "k=new");
    }
}

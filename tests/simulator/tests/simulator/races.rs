//! What the drain does beside a read, or beside its own batch.

use std::sync::Arc;
use std::time::Duration;

use holdback::simulation::{self, Work};
use holdback::{Medium, Merge, Write};
use holdback_simulator::Setup;
use holdback_simulator::store::Weather;

use crate::{PATIENCE, read, started};

#[test]
fn pending_put_keeps_its_version_though_a_batch_loads_its_key_during_the_read() {
    let setup = Setup {
        max_delay: Duration::ZERO,
        memory_bytes: 1 << 20,
        ..Setup::plain(Medium::Dax)
    };
    let (life, cache) = started(&setup);
    cache.merge("k", Merge::add(1)).unwrap();
    simulation::step(&cache);
    cache.put("k", "new").unwrap();
    cache.invalidate("k");
    let worker = cache.clone();
    (life.disk).before_next_read(Arc::new(move || {
        assert!(simulation::run(&worker, Work::Job, 0))
    }));
    let version = cache.get("k").unwrap().unwrap().version();
    assert_eq!(cache.stats().loads, 1);
    let swap = Write::compare_and_swap("k", version, "swapped");
    assert!(cache.write(swap).unwrap().is_written());
}

#[test]
fn batch_that_was_planned_ahead_skips_nothing_whatever_becomes_of_the_one_before() {
    let setup = Setup {
        max_batch: 20,
        row_time: Duration::from_millis(20),
        ..Setup::plain(Medium::Dax)
    };
    for fate in ["commits", "fails", "is rejected"] {
        let (life, cache) = started(&setup);
        for index in 0..100 {
            let value = if index == 30 { "!" } else { "v" };
            cache.put(format!("k{index}"), value).unwrap();
            cache.merge("n", Merge::add(1)).unwrap();
        }
        let _ = cache.checkpoint(Duration::ZERO);
        // The poison is in the fourth batch.
        for _ in 0..3 {
            simulation::step(&cache);
            assert!(simulation::run(&cache, Work::Job, 0));
        }
        simulation::step(&cache);
        assert!(simulation::describe(&cache).contains("planned ahead"));
        life.set_picky(fate == "is rejected");
        life.set_weather(if fate == "fails" {
            Weather::Down
        } else {
            Weather::Fine
        });
        assert!(simulation::run(&cache, Work::Job, 0));
        life.set_weather(Weather::Fine);

        let letters = usize::from(cache.checkpoint(PATIENCE).is_err());
        assert_eq!(letters, usize::from(fate == "is rejected"));
        assert_eq!(life.snapshot().database.rows.len(), 101 - letters, "{fate}");
        cache.invalidate("n");
        assert_eq!(read(&cache, "n").unwrap(), "100", "{fate}");
    }
}

use std::thread;

use holdback::Policy;
use holdback_benches::drive::{DRAIN_TIMEOUT, close};
use holdback_benches::social::{Mix, Network, Visitor};
use holdback_test_databases::{Database, Kind, test_on_databases};

test_on_databases!(friendships_stay_mutual_and_counted);

fn friendships_stay_mutual_and_counted(kind: Kind) {
    for policy in [Policy::Journaled, Policy::WriteThrough] {
        let (database, folder) = (Database::new(kind), tempfile::tempdir().unwrap());
        let mut flags = crate::flags(&database, folder.path());
        flags.policy = Some(policy);
        let cache = flags.open().unwrap();
        let network = Network::load(&cache, 60.try_into().unwrap(), 6).unwrap();
        thread::scope(|scope| {
            for mut visitor in Visitor::all(&network, Mix::Reads90, 3) {
                let cache = &cache;
                scope.spawn(move || {
                    for step in 0..1000 {
                        visitor.step().unwrap();
                        // So that some edits are made without their documents.
                        if step % 50 == 0 {
                            cache.invalidate_all();
                        }
                    }
                });
            }
        });
        assert!(cache.stats().writes > 100);
        cache.checkpoint(DRAIN_TIMEOUT).unwrap();
        network.check(&database.store()).unwrap();
        close(&cache).unwrap();
    }
}

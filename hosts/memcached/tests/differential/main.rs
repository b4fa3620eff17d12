//! The same generated commands get the same replies from Debian's memcached and from Holdback.
//!
//! The scripts keep clear of the differences that docs/server.md lists. `HOLDBACK_SEED` chooses the
//! first seed, and `HOLDBACK_ROUNDS` how many there are.

#[path = "../packet/mod.rs"]
mod packet;
mod peer;
mod script;

use fastrand::Rng;
use holdback::Medium;

use peer::{Peer, Running};
use script::{Format, Request};

const BATCHES: usize = 300;
const COUNTS: &str = "cmd_get cmd_set cmd_touch cmd_flush get_hits get_misses touch_hits touch_misses \
                      delete_hits incr_misses decr_misses cas_hits cas_misses cas_badval store_too_large";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

fn compare(medium: Medium, generate: fn(&mut Rng, Format) -> Request) {
    let servers = [Running::memcached(), Running::holdback(medium)];
    let first = setting("HOLDBACK_SEED", 0);
    for seed in first..first + setting("HOLDBACK_ROUNDS", 6) {
        let mut random = Rng::with_seed(seed);
        let mut peers = servers.each_ref().map(Peer::new);
        let mut history = Vec::new();
        for _ in 0..BATCHES {
            let format = [Format::Classic, Format::Meta, Format::Binary][random.usize(..3)];
            let size = random.usize(1..10);
            let batch: Vec<_> = (0..size).map(|_| generate(&mut random, format)).collect();
            let [theirs, ours] = peers.each_mut().map(|peer| peer.run(&batch));
            for ((request, theirs), ours) in batch.into_iter().zip(theirs).zip(ours) {
                let step = (
                    request.key.clone(),
                    format!("{request:.300} -> {theirs:.300}"),
                );
                history.push(step);
                let of_key = history.iter().filter(|(key, _)| *key == request.key);
                let story: Vec<_> = of_key.map(|(_, step)| step).collect();
                let story = &story[story.len().saturating_sub(12)..];
                assert!(
                    theirs == ours,
                    "seed {seed}: {story:#?}\nbut Holdback says {ours:.300}"
                );
            }
        }
        let [theirs, ours] = peers.each_mut().map(|peer| peer.stats(""));
        for name in COUNTS.split(' ') {
            assert_eq!(theirs[name], ours[name], "seed {seed}: {name}");
        }
    }
}

#[test]
fn values_and_counters_behave_alike_in_every_format() {
    compare(Medium::Emulated, script::plain);
}

#[test]
fn they_do_so_too_while_writes_wait_for_syncs() {
    compare(Medium::Ssd, script::plain);
}

#[test]
fn placeholders_wins_and_stale_marks_behave_alike() {
    compare(Medium::Emulated, script::recaching);
    compare(Medium::Ssd, script::recaching);
}

#[test]
fn malformed_and_administrative_commands_get_the_same_replies() {
    let servers = [Running::memcached(), Running::holdback(Medium::Emulated)];
    let mut peers = servers.each_ref().map(Peer::new);
    for request in script::oddities() {
        let batch = [request];
        let [theirs, ours] = peers.each_mut().map(|peer| peer.run(&batch));
        assert_eq!(theirs, ours, "{:.300}", batch[0]);
    }
}

#[test]
fn the_figures_that_monitors_read_have_memcacheds_names() {
    let general = "pid uptime time version rusage_user rusage_system max_connections curr_connections \
                   total_connections rejected_connections bytes_read bytes_written limit_maxbytes \
                   accepting_conns listen_disabled_num threads conn_yields bytes curr_items total_items \
                   evictions reclaimed direct_reclaims store_no_memory lru_crawler_starts \
                   crawler_reclaimed crawler_items_checked moves_to_cold moves_to_warm moves_within_lru \
                   incr_hits decr_hits cas_hits cas_badval auth_cmds auth_errors";
    for server in [
        Running::memcached_with(&[]),
        Running::holdback(Medium::Emulated),
    ] {
        let mut peer = Peer::new(&server);
        for (argument, names) in [
            ("", general),
            (
                "settings",
                "maxbytes maxconns item_size_max lru_crawler ssl_enabled flush_enabled",
            ),
            ("slabs", "active_slabs total_malloced"),
            ("sizes", "sizes_status"),
            ("items", ""),
        ] {
            let figures = peer.stats(argument);
            for name in names.split_whitespace() {
                assert!(figures.contains_key(name), "stats {argument}: {name}");
            }
        }
    }
}

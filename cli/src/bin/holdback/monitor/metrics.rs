//! The figures for Prometheus. Each is named after its field in [`Stats`] or [`Counters`].

use std::fmt;
use std::time::Duration;

use holdback::{Stats, StoreMode};
use holdback_memcached::Counters;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::status::Identity;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Debug)]
struct Scrape {
    name: String,
    stats: Stats,
    server: Counters,
}

pub fn encode(identity: &Identity, stats: Stats, server: Counters) -> String {
    let name = identity.name.clone();
    let mut registry = Registry::with_prefix("holdback");
    registry.register_collector(Box::new(Scrape {
        name,
        stats,
        server,
    }));
    let mut body = String::new();
    text::encode(&mut body, &registry).expect("a string takes any text");
    body
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        self.encode_labelled(&mut encoder)?;
        for (name, help, value) in self.gauges() {
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            value.map_or(Ok(()), |value| gauge.encode_gauge(&value))?;
        }
        let of_server = self.server.totals();
        let of_server = of_server.map(|(name, help, total)| (server_counter(name), help, total));
        let of_cache = self
            .counters()
            .map(|(name, help, total)| (name.into(), help, total));
        for (name, help, total) in of_cache.chain(of_server) {
            let mut counter = encoder.encode_descriptor(&name, help, None, MetricType::Counter)?;
            counter.encode_counter::<NoLabelSet, _, u64>(&total, None)?;
        }

        let latency = &self.stats.commit_latency;
        let seconds = |bound| match bound {
            Duration::MAX => f64::INFINITY,
            bound => bound.as_secs_f64(),
        };
        let buckets: Vec<_> = latency
            .buckets()
            .map(|(bound, count)| (seconds(bound), count))
            .collect();
        let (name, help) = (
            "commit_latency_seconds",
            "The time until a write is acknowledged.",
        );
        encoder
            .encode_descriptor(name, help, None, MetricType::Histogram)?
            .encode_histogram::<NoLabelSet>(seconds(latency.sum()), latency.count(), &buckets, None)
    }
}

impl Scrape {
    fn encode_labelled(&self, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
        let labels = [
            ("version", env!("CARGO_PKG_VERSION").into()),
            ("name", self.name.clone()),
            ("medium", self.stats.medium.to_string()),
            ("policy", self.stats.policy.to_string()),
        ];
        encoder
            .encode_descriptor("info", "What is running.", None, MetricType::Gauge)?
            .encode_family(&labels)?
            .encode_gauge(&1_i64)?;

        let help = "1 for how the store has been answering.";
        let mut modes = encoder.encode_descriptor("store_mode", help, None, MetricType::Gauge)?;
        for mode in [StoreMode::Normal, StoreMode::Failed, StoreMode::Recovery] {
            let is_current = i64::from(mode == self.stats.store_mode);
            modes
                .encode_family(&[("mode", mode.to_string())])?
                .encode_gauge(&is_current)?;
        }
        Ok(())
    }

    #[rustfmt::skip]
    fn gauges(&self) -> impl Iterator<Item = (&'static str, &'static str, Option<f64>)> {
        let stats = &self.stats;
        let amount = |amount: u64| Some(amount as f64);
        let seconds = |time: Duration| time.as_secs_f64();
        let oldest = seconds(stats.oldest_pending.unwrap_or_default());
        [
            ("pending_writes", "Writes that are not yet in the store.", amount(stats.pending_writes)),
            ("pending_keys", "About how many keys they touch.", amount(stats.pending_keys)),
            ("oldest_pending_seconds", "The age of the oldest pending write.", Some(oldest)),
            ("drain_rate", "Writes a second that have lately reached the store.", Some(stats.drain_rate)),
            ("drain_time_seconds", "The time left to drain, if it is known.", stats.drain_time.map(seconds)),
            ("dead_letters", "Writes that the store has rejected.", amount(stats.dead_letters)),
            ("paused", "1 while checkpointing is paused.", amount(stats.paused.into())),
            ("halted", "1 while a dead letter halts a queue.", amount(stats.halted.into())),
            ("journal_failed", "1 once the journal refuses writes.", amount(stats.journal_failed.into())),
            ("stopped", "1 once the cache refuses every call.", amount(stats.stopped.into())),
            ("journal_bytes", "The journal's size.", amount(stats.journal_bytes)),
            ("journal_used_bytes", "The part of it that holds records.", amount(stats.journal_used_bytes)),
            ("retained_bytes", "Delivered records that could be sent again.", amount(stats.retained_bytes)),
            ("retained_seconds", "How far back they reach.", Some(seconds(stats.retained_time))),
            ("healing", "1 while a store that has gone back is being healed.", amount(stats.healing.into())),
            ("memory_bytes", "The limit on cached bytes.", amount(stats.memory_bytes)),
            ("cached_bytes", "What the cached entries take.", amount(stats.cached_bytes)),
            ("cached_entries", "Cached values and absences.", amount(stats.cached_entries)),
            ("server_curr_connections", "Open connections.", amount(self.server.curr_connections)),
        ]
        .into_iter()
    }

    #[rustfmt::skip]
    fn counters(&self) -> impl Iterator<Item = (&'static str, &'static str, u64)> {
        let stats = &self.stats;
        [
            ("hits", "Reads that memory answered.", stats.hits),
            ("misses", "Reads that it did not.", stats.misses),
            ("loads", "Keys loaded from the store.", stats.loads),
            ("evictions", "Entries that made room for others.", stats.evictions),
            ("writes", "Writes and sessions accepted.", stats.writes),
            ("syncs", "Groups synced on an SSD.", stats.syncs),
            ("compactions", "Passes of compaction.", stats.compactions),
            ("checkpoints", "Batches that the store has committed.", stats.checkpoints),
            ("checkpointed_changes", "The changes in them, before coalescing.", stats.checkpointed_changes),
            ("store_failures", "Store calls that have failed.", stats.store_failures),
            ("healings", "Times that the store had gone back, and was healed.", stats.healings),
            ("healed_writes", "The writes that it was sent again.", stats.healed_writes),
            ("sweeps", "Calls to delete expired rows.", stats.sweeps),
            ("swept_rows", "The rows that they have deleted.", stats.swept_rows),
            ("sweep_failures", "Those calls that have failed.", stats.sweep_failures),
        ]
        .into_iter()
    }
}

/// `total_items` would otherwise become `server_total_items_total`.
fn server_counter(name: &str) -> String {
    let name = name.trim_start_matches("total_");
    format!("server_{}", name.trim_start_matches("server_"))
}

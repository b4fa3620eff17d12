//! `INFO holdback` and `HOLDBACK.CHECKPOINT`.

use std::time::Duration;

use anyhow::anyhow;

use crate::host::Host;
use crate::server::{Context, Info, Text, Then, answer_when};

const CHECKPOINT_TIMEOUT: Duration = Duration::from_secs(30);

/// `HOLDBACK.CHECKPOINT [MILLISECONDS]`
pub fn checkpoint(host: &Host, context: &Context, words: &[Text]) {
    let timeout = match words {
        [_] => Some(CHECKPOINT_TIMEOUT),
        [_, millis] => millis
            .integer()
            .and_then(|it| it.try_into().ok())
            .map(Duration::from_millis),
        _ => None,
    };
    let Some(timeout) = timeout.filter(|_| context.flags().may_block()) else {
        return context.reply(Err(anyhow!(
            "use HOLDBACK.CHECKPOINT [MILLISECONDS], outside a transaction"
        )));
    };
    let ticket = host.cache.submit_checkpoint(timeout);
    answer_when(host, context, words, async move {
        let ended = ticket.await.map(|()| None).map_err(Into::into);
        Box::new(|_: &Host, context: &Context, _: &[Text]| context.reply(ended)) as Then
    });
}

impl Host {
    pub fn inform(&self, info: &Info) {
        let stats = self.cache.stats();
        info.add("policy", stats.policy);
        info.add("medium", stats.medium);
        let figures = [
            ("pending_writes", stats.pending_writes),
            ("pending_keys", stats.pending_keys),
            (
                "oldest_pending_ms",
                stats.oldest_pending.map_or(0, |it| it.as_millis() as u64),
            ),
            ("dead_letters", stats.dead_letters),
            ("journal_bytes", stats.journal_bytes),
            ("journal_used_bytes", stats.journal_used_bytes),
            ("journal_full", stats.journal_full.into()),
            ("writes", stats.writes),
            ("syncs", stats.syncs),
            ("checkpoints", stats.checkpoints),
            ("cached_bytes", stats.cached_bytes),
            ("keyspace_loads", self.copies.loads.get()),
            (
                "keyspace_loads_on_the_spot",
                self.copies.loads_on_the_spot.get(),
            ),
            ("absent_keys", self.copies.absent_keys() as u64),
            ("late_refusals", self.unit.late_refusals.get()),
        ];
        let flash = stats.flash.iter().flat_map(|flash| flash.named());
        (figures.into_iter().chain(flash)).for_each(|(name, figure)| info.add(name, figure));
        let failure = (self.failure.get().map(String::as_str)).or(stats.gravest_failure());
        info.add("failure", failure.unwrap_or_default());
    }
}

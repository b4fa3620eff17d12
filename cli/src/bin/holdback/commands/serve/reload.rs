//! SIGHUP: reads the options and their files again, and takes up those that can change.

use anyhow::Result;
use holdback::Cache;
use holdback_cli::display;
use holdback_memcached::Server;

use super::Serve;
use crate::Command;
use crate::settings::{self, Texts};

const RELOADABLE: [&str; 12] = [
    "auth-file",
    "disable-dumping",
    "drain-timeout",
    "flush-all",
    "hang-up-on-failed-get",
    "max-ttl",
    "max-value-bytes",
    "memory",
    "memory-limit",
    "tls-chain",
    "tls-client-ca",
    "tls-key",
];
const DEFAULT_MEMORY_BYTES: u64 = 64 << 20;

impl Serve {
    /// `started` are the options of the start. Nothing changes unless all can be read.
    pub(super) fn reload(&mut self, started: &Texts, cache: &Cache, server: &Server) -> Result<()> {
        let (cli, texts) = settings::reread()?;
        let Command::Serve(new) = cli.command else {
            unreachable!("the command line is the same");
        };
        server.reload(new.config()?);
        // Otherwise what `set-memory` has chosen stays.
        if new.memory() != self.engine.memory {
            self.engine.memory = new.memory();
            cache.set_memory(new.memory().unwrap_or(DEFAULT_MEMORY_BYTES));
        }
        self.drain_timeout = new.drain_timeout;
        if self.is_guarded() && !new.is_guarded() {
            tracing::warn!("clients no longer need to log in, or to show a certificate");
        }

        let keys = std::collections::BTreeSet::from_iter(started.keys().chain(texts.keys()));
        let is_left =
            |key: &&str| started.get(*key) != texts.get(*key) && !RELOADABLE.contains(key);
        let left: Vec<_> = keys
            .into_iter()
            .map(String::as_str)
            .filter(is_left)
            .collect();
        for key in left {
            let remedy = match key {
                "journal-size" => "holdback resize",
                _ => "a restart",
            };
            tracing::warn!(
                "{} has changed, and that needs {remedy}",
                display::escaped(key)
            );
        }
        Ok(())
    }
}

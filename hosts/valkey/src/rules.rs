//! The commands and settings under which a promise would not hold, and the writes that cannot be stored.

use anyhow::{Result, bail, ensure};
use holdback::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use holdback::{Key, Value};

use crate::arguments::FlushAll;
use crate::commands::{Family, Spec};
use crate::host::Host;
use crate::rows::{Intent, edit_of};
use crate::server::{Context, Filtered, Text};

const IO_THREADS: &str =
    "io-threads above 1 are refused: they send replies before the journal is synced";

/// After a crash, that test overwrites the process's memory for a while, and the drain would send what it finds there.
const MEMORY_TEST: &str = "crash-memcheck-enabled";

pub fn check_server(server: &Context) -> Result<()> {
    ensure!(
        !server.flags().is_cluster(),
        "cluster mode is refused: scale out behind a proxy"
    );
    for name in [
        "acl", "client", "config", "dump", "hgetall", "ping", "restore", "scan",
    ] {
        let is_there = server
            .ask([b"COMMAND", b"INFO", &name])
            .is_ok_and(|it| !it.item(0).items().is_empty());
        ensure!(
            is_there,
            "the module needs COMMAND and {} under their own names",
            name.to_uppercase()
        );
    }
    server.ask([b"CLIENT", b"LIST"])?;
    ensure!(server.setting("io-threads")? == "1", IO_THREADS);
    server.ask([b"CONFIG", b"SET", &MEMORY_TEST, b"no"])?;
    Ok(())
}

/// A replica's memory is no copy of its own store.
pub fn guard_replica(command: Filtered) {
    if matches!(command.words(), [name, no, _] if (name.is("replicaof") || name.is("slaveof")) && no.is("no"))
    {
        command
            .replace(&["holdback: REPLICAOF NO ONE is refused: restart the server as a primary"]);
    }
}

impl Host {
    /// Judges a command that needs no covered key to do harm.
    pub fn check_command(&self, spec: &Spec, words: &[Text]) -> Result<()> {
        let has = |word| words[1..].iter().any(|it| it.is(word));
        let name = || spec.name.replace('|', " ").to_uppercase();
        match &*spec.name {
            "swapdb" if words[1..].iter().any(|it| it.integer() == Some(0)) => {
                bail!("SWAPDB is refused on database 0")
            }
            "replicaof" | "slaveof" if words[1].is("no") => {}
            "replicaof" | "slaveof" | "failover" => {
                bail!("{} is refused: restart the server as a replica", name())
            }
            "client|pause" => {
                bail!("CLIENT PAUSE is refused: a paused command could find its key evicted")
            }
            "debug"
                if ["reload", "loadaof", "flushall", "populate"]
                    .into_iter()
                    .any(has) =>
            {
                bail!(
                    "DEBUG {} is refused",
                    words[1].escape_ascii().to_string().to_uppercase()
                )
            }
            "config|set" => {
                for [name, value] in words[2..].as_chunks().0 {
                    ensure!(!name.is("io-threads") || value.is("1"), IO_THREADS);
                    ensure!(
                        !name.is(MEMORY_TEST) || value.is("no"),
                        "{MEMORY_TEST} is refused: it could change pending writes"
                    );
                }
            }
            "sort" | "sort_ro" => {
                let patterns = words[2..]
                    .windows(2)
                    .filter(|it| it[0].is("by") || it[0].is("get"));
                let mut starts = patterns
                    .filter_map(|it| Some(&it[1][..it[1].iter().position(|it| *it == b'*')?]));
                ensure!(
                    !starts.any(|start| self.may_cover(start)),
                    "{} with a pattern of covered keys is refused",
                    name()
                );
            }
            _ => {}
        }
        Ok(())
    }

    pub fn check_flush(&self, is_nested: bool) -> Result<()> {
        ensure!(
            self.arguments.flush_all != FlushAll::Refuse,
            "FLUSHALL and FLUSHDB are refused, by flush-all=refuse"
        );
        if self.arguments.flush_all == FlushAll::Delete {
            self.gate.check()?;
        }
        ensure!(
            !is_nested,
            "FLUSHALL and FLUSHDB are refused in a transaction or a script"
        );
        Ok(())
    }

    /// Judges a command on covered `keys` by its words alone.
    pub fn check_words(&self, spec: &Spec, words: &[Text], keys: &[&Text]) -> Result<()> {
        if let Some(cause) = self.failure.get() {
            bail!("{cause}");
        }
        if !spec.is_write {
            return Ok(());
        }
        self.gate.check()?;
        let name = || spec.name.replace('|', " ").to_uppercase();
        match (&*spec.name, spec.family) {
            ("xadd" | "xgroup|create", _) => {
                bail!("{} is refused: a covered key cannot be a stream", name())
            }
            (_, Family::Module) => bail!(
                "{} is refused: a covered key cannot have another module's type",
                name()
            ),
            ("move", _) if words[2].integer() == Some(0) => {
                bail!("MOVE to a covered key is refused: use COPY")
            }
            (_, Family::Hash | Family::Collection) if self.rows_of(keys[0]).is_none() => {
                self.check_collection(words[2..].iter().map(|it| it.len()).sum())?;
            }
            _ => {}
        }
        if let Some(word) = words.iter().find(|it| it.len() > MAX_VALUE_BYTES) {
            return Err(holdback::Error::ValueTooLarge(word.len()).into());
        }
        for key in keys {
            if !(1..=MAX_KEY_BYTES).contains(&key.len()) {
                return Err(holdback::Error::KeyLength(key.len()).into());
            }
            if let Some(rows) = self.rows_of(key) {
                edit_of(rows, spec, words, key)?;
                self.check_row(spec, words, key)?;
            }
        }
        Ok(())
    }

    /// Asks whether the row may be deleted, or may expire, if the command would have it so.
    fn check_row(&self, spec: &Spec, words: &[Text], key: &Text) -> Result<()> {
        let sets_expiry = |from: usize| {
            (words[from..].iter())
                .any(|it| ["ex", "px", "exat", "pxat"].iter().any(|unit| it.is(unit)))
        };
        let value = match &*spec.name {
            "del" | "unlink" | "getdel" | "move" => None,
            "rename" | "renamenx" if **key == *words[1] => None,
            "expire" | "pexpire" | "expireat" | "pexpireat" | "setex" | "psetex" => Some(1),
            "set" if sets_expiry(3) => Some(1),
            "getex" if sets_expiry(2) => Some(1),
            _ => return Ok(()),
        };
        let value = value.map(|expiry| Value::new("").with_expiry(Some(expiry)));
        Ok(self.store.admit(key, value.as_ref())?)
    }

    /// The last step before a command on covered `keys` runs. They have been loaded.
    pub fn prepare(&self, spec: &Spec, words: &[Text], keys: &[&Text]) -> Result<()> {
        // A late refusal would drop a value of which the store has no copy.
        if let ("rename" | "renamenx", [_, from, to]) = (&*spec.name, words)
            && !self.covers(from)
        {
            self.quietly(|| {
                self.with_stored((from, to), |stored| match (stored, self.rows_of(to)) {
                    (Some(stored), Some(rows)) => {
                        Ok(rows.normalize(to, &stored.bytes).map(drop)?)
                    }
                    (Some(stored), None) if stored.bytes.len() > MAX_VALUE_BYTES => {
                        Err(holdback::Error::ValueTooLarge(stored.bytes.len()).into())
                    }
                    _ => Ok(()),
                })
            })?;
        }
        if let (true, [key]) = (spec.is_write, keys) {
            let delta = (self
                .rows_of(key)
                .map(|rows| self.intent(rows, spec, words, key)))
            .transpose()?;
            let sets_expiry =
                spec.name.contains("expire") || matches!(&*spec.name, "getex" | "set" | "restore");
            let expiry = || sets_expiry.then(|| Intent::Expiry(Key::new(&***key)));
            self.unit.intent.replace(delta.flatten().or_else(expiry));
        }
        Ok(())
    }
}

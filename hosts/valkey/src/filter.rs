//! Sees each command before the server looks it up. Most pass as they are.

use std::rc::Rc;

use anyhow::{Result, ensure};

use crate::clients::{Client, is_move};
use crate::commands::{Family, Spec};
use crate::holds::Holder;
use crate::host::Host;
use crate::rows::{Intent, UNWRAPPED_DELTA};
use crate::server::{Filtered, Text};
use crate::wrapper;

/// No built-in store refuses a small write whose key and words are within these.
const SAFE_KEY_BYTES: usize = 250;
const SAFE_BYTES: usize = 64 << 10;

pub fn is_flush(spec: &Spec) -> bool {
    matches!(&*spec.name, "flushall" | "flushdb")
}

/// The command at hand.
struct Seen<'a> {
    spec: &'a Spec,
    words: &'a [Text],
    client: Client,
    is_in_script: bool,
    /// Whether it may wait in a transaction, and then run without passing the filter again.
    may_be_queued: bool,
}

impl Host {
    pub fn filter(&self, command: Filtered) {
        // A key that was loaded now would collide with the one in the file.
        if self.is_loading.get() {
            return;
        }
        let (words, client, is_in_script) = (
            command.words(),
            command.client(),
            self.server.flags().is_nested(),
        );
        if !is_in_script {
            self.end_unit();
        }
        self.unit.intent.take();
        let Some(spec) = self.quietly(|| self.commands.find(&self.server, words)) else {
            return;
        };
        if !is_in_script {
            self.clients.last.replace(Some((client, Rc::clone(&spec))));
        }
        let may_be_queued = !is_in_script && self.clients.may_be_queueing(client);
        if client.is_some() && !may_be_queued {
            self.copies.holds.release(Holder::Transaction(client));
            self.copies.holds.release(Holder::Blocked(client));
        }
        let verdict = self.judge(&Seen {
            spec: &spec,
            words,
            client,
            is_in_script,
            may_be_queued,
        });
        self.finish_expiries();
        match verdict {
            Ok(false) => {}
            Ok(true) => command.prepend(wrapper::name_for(&spec)),
            // Only a command that the server itself refuses aborts a transaction, and needs no right.
            Err(cause) if may_be_queued || !self.clients.has_rights(&self.server) => {
                command.replace(&[&format!("holdback: {cause}")])
            }
            Err(cause) => command.replace(&[wrapper::REFUSE, &cause.to_string()]),
        }
    }

    pub fn covered_keys<'a>(&self, spec: &Spec, words: &'a [Text]) -> Vec<&'a Text> {
        let keys = spec
            .key_places(&self.server, words)
            .filter_map(|at| words.get(at));
        keys.filter(|key| self.covers(key)).collect()
    }

    /// Says whether the command goes to a wrapper.
    fn judge(&self, seen: &Seen<'_>) -> Result<bool> {
        let &Seen {
            spec,
            words,
            client,
            may_be_queued,
            ..
        } = seen;
        let may_wrap = || spec.is_plain && self.clients.may_wrap(&self.server, client);
        if spec.is_watched {
            self.check_command(spec, words)?;
            self.clients
                .watch(client, spec, words.get(1).is_some_and(|it| it.is("0")));
            let is_script = spec.family == Family::Script || spec.name == "migrate";
            if is_script || (spec.name == "exec" && self.clients.has_queued_script.get()) {
                self.before_script();
            }
            if spec.name == "exec" && self.clients.is_abandoned(client) {
                self.unit
                    .refuse("a key of its transaction could not be kept in memory");
            }
            if is_flush(spec) {
                return if may_wrap() {
                    Ok(true)
                } else {
                    self.check_flush(seen.is_in_script || may_be_queued)
                        .map(|()| false)
                };
            }
        }
        let keys = self.covered_keys(spec, words);
        let is_blind = spec.is_blind(words);
        self.copies.pin(keys.iter().map(|it| &***it), is_blind);
        if keys.is_empty() {
            return Ok(false);
        }
        let is_ready = || is_blind || keys.iter().all(|key| self.is_known(key));
        if !may_be_queued
            && spec.is_plain
            && self.cannot_be_refused(spec, words, &keys)
            && is_ready()
        {
            return Ok(false);
        }
        let wraps = may_wrap();
        // Only a wrapper can tell which database the client is in.
        if !(wraps && self.clients.has_selected.get()) {
            self.check_words(spec, words, &keys)?;
        }
        if wraps {
            self.copies.unpin();
            return Ok(true);
        }
        self.load_all(&keys, is_blind, seen.is_in_script)?;
        if may_be_queued && spec.family != Family::Script {
            self.hold(Holder::Transaction(client), &keys);
        }
        // Redis 7.0 serves a blocked client at once. Later servers may evict first.
        if is_move(&spec.name) || (spec.is_blocking && client.is_some()) {
            self.hold(Holder::Blocked(client), &keys);
        }
        self.prepare(spec, words, &keys)?;
        let is_delta = matches!(*self.unit.intent.borrow(), Some(Intent::Delta(..)));
        ensure!(
            !(is_delta && may_be_queued && client.is_some()),
            UNWRAPPED_DELTA
        );
        Ok(false)
    }

    fn cannot_be_refused(&self, spec: &Spec, words: &[Text], keys: &[&Text]) -> bool {
        let is_safe =
            |key: &&Text| (1..=SAFE_KEY_BYTES).contains(&key.len()) && self.rows_of(key).is_none();
        self.failure.get().is_none()
            && (!spec.is_write
                || (spec.is_small_write
                    && self.takes_any_value
                    && !self.gate.is_tight()
                    && keys.iter().all(is_safe)
                    && words.iter().map(|it| it.len()).sum::<usize>() <= SAFE_BYTES))
    }

    /// Half of a transaction or a script must not take effect for want of a key.
    pub fn load_all(&self, keys: &[&Text], is_blind: bool, is_nested: bool) -> Result<()> {
        let loaded = keys
            .iter()
            .filter(|_| !is_blind)
            .try_for_each(|key| self.load_on_the_spot(key));
        loaded.inspect_err(|cause| {
            if is_nested {
                self.unit.refuse(cause);
            }
        })
    }
}

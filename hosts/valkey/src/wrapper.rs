//! The module's commands that run another for its client. Unlike the filter, they know the client, can let it wait
//! for a load, and can answer with an error after the command has run.

use anyhow::{Context as _, Result, anyhow};
use holdback::Key;

use crate::commands::Spec;
use crate::filter::is_flush;
use crate::host::Host;
use crate::server::{Context, Reply, Text, Then, Type, answer_when};

/// Three, so that a read-only script, a full disk and a full memory refuse what they would without them.
pub const READ: &str = "holdback.read";
pub const WRITE: &str = "holdback.write";
pub const GROW: &str = "holdback.grow";
pub const REFUSE: &str = "holdback.refuse";

pub fn name_for(spec: &Spec) -> &'static str {
    match (spec.is_write, spec.is_growing) {
        (true, true) => GROW,
        (true, false) => WRITE,
        (false, _) => READ,
    }
}

pub fn refuse(context: &Context, words: &[Text]) {
    let cause = words.get(1).map(|it| String::from_utf8_lossy(it));
    context.reply(Err(anyhow!("{}", cause.unwrap_or_default())));
}

impl Host {
    pub fn run_wrapped(&self, context: &Context, words: &[Text], wrapper: &str) {
        // A client may also call a wrapper by itself.
        let spec = self.quietly(|| self.commands.find(&self.server, &words[1..]));
        let spec = spec
            .filter(|it| it.is_plain && name_for(it) == wrapper)
            .context("this command is for the module's own use");
        let spec = match spec.and_then(|spec| self.check_command(&spec, &words[1..]).map(|()| spec))
        {
            Ok(spec) => spec,
            Err(cause) => return context.reply(Err(cause)),
        };
        let keys = self.keys_in(context, &spec, &words[1..]);
        let loads = context.flags().may_block()
            && !spec.is_blind(&words[1..])
            && self.failure.get().is_none();
        let unknown = keys.into_iter().filter(|key| loads && !self.is_known(key));
        let fetches =
            Vec::from_iter(unknown.map(|key| (Key::new(&**key), self.cache.fetch_watched(&**key))));
        if fetches.is_empty() {
            return context.reply(self.run_now(context, &spec, &words[1..]).map(Some));
        }
        answer_when(self, context, words, async move {
            let mut loaded = Vec::new();
            for (key, (ticket, watch)) in fetches {
                loaded.push((key, ticket.await, watch));
            }
            Box::new(move |host: &Host, context: &Context, words: &[Text]| {
                host.end_unit();
                let is_news = |(key, _, watch): &(Key, _, holdback::Watch)| {
                    !host.is_known(&Text::new(&**key)) && !watch.is_overtaken()
                };
                let taken = loaded
                    .into_iter()
                    .filter(is_news)
                    .try_for_each(|(key, value, _)| host.take_load(&key, value));
                context.reply(
                    taken.and_then(|()| host.run_now(context, &spec, &words[1..]).map(Some)),
                );
            }) as Then
        });
    }

    fn keys_in<'a>(&self, context: &Context, spec: &Spec, words: &'a [Text]) -> Vec<&'a Text> {
        match context.database() == 0 || matches!(&*spec.name, "copy" | "move") {
            true => self.covered_keys(spec, words),
            false => Vec::new(),
        }
    }

    fn run_now(&self, context: &Context, spec: &Spec, words: &[Text]) -> Result<Reply> {
        let (keys, is_nested) = (
            self.keys_in(context, spec, words),
            context.flags().is_nested(),
        );
        if is_flush(spec) && (spec.name == "flushall" || context.database() == 0) {
            self.check_flush(is_nested)?;
        }
        self.unit.intent.take();
        self.copies.pin(keys.iter().map(|it| &***it), true);
        if !keys.is_empty() {
            if is_nested && spec.is_write {
                self.gate
                    .check()
                    .inspect_err(|cause| self.unit.refuse(cause))?;
            }
            self.check_words(spec, words, &keys)?;
            self.load_all(&keys, spec.is_blind(words), is_nested)?;
            self.prepare(spec, words, &keys)?;
        }
        // Valkey 9.1 gives a module no reply to these two if the type is wrong. `GET` has the same error.
        let is_unanswered = matches!(&*spec.name, "getset" | "getdel")
            && !matches!(context.open(&words[1]).kind(), Type::None | Type::String);
        let reply = match is_unanswered {
            true => context.run(&[Text::new("GET"), Text::new(&*words[1])]),
            false => context.run(words),
        };
        self.unit.intent.take();
        // The server would have aborted the transaction as this was queued.
        if is_nested
            && !context.flags().is_in_script()
            && reply.as_ref().is_ok_and(Reply::is_denial)
        {
            self.unit
                .refuse("its user may not run all of its transaction");
        }
        if !is_nested {
            self.commit()?;
        }
        reply
    }
}

//! What the server says about each of its commands.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;

use crate::server::{Answer, Context, Text};

/// These leave a string no longer than their words, or touch no value.
const SMALL_WRITES: [&str; 21] = [
    "set",
    "setex",
    "psetex",
    "setnx",
    "getset",
    "getdel",
    "getex",
    "mset",
    "msetnx",
    "del",
    "unlink",
    "incr",
    "decr",
    "incrby",
    "decrby",
    "incrbyfloat",
    "expire",
    "pexpire",
    "expireat",
    "pexpireat",
    "persist",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    String,
    Hash,
    /// Lists, sets and sorted sets.
    Collection,
    Script,
    Module,
    Other,
}

pub struct Spec {
    /// In lower case, as in `get` or `client|pause`, even if it has been renamed.
    pub name: String,
    pub family: Family,
    pub is_write: bool,
    pub is_small_write: bool,
    /// Whether the server refuses it when its memory is full.
    pub is_growing: bool,
    pub is_blocking: bool,
    /// Whether it works the same when the module runs it for a client.
    pub is_plain: bool,
    /// Whether [`crate::rules`] or [`crate::clients`] must see it though it has no covered key.
    pub is_watched: bool,
    has_subcommands: bool,
    arity: i64,
    /// The first key, the last and the step, or `None` if the words decide.
    keys: Option<[i64; 3]>,
}

impl Spec {
    fn read(info: &Answer) -> Option<Self> {
        let has = |at, word: &str| {
            info.item(at)
                .items()
                .iter()
                .any(|it| it.bytes() == word.as_bytes())
        };
        let (flag, is_in) = (|word| has(2, word), |word| has(6, word));
        let name = info.items().first()?.text().to_lowercase();
        let family = match () {
            () if flag("module") => Family::Module,
            () if is_in("@scripting") && !name.contains('|') => Family::Script,
            () if is_in("@hash") => Family::Hash,
            () if ["@string", "@bitmap", "@hyperloglog"]
                .into_iter()
                .any(is_in) =>
            {
                Family::String
            }
            () if ["@list", "@set", "@sortedset", "@geo"]
                .into_iter()
                .any(is_in) =>
            {
                Family::Collection
            }
            () => Family::Other,
        };
        let is_blocking = flag("blocking") || is_in("@blocking");
        let keys = match () {
            // A shard's channel counts as a key.
            () if is_in("@pubsub") => Some([0; 3]),
            () if flag("movablekeys") => None,
            () => Some([3, 4, 5].map(|at| info.item(at).integer())),
        };
        Some(Self {
            is_write: flag("write"),
            is_growing: flag("denyoom"),
            is_blocking,
            is_small_write: SMALL_WRITES.contains(&&*name),
            is_plain: !(is_blocking || flag("noscript") || family == Family::Module),
            is_watched: keys.is_none_or(|it| it[0] == 0) || family == Family::Script,
            has_subcommands: !info.item(9).items().is_empty(),
            arity: info.item(1).integer(),
            name,
            family,
            keys,
        })
    }

    pub fn key_places(
        &self,
        server: &Context,
        words: &[Text],
    ) -> impl Iterator<Item = usize> + use<> {
        let (count, [first, last, step]) = (words.len() as i64, self.keys.unwrap_or_default());
        let end = if first == 0 {
            0
        } else if last < 0 {
            count + last + 1
        } else {
            count.min(last + 1)
        };
        let moved = if self.keys.is_none() {
            server.key_places(words)
        } else {
            Vec::new()
        };
        (first as usize..end as usize)
            .step_by(step.max(1) as usize)
            .chain(moved)
    }

    /// Whether it sets its keys whatever they hold, and tells nothing of that. With a time in the past, it does not.
    pub fn is_blind(&self, words: &[Text]) -> bool {
        match (&*self.name, words) {
            ("set", [_, _, _, unit, _]) => unit.is("ex") || unit.is("px"),
            ("set", [_, _, _]) | ("setex" | "psetex" | "mset", _) => true,
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct Commands(RefCell<HashMap<Vec<u8>, Rc<Spec>>>);

impl Commands {
    /// `None` for a command that the server will refuse as unknown, or for its number of words.
    pub fn find(&self, server: &Context, words: &[Text]) -> Option<Rc<Spec>> {
        let mut spec = self.named(server, words.first()?)?;
        if let (true, Some(subcommand)) = (spec.has_subcommands, words.get(1)) {
            spec = self.named(server, &[&words[0], &b"|"[..], subcommand].concat())?;
        }
        let count = words.len() as i64;
        (count == spec.arity || (spec.arity < 0 && count >= -spec.arity)).then_some(spec)
    }

    fn named(&self, server: &Context, name: &[u8]) -> Option<Rc<Spec>> {
        if let Some(spec) = self.0.borrow().get(name) {
            return Some(Rc::clone(spec));
        }
        let spec = Rc::new(Spec::read(
            server.ask([b"COMMAND", b"INFO", &name]).ok()?.item(0),
        )?);
        let mut known = self.0.borrow_mut();
        // Each mix of upper and lower case has an entry.
        if known.len() > 10_000 {
            known.clear();
        }
        known.insert(name.into(), Rc::clone(&spec));
        Some(spec)
    }
}

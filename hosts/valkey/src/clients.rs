//! What the filter knows of the client whose command it sees.
//!
//! Redis 7.0 does not say which client that is. All then count as one, which may be in a transaction or tracking from
//! any client's `MULTI` or `CLIENT TRACKING` until a look at the list of clients finds none that is.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use foldhash::{HashMap, HashSet};

use crate::commands::{Family, Spec};
use crate::holds::{Holder, Holds};
use crate::server::{Context, hang_up};
use crate::wrapper;

/// `None` stands for any client.
pub type Client = Option<u64>;

#[derive(Default)]
pub struct Clients {
    in_transaction: RefCell<HashSet<Client>>,
    tracking: RefCell<HashSet<Client>>,
    abandoned: RefCell<HashMap<Client, Instant>>,
    /// Whether every user may run the wrappers, if that is known.
    has_rights: Cell<Option<bool>>,
    /// Whether a transaction may have a command during which the server sends replies.
    pub has_queued_script: Cell<bool>,
    /// Whether any has ever chosen a database, and so may not be in the first.
    pub has_selected: Cell<bool>,
    pub has_replicas: Cell<bool>,
    /// The last command that was not in a script, and its client.
    pub last: RefCell<Option<(Client, Rc<Spec>)>>,
}

/// A line of `CLIENT LIST`.
struct Listed<'a>(&'a str);

impl Listed<'_> {
    fn get(&self, name: &str) -> &str {
        let value = self
            .0
            .split(' ')
            .find_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        value.unwrap_or_default()
    }

    fn has_flag(&self, flag: char) -> bool {
        self.get("flags").contains(flag)
    }

    fn is_among(&self, holder: Holder) -> bool {
        match holder {
            Holder::Transaction(client) => self.is(client) && self.has_flag('x'),
            Holder::Blocked(Some(id)) => self.is(Some(id)) && self.has_flag('b'),
            Holder::Blocked(None) => self.has_flag('b') && is_move(self.get("cmd")),
        }
    }

    fn has_reply(&self) -> bool {
        self.get("obl") != "0" || self.get("oll") != "0"
    }

    fn is(&self, client: Client) -> bool {
        client.is_none() || self.get("id").parse().ok() == client
    }
}

pub fn is_move(command: &str) -> bool {
    matches!(command, "blmove" | "brpoplpush")
}

fn list(server: &Context) -> Result<String> {
    Ok(server.ask([b"CLIENT", b"LIST"])?.text().into())
}

impl Clients {
    /// Takes in the clients of a server that was running before the module came.
    pub fn start(&self, server: &Context) -> Result<()> {
        for it in list(server)?.lines().map(Listed) {
            anyhow::ensure!(
                !it.has_flag('x') && !it.is_among(Holder::Blocked(None)),
                "a client is in a transaction or a blocked move: try again"
            );
            self.has_selected.update(|has| has || it.get("db") != "0");
            self.has_replicas.update(|has| has || it.has_flag('S'));
            if it.has_flag('t') {
                self.tracking
                    .borrow_mut()
                    .extend([None, it.get("id").parse().ok()]);
            }
        }
        Ok(())
    }

    pub fn watch(&self, client: Client, spec: &Spec, is_first_database: bool) {
        match &*spec.name {
            "multi" => _ = self.in_transaction.borrow_mut().insert(client),
            "exec" | "discard" | "reset" if client.is_some() => {
                _ = self.in_transaction.borrow_mut().remove(&client)
            }
            "client|tracking" => _ = self.tracking.borrow_mut().insert(client),
            "acl|setuser" | "acl|load" | "acl|deluser" => self.has_rights.set(None),
            "select" if !is_first_database => self.has_selected.set(true),
            "psync" | "sync" => self.has_replicas.set(true),
            _ if spec.family == Family::Script && self.may_be_queueing(client) => {
                self.has_queued_script.set(true)
            }
            _ => {}
        }
    }

    pub fn may_be_queueing(&self, client: Client) -> bool {
        self.in_transaction.borrow().contains(&client)
    }

    /// A wrapper needs a right of its own, and hides its keys from tracking.
    pub fn may_wrap(&self, server: &Context, client: Client) -> bool {
        let tracking = self.tracking.borrow();
        // A script's client is not the one that has called it.
        let may_track =
            tracking.contains(&client) || (!tracking.is_empty() && server.flags().is_in_script());
        !may_track && self.has_rights(server)
    }

    pub fn has_rights(&self, server: &Context) -> bool {
        let may_run = |user: &str| {
            let is_ok = |name: &str| {
                server
                    .ask([b"ACL", b"DRYRUN", &user, &name])
                    .is_ok_and(|it| it.bytes() == b"OK")
            };
            [
                wrapper::READ,
                wrapper::WRITE,
                wrapper::GROW,
                wrapper::REFUSE,
            ]
            .into_iter()
            .all(is_ok)
        };
        let has_rights = self.has_rights.get().unwrap_or_else(|| {
            server.ask([b"ACL", b"LIST"]).is_ok_and(|users| {
                (users.items().iter()).all(
                    |line| match Vec::from_iter(line.text().split(' '))[..] {
                        [_, _, "off", ..] => true,
                        [_, user, ..] => may_run(user),
                        _ => false,
                    },
                )
            })
        });
        self.has_rights.set(Some(has_rights));
        has_rights
    }

    /// Forgets what is no longer so, and releases the keys of commands that have ended.
    pub fn review(&self, server: &Context, holds: &Holds) -> Result<()> {
        let holders = holds.holders(None);
        self.has_rights.set(None);
        let (mut in_transaction, mut tracking) =
            (self.in_transaction.borrow_mut(), self.tracking.borrow_mut());
        if in_transaction.is_empty() && tracking.is_empty() && holders.is_empty() {
            self.has_queued_script.set(false);
            return Ok(());
        }
        let lines = list(server)?;
        let with = |flag| Vec::from_iter(lines.lines().map(Listed).filter(|it| it.has_flag(flag)));
        for (clients, listed) in [(&mut in_transaction, with('x')), (&mut tracking, with('t'))] {
            let ids = HashSet::from_iter(
                listed
                    .iter()
                    .flat_map(|it| [None, it.get("id").parse().ok()]),
            );
            clients.retain(|client| ids.contains(client));
        }
        let waiting = Vec::from_iter(with('x').into_iter().chain(with('b')));
        let ended = holders
            .into_iter()
            .filter(|holder| !waiting.iter().any(|it| it.is_among(*holder)));
        ended.for_each(|holder| holds.release(holder));
        Ok(())
    }

    /// Closes the connection whose command is running or about to, which alone has words in memory and is not blocked.
    pub fn hang_up_on_running(&self, server: &Context) {
        let client = self.last.borrow().as_ref().and_then(|it| it.0);
        hang_up_where(server, |it| {
            it.is(client) && it.get("argv-mem") != "0" && !it.has_flag('b')
        });
    }

    pub fn hang_up_on(&self, server: &Context, holder: Holder) {
        hang_up_where(server, |it| it.is_among(holder));
        if let Holder::Transaction(client) = holder {
            self.abandoned.borrow_mut().insert(client, Instant::now());
        }
    }

    /// Whether this may be a connection that has been closed in a transaction, whose `EXEC` the server had read already.
    pub fn is_abandoned(&self, client: Client) -> bool {
        let mut abandoned = self.abandoned.borrow_mut();
        abandoned.retain(|_, since| since.elapsed() < Duration::from_secs(1));
        abandoned.contains_key(&client)
    }

    /// Closes the connections that may have a reply to the last command, or to a blocking one that it has served.
    pub fn hang_up_on_last(&self, server: &Context) {
        let Some((client, spec)) = self.last.borrow().clone() else {
            return;
        };
        hang_up_where(server, |it| match it.get("cmd") {
            _ if !it.has_reply() => false,
            name if ["bl", "br", "bz"]
                .iter()
                .any(|start| name.starts_with(start)) =>
            {
                true
            }
            name => {
                it.is(client)
                    && (client.is_some() || name == spec.name || name.starts_with("holdback."))
            }
        });
    }
}

/// Closes every connection that has a reply waiting.
pub fn hang_up_on_all(server: &Context) {
    hang_up_where(server, |it| it.has_reply());
}

fn hang_up_where(server: &Context, is_meant: impl Fn(&Listed<'_>) -> bool) {
    let lines = list(server).expect("it has worked at the start");
    let meant = lines.lines().map(Listed).filter(is_meant);
    meant
        .filter_map(|it| it.get("fd").parse().ok())
        .for_each(hang_up);
}

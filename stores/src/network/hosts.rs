//! The hosts of one URL, which are tried in turn.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use holdback::StoreError;
use holdback::store::StoreErrorKind;

use super::Server;

pub(crate) struct Hosts<H> {
    /// At least one.
    all: Vec<H>,
    /// The host that was tried last. It is tried first, so that a dead one is waited for once.
    current: AtomicUsize,
}

impl<H: AsRef<Server>> Hosts<H> {
    pub fn new(all: Vec<H>) -> Self {
        let current = AtomicUsize::new(0);
        Self { all, current }
    }

    /// Its user and database are those of every host.
    pub fn first(&self) -> &Server {
        self.all[0].as_ref()
    }

    pub fn has_several(&self) -> bool {
        self.all.len() > 1
    }

    /// The URL without the password.
    pub fn location(&self) -> String {
        if !self.has_several() {
            return self.first().to_string();
        }
        let addresses: Vec<_> = self.all.iter().map(|at| at.as_ref().address()).collect();
        self.first().url_at(&addresses.join(","))
    }

    /// Each host once. Stop at the one that takes a login, and the next caller starts there.
    pub fn in_turn(&self) -> impl Iterator<Item = &H> {
        let hosts = self.all.iter().enumerate().cycle();
        let hosts = hosts.skip(self.current.load(Relaxed)).take(self.all.len());
        hosts.map(|(at, host)| {
            self.current.store(at, Relaxed);
            host
        })
    }

    /// One error for the failures of all hosts. It is transient only if each of them is.
    pub fn none_reached(failures: &[(&H, StoreError)]) -> StoreError {
        if let [(_, failure)] = failures {
            return failure.clone();
        }
        let mut kinds = failures.iter().map(|(_, failure)| failure.kind());
        let kind = kinds.find(|&kind| kind != StoreErrorKind::Transient);
        let causes = failures.iter();
        let causes = causes.map(|(host, cause)| format!("{}: {cause}", host.as_ref().address()));
        let kind = kind.unwrap_or(StoreErrorKind::Transient);
        StoreError::new(kind, Vec::from_iter(causes).join("; "))
    }
}

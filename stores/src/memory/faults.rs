//! The failures and delays that a test has asked of a memory store.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use holdback::store::Change;
use holdback::{Key, StoreError};
use parking_lot::{Condvar, Mutex};

use super::hold::Gate;

#[derive(Default)]
pub(super) struct Plan {
    pub paused: bool,
    pub down: bool,
    pub calls_to_fail: u64,
    pub lose_reply: bool,
    pub latency: Duration,
    pub rejected: HashSet<Key>,
    /// Each hold, with the key whose load it waits for, or `None` for an apply.
    pub holds: Vec<(Option<Key>, Arc<Gate>)>,
}

impl Plan {
    fn check_up(&self) -> Result<(), StoreError> {
        if self.down {
            return Err(StoreError::transient("the memory store is down"));
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Faults {
    plan: Mutex<Plan>,
    changed: Condvar,
}

impl Faults {
    pub fn edit<T>(&self, edit: impl FnOnce(&mut Plan) -> T) -> T {
        let result = edit(&mut self.plan.lock());
        self.changed.notify_all();
        result
    }

    pub fn is_paused(&self) -> bool {
        self.plan.lock().paused
    }

    pub fn check_up(&self) -> Result<(), StoreError> {
        self.plan.lock().check_up()
    }

    /// What every call goes through first.
    pub fn enter(&self) -> Result<(), StoreError> {
        let mut plan = self.plan.lock();
        plan.check_up()?;
        if plan.calls_to_fail > 0 {
            plan.calls_to_fail -= 1;
            return Err(StoreError::transient("the memory store was told to fail"));
        }
        let latency = plan.latency;
        drop(plan);
        if !latency.is_zero() {
            thread::sleep(latency);
        }
        Ok(())
    }

    /// Waits at the oldest hold for a load of `key`, or for an apply if that is `None`.
    pub fn wait_if_held(&self, key: Option<&[u8]>) {
        let mut plan = self.plan.lock();
        plan.holds.retain(|(_, gate)| !gate.is_released());
        if let Some(at) = plan.holds.iter().position(|(of, _)| of.as_deref() == key) {
            let (_, gate) = plan.holds.remove(at);
            drop(plan);
            gate.pass();
        }
    }

    /// What a batch with changes goes through before it commits.
    pub fn before_commit(&self) -> Result<(), StoreError> {
        self.wait_if_held(None);
        let mut plan = self.plan.lock();
        self.changed
            .wait_while(&mut plan, |plan| plan.paused && !plan.down);
        plan.check_up()
    }

    /// Rejects the changes that a test has named.
    pub fn check_chunk(&self, chunk: &[Change]) -> Result<(), StoreError> {
        let plan = self.plan.lock();
        if plan.rejected.is_empty() {
            return Ok(());
        }
        let mut names = chunk.iter().filter_map(|change| match change {
            Change::Sql(sql) => Some(sql.statement().as_bytes()),
            Change::Command(bytes) => Some(&**bytes),
            keyed => keyed.key().map(|key| &**key),
        });
        match names.find_map(|name| plan.rejected.get(name)) {
            Some(name) => Err(StoreError::rejected(format_args!(
                "the memory store was told to reject {name}"
            ))),
            None => Ok(()),
        }
    }

    /// The answer to a batch with changes that has committed.
    pub fn reply(&self) -> Result<(), StoreError> {
        if std::mem::take(&mut self.plan.lock().lose_reply) {
            return Err(StoreError::ambiguous("the memory store lost its reply"));
        }
        Ok(())
    }
}

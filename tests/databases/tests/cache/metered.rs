//! A real store whose work is counted.

use std::sync::Arc;

use holdback::store::{Batch, Change, Rehearsal};
use holdback::{Store, StoreError, Value};
use parking_lot::{Condvar, Mutex};

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    /// Batches, and steps of rehearsals.
    pub calls: usize,
    /// The changes that they have read.
    pub changes: usize,
    pub committed_changes: usize,
    /// The calls under way that have changes, and do not just move marks.
    pub running: usize,
    pub most_running: usize,
    /// The sweeps that reached their limit.
    pub full_sweeps: usize,
    pub swept_rows: usize,
    /// Whether a batch waits at the limit of [`Metered::hold_after`].
    pub is_held: bool,
    max_changes: Option<usize>,
}

pub struct Metered {
    store: Box<dyn Store>,
    work: Mutex<Work>,
    limit_moved: Condvar,
}

impl Metered {
    pub fn new(store: Box<dyn Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            work: Mutex::default(),
            limit_moved: Condvar::new(),
        })
    }

    pub fn work(&self) -> Work {
        *self.work.lock()
    }

    /// Holds the batch that would bring the changes read above `changes`.
    pub fn hold_after(&self, changes: Option<usize>) {
        self.work.lock().max_changes = changes;
        self.limit_moved.notify_all();
    }

    fn read(&self, changes: usize, is_first: bool) {
        let mut work = self.work.lock();
        work.changes += changes;
        work.running += usize::from(is_first);
        work.most_running = work.most_running.max(work.running);
        self.limit_moved.wait_while(&mut work, |work| {
            work.is_held = work.max_changes.is_some_and(|max| work.changes > max);
            work.is_held
        });
    }

    /// Gives the number of changes that `apply` took.
    fn count(
        &self,
        batch: &mut Batch<'_>,
        apply: impl FnOnce(&mut Batch<'_>) -> Result<()>,
    ) -> Result<usize> {
        self.work.lock().calls += 1;
        let mut changes = 0;
        let counted = Batch::new(batch.marks(), &[]).ordered(batch.is_ordered());
        let result = apply(&mut counted.followed_by(|| {
            let chunk = batch.next_chunk()?.map(Vec::from);
            let len = chunk.as_ref().map_or(0, Vec::len);
            self.read(len, changes == 0 && len > 0);
            changes += len;
            Ok(chunk)
        }));
        self.work.lock().running -= usize::from(changes > 0);
        result.map(|()| changes)
    }
}

struct Steps<'a>(&'a Metered, &'a mut dyn Rehearsal);

impl Rehearsal for Steps<'_> {
    fn apply(&mut self, batch: &mut Batch<'_>) -> Result<()> {
        self.0.count(batch, |batch| self.1.apply(batch)).map(drop)
    }
}

impl Store for Metered {
    fn load(&self, key: &[u8]) -> Result<Option<Value>> {
        self.store.load(key)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<()> {
        let changes = self.count(batch, |batch| self.store.apply(batch))?;
        self.work.lock().committed_changes += changes;
        Ok(())
    }

    fn rehearse(
        &self,
        run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<()>,
    ) -> Option<Result<()>> {
        (self.store).rehearse(&mut |rehearsal| run(&mut Steps(self, rehearsal)))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>> {
        self.store.mark(name)
    }

    fn admit_command(&self, command: &Change) -> Result<()> {
        self.store.admit_command(command)
    }

    fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize> {
        let rows = self.store.sweep(unix_seconds, limit)?;
        let mut work = self.work.lock();
        work.full_sweeps += usize::from(rows == limit);
        work.swept_rows += rows;
        Ok(rows)
    }
}

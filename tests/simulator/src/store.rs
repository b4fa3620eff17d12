//! A store whose calls are slow, fail, time out, commit and lose the reply, or land late.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use holdback::store::{Batch, Change, MarkCheck, Rehearsal, Rows};
use holdback::{Store, StoreError, Value};

use crate::database::Call;
pub use crate::database::Database;
use crate::model::unexpired;
use crate::rows::SimulatedRows;
use crate::setup::{Deltas, TimeLimit};
use crate::world::World;

/// How the store behaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// Every call works.
    Fine,
    /// Some fail, in any way.
    Flaky,
    /// It leaves changes unread, commits no mark, and reports success.
    Careless,
    /// All fail.
    Down,
    /// All fail after a second.
    Hung,
}

/// The store of one world.
pub(crate) struct SimulatedStore(pub Arc<World>);

impl World {
    /// Changes a value as another program would.
    pub fn set_row(&self, key: &str, value: Value) {
        self.shared.lock().database.rows.insert(key.into(), value);
    }

    /// Lets one late call land, or fail for good.
    pub(crate) fn land_late_call(&self) {
        let mut shared = self.shared.lock();
        if !shared.database.late.is_empty() {
            let index = shared.rng.clone().usize(..shared.database.late.len());
            let call = shared.database.late.swap_remove(index);
            self.ledger.guard(|| {
                let landed = shared.commit(&call, &self.setup);
                self.trace(format_args!("a late call lands: {landed:?}"));
                self.ledger.count(
                    if landed.is_ok() {
                        "late calls landed"
                    } else {
                        "late calls fenced"
                    },
                    1,
                );
            });
        }
    }

    /// For a call that may lie between a sweep's look at the marks and its statement.
    fn interleave_in_sweep(&self) {
        let was_sweeping = self.is_sweeping.swap(true, Relaxed);
        self.interleave();
        self.is_sweeping.store(was_sweeping, Relaxed);
    }

    /// What any store call begins with.
    fn enter_store(&self) -> Result<(), StoreError> {
        self.shared.lock().effort.calls += 1;
        if self.one_in(6) {
            self.land_late_call();
        }
        match self.weather() {
            Weather::Down => Err(StoreError::transient("down")),
            Weather::Hung => {
                self.pass(Duration::from_secs(1));
                Err(StoreError::transient("timed out"))
            }
            Weather::Flaky if self.one_in(8) => Err(StoreError::transient("flaky")),
            _ => Ok(()),
        }
    }

    /// Runs one statement of a transaction that has made the changes of `earlier` steps and then `changes`, and adds it
    /// to those.
    fn execute(
        &self,
        earlier: &[Change],
        chunk: &[Change],
        changes: &mut Vec<Change>,
    ) -> Result<(), StoreError> {
        let keys: BTreeSet<_> = (chunk.iter().filter_map(Change::key).map(|key| &**key)).collect();
        self.ledger.guard(|| {
            assert!(
                keys.len() == chunk.len() || (keys.is_empty() && !chunk.is_empty()),
                "a chunk is malformed"
            )
        });
        let allowed = match self.setup.time_limit {
            TimeLimit::None => usize::MAX,
            TimeLimit::RowsInStatement(rows) => rows,
            TimeLimit::RowsInCall(rows) => rows.saturating_sub(changes.len()),
        };
        let rows = chunk.len().min(allowed);
        self.shared.lock().effort.rows += rows as u64;
        let row_done = self.hooks.lock().row_done.clone();
        for _ in 0..rows {
            self.pass(self.setup.row_time);
            row_done.iter().for_each(|hook| hook(self));
        }
        if rows < chunk.len() {
            self.trace(format_args!("a chunk of {} times out", chunk.len()));
            self.ledger.count("batches timed out", 1);
            return Err(StoreError::transient("a statement has timed out"));
        }
        let is_delta = |change: &&Change| matches!(change, Change::Merge(..));
        (self.ledger).count("deltas", chunk.iter().filter(is_delta).count() as u64);
        let shared = self.shared.lock();
        let chunk = (shared.database).resolve(earlier.iter().chain(&*changes), chunk, &self.setup);
        let checked = chunk.and_then(|chunk| {
            changes.extend_from_slice(&chunk);
            shared.database.check_chunk(&chunk, &self.setup)
        });
        drop(shared);
        checked.inspect_err(|cause| self.trace(format_args!("the store rejects: {cause}")))
    }

    fn check_deferred(&self, changes: &[Change]) -> Result<(), StoreError> {
        let checked = self.shared.lock().database.check_commit(changes);
        checked.inspect_err(|cause| {
            self.trace(format_args!("the store rejects: {cause}"));
            self.ledger.count("deferred constraints broken", 1)
        })
    }

    /// Leaves a batch unread. A store can tell that it is not empty only by taking a chunk, so that is
    /// put back.
    fn skim(&self, batch: &mut Batch<'_>, chunk: Vec<Change>) {
        self.trace(format_args!("the store leaves a batch unread"));
        self.ledger.count("batches left unread", 1);
        if !self.setup.keeps_marks {
            let database = &mut self.shared.lock().database;
            chunk.iter().for_each(|change| database.change(change));
        }
        let mut unread = Some(chunk);
        *batch = Batch::new(batch.marks(), &[]).followed_by(move || Ok(unread.take()));
    }

    /// Ends a transaction, well or badly.
    fn conclude(&self, call: Call) -> Result<(), StoreError> {
        let fate = match self.weather() {
            Weather::Flaky => self.shared.lock().rng.u8(..8),
            _ => u8::MAX,
        };
        let mut shared = self.shared.lock();
        match fate {
            0 | 1 if self.setup.keeps_marks => shared.database.late.push(call),
            0 | 1 => call.changes[..call.changes.len() / 2]
                .iter()
                .for_each(|change| shared.database.change(change)),
            _ => {
                let mut committed = Ok(());
                self.ledger
                    .guard(|| committed = shared.commit(&call, &self.setup));
                committed?;
            }
        }
        drop(shared);
        self.persistence_point();
        self.interleave();
        if fate > 2 {
            return Ok(());
        }
        self.trace(format_args!("its reply is lost ({fate})"));
        self.ledger.count("lost replies", 1);
        Err(StoreError::ambiguous("timed out"))
    }
}

/// A transaction that is always rolled back.
struct Trial<'a> {
    world: &'a World,
    changes: Vec<Change>,
}

impl Rehearsal for Trial<'_> {
    fn apply(&mut self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let world = self.world;
        world.enter_store()?;
        world.interleave();
        let mut step = Vec::new();
        while let Some(chunk) = batch.next_chunk()? {
            world.execute(&self.changes, chunk, &mut step)?;
        }
        world.trace(format_args!("rehearse {step:?}"));
        let savepoint = self.changes.len();
        self.changes.extend(step);
        let checked = world.check_deferred(&self.changes);
        checked.inspect_err(|_| self.changes.truncate(savepoint))
    }
}

impl Store for SimulatedStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        self.0.interleave();
        self.0.enter_store()?;
        let value = self.0.shared.lock().database.rows.get(key).cloned();
        self.0.interleave();
        Ok(value)
    }

    /// Reads each key in a statement of its own.
    fn load_checked(
        &self,
        keys: &[&[u8]],
        check: &MarkCheck<'_>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let read = |key: Option<&[u8]>| {
            self.0.interleave();
            self.0.enter_store()?;
            let shared = self.0.shared.lock();
            let value = key.and_then(|key| shared.database.rows.get(key).cloned());
            let marks = shared.database.marks.clone();
            drop(shared);
            match key {
                None if self.0.setup.has_expiry => self.0.interleave_in_sweep(),
                _ => self.0.interleave(),
            }
            check.verify(|name| Ok(marks.get(name))).map(|()| value)
        };
        match keys {
            [] => read(None).map(|_| Vec::new()),
            keys => keys.iter().map(|key| read(Some(key))).collect(),
        }
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let world = &self.0;
        let is_direct = batch.marks().iter().any(|mark| mark.name.contains("#slot"));
        let mut call = Call {
            marks: batch.marks().into(),
            changes: Vec::new(),
            direct: None,
            letters: world.letters(),
            is_orphan: false,
        };
        world.enter_store()?;
        world.shared.lock().database.check_marks(&call.marks)?;
        let is_careless = match world.weather() {
            Weather::Flaky => world.setup.is_careless && world.one_in(8),
            weather => weather == Weather::Careless,
        };
        while let Some(chunk) = batch.next_chunk()? {
            world.execute(&[], chunk, &mut call.changes)?;
            if is_careless {
                world.skim(batch, call.changes);
                return Ok(());
            }
        }
        world.check_deferred(&call.changes)?;
        if is_direct && !call.changes.is_empty() {
            call.direct = world
                .shared
                .lock()
                .model
                .sessions()
                .next_back()
                .map(|session| session.id);
        }
        world.trace(format_args!(
            "apply {:?} {:?}",
            call.marks
                .iter()
                .map(|mark| (&mark.name, &mark.to[86..]))
                .collect::<Vec<_>>(),
            call.changes
        ));
        if world.one_in(3) {
            // A slow store is sent deep batches.
            world.pass(Duration::from_millis(50));
        }
        world.interleave();
        world.conclude(call)
    }

    fn rehearse(
        &self,
        run: &mut dyn FnMut(&mut dyn Rehearsal) -> Result<(), StoreError>,
    ) -> Option<Result<(), StoreError>> {
        let world = &*self.0;
        world.setup.rehearses.then(|| {
            world.ledger.count("rehearsals", 1);
            world.enter_store()?;
            let changes = Vec::new();
            run(&mut Trial { world, changes })
        })
    }

    fn keeps_marks(&self) -> bool {
        self.0.setup.keeps_marks
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.enter_store()?;
        Ok(self.0.shared.lock().database.marks.get(name).cloned())
    }

    fn admits_unseen(&self, _: &[u8], _: holdback::Shape) -> bool {
        true
    }

    fn takes_deltas(&self, _: &[u8]) -> bool {
        self.0.setup.deltas == Deltas::All
    }

    fn rows(&self) -> Option<Arc<dyn Rows>> {
        let rows = SimulatedRows {
            migrations: 0.into(),
            is_salvaged: self.0.setup.is_salvaged,
        };
        (self.0.setup.deltas == Deltas::Rows).then(|| Arc::new(rows) as _)
    }

    fn admit_command(&self, _: &Change) -> Result<(), StoreError> {
        Ok(())
    }

    fn sweep(&self, unix_seconds: u64, _: usize) -> Result<usize, StoreError> {
        self.0.interleave_in_sweep();
        self.0.enter_store()?;
        let rows = &mut self.0.shared.lock().database.rows;
        let swept = rows
            .extract_if(.., |_, value| {
                unexpired(Some(value), unix_seconds).is_none()
            })
            .count();
        self.0.ledger.count("rows swept", swept as u64);
        Ok(swept)
    }
}

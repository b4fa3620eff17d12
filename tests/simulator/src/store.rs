//! A store whose calls fail, commit and lose the reply, or land late. It checks itself against the
//! model after every commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use holdback::store::{Batch, Change, MarkMove};
use holdback::{Store, StoreError, Value};

use crate::model::{Applied, Contents, KEYS, digest, unexpired};
use crate::world::{Shared, World};

/// A picky store rejects a value that starts with this.
pub(crate) const POISON: u8 = b'!';

/// How the store behaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weather {
    /// Every call works.
    Fine,
    /// Some fail, in any way.
    Flaky,
    /// All fail.
    Down,
}

#[derive(Clone)]
pub(crate) struct Call {
    marks: Vec<MarkMove>,
    changes: Vec<Change>,
    /// The session that it writes through.
    pub direct: Option<u64>,
    letters: BTreeSet<u64>,
}

/// What a store holds.
#[derive(Clone, Default)]
pub struct Database {
    /// Its values.
    pub rows: BTreeMap<Vec<u8>, Value>,
    pub(crate) marks: BTreeMap<String, String>,
    pub(crate) log: Vec<(u64, usize)>,
    pub(crate) direct: BTreeSet<u64>,
    /// The sequences that a mark has passed without their changes.
    letters: BTreeSet<u64>,
    /// Calls that have timed out, and may still land.
    pub(crate) late: Vec<Call>,
    pub(crate) is_picky: bool,
}

fn field(mark: &str, name: &str) -> u64 {
    let found = mark
        .split(' ')
        .find_map(|field| field.strip_prefix(name)?.strip_prefix('=')?.parse().ok());
    found.expect("a mark has the field")
}

impl Database {
    pub(crate) fn marked(&self) -> BTreeMap<&str, u64> {
        let queues = self
            .marks
            .iter()
            .filter(|(name, _)| !name.contains("#slot"));
        queues
            .map(|(name, mark)| {
                (
                    name.split_once('/').map_or("", |(_, queue)| queue),
                    field(mark, "sequence"),
                )
            })
            .collect()
    }

    fn change(&mut self, change: &Change) {
        match change {
            Change::Put(key, value) => drop(self.rows.insert(key.to_vec(), value.clone())),
            Change::Delete(key) => drop(self.rows.remove(&**key)),
            Change::Clear => self.rows.clear(),
            Change::Command(command) => {
                let (id, reads) = command.split_first_chunk().unwrap_or((&[0; 8], &[]));
                let seen = if reads == [1] {
                    digest(self.rows.get(KEYS[0].as_bytes()))
                } else {
                    0
                };
                self.log.push((u64::from_le_bytes(*id), seen));
            }
            other => panic!("the workload never writes {other:?}"),
        }
    }

    fn check_marks(&self, marks: &[MarkMove]) -> Result<(), StoreError> {
        let moved = marks
            .iter()
            .find(|mark| self.marks.get(&mark.name) != mark.from.as_ref());
        moved.map_or(Ok(()), |mark| Err(StoreError::fenced(&mark.name)))
    }

    fn check_chunk(&self, chunk: &[Change]) -> Result<(), StoreError> {
        let is_poison = |change: &Change| matches!(change, Change::Put(_, value) if value.first() == Some(&POISON));
        if self.is_picky && chunk.iter().any(is_poison) {
            Err(StoreError::rejected("poison"))
        } else {
            Ok(())
        }
    }

    pub(crate) fn assert_holds(&self, expected: &Contents, unix_seconds: u64) {
        for (index, key) in KEYS.iter().enumerate() {
            let found = unexpired(self.rows.get(key.as_bytes()), unix_seconds);
            let wanted = expected.read(index, unix_seconds);
            assert!(
                wanted.as_ref().is_none_or(|wanted| *wanted == found),
                "the store has {key} = {found:?}, not {wanted:?}"
            );
        }
        assert_eq!(self.log, expected.log, "the store has run other commands");
    }
}

impl Shared {
    fn commit(&mut self, call: &Call, has_points: bool) -> Result<(), StoreError> {
        let database = &mut self.database;
        database.check_marks(&call.marks)?;
        call.changes
            .iter()
            .for_each(|change| database.change(change));
        database.direct.extend(call.direct);
        if !self.is_modelled
            || !self.keeps_marks
            || (call.changes.is_empty() && call.letters.is_empty())
        {
            database.marks.extend(
                call.marks
                    .iter()
                    .map(|mark| (mark.name.clone(), mark.to.clone())),
            );
            return Ok(());
        }
        for MarkMove { name, from, to, .. } in call.marks.iter().filter(|_| call.direct.is_none()) {
            let passed =
                from.as_ref().map_or(0, |from| field(from, "sequence")) + 1..=field(to, "sequence");
            let queue = name.split_once('/').map_or("", |(_, queue)| queue);
            let is_in_queue = |sequence: &&u64| {
                self.model
                    .sessions()
                    .any(|session| session.sequence == Some(**sequence) && session.queue == queue)
            };
            database.letters.extend(
                call.letters
                    .iter()
                    .filter(|sequence| passed.contains(sequence))
                    .filter(is_in_queue),
            );
            database.letters.remove(&field(to, "letter"));
            if has_points && !passed.is_empty() {
                let point = self
                    .model
                    .points
                    .iter()
                    .rfind(|point| *point <= passed.end())
                    .copied()
                    .unwrap_or(0);
                let is_beyond = |sequence| point < sequence && sequence <= *passed.end();
                assert!(
                    !self
                        .model
                        .sessions()
                        .filter_map(|session| session.sequence)
                        .any(is_beyond),
                    "the store is between two points"
                );
            }
        }
        database.marks.extend(
            call.marks
                .iter()
                .map(|mark| (mark.name.clone(), mark.to.clone())),
        );
        let applied = Applied {
            marks: database.marked(),
            direct: &database.direct,
            letters: &database.letters,
        };
        database.assert_holds(
            &self.model.expect_in_store(&applied),
            self.unix_time.as_secs(),
        );
        Ok(())
    }
}

/// The store of one world.
pub(crate) struct SimulatedStore(pub Arc<World>);

impl World {
    /// Lets one late call land, or fail for good.
    pub(crate) fn land_late_call(&self) {
        let mut shared = self.shared.lock();
        if !shared.database.late.is_empty() {
            let index = shared.rng.clone().usize(..shared.database.late.len());
            let call = shared.database.late.swap_remove(index);
            self.ledger.guard(|| {
                let landed = shared.commit(&call, self.setup.has_points);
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

    /// What any store call begins with.
    fn enter_store(&self) -> Result<(), StoreError> {
        if self.one_in(6) {
            self.land_late_call();
        }
        match self.weather() {
            Weather::Down => Err(StoreError::transient("down")),
            Weather::Flaky if self.one_in(8) => Err(StoreError::transient("flaky")),
            _ => Ok(()),
        }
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

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let world = &self.0;
        let is_direct = batch.marks().iter().any(|mark| mark.name.contains("#slot"));
        let mut call = Call {
            marks: batch.marks().into(),
            changes: Vec::new(),
            direct: None,
            letters: world.letters(),
        };
        world.enter_store()?;
        world.shared.lock().database.check_marks(&call.marks)?;
        while let Some(chunk) = batch.next_chunk()? {
            let keys: BTreeSet<_> = chunk
                .iter()
                .filter_map(Change::key)
                .map(|key| &**key)
                .collect();
            world.ledger.guard(|| {
                assert!(
                    keys.len() == chunk.len() || (keys.is_empty() && !chunk.is_empty()),
                    "a chunk is malformed"
                )
            });
            world.shared.lock().database.check_chunk(chunk)?;
            call.changes.extend_from_slice(chunk);
        }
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
            world.pass(std::time::Duration::from_millis(50));
        }
        world.interleave();

        let fate = if world.weather() == Weather::Flaky {
            world.shared.lock().rng.u8(..8)
        } else {
            u8::MAX
        };
        let mut shared = world.shared.lock();
        match fate {
            0 | 1 if shared.keeps_marks => shared.database.late.push(call),
            0 | 1 => call.changes[..call.changes.len() / 2]
                .iter()
                .for_each(|change| shared.database.change(change)),
            _ => {
                let mut committed = Ok(());
                world
                    .ledger
                    .guard(|| committed = shared.commit(&call, world.setup.has_points));
                committed?;
            }
        }
        drop(shared);
        world.persistence_point();
        world.interleave();
        if fate > 2 {
            return Ok(());
        }
        world.trace(format_args!("its reply is lost ({fate})"));
        world.ledger.count("lost replies", 1);
        Err(StoreError::ambiguous("timed out"))
    }

    fn keeps_marks(&self) -> bool {
        self.0.setup.keeps_marks
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.0.enter_store()?;
        Ok(self.0.shared.lock().database.marks.get(name).cloned())
    }

    fn admit_command(&self, _: &Change) -> Result<(), StoreError> {
        Ok(())
    }

    fn sweep(&self, unix_seconds: u64, _: usize) -> Result<usize, StoreError> {
        self.0.interleave();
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

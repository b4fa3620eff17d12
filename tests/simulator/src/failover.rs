//! A store that loses its last commits, and what the cache must make of that.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use holdback::{Cache, Error, MismatchKind, simulation};

use crate::database::{Database, field};
use crate::model::KEYS;
use crate::store::Weather;
use crate::world::World;

const MOST_LOST_COMMITS: usize = 6;

/// What a store has been.
#[derive(Clone, Default)]
pub(crate) struct Past {
    /// The store just before each of its last commits, and when that was, if it was whole and in this
    /// life.
    replicas: VecDeque<(Arc<Database>, Option<Duration>)>,
    /// The furthest that each queue's mark had come when the store went back.
    reached: BTreeMap<String, u64>,
    has_gone_back: bool,
    /// It has had no commit since. Kept for the next life, such a state could grow older without end.
    has_just_gone_back: bool,
    /// It has lost a commit that no record stands for. Only a cache that has seen that can notice.
    has_lost_for_good: bool,
}

impl Database {
    pub(crate) fn remember(&mut self, now: Duration, is_orphan: bool) {
        let time = Some(now).filter(|_| !self.is_behind() && !self.past.has_just_gone_back);
        let mut past = std::mem::take(&mut self.past);
        past.has_just_gone_back = false;
        let late = Vec::new();
        (past.replicas).push_back((
            Arc::new(Self {
                late,
                ..self.clone()
            }),
            time,
        ));
        let most = if is_orphan { 0 } else { MOST_LOST_COMMITS };
        (past.replicas).drain(..past.replicas.len().saturating_sub(most));
        self.past = past;
    }

    pub(crate) fn end_life(&mut self) {
        let mut replicas = std::mem::take(&mut self.past.replicas);
        // A journal knows the marks of only its last few openings.
        replicas.retain(|(replica, time)| time.is_some() && self.differs_only_by_records(replica));
        replicas.iter_mut().for_each(|(_, time)| *time = None);
        self.past.replicas = replicas;
    }

    fn differs_only_by_records(&self, earlier: &Self) -> bool {
        let letters = |database: &Self| {
            let letters = database.marks.values().map(|mark| field(mark, "letter"));
            letters.filter(|letter| *letter > 0).collect::<Vec<_>>()
        };
        self.direct == earlier.direct && letters(self) == letters(earlier)
    }

    /// Whether a queue's mark is not as far as it has been.
    pub(crate) fn is_behind(&self) -> bool {
        let (marked, mut reached) = (self.marked(), self.past.reached.iter());
        self.has_lost_for_good()
            || reached.any(|(queue, mark)| marked.get(&**queue).unwrap_or(&0) < mark)
    }

    pub(crate) fn has_lost_for_good(&self) -> bool {
        self.past.has_lost_for_good
    }
}

impl World {
    /// Replaces all that the store holds.
    pub fn restore(&self, backup: &Database) {
        self.shared.lock().database = backup.clone();
    }

    /// Makes the store what it was before one of its last commits, and says when that was, if known.
    pub(crate) fn go_back(&self) -> Option<Duration> {
        let (cache, shared) = (self.cache()?, &mut *self.shared.lock());
        let (database, replicas) = (&shared.database, &shared.database.past.replicas);
        // A sweep that has looked at the marks cannot know of a failover that comes before its statement.
        if replicas.is_empty() || self.is_sweeping.load(Relaxed) {
            return None;
        }
        let index = shared.rng.usize(..replicas.len());
        let (replica, time) = replicas[index].clone();
        // Without the main row it is another store.
        replica.marked().get("")?;
        // The model takes a letter for passed at the store's commit, and the cache only once it knows of that.
        let is_known = |letter: &u64| {
            let session = shared.model.session(shared.model.index_of(*letter));
            replica.has_passed(session)
                || simulation::marked(&cache, session.queue) >= Some(*letter)
        };
        shared.model.set_aside.iter().all(is_known).then_some(())?;
        let mut past = database.past.clone();
        past.replicas.truncate(index);
        (past.has_gone_back, past.has_just_gone_back) = (true, true);
        past.has_lost_for_good |= !database.differs_only_by_records(&replica);
        for (queue, mark) in database.marked() {
            let reached = past.reached.entry(queue.into()).or_default();
            *reached = mark.max(*reached);
        }
        self.trace(format_args!(
            "the store goes back from {:?} to {:?}",
            database.marked(),
            replica.marked()
        ));
        shared.database = Database {
            is_picky: database.is_picky,
            past,
            ..(*replica).clone()
        };
        shared.model.go_back();
        time
    }

    /// The same between two calls. If status has said that the journal reaches so far back, it must heal.
    pub(crate) fn fail_over(&self, cache: &Cache) {
        let (stats, now) = (cache.stats(), self.shared.lock().now);
        let was_whole = !self.is_behind() && !stats.healing;
        let is_within = self.go_back() > Some(now - stats.retained_time);
        let is_plain =
            !self.setup.has_poison && !self.setup.has_disk_faults && self.setup.has_one_order();
        if was_whole && is_within && is_plain && self.one_in(2) {
            let hooks = std::mem::take(&mut *self.hooks.lock());
            let is_healed = self.await_healing(cache);
            assert!(is_healed, "{:?} within the window", cache.stats().failure);
            self.ledger.count("healings within the window", 1);
            *self.hooks.lock() = hooks;
        }
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.shared.lock().database.is_behind()
    }

    pub(crate) fn may_have_lost(&self) -> bool {
        self.shared.lock().database.past.has_gone_back
    }

    /// Whether `error` says that the store has gone back, and it has.
    pub(crate) fn is_reported_loss(&self, error: &Error) -> bool {
        let is_reported = matches!(error, Error::Mismatch(it) if it.kind() == MismatchKind::RestoredStore)
            && self.may_have_lost();
        self.trace(format_args!("{error}"));
        self.ledger.count("losses reported", is_reported.into());
        is_reported
    }

    pub(crate) fn has_stopped_at_loss(&self, cache: &Cache) -> bool {
        let refusal = || cache.checkpoint(Duration::ZERO).err();
        self.may_have_lost()
            && cache.stats().stopped
            && refusal().is_some_and(|error| self.is_reported_loss(&error))
    }

    /// Has the cache look at a store that has gone back. Says whether it goes on, with that whole.
    pub(crate) fn await_healing(&self, cache: &Cache) -> bool {
        if !self.may_have_lost() {
            return true;
        }
        self.set_weather(Weather::Fine);
        self.set_picky(false);
        cache.resume();
        for _ in 0..200 {
            self.pass(Duration::from_secs(1));
            let is_loaded = simulation::load_nothing(cache).is_ok();
            if self.has_stopped_at_loss(cache) {
                return false;
            }
            if is_loaded && self.shared.lock().database.has_lost_for_good() {
                // That must have been a commit that the cache had never heard of.
                cache.invalidate_all();
                (0..KEYS.len()).for_each(|key| drop(self.read(cache, key)));
                return false;
            } else if is_loaded {
                return true;
            }
        }
        panic!(
            "a store that has gone back is not healed: {:?}",
            cache.stats()
        );
    }
}

//! The writes of a history: each is told to the model, made, and then settled by its answer.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrand::Rng;
use holdback::simulation::{self, Host};
use holdback::{
    Cache, Durability, Error, JournalError, Merge, Outcome, Ticket, Value, Write, WriteRef,
};
use parking_lot::Mutex;

use crate::database::POISON;
use crate::model::{DERIVED, Effect, KEYS, Session};
use crate::plan::Planned;
use crate::setup::{Deltas, MOST_CHANGES, TIMEOUT, pick};
use crate::world::World;

/// A write's outcome is unknown, so the process must end before another is made.
pub(crate) struct MustCrash;

#[derive(Default)]
pub(crate) struct Workload {
    ids: AtomicU64,
    /// Submitted writes, with the length of the model that each acknowledges.
    pub tickets: Mutex<Vec<(Ticket<Outcome>, usize)>>,
}

impl Workload {
    /// For a copy of a world. Its ids are past those of any history.
    pub fn sequel() -> Self {
        Self {
            ids: 1_000_000.into(),
            ..Self::default()
        }
    }

    pub fn write(&self, world: &World, cache: &Cache, rng: &mut Rng) -> Result<(), MustCrash> {
        let id = self.ids.fetch_add(1, Relaxed);
        let durability = if rng.u8(..8) == 0 {
            Durability::Deferred
        } else {
            Durability::Durable
        };
        let named = Some(pick(rng, &["", "x", "y"]))
            .filter(|name| world.setup.has_queues && !name.is_empty());
        let Ok(queue) = named.map(|name| cache.queue(name)).transpose() else {
            return Err(MustCrash);
        };
        let kind = rng.u8(..40);
        let mut keys: Vec<_> = (0..KEYS.len()).collect();
        rng.shuffle(&mut keys);
        keys.truncate(if kind < 10 {
            rng.usize(1..MOST_CHANGES)
        } else {
            1
        });
        let planned: Vec<_> = keys
            .iter()
            .map(|key| Planned::new(world, cache, rng, id, *key))
            .collect();
        let mut effects: Vec<_> = planned
            .iter()
            .filter_map(|planned| planned.effect.clone())
            .collect();
        let first_key = keys
            .iter()
            .zip(&planned)
            .find(|(_, planned)| planned.effect.is_some())
            .map_or(DERIVED, |(key, _)| KEYS[*key]);
        let mut queue_name =
            named.unwrap_or_else(|| simulation::default_queue(cache, first_key.as_bytes()));
        let has_command = kind < 10 && world.setup.has_commands && rng.bool();
        // Nothing but one queue's order keeps a command that reads a key from a later write of it.
        let setup = &world.setup;
        let reads = !setup.has_queues
            && !setup.has_poison
            && !setup.changes_policy
            && setup.policy != holdback::Policy::Unordered;
        effects.extend(has_command.then_some(Effect::Command { reads }));
        let is_clear = kind == 10 && (setup.rejects_clears || rng.bool());
        if is_clear {
            (effects, queue_name) = (
                vec![Effect::Clear {
                    has_rows: setup.deltas == Deltas::Rows,
                }],
                "",
            );
        }

        let (before, started) = (simulation::last_sequence(cache), world.now());
        let is_deferred = durability == Durability::Deferred && !is_clear;
        let effort = world.effort();
        let interleaved = world.shared.lock().interleaved;
        let session = Session {
            id,
            sequence: Some(before + 1),
            queue: queue_name,
            effects,
            is_deferred,
            may_go_through: setup.may_write_through(),
            has_returned: false,
        };
        world.trace(format_args!("{session:?}"));
        let is_written = !session.effects.is_empty();
        let (index, commands) = {
            let model = &mut world.shared.lock().model;
            // An application cannot count commands while one of them may be discarded.
            let commands =
                Some(model.latest().log.len()).filter(|_| !model.is_in_doubt(KEYS.len()));
            model.push(session);
            (model.len() - 1, commands)
        };

        let (mut ticket, mut has_evicted) = (None, false);
        let answer = if is_clear {
            cache.clear()
        } else if kind < 10 {
            let mut body = |session: &mut holdback::Session<'_>| {
                session.set_durability(durability);
                queue.into_iter().for_each(|queue| session.set_queue(queue));
                let evictions = cache.stats().evictions;
                for planned in &planned {
                    has_evicted = cache.stats().evictions > evictions;
                    planned.check(&session.write(planned.write.clone())?);
                }
                if has_command {
                    let is_poison = setup.has_poison && rng.u8(..6) == 0;
                    let last = if is_poison { POISON } else { reads.into() };
                    session.command([&id.to_le_bytes()[..], &[last]].concat())?;
                    match (rng.u8(..4), commands) {
                        (0, _) => session.invalidate(DERIVED)?,
                        (1, Some(commands)) => session
                            .set_derived(DERIVED, Some(Value::new((commands + 1).to_string())))?,
                        _ => session.merge_derived(DERIVED, Merge::add(1))?,
                    }
                }
                Ok(())
            };
            match id % 3 {
                // It may read a submitted write that is not durable yet.
                0 => cache.session(body),
                way => {
                    let mut session = cache.begin();
                    // A task's steps would wait for ever for one of the drain's that they ran inside of.
                    body(&mut session).and_then(|()| match way {
                        1 if !world.is_stepping.load(Relaxed) => session.submit()?.wait().map(drop),
                        _ => session.commit(),
                    })
                }
            }
        } else {
            let write = queue.into_iter().fold(
                planned[0].write.clone().durability(durability),
                Write::queue,
            );
            match kind {
                11..20 if is_written && !world.is_stepping.load(Relaxed) => {
                    cache.submit(write).and_then(|submitted| {
                        // Until a queued write has its place, the model cannot tell the order of later ones.
                        if submitted.is_queued()
                            || is_deferred
                            || simulation::last_sequence(cache) == before
                        {
                            return submitted.wait().map(drop);
                        }
                        ticket = Some(submitted);
                        Ok(())
                    })
                }
                20..30
                    if let (Some(Effect::Put(_, value)), true) =
                        (&planned[0].effect, planned[0].is_plain) =>
                {
                    let parts = value.split_at(value.len() / 3);
                    let parts = [parts.0, parts.1];
                    let put = WriteRef::put_parts(first_key, &parts).flags(value.flags());
                    let put =
                        (put.expires_at(value.expires_at().unwrap_or(0))).durability(durability);
                    (cache.write_ref(queue.into_iter().fold(put, WriteRef::queue))).map(drop)
                }
                _ => cache.write(write).map(|outcome| planned[0].check(&outcome)),
            }
        };
        world.trace(format_args!("  gives {answer:?}"));
        // The simulator has one thread, so a write cannot end while a batch or another call runs.
        let store_time = setup.row_time * (world.effort().rows - effort.rows) as u32;
        let others_time = world.shared.lock().interleaved - interleaved;
        assert!(
            world.now() - started < 20 * TIMEOUT + store_time + others_time,
            "a write has waited past its limit"
        );

        let is_journaled = simulation::last_sequence(cache) > before;
        // Whatever ran inside the call may have evicted a value, and so may the session's own reads.
        let has_waited = world.effort() != effort || has_evicted;
        let model = &mut world.shared.lock().model;
        match answer {
            Err(
                Error::InDoubt(_)
                | Error::Journal {
                    cause: JournalError::Failed(_),
                    ..
                },
            ) => return Err(MustCrash),
            Err(Error::Mismatch(_)) if setup.goes_back => return Err(MustCrash),
            Err(error) => {
                assert!(!is_journaled, "a write was journaled and refused: {error}");
                model.has_been_full |= matches!(error, Error::JournalFull { .. })
                    && !error.to_string().contains("maximum lag");
                let what = match error {
                    Error::JournalFull { .. } => "writes refused by a full journal",
                    Error::IntervalTooLarge => "intervals too large",
                    Error::Refused(_) if !world.setup.keeps_marks => {
                        model.rewrite(index, |_, session| {
                            session.forget_effects();
                            session.sequence = None;
                            true
                        });
                        return Ok(());
                    }
                    Error::Refused(_)
                    | Error::Store(_)
                    | Error::TimedOut { .. }
                    | Error::Conflict
                    | Error::Journal { .. } => "other writes refused",
                    error => panic!("a write fails with {error}"),
                };
                world.ledger.count(what, 1);
                model.rewrite(index, |_, _| false);
            }
            Ok(()) => {
                model.rewrite(index, |_, session| {
                    session.sequence.take_if(|_| !is_journaled);
                    (session.has_returned, session.may_go_through) = (ticket.is_none(), false);
                    let written = planned.iter().filter(|planned| planned.effect.is_some());
                    for (effect, planned) in session.effects.iter_mut().zip(written) {
                        if let Effect::Merge(_, merge) = effect {
                            merge.had_base |= planned.was_cached && !has_waited;
                        }
                    }
                    is_written
                });
                match ticket {
                    Some(ticket) => self.tickets.lock().push((ticket, model.len())),
                    None if is_written && is_journaled && !is_deferred => model.promise(index + 1),
                    // A refusal reveals the value that it was refused for.
                    None if !is_written => keys.iter().for_each(|key| model.promise_newest(*key)),
                    None => world.ledger.count("writes through", (!is_journaled).into()),
                }
            }
        }
        Ok(())
    }

    pub fn wait_for_ticket(&self, world: &World, rng: &mut Rng) -> Result<(), MustCrash> {
        let mut tickets = self.tickets.lock();
        if tickets.is_empty() {
            return Ok(());
        }
        let index = rng.usize(..tickets.len());
        let (ticket, count) = tickets.swap_remove(index);
        drop(tickets);
        ticket.wait().map_err(|_| MustCrash)?;
        world.shared.lock().model.promise(count);
        Ok(())
    }
}

//! Chooses one write of one key, and works out what it must do.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use holdback::simulation::Host;
use holdback::{Cache, Lookup, Outcome, Value, Write};

use crate::database::{POISON, UNIQUE};
use crate::model::{Edit, Effect, FIRST_COUNTER, KEYS, Merge, count};
use crate::setup::pick;
use crate::world::World;

pub(crate) struct Planned {
    pub write: Write,
    /// `None` if its condition does not hold.
    pub effect: Option<Effect>,
    /// Whether it edits a value that is in memory.
    pub was_cached: bool,
    /// Whether it has no condition.
    pub is_plain: bool,
    /// What an increment must answer.
    sum: Option<u64>,
}

impl Planned {
    pub fn new(world: &World, cache: &Cache, rng: &mut Rng, id: u64, key: usize) -> Self {
        let (setup, name, now) = (&world.setup, KEYS[key], world.unix_time().as_secs());
        let (is_counter, letters) = (key >= FIRST_COUNTER, world.letters());
        let (current, is_published, follows_letter) = {
            let model = &world.shared.lock().model;
            let newest = model.sessions().rfind(|session| session.touches(key));
            (
                (model.latest().read(key, now)).filter(|_| !model.is_in_doubt(key)),
                newest.is_none_or(|session| session.has_returned),
                model.any_touches(&letters, key),
            )
        };
        let bytes = new_value(world, rng, id, key);
        let flags = rng.u32(..3);
        let expiry = Some(now + rng.u64(1..4)).filter(|_| setup.has_expiry && rng.u8(..3) == 0);
        let whole = |write: Write| write.flags(flags).expires_at(expiry.unwrap_or(0));
        let put = Effect::Put(
            key,
            Value::new(&bytes).with_flags(flags).with_expiry(expiry),
        );
        let is_known = current.is_some();
        let merge = |edit, needs_value: bool| {
            let merge = Merge {
                edit,
                needs_value,
                unix_seconds: now,
                had_base: is_known && needs_value,
                follows_letter,
            };
            Effect::Merge(key, merge)
        };
        let (tail, mut sum) = (format!("+{id}").into_bytes(), None);
        // An edit may have to set a feature bit, and would wait for ever for a step that it ran inside of.
        let kind = if world.is_stepping.load(Relaxed) {
            pick(rng, &[0, 13, 13])
        } else {
            rng.u8(..14)
        };
        let (write, effect) = match (kind, current) {
            (0, _) => (Write::delete(name), Some(Effect::Delete(key))),
            (1, Some(current)) => (
                whole(Write::add(name, &bytes)),
                current.is_none().then_some(put),
            ),
            (2, Some(current)) => (whole(Write::replace(name, &bytes)), current.and(Some(put))),
            (3, Some(current)) if is_counter => {
                sum = current.map(|current| count(Some(&current)) as u64 + 7);
                (
                    Write::increment(name, 7),
                    sum.map(|_| merge(Edit::Add(7), true)),
                )
            }
            (3, Some(current)) => (
                Write::append(name, &tail),
                current.map(|_| merge(Edit::Append(tail), true)),
            ),
            (4, Some(current)) => (
                Write::touch(name).expires_at(expiry.unwrap_or(0)),
                current.map(|_| merge(Edit::Touch(expiry), true)),
            ),
            (5..13, _) if setup.has_merges && is_counter => {
                let amount = rng.i64(1..1000);
                (
                    Write::merge(name, holdback::Merge::add(amount)),
                    Some(merge(Edit::Add(amount), false)),
                )
            }
            (5..7, _) if setup.has_merges => (
                Write::merge(name, holdback::Merge::append(&tail)),
                Some(merge(Edit::Append(tail), false)),
            ),
            _ => (whole(Write::put(name, &bytes)), Some(put)),
        };
        let was_cached = matches!(effect, Some(Effect::Merge(..)))
            && is_known
            && is_published
            && cache.try_get(name) != Lookup::Unknown;
        Self {
            write,
            effect,
            was_cached,
            is_plain: !(1..=2).contains(&kind),
            sum,
        }
    }

    pub fn check(&self, outcome: &Outcome) {
        assert_eq!(
            outcome.is_written(),
            self.effect.is_some(),
            "a conditional write gave {outcome:?}"
        );
        assert!(
            (self.sum).is_none_or(|sum| *outcome == Outcome::Counter(sum)),
            "an increment gave {outcome:?}"
        );
    }
}

fn new_value(world: &World, rng: &mut Rng, id: u64, key: usize) -> Vec<u8> {
    let (setup, mut bytes) = (&world.setup, id.to_string().into_bytes());
    if key < FIRST_COUNTER {
        match rng.u8(..10) {
            0 if setup.has_poison => bytes.insert(0, POISON),
            1..3 if setup.has_deferred_constraint => bytes.insert(0, UNIQUE),
            _ => {}
        }
        let padding = rng.usize(..setup.largest_value) / pick(rng, &[1, 1, 30]);
        bytes.resize(bytes.len() + padding, b'.');
    }
    bytes
}

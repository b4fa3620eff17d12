//! What an operator does about dead letters, and how the model learns of the outcome.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use holdback::{Cache, DeadLetter, Error};

use crate::model::{Effect, KEYS, Session};
use crate::world::World;

impl World {
    /// Lists the dead letters, and brings the model up to date with those that have gone.
    pub(crate) fn letters(&self) -> BTreeSet<u64> {
        let Some(cache) = self.cache() else {
            return BTreeSet::new();
        };
        let letters = cache.dead_letters();
        let listed = letters.iter().map(|letter| letter.sequence.0).collect();
        self.ledger.guard(|| {
            let discarded = self.shared.lock().model.note_letters(&listed);
            self.ledger.count("letters discarded", discarded as u64);
        });
        listed
    }

    /// How often the past has changed, as of now.
    pub(crate) fn revisions(&self) -> u64 {
        self.letters();
        self.shared.lock().model.revisions
    }

    /// Retries or discards one letter, perhaps after mending the store.
    pub(crate) fn tend_letter(&self, cache: &Cache, rng: &mut Rng) {
        let letters = cache.dead_letters();
        // Most letters only wait behind the oldest.
        let oldest = letters.first().filter(|_| rng.bool());
        let Some(letter) = oldest.or_else(|| rng.choice(&letters)) else {
            return;
        };
        self.ledger.count("dead letters tended", 1);
        self.set_picky(rng.u8(..3) > 0);
        if rng.bool() {
            self.discard(cache, letter);
        } else {
            self.retry(cache, letter);
        }
    }

    pub(crate) fn retry(&self, cache: &Cache, letter: &DeadLetter) {
        let retried = cache.retry_dead_letter(letter.sequence);
        self.trace(format_args!("retrying {letter}: {retried:?}"));
        assert!(
            matches!(retried, Ok(()) | Err(Error::Journal { .. })),
            "{retried:?}"
        );
    }

    pub(crate) fn discard(&self, cache: &Cache, letter: &DeadLetter) {
        self.trace(format_args!("discarding {letter}"));
        let sequence = letter.sequence.0;
        {
            let shared = &mut *self.shared.lock();
            let session = shared.model.session(shared.model.index_of(sequence));
            self.ledger.count(kind_of_discard(letter, session), 1);
            // Until it has reached the store, a cache cannot stop a retry that a dead process had sent.
            (shared.database.late).retain(|call| !(call.is_orphan && call.retries(sequence)));
            if self.setup.keeps_marks {
                shared.model.doom(sequence);
            } else {
                shared.model.forget(sequence);
            }
        }
        self.is_discarding.store(true, Relaxed);
        let discarded = cache.discard_dead_letter_with_readers(letter.sequence);
        self.is_discarding.store(false, Relaxed);
        self.trace(format_args!("  gives {discarded:?}"));
        let is_listed = self.letters().contains(&sequence);
        match discarded {
            Ok(_) => assert!(!is_listed, "a discarded letter is still listed"),
            Err(Error::TimedOut { .. } | Error::Journal { .. }) => {}
            Err(error) if self.is_reported_loss(&error) => {}
            Err(Error::DeadLetter(other)) if other.halts_queue => {}
            Err(error) => panic!("a discard fails with {error}"),
        }
    }
}

fn kind_of_discard(letter: &DeadLetter, session: &Session) -> &'static str {
    match session.effects[..] {
        [Effect::Clear { .. }] => "discards of a clear",
        _ if session.touches(KEYS.len()) => "discards of a command",
        _ if letter.halts_queue => "discards of a halting letter",
        _ if letter.reason.contains("waits behind") => "discards of a waiting letter",
        _ if letter.changes > 1 => "discards of several keys",
        _ => "discards of one key",
    }
}

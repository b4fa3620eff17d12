//! A discard takes its session out of history. Later merges apply to what is left, and later puts stand.
//!
//! An order may take effect after its call has timed out, or after a crash. So the letter is only
//! *doomed* at first, and counts as discarded once a mark has passed it and the cache no longer lists it.

use std::collections::BTreeSet;

use super::{Effect, KEYS, Model};

impl Model {
    pub fn index_of(&self, sequence: u64) -> usize {
        self.sessions()
            .rposition(|session| session.sequence == Some(sequence))
            .expect("a dead letter is a write")
    }

    /// Notes that a letter has been ordered to go.
    pub fn doom(&mut self, sequence: u64) {
        let at = self.index_of(sequence);
        let letter = self.session(at).clone();
        self.doomed.insert(sequence);
        let mut may_be_copied = letter.is_lone();
        self.revise(self.stored.min(at), |index, session| {
            for effect in &mut session.effects {
                match effect {
                    Effect::Merge(key, merge) if letter.touches(*key) => {
                        merge.had_base = false;
                        // Had it been journaled as a put, it would keep what the letter wrote.
                        if index > at && may_be_copied && !merge.follows_letter {
                            *effect = Effect::Unknown(*key);
                        }
                    }
                    _ if index > at => {
                        may_be_copied &= !letter.keys().any(|key| effect.touches(key))
                    }
                    _ => {}
                }
            }
        });
    }

    /// For a store without marks, which may hold any part of a letter, and does not tell if it was sent.
    pub fn forget(&mut self, sequence: u64) {
        let at = self.index_of(sequence);
        self.revise(at, |index, session| {
            if index == at {
                session.forget_effects();
            }
        });
    }

    /// Whether a discard may change what `key` holds at any moment.
    pub fn is_in_doubt(&self, key: usize) -> bool {
        self.any_touches(&self.doomed, key)
    }

    pub fn any_touches(&self, sequences: &BTreeSet<u64>, key: usize) -> bool {
        (sequences.iter()).any(|sequence| self.session(self.index_of(*sequence)).touches(key))
    }

    /// Whether a letter may fail for good, since a discard has left one of its edits without a value.
    pub fn may_be_stranded(&self, sequence: u64) -> bool {
        let at = self.index_of(sequence);
        self.session(at).may_be_stranded(self.after(at))
    }

    /// Takes out of history the doomed letters that have gone, and counts them.
    pub fn note_letters(&mut self, listed: &BTreeSet<u64>) -> usize {
        if let Some(sequence) = self.discarded.intersection(listed).next() {
            panic!("the discarded letter {sequence} is back");
        }
        if self.doomed.is_empty() {
            return 0;
        }
        let gone = &self.set_aside - listed;
        let discarded = &self.doomed & &gone;
        for &sequence in &discarded {
            let at = self.index_of(sequence);
            let mut lost = vec![at];
            // The letters that it had replaced go with it.
            for key in self.session(at).keys().filter(|key| *key < KEYS.len()) {
                let earlier = (0..at)
                    .rev()
                    .filter(|index| self.session(*index).touches(key));
                lost.extend(earlier.take_while(|index| {
                    let session = self.session(*index);
                    session.is_lone() && session.sequence.is_some_and(|own| gone.contains(&own))
                }));
            }
            for &index in &lost {
                let sequence = self.session(index).sequence;
                self.set_aside.retain(|own| Some(*own) != sequence);
            }
            self.revise(
                lost.iter().copied().fold(at, usize::min),
                |index, session| {
                    if lost.contains(&index) {
                        session.effects.clear();
                    }
                },
            );
            self.doomed.remove(&sequence);
            self.discarded.insert(sequence);
        }
        discarded.len()
    }
}

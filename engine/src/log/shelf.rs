//! What is live on the shelf: the lane outside commit order, which holds dead letters and bases.

use std::collections::BTreeMap;

use super::Place;
use crate::record::{Kind, Record};
use crate::{Error, Result, Sequence};

#[derive(Default)]
pub(crate) struct Contents {
    pub letters: BTreeMap<Sequence, Place>,
    pub bases: Vec<Place>,
}

impl Contents {
    /// Takes in the shelf's next record.
    pub fn push(&mut self, place: Place, payload: &[u8]) -> Result<()> {
        match Record::decode(payload)?.header.kind {
            Kind::LetterEnd => drop(self.letters.remove(&place.sequence)),
            Kind::Base => self.bases.push(place),
            Kind::Session | Kind::Point => return Err(Error::Unreadable("a shelf")),
            _ => drop(self.letters.insert(place.sequence, place)),
        }
        Ok(())
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        self.letters.values().chain(&self.bases).copied()
    }
}

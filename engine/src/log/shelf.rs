//! What is live on the shelf: the lane outside commit order, which holds dead letters, bases and
//! the row patterns.

use std::collections::BTreeMap;

use super::Place;
use crate::record::{Kind, Patterns, Record};
use crate::{Error, Result, Sequence};

#[derive(Default)]
pub(crate) struct Contents {
    pub letters: BTreeMap<Sequence, Place>,
    pub bases: Vec<Place>,
    pub patterns: Option<(Place, Patterns)>,
}

impl Contents {
    /// Takes in the shelf's next record.
    pub fn push(&mut self, place: Place, payload: &[u8]) -> Result<()> {
        let record = Record::decode(payload)?;
        match record.header.kind {
            Kind::Patterns => self.patterns = Some((place, Patterns::decode(&record)?)),
            Kind::LetterEnd => drop(self.letters.remove(&place.sequence)),
            Kind::Base => self.bases.push(place),
            Kind::Session | Kind::Point => return Err(Error::Unreadable("a shelf")),
            _ => drop(self.letters.insert(place.sequence, place)),
        }
        Ok(())
    }

    pub fn places(&self) -> impl Iterator<Item = Place> {
        let patterns = self.patterns.iter().map(|(place, _)| place);
        (self.letters.values().chain(&self.bases).chain(patterns)).copied()
    }
}

//! The row patterns under which the journal's writes were made.

use super::Driver;
use crate::log::Position;
use crate::record::{Item, Patterns, Record};
use crate::{Key, Result, Sequence};

impl Driver {
    pub fn patterns(&self) -> &Patterns {
        &self.shelf.patterns
    }

    pub fn has_lost_patterns(&self) -> bool {
        self.shelf.has_lost_patterns()
    }

    pub fn remember(&mut self, patterns: Patterns) -> Result<()> {
        self.shelf.remember(patterns)
    }

    /// Whether there are pending writes or dead letters.
    pub fn has_undelivered(&self) -> bool {
        self.pending() > 0 || !self.shelf.letters.is_empty()
    }

    /// A key of theirs that `is_wanted`. The index would not show those that lie under a clear.
    pub fn find_undelivered(&self, is_wanted: impl Fn(&[u8]) -> bool) -> Result<Option<Key>> {
        let (log, state) = (&self.parts.log, self.parts.log.state());
        let mut reader = log.reader(&Position::after(Sequence(0)), log.durable())?;
        while let Some((place, payload)) = reader.next()? {
            let changes = Record::decode(payload)?.items().filter(|it| it.is_change());
            if place.sequence > state.marked(place.queue)
                && let Some(key) = changes.filter_map(Item::key).find(|key| is_wanted(key))
            {
                return Ok(Some(Key::new(key)));
            }
        }
        Ok(self
            .shelf
            .letters
            .keys()
            .find(|key| is_wanted(key))
            .cloned())
    }
}

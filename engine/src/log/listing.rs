//! Lists the pending writes a page at a time, so that it holds up neither writers nor the drain.

use super::{Log, Position};
use crate::record::PendingWrite;
use crate::{Error, JournalError, Result, Sequence};

const PAGE_BYTES: usize = 1 << 20;

impl Log {
    /// The writes that are pending now, oldest first, but for those that are delivered before their turn.
    pub fn pending_writes(&self) -> impl Iterator<Item = Result<PendingWrite>> {
        // A journal that fails this still has what was durable before.
        let _ = self.wait(self.last());
        let (through, mut next) = (self.durable(), Some(Position::after(Sequence(0))));
        let pages = std::iter::from_fn(move || {
            let (mut position, mut page) = (next.take()?, Vec::new());
            match self.read_page(&mut position, through, &mut page) {
                // If the drain has overtaken the read, the next starts from what is left.
                Ok(())
                | Err(Error::Journal {
                    cause: JournalError::Released,
                    ..
                }) => next = (position.sequence < through).then_some(position),
                Err(error) => page.push(Err(error)),
            }
            Some(page)
        });
        pages.flatten()
    }

    fn read_page(
        &self,
        position: &mut Position,
        through: Sequence,
        page: &mut Vec<Result<PendingWrite>>,
    ) -> Result<()> {
        let (state, mut bytes) = (self.state(), 0);
        let mut reader = self.reader(position, through)?;
        while bytes < PAGE_BYTES
            && let Some((place, payload)) = reader.next()?
        {
            bytes += payload.len() + size_of::<PendingWrite>();
            page.extend(PendingWrite::of_log(place.sequence, payload, &state)?.map(Ok));
            position.sequence = place.sequence;
        }
        *position = reader.position();
        Ok(())
    }
}

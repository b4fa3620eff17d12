//! Reads records in commit order. A read resumes by sequence, so compaction may move what is left.

use holdback_journal::sync::RwLockReadGuard;
use holdback_journal::{Cursor, Scan};

use super::{Log, Place};
use crate::record::QueueId;
use crate::{Result, Sequence};

/// The place in the log just behind a sequence.
#[derive(Clone, Debug)]
pub(crate) struct Position {
    pub sequence: Sequence,
    /// No later record lies before it. Earlier ones may lie behind it, unless `moves` is current.
    pub(super) cursor: Cursor,
    pub(super) moves: Option<u64>,
    /// Whether it is among the records that are [held](Log::hold), which never move.
    pub(super) is_held: bool,
}

impl Position {
    /// One whose place the next read has to look for.
    pub fn after(sequence: Sequence) -> Self {
        Self {
            sequence,
            cursor: Cursor::default(),
            moves: None,
            is_held: false,
        }
    }

    pub fn is_held(&self) -> bool {
        self.is_held
    }

    /// The same for a later sequence, which the read looks for from here on.
    #[must_use]
    pub fn ahead(&self, sequence: Sequence) -> Self {
        Self {
            sequence,
            moves: None,
            ..self.clone()
        }
    }
}

/// A step of compaction waits for it to be dropped, so it is not held across a store call.
pub(crate) struct Reader<'a> {
    log: &'a Log,
    pub(super) scan: Scan<'a>,
    moves: RwLockReadGuard<'a, u64>,
    passed: Sequence,
    through: Sequence,
    is_held: bool,
}

impl Log {
    /// Reads the records behind `from` up to `through`, which are durable.
    pub fn reader(&self, from: &Position, through: Sequence) -> Result<Reader<'_>> {
        let (moves, through) = (self.moves.read(), through.max(from.sequence));
        let mut scan = match from.is_held {
            true => self.journal.scan_held(&from.cursor, through),
            false => self.journal.scan_from(&from.cursor, through),
        };
        while let Some(found) = scan.next_record().map_err(|cause| self.error(cause))? {
            if found.sequence > from.sequence {
                scan.put_back();
                break;
            }
        }
        Ok(Reader {
            log: self,
            scan,
            moves,
            passed: from.sequence,
            through,
            is_held: from.is_held,
        })
    }

    /// Reads the shelf, in the order in which it was filled.
    pub fn shelf(&self) -> Reader<'_> {
        Reader {
            log: self,
            moves: self.moves.read(),
            scan: self.journal.scan_shelf(),
            passed: Sequence(0),
            through: Sequence(0),
            is_held: false,
        }
    }
}

impl Place {
    /// Every record's header has its queue in the same byte.
    #[inline]
    pub fn of(found: &holdback_journal::Record<'_>) -> Self {
        Self {
            sequence: found.sequence,
            address: found.address,
            len: found.payload.len() as u32,
            queue: QueueId(found.payload.get(1).copied().unwrap_or_default()),
            is_session: false,
        }
    }
}

impl<'a> Reader<'a> {
    /// The next record's place and payload.
    #[inline]
    pub fn next(&mut self) -> Result<Option<(Place, &[u8])>> {
        let found = self.scan.next_record();
        let found = found.map_err(|cause| self.log.error(cause))?;
        self.passed = found.map_or(self.through, |found| found.sequence);
        Ok(found.map(|found| (Place::of(&found), found.payload)))
    }

    /// Takes back the record just returned.
    pub fn put_back(&mut self) {
        self.scan.put_back();
        self.passed.0 = self.passed.0.saturating_sub(1);
    }

    /// The place behind the records returned so far.
    pub fn position(&self) -> Position {
        Position {
            sequence: self.passed,
            cursor: self.scan.cursor(),
            moves: Some(*self.moves),
            is_held: self.is_held,
        }
    }

    /// How many bytes it has passed, and how many it can reach.
    pub fn progress(&self) -> (u64, u64) {
        self.scan.progress()
    }

    /// Has threads of `scope` read ahead, which is worth it for a long read of an SSD.
    pub fn read_ahead_in<'scope>(&mut self, scope: &'scope std::thread::Scope<'scope, '_>)
    where
        'a: 'scope,
    {
        self.scan.read_ahead_in(scope);
    }
}

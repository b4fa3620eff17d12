//! Chooses a volume's options, and opens it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Backing, Volume, open};
use crate::log::file::{JournalFile, OnProgress};
use crate::options::Options;

#[cfg(doc)]
use crate::Error;
use crate::{Medium, Policy, Result, WhenFull};

/// The options of a volume that is about to be opened. Start with [`Volume::builder`].
///
/// Any of them may differ from one opening of a journal to the next, but for its size.
#[must_use]
pub struct Builder {
    pub(super) path: Arc<Path>,
    pub(super) options: Options,
    pub(super) flushes_are_points: bool,
    pub(super) is_paused: bool,
    pub(super) store_journal: Option<Arc<dyn Backing>>,
    pub(super) progress: OnProgress,
    file: JournalFile,
}

impl Builder {
    pub(super) fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            options: Options {
                policy: Policy::Ordered,
                ..Options::default()
            },
            flushes_are_points: false,
            is_paused: false,
            store_journal: None,
            progress: Box::new(|_, _| {}),
            file: JournalFile::default(),
        }
    }

    /// The size of a new journal, from 8 MiB to 1 TiB. The default is 256 MiB.
    pub fn journal_size(mut self, bytes: u64) -> Self {
        self.file.size_bytes = bytes;
        self
    }

    /// How the journal is written. The default is [`Medium::Auto`].
    pub fn medium(mut self, medium: Medium) -> Self {
        self.file.medium = medium;
        self
    }

    /// Whether a missing journal is created. By default it is.
    pub fn create(mut self, create: bool) -> Self {
        self.file.create = create;
        self
    }

    /// The memory for cached blocks, their overhead included. The default is 64 MiB.
    pub fn memory(mut self, bytes: u64) -> Self {
        self.options.memory_bytes = bytes;
        self
    }

    /// The default is [`Policy::Ordered`], which needs nothing on the store's side.
    pub fn policy(mut self, policy: Policy) -> Self {
        self.options.policy = policy;
        self
    }

    /// Where [`Policy::Journaled`] puts each group before it touches the backing. This must outlive
    /// the host as the backing does, and be all zeroes at first. By default the backing is
    /// [asked](Backing::store_journal) for one.
    ///
    /// It needs [1 MiB](super::MIN_STORE_JOURNAL_BYTES). Consistency points, and dropping overwritten
    /// data during an outage, need it as large as the journal.
    pub fn store_journal(mut self, journal: impl Backing) -> Self {
        self.store_journal = Some(Arc::new(journal));
        self
    }

    /// The default is [`WhenFull::Wait`].
    pub fn when_full(mut self, action: WhenFull) -> Self {
        self.options.when_full = action;
        self
    }

    /// Ends groups only at [consistency points](Volume::consistency_point). This needs
    /// [`Policy::Journaled`].
    pub fn consistency_points(mut self, enabled: bool) -> Self {
        self.options.consistency_points = enabled;
        self
    }

    /// Turns [consistency points](Builder::consistency_points) on, and makes one of each flush, each
    /// durable write, and the close.
    pub fn flushes_are_points(mut self, enabled: bool) -> Self {
        self.flushes_are_points = enabled;
        self
    }

    /// How long a write may stay pending while the backing keeps up. The default is 1 s.
    pub fn max_delay(mut self, delay: Duration) -> Self {
        self.options.max_delay = delay;
        self
    }

    /// Bounds what losing the journal's device would cost. Writers are paced so that no pending write
    /// grows older than `lag`. While one is older, as in an outage, a write waits or fails as at a full
    /// journal. By default there is no bound.
    pub fn max_lag(mut self, lag: Duration) -> Self {
        self.options.max_lag = Some(lag);
        self
    }

    /// Starts a checkpoint once pending writes take this much of the journal. The default is a
    /// quarter of it, and more than half counts as half.
    pub fn max_pending_bytes(mut self, bytes: u64) -> Self {
        self.options.max_pending_bytes = Some(bytes);
        self
    }

    /// The longest that a call waits for room, or for another thread's write to the backing. The
    /// default is 30 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// The wait after a failed checkpoint, which doubles from `first` up to `longest`. The default
    /// is from 10 ms to 5 s.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        self.options.backoff = (first, longest.max(first));
        self
    }

    /// Opens [paused](Volume::pause), so that not even the recovered writes are sent. Dropping such a
    /// volume leaves no batch under way.
    pub fn paused(mut self, paused: bool) -> Self {
        self.is_paused = paused;
        self
    }

    /// Opens although the journal and the backing do not belong together. The journal's pending
    /// writes then go to this backing, which must be large enough for them.
    pub fn take_over(mut self, take_over: bool) -> Self {
        self.options.take_over = take_over;
        self
    }

    /// Opens although an NVDIMM reports that it failed to save its last writes.
    pub fn accept_unsafe_shutdown(mut self, accept: bool) -> Self {
        self.options.accept_unsafe_shutdown = accept;
        self
    }

    /// Calls `report` during recovery, with the bytes read so far and the total.
    pub fn on_progress(mut self, report: impl FnMut(u64, u64) + Send + 'static) -> Self {
        self.progress = Box::new(report);
        self
    }

    /// Opens the volume, and recovers the writes that are pending in its journal.
    ///
    /// A journal that has been used with this backing before opens while the backing is down, too.
    ///
    /// # Errors
    /// [`Error::Journal`] if the journal is in use, damaged or none; [`Error::Mismatch`];
    /// [`Error::Store`] if the backing is down at the first start; or [`Error::Invalid`] for an
    /// option, or a cache's journal.
    pub fn open(mut self, backing: impl Backing) -> Result<Volume> {
        self.check()?;
        let (path, state) = (Arc::clone(&self.path), open::first_state(&self.options));
        self.file.open(&path, &state, |medium, runtime| {
            open::open(self, medium, Arc::new(backing), runtime)
        })
    }

    pub(super) fn check(&mut self) -> Result<()> {
        self.options.consistency_points |= self.flushes_are_points;
        self.options.check()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("journal", &self.path)
            .finish_non_exhaustive()
    }
}

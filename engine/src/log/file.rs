//! Creates, opens and starts the journal of a cache or a volume.

use std::io;
use std::path::Path;
use std::sync::Arc;

use holdback_journal::Journal;
use holdback_journal::medium::{self, Opened};

use crate::options::Options;
use crate::record::State;
use crate::runtime::Runtime;
use crate::{Error, JournalError, Medium, Result, Sequence};

const DEFAULT_BYTES: u64 = 256 << 20;

/// Hears how many bytes recovery has read, and of how many.
pub(crate) type OnProgress = Box<dyn FnMut(u64, u64) + Send>;

/// What both builders choose about their journal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JournalFile {
    pub size_bytes: Option<u64>,
    pub medium: Medium,
    pub create: bool,
}

impl Default for JournalFile {
    fn default() -> Self {
        Self {
            size_bytes: None,
            medium: Medium::Auto,
            create: true,
        }
    }
}

impl JournalFile {
    /// Gives the journal to `open`. A new one starts with `first_state`.
    pub fn open<T>(
        self,
        path: &Arc<Path>,
        first_state: &State,
        open: impl FnOnce(Opened, Runtime) -> Result<T>,
    ) -> Result<T> {
        let (wrap, runtime) = (|cause| Error::journal(path, cause), Runtime::threads());
        let fill = |mut blank| format(&mut blank, first_state, &runtime);
        let size_bytes = self.size_bytes.unwrap_or(DEFAULT_BYTES);
        let is_new =
            self.create && medium::create(path, size_bytes, self.medium, fill).map_err(wrap)?;
        let medium = medium::open(path, self.medium).map_err(wrap)?;
        let found_bytes = medium.size();
        let warn_of_size = |_: &T| {
            if self
                .size_bytes
                .is_some_and(|asked| asked >> 20 != found_bytes >> 20)
            {
                tracing::warn!(
                    "the journal keeps its {} MiB, since the size of {} MiB is only for a new file: to change it, use holdback resize",
                    found_bytes >> 20,
                    size_bytes >> 20
                );
            }
        };
        open(medium, runtime)
            .inspect(warn_of_size)
            .inspect_err(|error| {
                // The real journal may only be mislaid, and an empty one must not take its place.
                if is_new && matches!(error, Error::Mismatch(_) | Error::Invalid(_)) {
                    self.remove_if_unused(path);
                }
            })
    }

    /// Another opener may have had the journal since, so it goes only under the lock, and only if empty.
    fn remove_if_unused(self, path: &Path) {
        if path.is_file()
            && let Ok(locked) = medium::open(path, self.medium).and_then(Journal::recover)
            && locked.last() == Sequence(0)
        {
            let _ = std::fs::remove_file(path);
        }
    }
}

pub(crate) fn format(
    blank: &mut Opened,
    state: &State,
    runtime: &Runtime,
) -> Result<(), JournalError> {
    let id = u128::from(runtime.random()) << 64 | u128::from(runtime.random());
    Journal::format(blank, id, &state.encode())
}

/// Writes nothing, so a journal that is refused before [`start`] stays as it is.
pub(crate) fn recover(
    medium: Opened,
    path: &Arc<Path>,
    options: &Options,
) -> Result<(Journal, State)> {
    let wrap = |cause| Error::journal(path, cause);
    let journal = Journal::recover(medium).map_err(wrap)?;
    if !options.accept_unsafe_shutdown {
        journal.check_shutdown().map_err(wrap)?;
    }
    let state = super::handover::read_state(&journal, path, options.take_over)?;
    Ok((journal, state))
}

/// Makes the opening's first write. A journal that fails it can still be read.
pub(crate) fn start(journal: &Journal, state: &State) {
    for cut in journal.cuts() {
        tracing::info!(
            offset = cut.offset,
            torn = cut.is_torn,
            "the journal was not closed, so a lane is cut at its last whole write"
        );
    }
    if let Err(error) = journal.start(&state.encode()) {
        tracing::warn!(%error, "the journal is open only to be read");
    }
}

pub(crate) fn thread_failure(path: &Arc<Path>, cause: io::Error) -> Error {
    Error::journal(path, JournalError::io("start its threads")(cause))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Policy;

    #[test]
    fn a_refused_new_journal_is_removed_unless_another_opener_has_written_to_it() {
        let (folder, state) = (
            tempfile::tempdir().unwrap(),
            State::new("name", Policy::Journaled),
        );
        let file = JournalFile {
            size_bytes: Some(8 << 20),
            ..JournalFile::default()
        };
        for writes in [0, 1] {
            let path = Arc::from(folder.path().join(writes.to_string()));
            let refused = file.open(&path, &state, |medium, _| {
                let journal = Journal::recover(medium).unwrap();
                start(&journal, &state);
                for _ in 0..writes {
                    journal
                        .wait(journal.append(&[b"kept"]).unwrap().sequence)
                        .unwrap();
                }
                Err::<(), _>(Error::Invalid("refused".into()))
            });
            assert_eq!((refused.is_err(), path.exists()), (true, writes > 0));
        }
    }
}

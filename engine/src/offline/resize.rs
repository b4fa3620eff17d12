//! Gives a journal another size or another place. At every instant exactly one copy opens.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use holdback_journal::medium::{self, Opened};
use holdback_journal::{Journal, MAX_STATE_BYTES};

use super::copy::{Contents, OnDamage, erased};
use super::source::{Report, Source};
use crate::log::FRAME_BYTES;
use crate::log::handover::{Note, close_with, read_state};
use crate::runtime::Runtime;
use crate::{Error, JournalError, Medium, Result};

/// Moves a journal that is not in use to `to`, with its pending writes and dead letters, and
/// describes the result. To change only its size, give its own path as `to`.
///
/// A file gets `size_bytes`, or else the old size, and the old owner, group, mode and ACL. A device-DAX
/// node keeps its own size, and must be blank. Once the copy has been read back, the old file is
/// removed; an old device refuses to open from then on.
///
/// After a crash one of the two opens, and the other names it. Calling this again finishes the move.
///
/// # Errors
/// The journal is in use or damaged, something else is at `to`, `to` is not of this `medium`, the
/// records would fill more than three quarters of it or one of them a quarter, the owner cannot be
/// kept, or the copy does not read back. A move from a disk to tmpfs needs [`Medium::Emulated`].
/// The journal then stays as it is.
pub fn resize(
    journal: impl AsRef<Path>,
    to: impl AsRef<Path>,
    size_bytes: Option<u64>,
    medium: Medium,
) -> Result<Report> {
    let (from, to) = (resolve(journal.as_ref())?, resolve(to.as_ref())?);
    if is_device(&to) && (from == to || size_bytes.is_some()) {
        let device = to.display();
        let reason = format!("{device} is not a file, so its size cannot be chosen");
        return Err(Error::Invalid(reason));
    }
    let open = |path: &Arc<Path>, kind| medium::open(path, kind).map_err(failure_of(path));
    let old = Journal::recover(open(&from, Medium::Auto)?).map_err(failure_of(&from))?;

    if let Some(Note::Left { token, to: named }) = Note::decode(&old.state())
        && named == &*to
    {
        hand_over((&old, &from), (open(&to, medium)?, &to), token)?;
    } else {
        let size_bytes = size_bytes.unwrap_or(old.usage().size_bytes);
        let departure = Departure::new(&from, old, Runtime::threads().random())?;
        if is_device(&to) {
            departure.onto_device(&to, || open(&to, medium))?;
        } else {
            check_is_as_durable(&from, &to, medium)?;
            departure.into_file(&to, size_bytes, medium)?;
        }
    }
    if to.is_file() {
        // On emulated pmem, nothing else sends the last superblock to the disk.
        let synced = fs::File::open(&to).and_then(|file| file.sync_all());
        synced.map_err(io_failure(&to, "sync it"))?;
    }
    let report = Source::inspect(&to)?;
    report.check_intact(&to)?;
    if from != to && from.is_file() {
        fs::remove_file(&from).map_err(io_failure(&from, "remove it"))?;
    }
    Ok(report)
}

pub(crate) fn is_device(path: &Path) -> bool {
    path.exists() && !path.is_file()
}

/// A mistyped device's name would become a file in `/dev`, which is gone after a reboot.
fn check_is_as_durable(from: &Arc<Path>, to: &Arc<Path>, kind: Medium) -> Result<()> {
    let is_in_memory = |path| medium::is_in_memory(path).map_err(failure_of(to));
    let folder = to.parent().unwrap_or(to);
    if kind == Medium::Emulated || !is_in_memory(folder)? || is_in_memory(from)? {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{} would be a file in memory, which a reboot or a power cut erases\n  \
         if a device was meant, check its name; to accept that risk: --medium emulated",
        to.display()
    )))
}

/// A journal that is locked, undamaged and about to move.
pub(crate) struct Departure {
    source: Source,
    token: u64,
    contents: Contents,
}

impl Departure {
    pub fn new(path: &Arc<Path>, journal: Journal, token: u64) -> Result<Self> {
        journal.check_shutdown().map_err(failure_of(path))?;
        let source = Source {
            state: read_state(&journal, path, false)?,
            path: Arc::clone(path),
            journal,
        };
        let contents = source.contents()?;
        if Note::decode(&source.journal.state()).is_some() {
            // It must not depend on the journal that it came from, which may be the next target.
            let state = source.state.encode();
            source.journal.start(&state).map_err(failure_of(path))?;
        }
        Ok(Self {
            source,
            token,
            contents,
        })
    }

    /// A device has no name to be given last, so it is filled in place.
    pub fn onto_device(self, to: &Arc<Path>, open: impl Fn() -> Result<Opened>) -> Result<()> {
        if !open()?.is_blank().map_err(failure_of(to))? {
            self.check_is_leftover(to, open()?)?;
        }
        let device = open()?;
        self.check_room(device.size())?;
        self.copy(to, erased(to, device)?)?;
        self.check_copy(to, open()?)?;
        hand_over(self.old(), (open()?, to), self.token)
    }

    fn into_file(self, to: &Arc<Path>, size_bytes: u64, kind: Medium) -> Result<()> {
        let from = &self.source.path;
        let mut new = to.as_os_str().to_owned();
        if from == to {
            new.push(".holdback-resized");
        }
        let new: Arc<Path> = PathBuf::from(new).into();
        let open = || medium::open(&new, kind).map_err(failure_of(&new));
        self.check_room(size_bytes)?;
        if new.exists() {
            self.check_is_leftover(&new, open()?)?;
            fs::remove_file(&new).map_err(io_failure(&new, "remove it"))?;
        }

        let mut copied = Err(taken(&new));
        let created = medium::create_like(&new, size_bytes, kind, Some(from), |blank| {
            copied = self.copy(&new, blank);
            // Any error makes it drop its draft.
            copied.clone().map_err(|_| JournalError::Closed)
        });
        match created {
            Ok(true) => {}
            Ok(false) => return Err(taken(&new)),
            Err(JournalError::Closed) => return copied,
            Err(cause) => return Err(Error::journal(&new, cause)),
        }
        let read_back = medium::open_read_only(&new).map_err(failure_of(&new));
        if let Err(error) = read_back.and_then(|copy| self.check_copy(&new, copy)) {
            let _ = fs::remove_file(&new);
            return Err(error);
        }

        let target = open()?;
        if from == to {
            let folder = to.parent().unwrap_or(to);
            fs::rename(&new, to)
                .and_then(|()| fs::File::open(folder)?.sync_all())
                .map_err(io_failure(to, "replace it"))?;
        }
        hand_over(self.old(), (target, to), self.token)
    }

    fn old(&self) -> (&Journal, &Arc<Path>) {
        (&self.source.journal, &self.source.path)
    }

    fn arrival_note(&self) -> Vec<u8> {
        let (token, from, state) = (self.token, &*self.source.path, &self.source.state.encode());
        Note::Arriving { token, from, state }.encode()
    }

    fn check_copy(&self, to: &Arc<Path>, copy: Opened) -> Result<()> {
        (self.source).check_copy((to, copy), &self.arrival_note(), &self.contents)
    }

    fn copy(&self, to: &Arc<Path>, blank: Opened) -> Result<()> {
        let (token, note) = (self.token, self.arrival_note());
        if note.len().max(Note::Left { token, to }.encode().len()) > MAX_STATE_BYTES {
            let reason = "the paths are too long to be noted in the journal";
            return Err(Error::Invalid(reason.into()));
        }
        self.source
            .copy_as(to, blank, &note, OnDamage::Fail)
            .map(drop)
    }

    /// A journal that starts out full would have no room to compact, or for a dead letter.
    fn check_room(&self, size_bytes: u64) -> Result<()> {
        let needed_bytes = self.contents.bytes + self.contents.records * FRAME_BYTES;
        let least = needed_bytes.div_ceil(3) * 4;
        if size_bytes >= least {
            return self.source.check_size(&self.contents, size_bytes);
        }
        Err(Error::Invalid(format!(
            "the pending writes and dead letters of {} need a journal of {} MiB\n  \
             choose a larger size, or first: holdback drain",
            self.source.path.display(),
            least.div_ceil(1 << 20),
        )))
    }

    /// Only what a move of this same journal has left behind may be overwritten.
    fn check_is_leftover(&self, path: &Arc<Path>, medium: Opened) -> Result<()> {
        let found = Journal::examine(medium).map_err(failure_of(path))?;
        let state = found.state();
        let is_dead = match Note::decode(&state) {
            Some(Note::Arriving { from, .. }) => from == &*self.source.path,
            Some(Note::Left { .. }) => true,
            None => state.is_empty(),
        };
        if is_dead && found.id() == self.source.journal.id() {
            Ok(())
        } else {
            Err(taken(path))
        }
    }
}

/// Makes the copy the one that opens. It may be repeated after a crash.
fn hand_over(
    (old, from): (&Journal, &Arc<Path>),
    (new, to): (Opened, &Arc<Path>),
    token: u64,
) -> Result<()> {
    let new = Journal::recover(new).map_err(failure_of(to))?;
    let (arrived, left) = (new.state(), Note::Left { token, to }.encode());
    match Note::decode(&arrived) {
        Some(Note::Arriving {
            token: its, state, ..
        }) if its == token => {
            close_with(old, &left).map_err(failure_of(from))?;
            close_with(&new, state).map_err(failure_of(to))
        }
        None if old.state() == left && new.id() == old.id() && !arrived.is_empty() => Ok(()),
        _ => Err(taken(to)),
    }
}

/// The path without links, which means the same in any working folder. The file may be missing.
fn resolve(path: &Path) -> Result<Arc<Path>> {
    let resolved = path.canonicalize().or_else(|cause| {
        let path = std::path::absolute(path)?;
        let (folder, name) = path.parent().zip(path.file_name()).ok_or(cause)?;
        Ok(folder.canonicalize()?.join(name))
    });
    (resolved.map(Arc::from)).map_err(io_failure(&path.into(), "find its folder"))
}

fn taken(path: &Path) -> Error {
    let path = path.display();
    Error::Invalid(format!(
        "{path} exists already, and was left untouched\n  choose a new path, or a blank device"
    ))
}

fn failure_of(path: &Arc<Path>) -> impl FnOnce(JournalError) -> Error {
    move |cause| Error::journal(path, cause)
}

fn io_failure(path: &Arc<Path>, action: &'static str) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::journal(path, JournalError::io(action)(cause))
}

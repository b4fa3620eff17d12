//! The database's file: how a URL names it, and whether it is still the one that was opened.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use holdback::StoreError;
use parking_lot::Mutex;
use rusqlite::OpenFlags;

pub(super) struct File {
    pub path: PathBuf,
    pub may_create: bool,
    /// The device and inode that the first connection found.
    identity: OnceLock<Identity>,
    /// Those of the write-ahead log, for as long as a connection has that open.
    log: Mutex<Weak<Identity>>,
    /// Whether it is only looked at, and so keeps its journal mode.
    pub is_dry_run: bool,
}

pub(super) type Identity = (u64, u64);

fn identity(path: &Path) -> Option<Identity> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

impl File {
    pub fn at(path: &Path, may_create: bool) -> Result<Self, StoreError> {
        if path.as_os_str().is_empty() || path == Path::new(":memory:") {
            return Err(StoreError::misconfigured(
                "a SQLite store needs the path of a file, as in sqlite:shop.db",
            ));
        }
        Ok(Self {
            // Connections are opened later, when the working directory may be another.
            path: std::path::absolute(path).map_err(StoreError::misconfigured)?,
            may_create,
            identity: OnceLock::new(),
            log: Mutex::default(),
            is_dry_run: false,
        })
    }

    /// Reads what follows `sqlite:`.
    pub fn from_url(rest: &str) -> Result<Self, StoreError> {
        let (path, query) = split_url(rest);
        let Some(query) = query else {
            return Self::at(Path::new(path), true);
        };
        let refuse = |cause: String| StoreError::misconfigured(format!("the store URL {cause}"));
        if path.contains('%') {
            return Err(refuse("has a %: write a SQLite path as it is".into()));
        }
        let mut may_create = true;
        for parameter in query.split('&') {
            match parameter.split_once('=').unwrap_or((parameter, "")) {
                ("mode", mode @ ("rw" | "rwc")) => may_create = mode == "rwc",
                ("", "") | ("cache", "private") | ("immutable" | "nolock", "0" | "false") => {}
                // Only the name, since a value may be the key of an encrypted database.
                (name, _) => {
                    return Err(refuse(format!(
                        "has a parameter {name:?} that a SQLite store cannot honour; it takes \
                         mode=rwc, mode=rw and cache=private"
                    )));
                }
            }
        }
        Self::at(Path::new(path), may_create)
    }

    pub fn open_flags(&self) -> OpenFlags {
        let mut flags = OpenFlags::default();
        let may_create = self.may_create && self.identity.get().is_none();
        flags.set(OpenFlags::SQLITE_OPEN_CREATE, may_create);
        flags
    }

    /// The same for the write-ahead log at `path`, which the caller has open and keeps so with the result.
    /// The last connection to close copies even a deleted log to the database.
    pub fn hold_log(&self, path: &Path) -> Result<Arc<Identity>, StoreError> {
        let mut log = self.log.lock();
        match (log.upgrade(), identity(path)) {
            (Some(held), found) if found == Some(*held) => Ok(held),
            (None, Some(found)) => {
                let held = Arc::new(found);
                *log = Arc::downgrade(&held);
                Ok(held)
            }
            _ => Err(StoreError::misconfigured(
                "its -wal file has been moved, deleted or replaced: close the cache, and reopen it",
            )),
        }
    }

    /// SQLite goes on committing to a file that has been deleted, or has had another moved over it.
    pub fn check_in_place(&self) -> Result<(), StoreError> {
        match identity(&self.path) {
            Some(found) if found == *self.identity.get_or_init(|| found) => Ok(()),
            _ => Err(StoreError::misconfigured(
                "the file has been moved, deleted or replaced: put it back, or reopen the cache",
            )),
        }
    }
}

/// The path in what follows `sqlite:`, and its parameters if it has the form of a URI. If a file has
/// all of the text as its name, that file is meant.
pub(super) fn split_url(rest: &str) -> (&str, Option<&str>) {
    let whole = rest.strip_prefix("//").unwrap_or(rest);
    let is_query = |query: &str| query.contains('=') && !query.contains('/');
    let parts = whole.rsplit_once('?').filter(|(_, query)| is_query(query));
    if parts.is_none() && !whole.starts_with("file:") || Path::new(whole).exists() {
        return (whole, None);
    }
    let (path, query) = parts.unwrap_or((whole, ""));
    let mut starts = ["file://localhost", "file://", "file:"].into_iter();
    let bare = starts.find_map(|start| path.strip_prefix(start));
    (bare.unwrap_or(path), Some(query))
}

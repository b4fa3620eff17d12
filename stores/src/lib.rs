//! The stores that come with Holdback.

mod memory;
mod options;
#[cfg(feature = "sqlite")]
mod sqlite;

use holdback::{Store, StoreError};

pub use memory::{Hold, MemoryStore};
pub use options::{Options, Table};
#[cfg(feature = "sqlite")]
pub use sqlite::SqliteStore;

/// Opens the store that `url` names.
///
/// # Errors
/// The URL names no store of this build, or the SQLite file cannot be opened.
pub fn open(url: &str, options: &Options) -> Result<Box<dyn Store>, StoreError> {
    #[cfg(feature = "sqlite")]
    if let Some(path) = url.strip_prefix("sqlite:") {
        return Ok(Box::new(SqliteStore::open_with(path, options)?));
    }
    Err(StoreError::misconfigured(
        "the store URL must start with sqlite:",
    ))
}

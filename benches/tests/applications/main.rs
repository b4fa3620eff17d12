//! The two applications, on real databases.

mod social;
mod tpcc;

use std::path::Path;

use holdback_cli::flags::EngineFlags;
use holdback_test_databases::Database;

const JOURNAL_BYTES: u64 = 8 << 20;

fn flags(database: &Database, folder: &Path) -> EngineFlags {
    let mut flags = EngineFlags::default();
    flags.dir = Some(folder.into());
    flags.journal_size = Some(JOURNAL_BYTES);
    flags.store.url = Some(database.url());
    flags
}

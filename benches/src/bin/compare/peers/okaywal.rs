//! okaywal, a write-ahead log with shared syncs. Its checkpoints go to a map in DRAM, as Holdback's go to
//! the array store.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use okaywal::{Entry, EntryId, LogManager, SegmentReader, WriteAheadLog};
use parking_lot::Mutex;

use super::Table;

/// Each key's value, and the entry that has it.
type Values = HashMap<Vec<u8>, (EntryId, Vec<u8>)>;

#[derive(Clone, Debug, Default)]
struct Rows(Arc<Mutex<Values>>);

impl LogManager for Rows {
    fn recover(&mut self, entry: &mut Entry<'_>) -> io::Result<()> {
        if let Some(Ok([key, value])) = entry.read_all_chunks()?.map(<[_; 2]>::try_from) {
            let mut rows = self.0.lock();
            if rows.get(&key).is_none_or(|(id, _)| *id < entry.id()) {
                rows.insert(key, (entry.id(), value));
            }
        }
        Ok(())
    }

    fn checkpoint_to(
        &mut self,
        _: EntryId,
        entries: &mut SegmentReader,
        _: &WriteAheadLog,
    ) -> io::Result<()> {
        while let Some(mut entry) = entries.read_entry()? {
            self.recover(&mut entry)?;
        }
        Ok(())
    }
}

pub struct Okaywal {
    log: WriteAheadLog,
    rows: Rows,
    folder: PathBuf,
    recovered: OnceLock<io::Result<()>>,
}

impl Okaywal {
    pub fn open(folder: &Path) -> Result<Self> {
        let rows = Rows::default();
        Ok(Self {
            log: WriteAheadLog::recover(folder, rows.clone())?,
            rows,
            folder: folder.into(),
            recovered: OnceLock::new(),
        })
    }
}

impl Table for Okaywal {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut entry = self.log.begin_entry()?;
        entry.write_chunk(key)?;
        entry.write_chunk(value)?;
        Ok(entry.commit().map(drop)?)
    }

    /// The first read ends the log, and recovers what no checkpoint has taken.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let recovered = self.recovered.get_or_init(|| {
            self.log.clone().shutdown()?;
            WriteAheadLog::recover(&self.folder, self.rows.clone())?.shutdown()
        });
        if let Err(error) = recovered {
            anyhow::bail!("okaywal does not recover: {error}");
        }
        Ok(self.rows.0.lock().get(key).map(|(_, value)| value.clone()))
    }
}

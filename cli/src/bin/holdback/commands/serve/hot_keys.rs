//! Saves the keys that are worth caching, and loads them again after a restart.
//!
//! The file holds keys and no values, so the worst that a wrong one can do is waste some reads. It is
//! a tag, each key behind a 16-bit length, and a CRC-32, and is never synced.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use holdback::limits::MAX_KEY_BYTES;
use holdback::{Cache, Error, Key};
use holdback_cli::display::{count, escaped};

const TAG: &[u8] = b"holdback hot keys 1\n";
const KEYS_AT_A_TIME: usize = 256;
const STORE_BACKOFF: Duration = Duration::from_secs(1);

pub struct HotKeys {
    cache: Cache,
    path: PathBuf,
    limit: usize,
    /// Not while the old list is still being loaded, since it knows more than the cache does.
    may_save: Mutex<bool>,
}

impl HotKeys {
    /// Loads the saved list in the background, and then saves a new one at each interval.
    pub fn start(
        cache: Cache,
        path: PathBuf,
        limit: usize,
        interval: Duration,
    ) -> io::Result<Arc<Self>> {
        let hot_keys = Arc::new(Self {
            may_save: Mutex::new(!path.exists()),
            cache,
            path,
            limit,
        });
        let shared = Arc::clone(&hot_keys);
        let thread = thread::Builder::new().name("holdback-warm".into());
        thread.spawn(move || {
            if !shared.warm() {
                return;
            }
            loop {
                thread::sleep(interval);
                shared.save();
            }
        })?;
        Ok(hot_keys)
    }

    /// Says whether the cache is still open.
    fn warm(&self) -> bool {
        let path = escaped(self.path.display());
        let list = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(error.to_string()),
            Ok(bytes) => decode(&bytes).ok_or("it is damaged".into()),
        };
        let (keys, mut loaded) = (list.as_deref().unwrap_or_default(), 0);
        for keys in keys[..keys.len().min(self.limit)].chunks(KEYS_AT_A_TIME) {
            // The hottest come first, and the rest must not push them out.
            let stats = self.cache.stats();
            if stats.evictions > 0 && stats.cached_bytes > stats.memory_bytes / 10 * 9 {
                break;
            }
            loaded += loop {
                match self.cache.preload(keys) {
                    Ok(values) => break values,
                    Err(_) if self.cache.stats().stopped => return false,
                    Err(Error::Store(_) | Error::TimedOut { .. }) => thread::sleep(STORE_BACKOFF),
                    Err(_) => break 0,
                }
            };
        }
        *self.may_save.lock().unwrap_or_else(PoisonError::into_inner) = true;
        if let Err(cause) = &list {
            tracing::warn!("starting cold, since {path} cannot be used: {cause}");
        } else if !keys.is_empty() {
            tracing::info!("warmed the cache with {}", count(loaded as u64, "hot key"));
        }
        true
    }

    pub fn save(&self) {
        let may_save = self.may_save.lock().unwrap_or_else(PoisonError::into_inner);
        if !*may_save {
            return;
        }
        let keys = self.cache.hot_keys(self.limit);
        // A cache that has stopped has dropped its entries.
        if !self.cache.stats().stopped
            && let Err(error) = self.write(&encode(&keys))
        {
            tracing::warn!("cannot save {}: {error}", escaped(self.path.display()));
        }
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        let draft = self.path.with_added_extension("draft");
        let _ = fs::remove_file(&draft);
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(bytes)?;
        fs::rename(draft, &self.path)
    }
}

fn encode(keys: &[Key]) -> Vec<u8> {
    let mut bytes = TAG.to_vec();
    for key in keys {
        bytes.extend((key.len() as u16).to_le_bytes());
        bytes.extend_from_slice(key);
    }
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn decode(bytes: &[u8]) -> Option<Vec<Key>> {
    let (body, checksum) = bytes.split_last_chunk()?;
    let is_intact = crc32fast::hash(body) == u32::from_le_bytes(*checksum);
    let (mut rest, mut keys) = (body.strip_prefix(TAG).filter(|_| is_intact)?, Vec::new());
    while let Some((len, after)) = rest.split_first_chunk() {
        let (key, after) = after.split_at_checked(u16::from_le_bytes(*len).into())?;
        keys.extend(
            (1..=MAX_KEY_BYTES)
                .contains(&key.len())
                .then(|| Key::new(key)),
        );
        rest = after;
    }
    Some(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_back_whole_or_not_at_all() {
        let keys = [&b"a"[..], b"\0\n\xff", &[b'k'; 300]].map(Key::new);
        let bytes = encode(&keys);
        assert_eq!(decode(&bytes).unwrap(), keys);
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert_eq!((decode(&flipped), decode(&bytes[..at])), (None, None));
        }
    }
}

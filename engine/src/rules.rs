//! When to checkpoint, retry and compact: the rules that a cache and a volume share.

use std::time::Duration;

use holdback_journal::Usage;

use crate::options::Options;

/// How long a lane's tail may stay unsealed, and a deferred write unsynced.
pub(crate) const SEAL_DELAY: Duration = Duration::from_millis(150);
/// How many times its limit on kept bytes one step of compaction may scan.
pub(crate) const SCAN_FACTOR: u64 = 4;
/// What a copied record takes besides its payload, rounded up.
pub(crate) const FRAME_BYTES: u64 = 64;

/// Each pass reads all that is live, so it waits for about as much that is new. `passed_bytes` is the
/// least that has been in use since the last pass ended.
pub(crate) fn is_worth_compacting(usage: &Usage, passed_bytes: u64) -> bool {
    let size = usage.size_bytes;
    usage.used_bytes >= (size / 2).max(2 * passed_bytes)
        || (usage.free_bytes < size / 8 && usage.used_bytes >= passed_bytes + size / 16)
}

impl Options {
    /// Whether the journal is full enough to start a checkpoint.
    pub fn is_pressed(&self, usage: &Usage) -> bool {
        let limit = self.max_pending_bytes.unwrap_or(usage.size_bytes / 4);
        usage.used_bytes >= limit.min(usage.size_bytes / 2)
    }
}

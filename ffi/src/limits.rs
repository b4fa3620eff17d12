//! The limits on input. cbindgen needs them as literals, so they are checked against the engine's.

use holdback::limits::*;

/// The longest key. A store may have a lower limit of its own.
pub const HOLDBACK_MAX_KEY_BYTES: usize = 4096;
/// The largest value, and the largest operand of a merge.
pub const HOLDBACK_MAX_VALUE_BYTES: usize = 16 << 20;
/// The largest session, as encoded. It must also fit in a quarter of the journal.
pub const HOLDBACK_MAX_SESSION_BYTES: usize = 64 << 20;

const _: () = assert!(
    HOLDBACK_MAX_KEY_BYTES == MAX_KEY_BYTES
        && HOLDBACK_MAX_VALUE_BYTES == MAX_VALUE_BYTES
        && HOLDBACK_MAX_SESSION_BYTES == MAX_SESSION_BYTES
);

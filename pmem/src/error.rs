//! Why a region could not be mapped.

use std::io;

/// Why [`Region::map`](crate::Region::map) failed. The file's contents are unchanged.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file, the CPU or the operating system cannot do it. Ordinary I/O may still work.
    #[error("persistent memory is not available: {0}")]
    Unsupported(String),

    /// The length is zero, or more than the file or device holds.
    #[error("cannot map {requested_bytes} bytes of a file or device of {available_bytes} bytes")]
    Length {
        /// The length asked for.
        requested_bytes: u64,
        /// The size of the file or device.
        available_bytes: u64,
    },

    /// A system call failed.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was being done.
        action: &'static str,
        /// The operating system's answer.
        cause: io::Error,
    },
}

//! A value with its flags, expiry and version.

use std::fmt;
use std::num::NonZeroU64;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

/// Names one state of one key, for compare-and-swap.
///
/// A key never has the same version twice. It gets a new one with each write, and also when it is
/// loaded again after an eviction or a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version(pub u64);

impl Version {
    /// Marks a value that the cache has yet to give a version.
    pub(crate) const NONE: Self = Self(0);
}

/// All that there is to a value but its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shape {
    /// How many bytes it has.
    pub len: usize,
    /// As [`Value::flags`].
    pub flags: u32,
    /// As [`Value::expires_at`].
    pub expires_at: Option<u64>,
}

/// Every store can hold a signed 64-bit integer.
#[inline]
pub(crate) fn expiry(unix_seconds: Option<u64>) -> Option<NonZeroU64> {
    unix_seconds.and_then(|at| NonZeroU64::new(at.min(i64::MAX as u64)))
}

/// Fills `target` with `parts`, which are as long together.
#[inline]
pub(crate) fn join_into(mut target: &mut [u8], parts: &[&[u8]]) {
    for part in parts {
        (target.split_off_mut(..part.len()).expect("it fits")).copy_from_slice(part);
    }
}

/// Shared bytes, with 32 flag bits and an optional expiry. Cloning copies no bytes.
///
/// Two values are equal when their bytes, flags and expiry are; versions are not compared.
#[derive(Clone)]
pub struct Value {
    pub(crate) bytes: Arc<[u8]>,
    pub(crate) flags: u32,
    pub(crate) expires_at: Option<NonZeroU64>,
    pub(crate) version: Version,
}

impl Value {
    /// Copies `bytes` into a value with no flags and no expiry.
    #[inline]
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self {
            bytes: bytes.as_ref().into(),
            flags: 0,
            expires_at: None,
            version: Version::NONE,
        }
    }

    /// `parts` have that length together.
    #[inline]
    pub(crate) fn joined(parts: &[&[u8]], shape: Shape) -> Self {
        let bytes = if let [bytes] = *parts {
            bytes.into()
        } else {
            let mut bytes: Arc<[u8]> = std::iter::repeat_n(0, shape.len).collect();
            join_into(Arc::get_mut(&mut bytes).expect("it is new"), parts);
            bytes
        };
        Self {
            bytes,
            flags: shape.flags,
            expires_at: expiry(shape.expires_at),
            version: Version::NONE,
        }
    }

    /// Sets the flags, which Holdback keeps and does not interpret.
    #[must_use]
    pub fn with_flags(mut self, flags: u32) -> Self {
        self.flags = flags;
        self
    }

    /// Sets the Unix time, in seconds, from which the value reads as a miss. `None` and 0 mean never.
    #[must_use]
    pub fn with_expiry(mut self, unix_seconds: Option<u64>) -> Self {
        self.expires_at = expiry(unix_seconds);
        self
    }

    /// The flags that were written with the value.
    pub fn flags(&self) -> u32 {
        self.flags
    }

    /// The Unix time, in seconds, from which the value reads as a miss. At most `i64::MAX`.
    pub fn expires_at(&self) -> Option<u64> {
        self.expires_at.map(NonZeroU64::get)
    }

    /// The version to give to a compare-and-swap.
    pub fn version(&self) -> Version {
        self.version
    }

    /// Its length, flags and expiry.
    #[inline]
    pub fn shape(&self) -> Shape {
        Shape {
            len: self.bytes.len(),
            flags: self.flags,
            expires_at: self.expires_at(),
        }
    }

    /// Other bytes under the same flags and expiry, with no version yet.
    pub(crate) fn with_bytes(&self, bytes: &[u8]) -> Self {
        Self {
            flags: self.flags,
            expires_at: self.expires_at,
            ..Self::new(bytes)
        }
    }

    /// `unix_time` is asked only if the value expires at all.
    #[inline]
    pub(crate) fn has_expired(&self, unix_time: impl FnOnce() -> Duration) -> bool {
        self.expires_at
            .is_some_and(|at| at.get() <= unix_time().as_secs())
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        (&self.bytes, self.flags, self.expires_at) == (&other.bytes, other.flags, other.expires_at)
    }
}

impl Eq for Value {}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.bytes[..self.bytes.len().min(40)];
        f.debug_struct("Value")
            .field("start", &format_args!("\"{}\"", shown.escape_ascii()))
            .field("len", &self.bytes.len())
            .field("flags", &self.flags)
            .field("expires_at", &self.expires_at)
            .finish()
    }
}

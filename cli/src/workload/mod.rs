//! Streams of operations on numbered records. They know nothing of the cache that runs them.
//!
//! ```
//! use holdback_cli::workload::{Mix, RecordKey, Ycsb};
//!
//! let records = 1000.try_into()?;
//! for operation in Ycsb::new(Mix::A, records, 7).take(3) {
//!     let key = RecordKey::new(operation.record);
//!     println!("{:?} {}", operation.kind, key.as_ref().escape_ascii());
//! }
//! # Ok::<(), std::num::TryFromIntError>(())
//! ```

mod lru;
pub mod trace;
mod ycsb;

pub use lru::lru_hit_ratio;
pub use ycsb::{Mix, ScrambledZipfian, Ycsb};

/// Every benchmark key starts with this, which keeps it apart from real data.
pub const KEY_PREFIX: &str = "hb-bench:";
const KEY_DIGITS: usize = 10;

/// One request of a workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    /// What happens to the record.
    pub kind: Kind,
    /// Records are numbered from 0.
    pub record: u32,
}

/// What an [`Operation`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Reads the record.
    Read,
    /// Replaces it.
    Write,
    /// Reads it and then replaces it.
    ReadModifyWrite,
}

/// A record's key, made without allocating: [`KEY_PREFIX`] and ten digits.
#[derive(Clone, Copy, Debug)]
pub struct RecordKey([u8; KEY_PREFIX.len() + KEY_DIGITS]);

impl RecordKey {
    /// The key of the record with this number.
    #[inline]
    pub fn new(mut record: u32) -> Self {
        let mut key = [0; KEY_PREFIX.len() + KEY_DIGITS];
        let (prefix, digits) = key.split_at_mut(KEY_PREFIX.len());
        prefix.copy_from_slice(KEY_PREFIX.as_bytes());
        for digit in digits.iter_mut().rev() {
            *digit = b'0' + (record % 10) as u8;
            record /= 10;
        }
        Self(key)
    }
}

impl AsRef<[u8]> for RecordKey {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// The number in a [`RecordKey`], or `None` for any other key.
#[inline]
pub fn record_of(key: &[u8]) -> Option<u32> {
    let digits: &[u8; KEY_DIGITS] = key.strip_prefix(KEY_PREFIX.as_bytes())?.try_into().ok()?;
    let push = |number: u64, digit: &u8| {
        (digit.is_ascii_digit()).then(|| number * 10 + u64::from(digit - b'0'))
    };
    digits.iter().try_fold(0, push)?.try_into().ok()
}

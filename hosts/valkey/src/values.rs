//! How a key in the server's memory becomes a value in the store, and back.

use std::borrow::Cow;

use anyhow::{Context as _, Result, bail, ensure};
use holdback::Value;
use holdback::store::Rows;

use crate::host::Host;
use crate::server::{Answer, OpenKey, Text, Type};

/// The flags of a value in the form of `DUMP`. They spell that in ASCII.
const DUMPED: u32 = 0x4455_4d50;

pub struct Stored<'a> {
    pub bytes: Cow<'a, [u8]>,
    pub flags: u32,
    /// In Unix seconds, or 0.
    pub expires_at: u64,
}

/// Rounded up, so that no key goes early.
pub fn expiry_of(open: &OpenKey) -> u64 {
    open.expiry()
        .map_or(0, |millis| millis.div_ceil(1000).max(1))
}

impl Host {
    /// The patterns, if `key` is a row.
    pub fn rows_of(&self, key: &[u8]) -> Option<&dyn Rows> {
        self.rows.as_deref().filter(|rows| rows.is_row(key))
    }

    /// The same, if that row is a hash.
    pub fn hash_rows_of(&self, key: &[u8]) -> Option<&dyn Rows> {
        self.rows_of(key).filter(|rows| rows.is_object(key))
    }

    /// The hash `name` as the value of the row `key`.
    pub fn row_of_hash(
        &self,
        rows: &dyn Rows,
        (name, key): (&[u8], &[u8]),
        has_nulls: bool,
    ) -> Result<Option<Vec<u8>>> {
        let hash = self.server.ask([b"HGETALL", &name])?;
        let columns = Vec::from_iter(
            hash.items()
                .as_chunks()
                .0
                .iter()
                .map(|[name, text]| (name.bytes(), text.bytes())),
        );
        let row = (!columns.is_empty()).then(|| rows.join(key, &columns, has_nulls));
        Ok(row.transpose()?.map(String::into_bytes))
    }

    /// Lends what the server holds as `name`, in the form that the store would have it as `key`.
    pub fn with_stored<T>(
        &self,
        (name, key): (&[u8], &[u8]),
        work: impl FnOnce(Option<Stored<'_>>) -> Result<T>,
    ) -> Result<T> {
        let open = self.server.open(&Text::new(name));
        let (kind, expires_at) = (open.kind(), expiry_of(&open));
        let stored = |bytes, flags| Stored {
            bytes,
            flags,
            expires_at,
        };
        if kind == Type::String && self.hash_rows_of(key).is_none() {
            return work(Some(stored(open.bytes().into(), 0)));
        }
        // A command may yet find it expired, and free it.
        drop(open);
        work(match (kind, self.hash_rows_of(key)) {
            (Type::None, _) => None,
            (Type::Hash, Some(rows)) => self
                .row_of_hash(rows, (name, key), false)?
                .map(|it| stored(it.into(), 0)),
            (_, Some(_)) => bail!("the key is a row of several columns, and so must be a hash"),
            _ if self.rows_of(key).is_some() => {
                bail!("the key is one column of a row, and so must be a string")
            }
            (Type::Other, _) => {
                bail!("streams and other modules' types are refused on covered keys")
            }
            _ => match self.server.ask([b"DUMP", &name])? {
                Answer::Text(dump) => Some(
                    self.check_collection(dump.len())
                        .map(|()| stored(dump.into(), DUMPED))?,
                ),
                _ => None,
            },
        })
    }

    pub fn check_collection(&self, bytes: usize) -> Result<()> {
        let limit = self.arguments.max_collection_bytes;
        ensure!(
            bytes as u64 <= limit,
            "the collection would have {bytes} bytes, and max-collection-bytes is {limit}"
        );
        Ok(())
    }

    /// Puts the store's `value` into the server's memory.
    pub fn put_copy(&self, key: &[u8], value: &Value) -> Result<()> {
        let expiry = value
            .expires_at()
            .map(|seconds| seconds.saturating_mul(1000).min(i64::MAX as u64));
        if let Some(rows) = self.hash_rows_of(key) {
            return self.put_row(rows, key, value, Some(expiry));
        }
        if value.flags() == DUMPED && self.rows_of(key).is_none() {
            let expiry = expiry.unwrap_or(0).to_string();
            let restored = self
                .server
                .ask([b"RESTORE", &key, &expiry, &&**value, b"ABSTTL"]);
            return restored
                .map(drop)
                .context("the stored collection is damaged, or is from a later server");
        }
        let mut open = self.server.open(&Text::new(key));
        open.set_string(value);
        open.set_expiry(expiry);
        Ok(())
    }

    /// With no new `expiry`, the hash keeps its own.
    pub fn put_row(
        &self,
        rows: &dyn Rows,
        key: &[u8],
        value: &[u8],
        expiry: Option<Option<u64>>,
    ) -> Result<()> {
        let (columns, mut open) = (rows.split(key, value)?, self.server.open(&Text::new(key)));
        ensure!(
            expiry.is_some() || open.kind() != Type::None,
            "it has expired"
        );
        let expiry = expiry.unwrap_or_else(|| open.expiry());
        open.remove();
        (columns.iter()).for_each(|(name, text)| open.set_field(name.as_bytes(), text));
        open.set_expiry(expiry);
        Ok(())
    }
}

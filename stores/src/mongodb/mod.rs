//! A store in MongoDB.

mod catalog;
mod error;
mod layout;
mod link;
mod progress;
mod read;
mod rows;
mod standing;
mod transaction;
mod url;
mod write;

use std::fmt;
use std::sync::{Arc, OnceLock};

use holdback::store::{Batch, Change, MarkCheck};
use holdback::{Key, Shape, Store, StoreError, Value};

use crate::Options;
use crate::options::DryRun;
use crate::rows::Patterns;
use crate::rules::{check_options, locate};
use catalog::Collection;
use error::Failure;
use layout::Layout;
use link::{Connector, Link};
use url::Address;

/// A store in a replica set of MongoDB 6.0 or later.
///
/// A document has the key as `_id` and the value as binary `v`, in the collection that
/// [`Options::table`] names. The store connects when first used, so a cache can open while the
/// database is down. The password comes from [`Options::password_file`], the URL or
/// `HOLDBACK_STORE_PASSWORD`. A connection to another machine uses verified TLS unless the URL has
/// `tls=false`.
///
/// ```
/// use holdback::Store;
/// use holdback_stores::MongodbStore;
///
/// let store = MongodbStore::open("mongodb://app@db.example/shop")?;
/// assert_eq!(store.describe(), "mongodb://app@db.example:27017/shop, collection holdback_kv");
/// # Ok::<(), holdback::StoreError>(())
/// ```
#[derive(Debug)]
pub struct MongodbStore {
    database: Arc<Mongodb>,
}

crate::rules::forward_to_database!(MongodbStore.database);

struct Mongodb {
    patterns: Patterns,
    connector: Connector,
    layout: Layout,
    dry_run: DryRun,
    collection: OnceLock<Collection>,
}

impl MongodbStore {
    /// A store in the collection `holdback_kv` of the database at `url`, which starts with
    /// `mongodb://` or `mongodb+srv://`.
    ///
    /// # Errors
    /// The URL is malformed, has an option that Holdback cannot honour, or names a file that cannot
    /// be read.
    pub fn open(url: &str) -> Result<Self, StoreError> {
        Self::open_with(url, &Options::default())
    }

    /// As [`MongodbStore::open`], with options.
    ///
    /// # Errors
    /// As [`MongodbStore::open`], or an option is out of range.
    pub fn open_with(url: &str, options: &Options) -> Result<Self, StoreError> {
        check_options(options)?;
        let database = Arc::new(Mongodb {
            patterns: Patterns::new(&options.rows, false),
            layout: Layout::new(&options.table)?,
            connector: Connector::new(Address::parse(url, options)?, options),
            dry_run: options.dry_run.clone(),
            collection: OnceLock::new(),
        });
        Ok(Self { database })
    }
}

impl Mongodb {
    fn load_any(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        let plain = |keys: &[&[u8]]| {
            (self.with_collection(|link, collection| collection.load(&link, keys, check)))
                .map_err(|failure| failure.error)
        };
        let loaded = self
            .patterns
            .load(keys, plain, |keys| self.load_rows(keys, check));
        self.locate(loaded.map_err(Failure::from))
    }

    /// Runs `work`, which may be repeated, once the collection has been inspected.
    fn with_collection<'s, T>(
        &'s self,
        mut work: impl FnMut(Link<'s>, &'s Collection) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.connector.with_link(|link| {
            if let Some(collection) = self.collection.get() {
                return work(link, collection);
            }
            let found = Collection::discover(&link, &self.layout, &self.dry_run)?;
            work(link, self.collection.get_or_init(|| found))
        })
    }

    fn locate<T>(&self, result: Result<T, Failure>) -> Result<T, StoreError> {
        result.map_err(|failure| locate(&self.describe(), &failure.error))
    }
}

impl Store for Mongodb {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        Ok(self.load_many(&[key])?.pop().flatten())
    }

    fn load_many(&self, keys: &[&[u8]]) -> Result<Vec<Option<Value>>, StoreError> {
        self.load_any(keys, None)
    }

    fn load_checked(
        &self,
        keys: &[&[u8]],
        check: &MarkCheck<'_>,
    ) -> Result<Vec<Option<Value>>, StoreError> {
        self.load_any(keys, Some(check))
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        self.locate(self.apply_batch(batch))
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        self.locate(self.with_collection(|link, collection| {
            let mark = progress::read(&link, &self.layout.collection, name)?;
            // A mark vouches only for the collection that was opened.
            collection.load(&link, &[b""], None).map(|_| mark)
        }))
    }

    fn describe(&self) -> String {
        let collection = self.layout.collection.escape_debug();
        format!("{}, collection {collection}", self.connector.address)
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        if self.patterns.route(key).is_some() {
            return self.patterns.admit(key, value);
        }
        value.map_or(Ok(()), |value| self.layout.admit(value.shape()))
    }

    fn admits_unseen(&self, key: &[u8], shape: Shape) -> bool {
        self.patterns.route(key).is_none() && self.layout.admit(shape).is_ok()
    }

    fn admit_command(&self, _: &Change) -> Result<(), StoreError> {
        Err(write::refuse_command())
    }

    fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, StoreError> {
        let plain = |after: Option<&[u8]>| {
            let scan = |link, collection: &Collection| collection.scan(&link, prefix, after, limit);
            self.with_collection(scan).map_err(|failure| failure.error)
        };
        self.locate(
            (self.patterns.scan(self, (prefix, after, limit), plain)).map_err(Failure::from),
        )
    }

    fn sweep(&self, unix_seconds: u64, limit: usize) -> Result<usize, StoreError> {
        let sweep = |link, collection: &Collection| collection.sweep(&link, unix_seconds, limit);
        self.locate(self.with_collection(sweep))
    }
}

impl fmt::Debug for Mongodb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe())
    }
}

//! Finds the data and progress collections, creates those that are missing, and refuses those that
//! could lose data or mix up keys.

use holdback::StoreError;
use mongodb::bson::raw::CStr;
use mongodb::bson::{Binary, Bson, Document, RawDocumentBuf, cstr, rawdoc};

use super::error::Failure;
use super::layout::Layout;
use super::link::Link;
use super::progress::{self, History};
use crate::options::DryRun;
use crate::rules::{SAMPLE_ROWS, warn_of_other_unit};

/// The collection that was opened.
pub(super) struct Collection {
    pub layout: Layout,
    uuid: Binary,
}

impl Collection {
    pub fn discover(link: &Link<'_>, layout: &Layout, dry_run: &DryRun) -> Result<Self, Failure> {
        let name = &*layout.collection;
        let create = |name: &str, command| {
            dry_run.check_may_create(format_args!("the collection {name:?}"))?;
            Entry::create(link, name, command)
        };
        // Read first: a store that is starting beside this one creates before it marks.
        let history = History::read(link, name)?;
        let data = match Entry::find(link, name)? {
            Some(data) => data,
            None => {
                history.check_never_used()?;
                create(name, creation(layout)?)?
            }
        };
        let uuid = data.check()?;
        let marks = match Entry::find(link, progress::NAME)? {
            Some(marks) => marks,
            None => create(progress::NAME, rawdoc! { "create": progress::NAME })?,
        };
        history.check_same_collection(link, &uuid, &marks.check()?)?;
        let indexes = link.list(rawdoc! { "listIndexes": name })?;
        if let Some(cause) = bars_new_keys(layout, data.schema(), &indexes) {
            tracing::warn!(
                "the collection {name:?} {cause}, so a put of a new key will become a dead letter. \
                 Keys that it has can still be updated"
            );
        }
        if let Some(expiry) = &layout.expiry {
            let mut fields = rawdoc! { "_id": 0 };
            fields.append(expiry, 1);
            let find = rawdoc! { "find": name, "projection": fields, "limit": SAMPLE_ROWS as i32 };
            let (field, sample) = (expiry.as_str(), link.list(find)?);
            let number = |document: &Document| match document.get(field)? {
                Bson::Int32(number) => Some(i64::from(*number)),
                Bson::Double(number) => Some(*number as i64),
                other => other.as_i64(),
            };
            let expiries = sample.iter().filter_map(number);
            warn_of_other_unit(format_args!("field {field:?} of {name:?}"), expiries);
        }
        let layout = layout.clone();
        Ok(Self { layout, uuid })
    }

    /// Starts a command on this very collection. The server refuses it if the name has passed to
    /// another, and does not create one that is gone.
    pub fn command(&self, verb: &CStr, rest: RawDocumentBuf) -> RawDocumentBuf {
        let mut command = RawDocumentBuf::new();
        command.append(verb, &*self.layout.collection);
        command.append(cstr!("collectionUUID"), &self.uuid);
        for (name, value) in rest.iter().flatten() {
            command.append(name, value);
        }
        command
    }
}

/// The command that creates the data collection along with the index for sweeps.
fn creation(layout: &Layout) -> Result<RawDocumentBuf, StoreError> {
    let Some(expiry) = layout.expiry.as_ref().filter(|_| layout.is_usual) else {
        return Err(StoreError::misconfigured(format_args!(
            "there is no collection {:?}. Check its name or create it: Holdback creates only a \
             collection with the default fields",
            layout.collection
        )));
    };
    let mut key = RawDocumentBuf::new();
    key.append(expiry, 1);
    let index = rawdoc! { "key": key, "name": "holdback_expiry", "sparse": true };
    Ok(rawdoc! { "createIndexes": &*layout.collection, "indexes": [index] })
}

/// What the server lists for a collection.
pub(super) struct Entry {
    name: String,
    kind: String,
    pub options: Document,
    uuid: Option<Binary>,
}

impl Entry {
    pub fn find(link: &Link<'_>, name: &str) -> Result<Option<Self>, Failure> {
        let mut found = link.list(rawdoc! { "listCollections": 1, "filter": { "name": name } })?;
        Ok(found.pop().map(|entry| Self {
            name: name.into(),
            kind: entry.get_str("type").unwrap_or_default().into(),
            options: entry.get_document("options").cloned().unwrap_or_default(),
            uuid: match entry.get_document("info").map(|info| info.get("uuid")) {
                Ok(Some(Bson::Binary(uuid))) => Some(uuid.clone()),
                _ => None,
            },
        }))
    }

    /// Whoever loses a race to create it finds it there.
    fn create(link: &Link<'_>, name: &str, command: RawDocumentBuf) -> Result<Self, Failure> {
        let created = link.write(command);
        Self::find(link, name)?.ok_or_else(|| {
            let vanished = || StoreError::transient("it was dropped at once").into();
            let Failure { error, cause } = created.err().unwrap_or_else(vanished);
            let message = format_args!("cannot create the collection {name:?}: {error}");
            Failure::new(error.kind(), cause, message)
        })
    }

    /// The JSON schema of its validator, if that is enforced.
    pub fn schema(&self) -> Option<&Document> {
        let is = |option, value| self.options.get_str(option).ok() == Some(value);
        let schema = self
            .options
            .get_document("validator")
            .ok()?
            .get_document("$jsonSchema");
        schema
            .ok()
            .filter(|_| !is("validationLevel", "off") && !is("validationAction", "warn"))
    }

    /// Gives its UUID if it keeps each document, under exactly its `_id`.
    pub fn check(&self) -> Result<Binary, Failure> {
        let collation = self.options.get_document("collation");
        let cause = match &self.uuid {
            _ if self.kind != "collection" => &format!("is of the type {}", self.kind),
            _ if self.options.get_bool("capped").unwrap_or(false) => {
                "is capped, and so discards documents"
            }
            _ if collation.is_ok_and(|it| it.get_str("locale").ok() != Some("simple")) => {
                "has a collation, which takes different keys for one"
            }
            None => "has no UUID",
            Some(uuid) => return Ok(uuid.clone()),
        };
        Err(Failure::misconfigured(format_args!(
            "the collection {:?} {cause}: use a plain collection",
            self.name
        )))
    }
}

/// Why a document with only Holdback's fields cannot be inserted, if that is certain.
fn bars_new_keys(
    layout: &Layout,
    schema: Option<&Document>,
    indexes: &[Document],
) -> Option<String> {
    let is_foreign = |name: &str| name != "_id" && layout.fields().all(|it| it.as_str() != name);
    let required = || {
        let names = schema?.get_array("required").ok()?;
        let name = names
            .iter()
            .filter_map(Bson::as_str)
            .find(|name| is_foreign(name))?;
        Some(format!("requires the field {name:?}"))
    };
    // Such an index takes all the documents that lack its fields for equal.
    let unique = |index: &Document| {
        let is_set = |option| index.get_bool(option).unwrap_or(false);
        let is_full = !is_set("sparse") && !index.contains_key("partialFilterExpression");
        let mut fields = index.get_document("key").ok()?.keys();
        let name = index.get_str("name").ok()?;
        (is_set("unique") && is_full && fields.all(|field| is_foreign(field))).then(|| {
            format!("has the unique index {name:?} on fields that Holdback does not write")
        })
    };
    required().or_else(|| indexes.iter().find_map(unique))
}

//! Loads, and the listing of keys for scans and clears.

use std::collections::HashMap;
use std::ops::ControlFlow;

use holdback::store::MarkCheck;
use holdback::{Key, Value};
use mongodb::bson::{Document, RawBson, RawBsonRef, RawDocumentBuf, cstr, rawdoc};

use super::catalog::Collection;
use super::error::Failure;
use super::layout::{any_of, binary, id, key_of};
use super::link::{Link, latest};
use super::progress;

/// The most keys that one command names or lists. Even the longest then fit its 16 MiB.
pub(super) const PAGE_KEYS: usize = 2000;

impl Collection {
    pub fn load(
        &self,
        link: &Link<'_>,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<Vec<Option<Value>>, Failure> {
        let mut fields = RawDocumentBuf::new();
        self.layout
            .fields()
            .for_each(|field| fields.append(field, 1));
        let (mut found, names) = (HashMap::new(), check.map_or(&[][..], MarkCheck::names));
        let marks_alone = (keys.is_empty() && check.is_some()).then_some(keys);
        for page in keys.chunks(PAGE_KEYS).chain(marks_alone) {
            // With room to spare, the server sees the end and closes the cursor at once.
            let (filter, room) = (any_of(page), (page.len() + names.len()) as i32 + 1);
            let command = if names.is_empty() {
                let find =
                    rawdoc! { "filter": filter, "projection": fields.clone(), "batchSize": room };
                self.command(cstr!("find"), find)
            } else {
                let marks = progress::union_with(&self.layout.collection, names);
                let aggregate = rawdoc! {
                    "pipeline": [{ "$match": filter }, { "$project": fields.clone() }, marks],
                    "cursor": { "batchSize": room },
                };
                self.command(cstr!("aggregate"), aggregate)
            };
            let mut marks = HashMap::new();
            link.visit(latest(command), |document| {
                match key_of(document) {
                    Some(key) => drop(found.insert(key.to_vec(), self.layout.read(document))),
                    None => marks.extend(progress::name_and_mark(document)),
                }
                ControlFlow::Continue(())
            })?;
            check.map_or(Ok(()), |check| check.verify(|name| Ok(marks.get(name))))?;
        }
        let value = |key: &&[u8]| found.get(*key).cloned().unwrap_or(Ok(None));
        Ok(keys.iter().map(value).collect::<Result<_, _>>()?)
    }

    /// Lists the keys that are strings in the order of their bytes, and then the others.
    pub fn scan(
        &self,
        link: &Link<'_>,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<Key>, Failure> {
        let mut listing = Listing::new(self, prefix, after);
        let mut keys = Vec::new();
        while keys.len() < limit
            && let Some(page) = listing.next(limit - keys.len(), |find| link.ask(latest(find)))?
        {
            keys.extend(page);
        }
        Ok(keys)
    }
}

/// A walk through the index on `_id`. A comparison there matches only values of its own type, so
/// strings and binary data are walked in turn.
pub(super) struct Listing<'a> {
    collection: &'a Collection,
    prefix: &'a [u8],
    /// The `_id` that the next page follows, or `None` at the end.
    last: Option<RawBson>,
}

impl<'a> Listing<'a> {
    pub fn new(collection: &'a Collection, prefix: &'a [u8], after: Option<&[u8]>) -> Self {
        let last = Some(id(after.unwrap_or_default()).into());
        Self {
            collection,
            prefix,
            last,
        }
    }

    /// Up to `limit` more keys, perhaps none, or `None` at the end. `ask` runs a command.
    pub fn next(
        &mut self,
        limit: usize,
        ask: impl FnOnce(RawDocumentBuf) -> Result<Document, Failure>,
    ) -> Result<Option<Vec<Key>>, Failure> {
        let Some(last) = self.last.take() else {
            return Ok(None);
        };
        let is_text = last.as_str().is_some();
        let mut range = rawdoc! { "$gt": last };
        if is_text && let Some(start) = self.prefix.utf8_chunks().next() {
            range.append(cstr!("$gte"), start.valid());
        }
        // Binary data is sorted by length first, so its keys with one prefix lie far apart.
        let rows = if is_text {
            limit.min(PAGE_KEYS)
        } else {
            PAGE_KEYS
        } as i32;
        let find = rawdoc! {
            "filter": { "_id": range },
            "projection": { "_id": 1 },
            "sort": { "_id": 1 },
            "limit": rows,
            "batchSize": rows,
            "singleBatch": true,
        };
        let reply = ask(self.collection.command(cstr!("find"), find))?;
        let unreadable =
            |_| Failure::misconfigured("the server's answer to a find has no documents");
        let reply = RawDocumentBuf::try_from(&reply).map_err(unreadable)?;
        let page = (reply
            .get_document("cursor")
            .and_then(|it| it.get_array("firstBatch")))
        .map_err(unreadable)?;

        let (mut keys, mut last) = (Vec::new(), None);
        for document in page.into_iter().filter_map(|it| it.ok()?.as_document()) {
            last = document.get("_id").ok().flatten();
            match key_of(document) {
                Some(key) if key.starts_with(self.prefix) => keys.push(Key::new(key)),
                Some(key) if is_text && key > self.prefix => {
                    last = None;
                    break;
                }
                _ => {}
            }
            if keys.len() == limit {
                break;
            }
        }
        self.last = last.or(is_text.then(|| binary(b""))).map(RawBsonRef::into);
        Ok(Some(keys))
    }
}

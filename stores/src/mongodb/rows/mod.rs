//! Row patterns on MongoDB, where a row is a document.
//!
//! A delta is applied to the document as the transaction sees it. If another program changes that before the write,
//! the server fails the transaction, and the batch is sent again.

mod bson;
mod describe;

use std::collections::HashMap;
use std::ops::ControlFlow;

use holdback::store::{Change, MarkCheck};
use holdback::{StoreError, Value};
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, Document, RawDocumentBuf, doc};

use super::error::Failure;
use super::link::{Link, latest};
use super::transaction::Transaction;
use super::{Mongodb, progress};
use crate::rows::{Database, Description, Pattern, Patterns, Row, Run, Table, Tables};
use bson::{UNTYPED, keep_types, to_bson, to_cell};

/// The keys of one `find`, and the bytes of one command.
const PAGE_ROWS: usize = 500;
const COMMAND_BYTES: usize = 256 << 10;

/// A command on the very collection that was inspected, which the server does not create if it is gone.
fn command(table: &Table, verb: &str, rest: Document) -> Result<RawDocumentBuf, Failure> {
    let Description {
        name, signature, ..
    } = &table.description;
    let bytes = signature
        .split(' ')
        .next()
        .and_then(|uuid| hex::decode(uuid).ok())
        .unwrap_or_default();
    let mut command =
        doc! { verb: name, "collectionUUID": Binary { subtype: BinarySubtype::Uuid, bytes } };
    command.extend(rest);
    RawDocumentBuf::try_from(&command).map_err(|cause| StoreError::rejected(cause).into())
}

fn field(table: &Table, row: &Row<'_>, at: usize) -> Result<Option<(String, Bson)>, StoreError> {
    let field = &table.fields[at];
    let value = row.cells[at]
        .as_deref()
        .map(|cell| to_bson(&field.kind, cell))
        .transpose();
    Ok(value
        .map_err(|cause| field.refuse(cause))?
        .map(|value| (field.name.clone(), value)))
}

fn filter(table: &Table, row: &Row<'_>) -> Result<Document, StoreError> {
    table
        .keys()
        .filter_map(|at| field(table, row, at).transpose())
        .collect()
}

fn any_of(table: &Table, rows: &[Row<'_>]) -> Result<Document, StoreError> {
    let filters: Vec<_> = rows
        .iter()
        .map(|row| filter(table, row))
        .collect::<Result<_, _>>()?;
    Ok(doc! { "$or": filters })
}

/// The row with the first `fields` of a document, and with all of them its other members too.
fn read(table: &Table, document: &Document, fields: usize) -> Result<Row<'static>, StoreError> {
    let mut row = table.blank();
    for (name, value) in document {
        let cell = |kind| {
            let unreadable = |found| {
                format!(
                    "the field {name:?} of a document holds the type {found}, which rows do not support"
                )
            };
            to_cell(kind, value).map_err(|found| StoreError::rejected(unreadable(found)))
        };
        match table.fields.iter().position(|field| field.name == *name) {
            Some(at) if at >= fields => {}
            Some(at) if *value == Bson::Null => row.cells[at] = table.null(at),
            Some(at) => row.cells[at] = Some(cell(&table.fields[at].kind)?.into()),
            None if table.others.is_none() || name == "_id" || fields < table.fields.len() => {}
            None => drop(
                row.others
                    .insert(name.clone().into(), cell(&UNTYPED)?.into()),
            ),
        }
    }
    Ok(row)
}

/// The statement that makes a document of `row`. Over a `stored` one, it sets only the fields that differ.
fn upsert(
    table: &Table,
    row: &Row<'_>,
    stored: Option<&(Row<'_>, Document)>,
) -> Result<Option<Document>, StoreError> {
    let (mut set, mut unset) = (Document::new(), Document::new());
    let before = stored.map(|(row, _)| row);
    for at in (table.keys().end..table.fields.len())
        .filter(|at| before.is_none_or(|it| it.cells[*at] != row.cells[*at]))
    {
        match field(table, row, at)? {
            Some((name, value)) => set.insert(name, value),
            None => unset.insert(&table.fields[at].name, true),
        };
    }
    for (name, cell) in row
        .others
        .iter()
        .filter(|(name, cell)| before.is_none_or(|it| it.others.get(*name) != Some(cell)))
    {
        set.insert(
            &**name,
            to_bson(&UNTYPED, cell).map_err(StoreError::rejected)?,
        );
    }
    let gone = before
        .iter()
        .flat_map(|it| it.others.keys())
        .filter(|name| !row.others.contains_key(*name));
    unset.extend(gone.map(|name| (name.to_string(), true.into())));
    for (name, value) in set.iter_mut() {
        (stored.and_then(|(_, it)| it.get(name))).inspect(|old| keep_types(value, old));
    }
    let filter = filter(table, row)?;
    let update = match stored {
        Some(_) if set.is_empty() && unset.is_empty() => return Ok(None),
        None if table.others.is_some() => filter.clone().into_iter().chain(set).collect(),
        _ => doc! { "$set": set, "$unset": unset },
    };
    Ok(Some(
        doc! { "q": filter, "u": update, "upsert": table.pattern.inserts },
    ))
}

/// Reads the documents that have the keys of `rows`.
fn find_in(
    transaction: &mut Transaction<'_>,
    table: &Table,
    rows: &[Row<'_>],
) -> Result<HashMap<Vec<u8>, (Row<'static>, Document)>, Failure> {
    let mut stored = HashMap::new();
    for page in rows.chunks(PAGE_ROWS) {
        let find = doc! { "filter": any_of(table, page)?, "batchSize": page.len() as i32 + 1 };
        for document in transaction.list(command(table, "find", find)?)? {
            let row = read(table, &document, table.fields.len())?;
            // A filter also matches an array that has the key among its elements.
            let is_wanted = |_: &Vec<u8>| {
                table
                    .keys()
                    .all(|at| row.get(at).is_some_and(|it| !it.starts_with('[')))
            };
            let other =
                || StoreError::rejected("a document has this key in a field of another type");
            stored.insert(
                table.key_of(&row).filter(is_wanted).ok_or_else(other)?,
                (row, document),
            );
        }
    }
    Ok(stored)
}

pub(super) fn apply(
    transaction: &mut Transaction<'_>,
    table: &Table,
    run: &Run<'_>,
) -> Result<(), Failure> {
    let wanted = run
        .changes
        .iter()
        .filter(|change| !matches!(change, Change::Put(..)));
    let keys = Vec::from_iter(wanted.flat_map(|change| table.row_of_key(change.key()?).ok()));
    if run.deletes {
        for page in keys.chunks(PAGE_ROWS) {
            let deletes = doc! { "deletes": [{ "q": any_of(table, page)?, "limit": 0 }] };
            transaction.run(command(table, "delete", deletes)?)?;
        }
        return Ok(());
    }
    let stored = find_in(transaction, table, &keys)?;
    let (mut updates, mut bytes) = (Vec::new(), 0);
    for (left, change) in (0..run.changes.len()).rev().zip(&run.changes) {
        let merged;
        let (row, stored) = match change {
            Change::Put(key, value) => (table.row_to_put(key, value)?, None),
            Change::Merge(key, delta) => {
                let stored = stored.get(&**key);
                merged = delta.apply(stored.and_then(|(row, _)| table.value_of(row)).as_ref())?;
                (
                    table.row_of_merged(key, &merged, stored.map(|(row, _)| row))?,
                    stored,
                )
            }
            _ => unreachable!("a run has deletes alone, or none"),
        };
        bytes += row.bytes() + 64 * row.cells.len();
        updates.extend(upsert(table, &row, stored)?);
        if (left == 0 || bytes > COMMAND_BYTES) && !updates.is_empty() {
            let (sent, updates) = (
                updates.len() as i32,
                doc! { "updates": std::mem::take(&mut updates) },
            );
            if transaction
                .run(command(table, "update", updates)?)?
                .get_i32("n")
                .ok()
                != Some(sent)
            {
                return Err(table.lacks_row().into());
            }
            bytes = 0;
        }
    }
    Ok(())
}

impl Mongodb {
    /// The values of `keys`, which all have patterns.
    pub(super) fn load_rows(
        &self,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<HashMap<Vec<u8>, Value>, StoreError> {
        self.patterns.read(self, |tables| {
            let load = |link: Link<'_>, _| self.find_rows(&link, tables, keys, check);
            self.with_collection(load).map_err(|failure| failure.error)
        })
    }

    fn find_rows(
        &self,
        link: &Link<'_>,
        tables: &Tables,
        keys: &[&[u8]],
        check: Option<&MarkCheck<'_>>,
    ) -> Result<HashMap<Vec<u8>, Value>, Failure> {
        let (mut found, names) = (HashMap::new(), check.map_or(&[][..], MarkCheck::names));
        for (table, rows) in self.patterns.rows_of(tables, keys)? {
            for page in rows.chunks(PAGE_ROWS) {
                // Each row is wrapped, so that none can pass for a mark.
                let mut pipeline = vec![
                    doc! { "$match": any_of(table, page)? },
                    doc! { "$replaceWith": { "row": "$$ROOT" } },
                ];
                let marks = check.map(|_| progress::union_with(&self.layout.collection, names));
                pipeline.extend(marks.and_then(|it| Document::try_from(&*it).ok()));
                let cursor = doc! { "batchSize": (page.len() + names.len()) as i32 + 1 };
                let aggregate = command(
                    table,
                    "aggregate",
                    doc! { "pipeline": pipeline, "cursor": cursor },
                )?;
                let (mut documents, mut marks) = (Vec::new(), HashMap::new());
                link.visit(latest(aggregate), |document| {
                    match document.get_document("row") {
                        Ok(row) => documents.push(Document::try_from(row)),
                        Err(_) => marks.extend(progress::name_and_mark(document)),
                    }
                    ControlFlow::Continue(())
                })?;
                check.map_or(Ok(()), |check| check.verify(|name| Ok(marks.get(name))))?;
                for document in documents {
                    let row = read(
                        table,
                        &document.map_err(StoreError::rejected)?,
                        table.fields.len(),
                    )?;
                    found.extend(table.key_of(&row).zip(table.value_of(&row)));
                }
            }
        }
        Ok(found)
    }
}

impl Database for Mongodb {
    fn patterns(&self) -> &Patterns {
        &self.patterns
    }

    fn describe_table(
        &self,
        pattern: &Pattern,
        known: Option<&Description>,
        thorough: bool,
    ) -> Result<Option<Description>, StoreError> {
        let found =
            (self.connector).with_link(|link| describe::describe(&link, pattern, known, thorough));
        match found.map_err(|failure| failure.error)? {
            Some(found) if [&*self.layout.collection, progress::NAME].contains(&&*found.name) => {
                Err(StoreError::misconfigured(
                    "that collection is the cache's own: name another",
                ))
            }
            found => Ok(found),
        }
    }

    fn list_rows(
        &self,
        table: &Table,
        after: Option<&Row<'_>>,
        limit: usize,
    ) -> Result<Vec<Row<'static>>, StoreError> {
        let names = || table.keys().map(|at| table.fields[at].name.clone());
        let order: Document = names().map(|name| (name, 1.into())).collect();
        // A comparison matches only values of its own type, so those of other types are left out from the start.
        let mut filter: Document = table
            .keys()
            .map(|at| {
                let field = &table.fields[at];
                (
                    field.name.clone(),
                    doc! { "$type": bson::type_alias(&field.kind) }.into(),
                )
            })
            .collect();
        if let Some(after) = after {
            let (mut equal, mut later) = (Document::new(), Vec::new());
            for (name, value) in self::filter(table, after)? {
                later.push(Document::from_iter(
                    equal
                        .clone()
                        .into_iter()
                        .chain(doc! { &name: { "$gt": &value } }),
                ));
                equal.insert(name, value);
            }
            filter.insert("$or", later);
        }
        let find = doc! { "filter": filter, "projection": order.clone(), "sort": order, "limit": limit as i32 };
        let list = |link: Link<'_>, _| link.list(latest(command(table, "find", find.clone())?));
        let documents = self
            .with_collection(list)
            .map_err(|failure| failure.error)?;
        documents
            .iter()
            .map(|document| read(table, document, table.keys().end))
            .collect()
    }

    fn located(&self, error: StoreError) -> StoreError {
        crate::rules::locate(&holdback::Store::describe(self), &error)
    }
}

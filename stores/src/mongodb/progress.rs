//! The collection of progress marks.
//!
//! | `_id` | Holds |
//! |---|---|
//! | `{table, name}` | `mark`, and `moves`, which counts its moves |
//! | `{table}` | The UUIDs that the `data` collection and that of the `marks` had when last opened |
//! | `"format"` | Nothing yet: a release that changes the documents will write it |

use holdback::StoreError;
use holdback::store::{MarkMove, StoreErrorKind};
use mongodb::bson::{Binary, Bson, Document, RawArrayBuf, RawDocument, RawDocumentBuf, rawdoc};

use super::error::{Cause, DUPLICATE_KEY, Failure};
use super::link::{Link, latest};
use super::transaction::Transaction;
pub(super) use crate::rules::PROGRESS_TABLE as NAME;

pub(super) fn read(link: &Link<'_>, table: &str, name: &str) -> Result<Option<String>, Failure> {
    let filter = rawdoc! { "_id": { "table": table, "name": name } };
    let found = link.list(latest(rawdoc! { "find": NAME, "filter": filter }))?;
    let text = |document: &Document| match document.get_str("mark") {
        Ok(mark) => Ok(mark.into()),
        Err(_) => Err(Failure::misconfigured(format_args!(
            "the progress mark {name} in {NAME} is not a string"
        ))),
    };
    found.first().map(text).transpose()
}

/// The stage that adds the marks with these `names` to an aggregation's documents.
pub(super) fn union_with(table: &str, names: &[String]) -> RawDocumentBuf {
    let id = |name: &String| rawdoc! { "table": table, "name": &**name };
    let ids: RawArrayBuf = names.iter().map(id).collect();
    let filter = rawdoc! { "$match": { "_id": { "$in": ids } } };
    rawdoc! { "$unionWith": { "coll": NAME, "pipeline": [filter] } }
}

pub(super) fn name_and_mark(document: &RawDocument) -> Option<(String, String)> {
    let name = document.get_document("_id").ok()?.get_str("name").ok()?;
    Some((name.into(), document.get_str("mark").ok()?.into()))
}

/// Moves `marks`, and so locks them: of two moves from the same mark, only one ever commits.
pub(super) fn advance(
    transaction: &mut Transaction<'_>,
    table: &str,
    marks: &[MarkMove],
) -> Result<(), Failure> {
    if marks.is_empty() {
        return Ok(());
    }
    let statement = |mark: &MarkMove| {
        let id = rawdoc! { "table": table, "name": &*mark.name };
        let filter = match &mark.from {
            Some(from) => rawdoc! { "_id": id, "mark": &**from },
            // If the mark is there this matches nothing, and the insert fails.
            None => rawdoc! { "_id": id, "mark": { "$exists": false } },
        };
        // The server takes no lock for an update that changes nothing, hence the count.
        let update = rawdoc! { "$set": { "mark": &*mark.to }, "$inc": { "moves": 1_i64 } };
        rawdoc! { "q": filter, "u": update, "upsert": mark.from.is_none() }
    };
    let updates: RawArrayBuf = marks.iter().map(statement).collect();
    let has_moved = match transaction.run(rawdoc! { "update": NAME, "updates": updates }) {
        Ok(reply) => reply.get_i32("n").ok() == Some(marks.len() as i32),
        Err(failure) => match failure.cause {
            Cause::Statement {
                code: DUPLICATE_KEY,
                ..
            } => false,
            _ if failure.error.kind() != StoreErrorKind::Rejected => return Err(failure),
            _ => {
                let cause = format_args!("cannot write to {NAME}: {}", failure.error);
                return Err(Failure::misconfigured(cause));
            }
        },
    };
    if has_moved {
        return Ok(());
    }
    let names: Vec<_> = marks.iter().map(|mark| &*mark.name).collect();
    Err(StoreError::fenced(&names.join(" or ")).into())
}

/// What earlier stores have recorded of one data collection.
pub(super) struct History<'a> {
    table: &'a str,
    has_marks: bool,
    uuids: Document,
}

impl<'a> History<'a> {
    pub fn read(link: &Link<'_>, table: &'a str) -> Result<Self, Failure> {
        let filter = rawdoc! { "$or": [{ "_id": "format" }, { "_id.table": table }] };
        let found = link.list(latest(rawdoc! { "find": NAME, "filter": filter }))?;
        if found.iter().any(|document| document.get_str("_id").is_ok()) {
            return Err(Failure::misconfigured(format_args!(
                "the collection {NAME} has the format of a later release: upgrade Holdback"
            )));
        }
        let (marks, mut rest): (Vec<_>, _) =
            found.into_iter().partition(|it| it.contains_key("mark"));
        Ok(Self {
            table,
            has_marks: !marks.is_empty(),
            uuids: rest.pop().unwrap_or_default(),
        })
    }

    /// Refuses a missing collection that has marks. They would vouch for a new, empty one.
    pub fn check_never_used(&self) -> Result<(), Failure> {
        match self.has_marks {
            true => Err(self.refuse("is gone", "Restore it")),
            false => Ok(()),
        }
    }

    /// Refuses a data collection that was replaced while its marks were not. Any program's insert
    /// creates a collection that is missing, so a drop alone can come to that. A restored dump
    /// replaces both, and its marks then tell how old it is.
    pub fn check_same_collection(
        &self,
        link: &Link<'_>,
        data: &Binary,
        marks: &Binary,
    ) -> Result<(), Failure> {
        let is =
            |field, uuid| matches!(self.uuids.get(field), Some(Bson::Binary(it)) if it == uuid);
        match (is("data", data), is("marks", marks)) {
            (true, true) => return Ok(()),
            (false, true) if self.has_marks => {
                let table = self.table;
                let accept = format!(
                    "If it has all the data, run db.{NAME}.deleteOne({{_id: {{table: {table:?}}}}})"
                );
                return Err(self.refuse("was replaced", &accept));
            }
            _ => {}
        }
        let statement = rawdoc! {
            "q": { "_id": { "table": self.table } },
            "u": { "data": data.clone(), "marks": marks.clone() },
            "upsert": true,
        };
        let written = link.write(rawdoc! { "update": NAME, "updates": [statement] });
        written
            .map(drop)
            .map_err(|failure| match failure.error.kind() {
                StoreErrorKind::Rejected => Failure::misconfigured(failure.error),
                _ => failure,
            })
    }

    fn refuse(&self, fate: &str, way_out: &str) -> Failure {
        let table = self.table;
        Failure::misconfigured(format_args!(
            "the collection {table:?} {fate}, but {NAME} has marks for it. {way_out}. To start \
             anew, run db.{NAME}.deleteMany({{\"_id.table\": {table:?}}})"
        ))
    }
}

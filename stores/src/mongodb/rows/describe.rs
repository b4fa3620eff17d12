//! A collection as a table. Its validator says what a catalogue would, as far as it goes, and other fields take
//! any value.

use mongodb::bson::{Bson, Document, rawdoc};

use super::bson::{UNTYPED, kind_named, kind_of_key};
use crate::mongodb::catalog::Entry;
use crate::mongodb::error::Failure;
use crate::mongodb::link::{Link, latest};
use crate::rows::{Column, Description, Kind, Pattern, Source};

/// A document has at most 16 MiB, and BSON can be several times as long as its JSON.
const MAX_STATEMENT_BYTES: usize = 4 << 20;

pub(super) fn describe(
    link: &Link<'_>,
    pattern: &Pattern,
    known: Option<&Description>,
    thorough: bool,
) -> Result<Option<Description>, Failure> {
    // A dot is part of a collection's name, and every collection is in the URL's database.
    let name = Vec::from_iter(
        pattern
            .schema
            .iter()
            .chain([&pattern.table])
            .map(String::as_str),
    )
    .join(".");
    let missing = || Failure::misconfigured(format_args!("there is no collection {name:?}"));
    let entry = Entry::find(link, &name)?.ok_or_else(missing)?;
    let options = crc32fast::hash(entry.options.to_string().as_bytes());
    let signature = format!("{} {options:08x}", hex::encode(entry.check()?.bytes));
    if !thorough && known.is_some_and(|known| known.signature == signature) {
        return Ok(None);
    }
    let schema = entry.schema().cloned().unwrap_or_default();
    let required = Vec::from_iter(
        schema
            .get_array("required")
            .into_iter()
            .flatten()
            .filter_map(Bson::as_str),
    );
    let mut properties = schema
        .get_document("properties")
        .cloned()
        .unwrap_or_default();
    for name in required
        .iter()
        .copied()
        .chain(["_id"])
        .chain(pattern.keys.iter().map(String::as_str))
    {
        properties
            .entry(name.to_owned())
            .or_insert(Document::new().into());
    }
    let mut columns = Vec::from_iter(
        properties
            .iter()
            .map(|(name, rules)| column(name, rules, &required)),
    );
    for key in columns
        .iter_mut()
        .filter(|it| pattern.keys.contains(&it.name) && it.kind == Some(UNTYPED))
    {
        let former = known.and_then(|it| {
            it.columns
                .iter()
                .find(|it| it.name == key.name)?
                .kind
                .clone()
        });
        key.kind = Some(
            sampled(link, &name, &key.name)?
                .or(former)
                .unwrap_or(Kind::TEXT),
        );
    }
    let indexes = link.list(rawdoc! { "listIndexes": &*name })?;
    let is_whole = |index: &&Document| {
        let is_unique = index
            .get_bool("unique")
            .unwrap_or(index.get_str("name").ok() == Some("_id_"));
        is_unique
            && !index.contains_key("partialFilterExpression")
            && !index.contains_key("collation")
    };
    let fields = |index: &Document| Some(index.get_document("key").ok()?.keys().cloned().collect());
    Ok(Some(Description {
        unique_indexes: indexes.iter().filter(is_whole).filter_map(fields).collect(),
        others: (schema.get_bool("additionalProperties").ok() != Some(false)).then_some(UNTYPED),
        is_sparse: true,
        max_statement_bytes: MAX_STATEMENT_BYTES,
        name,
        signature,
        columns,
        ..Description::default()
    }))
}

/// The type of a key's field in the documents that are there.
fn sampled(link: &Link<'_>, collection: &str, field: &str) -> Result<Option<Kind>, Failure> {
    let found = link.list(latest(rawdoc! { "find": collection, "limit": 1 }))?;
    let value = found.first().and_then(|document| document.get(field));
    Ok(value.map(|value| kind_of_key(value).unwrap_or(Kind::TEXT)))
}

fn column(name: &str, rules: &Bson, required: &[&str]) -> Column {
    let rule = |name| rules.as_document()?.get(name);
    let texts = |rule: Option<&Bson>| match rule {
        Some(Bson::Array(items)) => items
            .iter()
            .map(|it| it.as_str().map(String::from))
            .collect(),
        rule => rule?.as_str().map(|it| vec![it.into()]),
    };
    let mut types: Vec<String> = texts(rule("bsonType").or(rule("type"))).unwrap_or_default();
    let is_nullable = types.is_empty() || types.extract_if(.., |it| it == "null").count() > 0;
    let kind = match (texts(rule("enum")), &types[..]) {
        (Some(labels), _) => Some(Kind::Enum(labels)),
        (None, [only]) => kind_named(only),
        (None, _) => None,
    };
    Column {
        name: name.into(),
        type_name: if types.is_empty() {
            "untyped".into()
        } else {
            types.join(" or ")
        },
        kind: Some(kind.unwrap_or(UNTYPED)),
        cast: String::new(),
        is_nullable,
        is_required: name != "_id" && required.contains(&name),
        default: if name == "_id" {
            Source::Computed
        } else {
            Source::Nowhere
        },
        merges_keys: None,
    }
}

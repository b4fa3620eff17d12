//! How a key and its value become a document, and back.

use holdback::{Shape, StoreError, Value};
use mongodb::bson::raw::CString;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{RawArrayBuf, RawBinaryRef, RawBsonRef, RawDocument, RawDocumentBuf};
use mongodb::bson::{cstr, rawdoc};

use crate::Table;
use crate::rules::admit_extras;

/// A document has at most 16 MiB. This leaves room for the longest key and the other fields.
const MAX_VALUE_BYTES: usize = (16 << 20) - (8 << 10);

/// The name of the collection, and those of its fields.
#[derive(Clone)]
pub(super) struct Layout {
    pub collection: String,
    pub value: CString,
    pub flags: Option<CString>,
    pub expiry: Option<CString>,
    /// Whether the fields have their default names.
    pub is_usual: bool,
}

impl Layout {
    pub fn new(table: &Table) -> Result<Self, StoreError> {
        let refuse = |cause: String| StoreError::misconfigured(cause);
        let (name, usual) = (&table.name, Table::new(&table.name));
        if name.contains('$') || name.starts_with('.') || name.starts_with("system.") {
            return Err(refuse(format!(
                "the collection's name {name:?} must have no $, and start with neither a dot nor \
                 \"system.\""
            )));
        }
        if table.key != usual.key && table.key != "_id" {
            return Err(refuse(format!(
                "the key column cannot be {:?}: in MongoDB the key is _id",
                table.key
            )));
        }
        let mut taken = vec!["_id".to_owned()];
        let mut field = |name: &String| {
            let is_plain = !name.starts_with('$') && !name.contains('.') && !taken.contains(name);
            taken.push(name.clone());
            let field = CString::try_from(name.clone()).ok().filter(|_| is_plain);
            field.ok_or_else(|| {
                refuse(format!(
                    "the field {name:?} must have no dot, not start with $, and differ from _id \
                     and the other fields"
                ))
            })
        };
        Ok(Self {
            collection: name.clone(),
            value: field(&table.value)?,
            flags: table.flags.as_ref().map(&mut field).transpose()?,
            expiry: table.expiry.as_ref().map(&mut field).transpose()?,
            is_usual: table.clone().key_column(&usual.key) == usual,
        })
    }

    /// The fields that a put may write, beside `_id`.
    pub fn fields(&self) -> impl Iterator<Item = &CString> {
        [&self.value]
            .into_iter()
            .chain(&self.flags)
            .chain(&self.expiry)
    }

    pub fn admit(&self, value: Shape) -> Result<(), StoreError> {
        if value.len > MAX_VALUE_BYTES {
            return Err(StoreError::rejected(format_args!(
                "a document cannot hold this value: it has {} bytes, and the limit is \
                 {MAX_VALUE_BYTES}",
                value.len
            )));
        }
        admit_extras(value, self.flags.is_some(), self.expiry.is_some())
    }

    /// The statement of an `update` that puts a value. It leaves other programs' fields alone, and
    /// writes no field for flags of 0 or for no expiry.
    pub fn upsert(&self, key: &[u8], value: &Value) -> RawDocumentBuf {
        let (mut set, mut unset) = (RawDocumentBuf::new(), RawDocumentBuf::new());
        set.append(&self.value, binary(value));
        let expiry = value.expires_at().unwrap_or(0) as i64;
        for (field, number) in [(&self.flags, value.flags().into()), (&self.expiry, expiry)] {
            match (field, number) {
                (None, _) => {}
                (Some(field), 0) => unset.append(field, true),
                (Some(field), number) => set.append(field, number),
            }
        }
        let mut filter = RawDocumentBuf::new();
        filter.append(cstr!("_id"), id(key));
        rawdoc! { "q": filter, "u": { "$set": set, "$unset": unset }, "upsert": true }
    }

    /// A document's value, or `None` if it has none.
    pub fn read(&self, document: &RawDocument) -> Result<Option<Value>, StoreError> {
        let get = |field: &CString| document.get(field.as_str()).ok().flatten();
        let unreadable = |field: &CString, found: RawBsonRef<'_>, wanted| {
            StoreError::rejected(format_args!(
                "the field {:?} of the document \"{}\" has the type {:?}, and must be {wanted}",
                field.as_str(),
                key_of(document).unwrap_or_default().escape_ascii(),
                found.element_type(),
            ))
        };
        let value = match get(&self.value) {
            None | Some(RawBsonRef::Null) => return Ok(None),
            Some(RawBsonRef::Binary(binary)) => Value::new(binary.bytes),
            Some(RawBsonRef::String(text)) => Value::new(text),
            Some(other) => return Err(unreadable(&self.value, other, "binary data or a string")),
        };
        let number = |field: &Option<CString>| {
            let Some(field) = field else { return Ok(0) };
            match get(field) {
                None | Some(RawBsonRef::Null) => Ok(0),
                Some(RawBsonRef::Int32(number)) => Ok(number.into()),
                Some(RawBsonRef::Int64(number)) => Ok(number),
                Some(RawBsonRef::Double(number)) => Ok(number as i64),
                Some(RawBsonRef::DateTime(at)) => Ok((at.timestamp_millis() / 1000).max(1)),
                Some(other) => Err(unreadable(field, other, "a number")),
            }
        };
        let (flags, expiry) = (number(&self.flags)?, number(&self.expiry)?);
        Ok(Some(
            value
                .with_flags(flags as u32)
                .with_expiry(expiry.try_into().ok()),
        ))
    }
}

pub(super) fn binary(bytes: &[u8]) -> RawBsonRef<'_> {
    let subtype = BinarySubtype::Generic;
    RawBsonRef::Binary(RawBinaryRef { subtype, bytes })
}

/// A key's `_id`: a string, or binary data if it is not UTF-8.
pub(super) fn id(key: &[u8]) -> RawBsonRef<'_> {
    str::from_utf8(key).map_or_else(|_| binary(key), RawBsonRef::String)
}

/// The filter for the documents of `keys`.
pub(super) fn any_of(keys: &[impl AsRef<[u8]>]) -> RawDocumentBuf {
    let ids: RawArrayBuf = keys.iter().map(|key| id(key.as_ref())).collect();
    rawdoc! { "_id": { "$in": ids } }
}

/// The key that has this document. With any other `_id` it belongs to another program.
pub(super) fn key_of(document: &RawDocument) -> Option<&[u8]> {
    let found = document.get("_id").ok()??;
    let key = match found {
        RawBsonRef::String(text) => text.as_bytes(),
        RawBsonRef::Binary(binary) => binary.bytes,
        _ => return None,
    };
    ((1..=holdback::limits::MAX_KEY_BYTES).contains(&key.len()) && id(key) == found).then_some(key)
}

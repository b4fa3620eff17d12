//! How a cell becomes a field of a document, and back.

use std::collections::HashMap;

use jiff::Timestamp;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, DateTime, Document};

use crate::rows::json::{self, NULL, quote};
use crate::rows::{Flavor, Kind};

pub(super) const UNTYPED: Kind = Kind::Json(Flavor::Bson);

/// The type for one of a validator's names, or `None` if any field would do for it.
pub(super) fn kind_named(name: &str) -> Option<Kind> {
    match name {
        "int" => Some(Kind::signed(32)),
        "long" => Some(Kind::signed(64)),
        "double" => Some(Kind::Float { is_single: false }),
        "bool" | "boolean" => Some(Kind::Bool),
        "string" => Some(Kind::TEXT),
        "decimal" => Kind::in_wrapper("$numberDecimal"),
        "date" => Kind::in_wrapper("$date"),
        "objectId" => Some(Kind::ObjectId),
        "binData" => Some(Kind::BYTES),
        _ => None,
    }
}

/// The type of a key's field that holds `value`.
pub(super) fn kind_of_key(value: &Bson) -> Option<Kind> {
    match value {
        Bson::Int32(_) | Bson::Int64(_) | Bson::Double(_) => Some(Kind::signed(64)),
        _ => Kind::in_wrapper(wrapper(value)?.0),
    }
}

/// Takes a cell that has been checked.
pub(super) fn to_bson(kind: &Kind, cell: &str) -> Result<Bson, String> {
    let (text, unfit) = (kind.string_of(cell), || {
        format!("is {cell:.40}, which no document can hold")
    });
    let binary = |subtype, bytes| Bson::Binary(Binary { subtype, bytes });
    let value = match kind {
        _ if cell == NULL => Some(Bson::Null),
        Kind::Integer { max, .. } if *max == i32::MAX as u64 => cell.parse().ok().map(Bson::Int32),
        Kind::Integer { .. } => cell.parse().ok().map(Bson::Int64),
        Kind::Float { .. } => cell.parse().ok().map(Bson::Double),
        Kind::Decimal(_) => text.parse().ok().map(Bson::Decimal128),
        Kind::Bool => Some(Bson::Boolean(cell == "true")),
        Kind::Bytes { .. } => Some(binary(BinarySubtype::Generic, kind.text_of(cell).into())),
        Kind::Uuid => (uuid::Uuid::try_parse(&text).ok())
            .map(|it| binary(BinarySubtype::Uuid, it.as_bytes().into())),
        Kind::ObjectId => text.parse().ok().map(Bson::ObjectId),
        Kind::Time { .. } => (text.parse::<Timestamp>().ok())
            .map(|at| DateTime::from_millis(at.as_millisecond()).into()),
        Kind::Json(_) => return untyped(cell),
        _ => Some(Bson::String(text.into())),
    };
    value.ok_or_else(unfit)
}

fn untyped(json: &str) -> Result<Bson, String> {
    Ok(match json.as_bytes().first() {
        Some(b'{') => match &json::members(json)?[..] {
            [(name, cell)] if let Some(kind) = Kind::in_wrapper(name) => to_bson(&kind, cell)?,
            members => {
                let fields = members
                    .iter()
                    .map(|(name, json)| Ok((name.to_string(), untyped(json)?)));
                fields.collect::<Result<Document, String>>()?.into()
            }
        },
        Some(b'[') => Bson::Array(
            json::elements(json)?
                .into_iter()
                .map(untyped)
                .collect::<Result<_, _>>()?,
        ),
        Some(b'"') => to_bson(&Kind::TEXT, json)?,
        Some(b't' | b'f' | b'n') => to_bson(&Kind::Bool, json)?,
        _ => (to_bson(&Kind::signed(32), json).or_else(|_| to_bson(&Kind::signed(64), json)))
            .or_else(|_| to_bson(&Kind::Float { is_single: false }, json))?,
    })
}

/// For a type that JSON lacks: its wrapper's name, and the value as [`Kind::read`] takes it.
fn wrapper(value: &Bson) -> Option<(&'static str, Vec<u8>)> {
    Some(match value {
        Bson::ObjectId(id) => ("$oid", id.to_hex().into()),
        Bson::Decimal128(number) => ("$numberDecimal", number.to_string().into()),
        Bson::DateTime(at) => (
            "$date",
            Timestamp::from_millisecond(at.timestamp_millis())
                .ok()?
                .to_string()
                .into(),
        ),
        Bson::Binary(Binary {
            subtype: BinarySubtype::Uuid,
            bytes,
        }) => ("$uuid", hex::encode(bytes).into()),
        Bson::Binary(Binary {
            subtype: BinarySubtype::Generic,
            bytes,
        }) => ("$binary", bytes.clone()),
        _ => return None,
    })
}

/// The error is the name of a type that rows do not support.
pub(super) fn to_cell(kind: &Kind, value: &Bson) -> Result<String, String> {
    if let Some((name, text)) = wrapper(value) {
        let own = Kind::in_wrapper(name).expect("it is a wrapper's");
        let cell = own.read(&text);
        return Ok(if own == *kind {
            cell
        } else {
            json::object([(name, quote(cell.trim_matches('"')))])
        });
    }
    let json = match value {
        Bson::Null => return Ok(NULL.into()),
        Bson::Boolean(truth) => truth.to_string(),
        Bson::Int32(integer) => integer.to_string(),
        Bson::Int64(integer) => integer.to_string(),
        Bson::Double(float) => {
            Kind::Float { is_single: false }.read(format!("{float:e}").as_bytes())
        }
        Bson::String(text) => quote(text),
        Bson::Array(elements) => {
            let elements: Result<Vec<_>, _> =
                elements.iter().map(|it| to_cell(&UNTYPED, it)).collect();
            return Ok(json::array(&elements?));
        }
        Bson::Document(fields) => {
            let members = fields
                .iter()
                .map(|(name, value)| Ok((name, to_cell(&UNTYPED, value)?)));
            return members
                .collect::<Result<Vec<_>, String>>()
                .map(json::object);
        }
        other => return Err(format!("{:?}", other.element_type())),
    };
    Ok(kind
        .check(&json)
        .map_or_else(|_| json.clone(), String::from))
}

/// The server's name for the types that a key's field may have.
pub(super) fn type_alias(kind: &Kind) -> &'static str {
    match kind {
        Kind::ObjectId => "objectId",
        Kind::Uuid | Kind::Bytes { .. } => "binData",
        Kind::Time { .. } => "date",
        Kind::Bool => "bool",
        _ if kind.is_number() => "number",
        _ => "string",
    }
}

/// JSON has fewer types than BSON. So the parts of `new` that an edit has left alone get theirs back from `old`, and a
/// counter keeps its width.
pub(super) fn keep_types(new: &mut Bson, old: &Bson) {
    let cell = |value: &Bson| to_cell(&UNTYPED, value).ok();
    match (&mut *new, old) {
        (Bson::Document(new), Bson::Document(old)) => {
            (new.iter_mut())
                .for_each(|(name, new)| _ = old.get(name).inspect(|old| keep_types(new, old)));
        }
        (Bson::Array(new), Bson::Array(old)) => {
            let moved = HashMap::<_, _>::from_iter(old.iter().map(|it| (cell(it), it)));
            for (at, new) in new.iter_mut().enumerate() {
                let (own, in_place) = (cell(new), old.get(at));
                let same = in_place
                    .filter(|it| cell(it) == own)
                    .or(moved.get(&own).copied());
                same.or(in_place).inspect(|old| keep_types(new, old));
            }
        }
        (Bson::Int32(number), Bson::Int64(_)) => *new = Bson::Int64((*number).into()),
        (Bson::String(text), Bson::Double(_)) if Some(quote(text)) == cell(old) => {
            new.clone_from(old)
        }
        _ => {}
    }
}

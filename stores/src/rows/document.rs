//! JSON in a column, in a form that the database keeps. An error completes "the value …".

use std::borrow::Cow;
use std::collections::HashSet;

use holdback::limits::MAX_JSON_DEPTH;
use serde::{Deserialize, Serialize};

use super::json::{self, is_number, quote, unquote};
use super::kind::Kind;
use super::number::{self, Decimal};
use super::time::Clock;

/// How a database keeps a document.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Flavor {
    /// As its text.
    Text,
    /// The same, but that a lone number becomes a number.
    Sqlite,
    /// With sorted members, and numbers as decimals.
    Jsonb,
    /// With sorted members, and numbers as 64-bit integers or floats.
    Mysql,
    /// With such numbers, and other types in [wrappers](Kind::in_wrapper).
    Bson,
}

impl Decimal {
    /// SQLite's `NUMERIC`, which keeps a float.
    pub const SQLITE: Self = Self {
        size: None,
        is_unsigned: false,
        most_digits: Some(15),
        trims: true,
    };
}

impl Kind {
    /// The type of what an object holds whose only member has this name, as in `{"$oid": "…"}`.
    pub fn in_wrapper(name: &str) -> Option<Self> {
        Some(match name {
            "$oid" => Self::ObjectId,
            "$uuid" => Self::Uuid,
            "$binary" => Self::BYTES,
            "$date" => Self::Time {
                clock: Clock::Utc,
                digits: 3,
            },
            "$numberDecimal" => Self::Decimal(Decimal {
                most_digits: Some(34),
                ..Decimal::default()
            }),
            _ => return None,
        })
    }
}

impl Flavor {
    /// Takes valid JSON.
    pub fn check(self, json: &str) -> Result<String, String> {
        match self {
            Self::Sqlite if is_number(json) => Decimal::SQLITE.check(json).map(Cow::into_owned),
            _ => self.check_at(json, 1),
        }
    }

    fn check_at(self, json: &str, depth: usize) -> Result<String, String> {
        let most = match self {
            Self::Text | Self::Sqlite | Self::Jsonb => MAX_JSON_DEPTH,
            Self::Mysql | Self::Bson => 100,
        };
        match json.as_bytes().first() {
            Some(b'[' | b'{') if depth > most => Err(format!("nests over {most} levels")),
            Some(b'{') => self.check_object(json, depth),
            Some(b'[') => {
                let elements = json::elements(json)?.into_iter();
                let elements: Result<Vec<_>, _> =
                    elements.map(|it| self.check_at(it, depth + 1)).collect();
                Ok(json::array(&elements?))
            }
            Some(b'"') => match unquote(json)? {
                text if self == Self::Jsonb && text.contains('\0') => Err("has a zero byte".into()),
                text => Ok(quote(&text)),
            },
            _ if !is_number(json) => Ok(json.into()),
            _ => match self {
                Self::Text | Self::Sqlite => Ok(json.into()),
                Self::Jsonb => Ok(number::plain(&number::exact(json)?)),
                Self::Mysql if json.parse::<u64>().is_ok() => Ok(json.into()),
                Self::Mysql | Self::Bson => number::integer_or_float(json),
            },
        }
    }

    fn check_object(self, json: &str, depth: usize) -> Result<String, String> {
        let mut members = json::members(json)?;
        if let (Self::Bson, [(name, value)]) = (self, &members[..])
            && let Some(kind) = Kind::in_wrapper(name)
        {
            let cell = kind
                .check(value)
                .map_err(|cause| format!("has a {name} that {cause}"))?;
            return Ok(json::object([(name, quote(cell.trim_matches('"')))]));
        }
        let mut seen = HashSet::new();
        for (name, _) in &members {
            let is_barred = match self {
                Self::Jsonb => name.contains('\0'),
                Self::Bson => name.contains('\0') || name.starts_with('$'),
                _ => false,
            };
            if is_barred || !seen.insert(name.clone()) {
                return Err(format!(
                    "has the name {name:?} twice, or cannot have it at all"
                ));
            }
        }
        if matches!(self, Self::Jsonb | Self::Mysql) {
            members.sort_by(|(one, _), (other, _)| (one.len(), one).cmp(&(other.len(), other)));
        }
        let check = |(name, value)| Ok((name, self.check_at(value, depth + 1)?));
        let members: Result<Vec<_>, String> = members.into_iter().map(check).collect();
        members.map(json::object)
    }
}

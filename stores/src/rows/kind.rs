//! A column's type, and the one form of each value that it holds.
//!
//! A *cell* is one column's value as JSON text. Puts and loads both pass through [`Kind::check`], so they agree
//! wherever the database keeps what it is given. An error completes "the value …".

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use super::document::Flavor;
use super::json::{self, NULL, quote, unquote};
use super::number::{self, Decimal};
use super::time::Clock;
use crate::capacity::{Capacity, Form};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Integer {
        min: i64,
        max: u64,
    },
    Decimal(Decimal),
    Float {
        is_single: bool,
    },
    Bool,
    /// One that `is_padded` forgets the spaces at its end.
    Text {
        holds: Capacity,
        is_padded: bool,
    },
    /// One that `is_padded` is filled up with zeros.
    Bytes {
        max_bytes: usize,
        is_padded: bool,
    },
    Uuid,
    ObjectId,
    Time {
        clock: Clock,
        digits: u8,
    },
    Json(Flavor),
    Enum(Vec<String>),
    Array(Box<Kind>),
}

impl Kind {
    pub const BYTES: Self = Self::Bytes {
        max_bytes: usize::MAX,
        is_padded: false,
    };
    pub const TEXT: Self = Self::Text {
        holds: Capacity::unlimited(Form::Text),
        is_padded: false,
    };

    pub const fn signed(bits: u32) -> Self {
        let (min, max) = (i64::MIN >> (64 - bits), u64::MAX >> (65 - bits));
        Self::Integer { min, max }
    }

    pub fn is_number(&self) -> bool {
        matches!(
            self,
            Self::Integer { .. } | Self::Decimal(_) | Self::Float { .. }
        )
    }

    fn is_string(&self) -> bool {
        !self.is_number() && !matches!(self, Self::Bool | Self::Json(_) | Self::Array(_))
    }

    /// Whether equal values have one text.
    pub fn suits_key(&self) -> bool {
        match self {
            Self::Decimal(decimal) => decimal.size.is_some() || decimal.trims,
            kind => !matches!(kind, Self::Float { .. } | Self::Json(_) | Self::Array(_)),
        }
    }

    /// The cell that the column makes of valid JSON, which is not null.
    #[inline]
    pub fn check<'a>(&self, json: &'a str) -> Result<Cow<'a, str>, String> {
        match self {
            Self::Integer { min, max } => number::integer(json, *min, *max),
            // Libraries write decimals as strings, to keep them from floats.
            Self::Decimal(decimal) => decimal.check(json.trim_matches('"')),
            Self::Float { is_single: false } if number::is_short_float(json) => Ok(json.into()),
            Self::Float { is_single } => number::float(json, *is_single).map(Cow::from),
            Self::Bool if matches!(json, "true" | "false") => Ok(json.into()),
            Self::Bool => Err("is neither true nor false".into()),
            Self::Json(flavor) => flavor.check(json).map(Cow::from),
            Self::Array(kind) => {
                let check = |element| match element {
                    NULL => Ok(NULL.into()),
                    _ => (kind.check(element))
                        .map_err(|cause| format!("has an element that {cause}")),
                };
                let elements: Result<Vec<_>, _> =
                    json::elements(json)?.into_iter().map(check).collect();
                Ok(json::array(&elements?).into())
            }
            _ => {
                let text = unquote(json)?;
                Ok(match (self.check_string(&text)?, &text) {
                    (Some(cell), _) => cell.into(),
                    (None, Cow::Borrowed(_)) => json.into(),
                    (None, Cow::Owned(_)) => quote(&text).into(),
                })
            }
        }
    }

    /// Gives `None` if the column keeps `text` as it is.
    #[inline]
    fn check_string(&self, text: &str) -> Result<Option<String>, String> {
        match self {
            Self::Text {
                holds,
                is_padded: true,
            } => {
                let text = text.trim_end_matches(' ');
                holds.check(text.as_bytes()).map(|()| Some(quote(text)))
            }
            Self::Text { holds, .. } => holds.check(text.as_bytes()).map(|()| None),
            Self::Bytes { .. } => {
                let bytes = BASE64.decode(text).map_err(|_| "is not base64")?;
                self.cell_of_text(&bytes).map(|cell| Some(cell.into()))
            }
            Self::Uuid => {
                let uuid = uuid::Uuid::try_parse(text).map_err(|_| "is not a UUID")?;
                let buffer = &mut uuid::Uuid::encode_buffer();
                let tidy = uuid.hyphenated().encode_lower(buffer);
                Ok((tidy != text).then(|| quote(tidy)))
            }
            Self::ObjectId if text.len() == 24 && hex::decode(text).is_ok() => {
                Ok(Some(quote(&text.to_ascii_lowercase())))
            }
            Self::ObjectId => Err("is not 24 hex digits".into()),
            Self::Time { clock, .. } if clock.is_in_whole_seconds(text) => Ok(None),
            Self::Time { clock, digits } => clock.check(text, *digits).map(Some),
            Self::Enum(labels) if labels.iter().any(|label| label == text) => Ok(None),
            Self::Enum(labels) => Err(format!("is not one of {labels:?}")),
            _ => unreachable!("it is no string"),
        }
    }

    /// Like [`Kind::check`], for a cell that has been acknowledged, and so must not be rounded.
    #[inline]
    pub fn check_again<'a>(&self, json: &'a str) -> Result<Cow<'a, str>, String> {
        let cell = self.check(json)?;
        let is_rounded = match self {
            _ if cell == json => false,
            Self::Decimal(_) | Self::Float { .. } => {
                number::exact(json).ok() != number::exact(&cell).ok()
            }
            Self::Time { clock, .. } => clock.check(&unquote(json)?, 9)? != cell,
            _ => false,
        };
        match is_rounded {
            true => Err(format!("is {json:.40}, and would be rounded to {cell:.40}")),
            false => Ok(cell),
        }
    }

    /// The cell for a value that stands alone: a key's part, a lone column, or a field from the database.
    #[inline]
    pub fn cell_of_text<'a>(&self, bytes: &'a [u8]) -> Result<Cow<'a, str>, String> {
        let text = || str::from_utf8(bytes).map_err(|_| "is not UTF-8 text");
        match self {
            &Self::Bytes { max_bytes, .. } if bytes.len() > max_bytes => Err(format!(
                "has {} bytes, and the limit is {max_bytes}",
                bytes.len()
            )),
            &Self::Bytes {
                max_bytes,
                is_padded,
            } => {
                let mut bytes = Cow::from(bytes);
                if is_padded {
                    bytes.to_mut().resize(max_bytes, 0);
                }
                Ok(format!("\"{}\"", BASE64.encode(bytes)).into())
            }
            Self::Bool if bytes == b"0" || bytes == b"1" => Ok((bytes == b"1").to_string().into()),
            Self::Json(_) | Self::Array(_) => self.check(json::validate(bytes)?),
            _ if !self.is_string() => self.check(text()?.trim_ascii()),
            _ => {
                let text = text()?;
                Ok(self
                    .check_string(text)?
                    .unwrap_or_else(|| quote(text))
                    .into())
            }
        }
    }

    /// The reverse of [`Kind::cell_of_text`].
    #[inline]
    pub fn text_of<'a>(&self, cell: &'a str) -> Cow<'a, [u8]> {
        match (self, self.string_of(cell)) {
            (Self::Bytes { .. }, text) => BASE64.decode(&*text).unwrap_or_default().into(),
            (_, Cow::Borrowed(text)) => text.as_bytes().into(),
            (_, Cow::Owned(text)) => text.into_bytes().into(),
        }
    }

    /// The same for a type that is not of bytes.
    #[inline]
    pub fn string_of<'a>(&self, cell: &'a str) -> Cow<'a, str> {
        let is_quoted = cell.starts_with('"') && !matches!(self, Self::Json(_));
        (is_quoted.then(|| unquote(cell).ok()).flatten()).unwrap_or(cell.into())
    }

    /// A float's cell, so widened that narrowing it again loses nothing.
    pub fn float_of(cell: &str, is_single: bool) -> Option<f64> {
        match is_single {
            true => cell.parse::<f32>().ok().map(f64::from),
            false => cell.parse().ok(),
        }
    }

    /// The cell for a field from the database. What a put could not have written, such as `NaN`, is given as
    /// the database has it.
    pub fn read(&self, bytes: &[u8]) -> String {
        self.cell_of_text(bytes)
            .map(Cow::into_owned)
            .unwrap_or_else(|_| match json::validate(bytes) {
                Ok(json) if !self.is_string() => json.into(),
                _ => quote(&String::from_utf8_lossy(bytes)),
            })
    }
}

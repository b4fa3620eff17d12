//! Takes JSON text apart one level at a time, so that no number passes through a float.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

pub(crate) const NULL: &str = "null";

/// Checks that `bytes` are one JSON value, and trims them. The rest of this module takes such text.
pub(crate) fn validate(bytes: &[u8]) -> Result<&str, String> {
    (serde_json::from_slice(bytes).map(RawValue::get))
        .map_err(|cause| format!("is not JSON: {cause}"))
}

/// The members of an object, with their names unquoted. It takes any text.
pub(crate) fn members(text: &str) -> Result<Vec<(Cow<'_, str>, &str)>, String> {
    struct Members;

    #[derive(serde::Deserialize)]
    struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

    impl<'a> Visitor<'a> for Members {
        type Value = Vec<(Cow<'a, str>, &'a str)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            let mut members = Vec::with_capacity(16);
            while let Some((name, value)) = map.next_entry::<Name<'a>, &RawValue>()? {
                members.push((name.0, value.get()));
            }
            Ok(members)
        }
    }

    if !text.trim_start().starts_with('{') {
        return Err("is not a JSON object".into());
    }
    let mut parser = serde_json::Deserializer::from_str(text);
    let members = parser
        .deserialize_map(Members)
        .and_then(|it| parser.end().map(|()| it));
    members.map_err(|cause| format!("is not a JSON object: {cause}"))
}

/// Cuts a string without escapes off the start of `text`, or else a word, which its column has yet to check.
#[inline]
pub(crate) fn split_scalar(text: &str) -> Option<(&str, &str)> {
    let len = match text.as_bytes() {
        [b'"', rest @ ..] => {
            let end = rest
                .iter()
                .position(|it| matches!(it, b'"' | b'\\' | ..b' '))?;
            (rest[end] == b'"').then_some(end + 2)?
        }
        bytes => bytes
            .iter()
            .position(|it| !(it.is_ascii_alphanumeric() || matches!(it, b'-' | b'+' | b'.')))?,
    };
    (len > 0).then(|| text.split_at(len))
}

pub(crate) fn elements(json: &str) -> Result<Vec<&str>, String> {
    let elements: Vec<&RawValue> = serde_json::from_str(json).map_err(|_| "is not an array")?;
    Ok(elements.into_iter().map(RawValue::get).collect())
}

/// What a string says.
#[inline]
pub(crate) fn unquote(json: &str) -> Result<Cow<'_, str>, String> {
    let inner = json.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    match inner.ok_or("is not a string")? {
        text if !text.contains('\\') => Ok(text.into()),
        _ => (serde_json::from_str(json).map(Cow::Owned)).map_err(|_| "is not Unicode text".into()),
    }
}

pub(crate) fn quote(text: &str) -> String {
    serde_json::to_string(text).expect("any text can be written")
}

#[inline]
pub(crate) fn is_number(json: &str) -> bool {
    json.starts_with(|first: char| first == '-' || first.is_ascii_digit())
}

pub(crate) fn object(
    members: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
) -> String {
    let members = members.into_iter();
    let members =
        members.map(|(name, value)| [&quote(name.as_ref()), ":", value.as_ref()].concat());
    format!("{{{}}}", Vec::from_iter(members).join(","))
}

pub(crate) fn array(elements: &[impl std::borrow::Borrow<str>]) -> String {
    format!("[{}]", elements.join(","))
}

//! Takes JSON text apart one level at a time, so that no number or string is ever rewritten.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::limits::MAX_JSON_DEPTH;

/// Checks that `bytes` are one JSON value, and trims them. The rest of this module takes such text.
pub(super) fn validate(bytes: &[u8]) -> Result<&str, serde_json::Error> {
    serde_json::from_slice(bytes).map(RawValue::get)
}

/// Refuses `text` if it would nest too deeply inside `levels` objects and arrays.
pub(super) fn check_depth(text: &str, levels: usize) -> Result<(), String> {
    let (mut depth, mut deepest, mut is_quoted) = (levels, levels, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !is_quoted => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' if !is_quoted => depth -= 1,
            _ => {}
        }
    }
    if deepest > MAX_JSON_DEPTH {
        return Err(format!(
            "JSON nesting of {deepest} levels is over the limit of {MAX_JSON_DEPTH}"
        ));
    }
    Ok(())
}

/// An object's names, still quoted, and its values. `None` if `text` is no object.
pub(super) fn members(text: &str) -> Option<Vec<(&str, &str)>> {
    struct Members;

    impl<'a> Visitor<'a> for Members {
        type Value = Vec<(&'a str, &'a str)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
            let mut members = Vec::new();
            while let Some((name, value)) = map.next_entry::<&RawValue, &RawValue>()? {
                members.push((name.get(), value.get()));
            }
            Ok(members)
        }
    }

    let mut parser = serde_json::Deserializer::from_str(text);
    let is_object = text.starts_with('{');
    is_object.then(|| parser.deserialize_map(Members).ok())?
}

/// An array's elements. `None` if `text` is no array.
pub(super) fn elements(text: &str) -> Option<Vec<&str>> {
    let is_array = text.starts_with('[');
    let elements: Vec<&RawValue> = is_array.then(|| serde_json::from_str(text).ok())??;
    Some(elements.into_iter().map(RawValue::get).collect())
}

/// What a quoted string says. One with half a surrogate pair says nothing, and stands for itself.
pub(super) fn unquote(text: &str) -> Cow<'_, str> {
    if text.contains('\\') {
        serde_json::from_str(text).map_or(text.into(), Cow::Owned)
    } else {
        text[1..text.len() - 1].into()
    }
}

pub(super) fn quote(name: &str) -> String {
    serde_json::Value::from(name).to_string()
}

pub(super) fn is_number(text: &str) -> bool {
    text.starts_with(|first: char| first == '-' || first.is_ascii_digit())
}

/// A text that two values share exactly if they are equal, whatever their spacing, their members'
/// order, and the spelling of their numbers and strings.
pub(super) fn identity(text: &str) -> Cow<'_, str> {
    if let Some(members) = members(text) {
        let member = |(name, value)| [identity(name), identity(value)].join(":");
        let mut members: Vec<_> = members.into_iter().map(member).collect();
        members.sort_unstable();
        format!("{{{}}}", members.join(",")).into()
    } else if let Some(elements) = elements(text) {
        let elements: Vec<_> = elements.into_iter().map(identity).collect();
        format!("[{}]", elements.join(",")).into()
    } else if is_number(text) {
        number_identity(text).unwrap_or(text.into())
    } else if text.contains('\\') {
        serde_json::from_str(text).map_or(text.into(), |said: String| quote(&said).into())
    } else {
        text.into()
    }
}

/// The significant digits and their exponent. A float would confuse large integers.
fn number_identity(text: &str) -> Option<Cow<'_, str>> {
    if !text.contains(['.', 'e', 'E']) && !text.ends_with('0') {
        return Some(text.into());
    }
    let (sign, text) = text.split_at(usize::from(text.starts_with('-')));
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = [whole, fraction].concat();
    let trimmed = digits.trim_end_matches('0');
    let shift = (digits.len() - trimmed.len()) as i64 - fraction.len() as i64;
    let exponent = exponent.parse::<i64>().ok()?.checked_add(shift)?;
    Some(match (trimmed.trim_start_matches('0'), exponent) {
        ("", _) => "0".into(),
        (digits, 0) => format!("{sign}{digits}").into(),
        (digits, _) => format!("{sign}{digits}e{exponent}").into(),
    })
}

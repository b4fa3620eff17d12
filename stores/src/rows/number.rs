//! Integers, decimals and floats, in the form that a column gives back. An error completes "the value …".

use std::borrow::Cow;

use bigdecimal::{BigDecimal, RoundingMode, Signed, ToPrimitive, Zero};
use serde::{Deserialize, Serialize};

use super::json::is_number;

/// More digits or a larger exponent would only take time.
const MOST_DIGITS: usize = 1000;
const NO_NUMBER: &str = "is not a number";

pub(crate) fn exact(text: &str) -> Result<BigDecimal, String> {
    let is_fit = is_number(text) && text.len() <= 2 * MOST_DIGITS && !text.contains('_');
    let number: Option<BigDecimal> = is_fit.then(|| text.parse().ok()).flatten();
    let number = number.ok_or(NO_NUMBER)?;
    match number.fractional_digit_count().unsigned_abs() <= MOST_DIGITS as u64 {
        true => Ok(number),
        false => Err(format!("has over {MOST_DIGITS} digits")),
    }
}

/// With no exponent, and with the digits behind the point that it has.
pub(crate) fn plain(number: &BigDecimal) -> String {
    match number.fractional_digit_count() {
        ..0 => number.with_scale(0).to_plain_string(),
        _ => number.to_plain_string(),
    }
}

pub(crate) fn sum(one: &str, other: &str) -> Result<String, String> {
    match (one.parse::<i64>(), other.parse::<i64>()) {
        (Ok(one), Ok(other)) => Ok((i128::from(one) + i128::from(other)).to_string()),
        _ => Ok(plain(&(exact(one)? + exact(other)?))),
    }
}

/// Whether `digits` has none too many at its start, and no sign for zero.
#[inline]
fn is_tidy(whole: &str) -> bool {
    let digits = whole.strip_prefix('-').unwrap_or(whole);
    whole == "0"
        || (digits.starts_with(['1', '2', '3', '4', '5', '6', '7', '8', '9'])
            && digits.bytes().all(|it| it.is_ascii_digit()))
}

#[inline]
pub(super) fn integer(text: &str, min: i64, max: u64) -> Result<Cow<'_, str>, String> {
    let (number, text) = match text.parse::<i64>() {
        Ok(number) if is_tidy(text) => (Some(number.into()), text.into()),
        _ => {
            let number = exact(text)?;
            if !number.is_integer() {
                return Err("is not an integer".into());
            }
            (number.to_i128(), Cow::from(plain(&number.with_scale(0))))
        }
    };
    match number.is_some_and(|it| (min.into()..=i128::from(max)).contains(&it)) {
        true => Ok(text),
        false => Err(format!("is {text:.40}, and the range is {min} to {max}")),
    }
}

/// Whether [`float`] would give a double back as it is, which holds for any 15 digits.
#[inline]
pub(super) fn is_short_float(text: &str) -> bool {
    text.len() <= 16
        && text.split_once('.').is_some_and(|(whole, fraction)| {
            is_tidy(whole)
                && (whole != "0" || !fraction.starts_with("000"))
                && (fraction == "0" || fraction.ends_with(|last| last != '0'))
                && fraction.bytes().all(|it| it.is_ascii_digit())
        })
}

/// The shortest text that reads back as the same float.
pub(crate) fn float(text: &str, is_single: bool) -> Result<String, String> {
    let (wide, narrow) = match is_single {
        _ if !is_number(text) => return Err(NO_NUMBER.into()),
        true => (None, text.parse::<f32>().ok().filter(|it| it.is_finite())),
        false => (text.parse::<f64>().ok().filter(|it| it.is_finite()), None),
    };
    // Adding 0 takes the sign off a zero, which only some databases keep.
    let printed = match (wide, narrow) {
        (Some(wide), _) => serde_json::to_string(&(wide + 0.0)),
        (_, Some(narrow)) => serde_json::to_string(&(narrow + 0.0)),
        _ => return Err(format!("is {text:.40}, which is out of range")),
    };
    printed.map_err(|cause| cause.to_string())
}

/// For a document whose numbers are 64-bit integers, or else floats.
pub(super) fn integer_or_float(text: &str) -> Result<String, String> {
    if let Ok(integer) = text.parse::<i64>() {
        return Ok(integer.to_string());
    }
    let float = float(text, false)?;
    match exact(&float)? == exact(text)? {
        true => Ok(float),
        false => Err(format!(
            "has the number {text:.40}, which the database would round to {float}"
        )),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Decimal {
    /// The digits in all, and those of them behind the point.
    pub size: Option<(u32, i32)>,
    pub is_unsigned: bool,
    /// The most significant digits that survive, if it is kept as a float or the like.
    pub most_digits: Option<u32>,
    /// Whether it forgets the zeros at the end of a fraction, where it has no size.
    pub trims: bool,
}

impl Decimal {
    /// It rounds half away from zero, as the databases do.
    #[inline]
    pub fn check(self, text: &str) -> Result<Cow<'_, str>, String> {
        if let (Some((precision, scale)), Some((whole, fraction))) =
            (self.size, text.split_once('.'))
            && fraction.len() as i32 == scale
            && (whole.len() + fraction.len()) as u32
                <= precision.min(self.most_digits.unwrap_or(u32::MAX))
            && is_tidy(whole)
            && !whole.starts_with('-')
            && !fraction.is_empty()
            && fraction.bytes().all(|it| it.is_ascii_digit())
        {
            return Ok(text.into());
        }
        let mut number = exact(text)?;
        if let Some((precision, scale)) = self.size {
            number = number.with_scale_round(scale.into(), RoundingMode::HalfUp);
            if !number.is_zero() && number.digits() > precision.into() {
                let whole = i64::from(precision) - i64::from(scale);
                return Err(format!("is {text:.40}, and must be below 10^{whole}"));
            }
        } else if self.trims {
            number = number.normalized();
        }
        if self.is_unsigned && number.is_negative() {
            return Err("is negative".into());
        }
        match self.most_digits {
            Some(most) if number.normalized().digits() > most.into() => Err(format!(
                "is {text:.40}, and the database keeps only {most} digits"
            )),
            Some(_) if number.order_of_magnitude().abs() > 300 => Err("is out of range".into()),
            _ => Ok(plain(&number).into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_float_is_its_own_shortest_text() {
        let mut short = 0;
        for digits in (0..20_000_u64).map(|it| it.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (it % 64))
        {
            let digits = format!("{digits:08}");
            for point in 1..digits.len() {
                let text = format!("{}.{}", &digits[..point], &digits[point..]);
                if is_short_float(&text) {
                    assert_eq!(float(&text, false).unwrap(), text);
                    short += 1;
                }
            }
        }
        assert!(short > 10_000);
    }
}

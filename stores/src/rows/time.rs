//! Dates and times, as ISO 8601 text. An error completes "the value …".

use jiff::civil::{DateTime, Time};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Clock {
    Date,
    Time,
    /// A date and a time in no zone.
    Local,
    /// The same in UTC.
    Utc,
    /// The same from 1970 to 2038.
    Unix,
}

impl Clock {
    fn example(self) -> &'static str {
        match self {
            Self::Date => "a date such as 2024-02-29",
            Self::Time => "a time such as 13:45:00",
            Self::Local => "a date and time with no offset, such as 2024-02-29T13:45:00",
            Self::Utc | Self::Unix => {
                "a date and time with an offset, such as 2024-02-29T13:45:00Z"
            }
        }
    }

    /// Whether it is a date and a time in the form that [`Clock::check`] gives, with no fraction to round.
    #[inline]
    pub fn is_in_whole_seconds(self, text: &str) -> bool {
        let form: &[u8] = match self {
            Self::Local => b"0000-00-00T00:00:00",
            Self::Utc => b"0000-00-00T00:00:00Z",
            _ => return false,
        };
        let (text, fits) = (text.as_bytes(), |(it, form): (&u8, &u8)| {
            it == form || (*form == b'0' && it.is_ascii_digit())
        });
        let two = |at: usize| ((text[at] - b'0') * 10 + (text[at + 1] - b'0')) as i8;
        let year = || i16::from(two(0)) * 100 + i16::from(two(2));
        (text.len() == form.len() && text.iter().zip(form).all(fits) && year() > 0)
            && DateTime::new(year(), two(5), two(8), two(11), two(14), two(17), 0).is_ok()
    }

    /// Gives it in quotes, rounded to so many `digits` of a second.
    pub fn check(self, text: &str, digits: u8) -> Result<String, String> {
        let checked = self.read(text, 10_i32.pow(9 - u32::from(digits.min(9))));
        checked.ok_or_else(|| match self {
            Self::Unix => format!("is not {}, from 1970 to 2038", self.example()),
            _ => format!("is not {}", self.example()),
        })
    }

    fn read(self, text: &str, unit: i32) -> Option<String> {
        let half = SignedDuration::from_nanos((unit / 2).into());
        let cut = |time: Time| {
            let nanos = time.subsec_nanosecond() / unit * unit;
            Time::new(time.hour(), time.minute(), time.second(), nanos).ok()
        };
        if self == Self::Time {
            let is_plain = |byte: u8| byte.is_ascii_digit() || b":.".contains(&byte);
            let time: Time = text
                .parse()
                .ok()
                .filter(|_| text.contains(':') && text.bytes().all(is_plain))?;
            return Some(format!("\"{}\"", cut(time.saturating_add(half))?));
        }
        let pieces = Pieces::parse(text).ok()?;
        let (date, offset) = (
            pieces.date(),
            pieces.to_numeric_offset().map(Offset::seconds),
        );
        let offset = match (self, pieces.time(), offset) {
            (Self::Date, None, _) if date.year() > 0 => return Some(format!("\"{date}\"")),
            (Self::Local, _, None | Some(0)) => 0,
            (Self::Utc | Self::Unix, _, Some(offset)) => offset,
            _ => return None,
        };
        let mut at = DateTime::from_parts(date, pieces.time().unwrap_or(Time::midnight()));
        if offset != 0 || at.subsec_nanosecond() % unit != 0 {
            at = at
                .checked_add(half - SignedDuration::from_secs(offset.into()))
                .ok()?;
            at = DateTime::from_parts(at.date(), cut(at.time())?);
        }
        let is_unix = || {
            let seconds = Offset::UTC.to_timestamp(at).map(Timestamp::as_second);
            seconds.is_ok_and(|it| (1..=i32::MAX.into()).contains(&it))
        };
        let zone = if self == Self::Local { "" } else { "Z" };
        (at.year() > 0 && (self != Self::Unix || is_unix())).then(|| format!("\"{at}{zone}\""))
    }
}

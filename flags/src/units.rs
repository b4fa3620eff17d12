//! Reads sizes and durations as people type them.

use std::ops::RangeInclusive;
use std::time::Duration;

use holdback_monitor::display;

/// Keeps every deadline within what a clock can count to.
const MAX_DURATION: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// Reads `4096`, `256M`, `1.5 GiB` or `1mb`. As in memcached, every unit is a power of 1,024.
pub fn size_in(
    range: RangeInclusive<u64>,
) -> impl Fn(&str) -> Result<u64, String> + Clone + Send + Sync {
    move |text| {
        let sizes = parse_size::Config::new().with_binary();
        let bytes = (sizes.parse_size(text.trim()))
            .map_err(|_| "expected a size such as 4096, 256M or 1.5GiB".to_string())?;
        if range.contains(&bytes) {
            return Ok(bytes);
        }
        let (least, most) = (display::size(*range.start()), display::size(*range.end()));
        Err(format!("must be from {least} to {most}"))
    }
}

/// Reads `500ms`, `1.5s`, `1h 30min`, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    match duration {
        Some(duration) if duration <= MAX_DURATION => Ok(duration),
        Some(_) => Err("must be at most ten years".into()),
        None => Err("expected a duration such as 500ms, 30s or 2h".into()),
    }
}

/// The same, but not zero.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("must be more than zero".into()),
        duration => Ok(duration),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        let size = size_in(1..=1 << 40);
        for text in ["1572864", "1536k", "1.5M", "1.5 MiB", "1.5mb"] {
            assert_eq!(size(text), Ok(3 << 19), "{text}");
        }
        for text in ["", "M", "-1", "0", "2T", "1 apple", "99999999999999999999"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_read_as_people_type_them() {
        for text in ["1500ms", "1.5s", "1s 500ms", "1.5", "1500 ms"] {
            assert_eq!(duration(text), Ok(Duration::from_millis(1500)), "{text}");
        }
        for text in ["", "soon", "-1", "nan", "inf", "1e30", "500years"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}

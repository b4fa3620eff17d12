//! Puts figures and other people's text in front of a reader.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};

/// Prints a line. A reader that has left, as `head` does, is no failure.
pub fn print(line: impl Display) -> Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write the output"),
    }
}

/// Prints one row of a two-column report.
pub fn print_row(label: &str, content: impl Display) -> Result<()> {
    print(format_args!("{label:<19} {}", escaped(content)))
}

/// Keeps text on one line and out of the terminal's controls.
pub fn escaped(text: impl Display) -> String {
    let mut safe = String::new();
    for letter in text.to_string().chars() {
        match letter {
            // These are harmless, and keys arrive with their escapes made already.
            '\\' | '\'' | '"' => safe.push(letter),
            _ => safe.extend(letter.escape_debug()),
        }
    }
    safe
}

/// A message of the library's, whose way out follows on an indented line.
pub fn one_line(message: impl Display) -> String {
    escaped(message.to_string().replace("\n  ", "; "))
}

/// An error with its causes. Further lines are indented, so that none passes for a new message.
pub fn error(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    let lines: Vec<_> = text.lines().map(|line| escaped(line.trim())).collect();
    lines.join("\n  ")
}

/// `1,204`.
pub fn number(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1000), number % 1000),
    }
}

/// `1 write`, `1,204 writes`.
pub fn count(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", number(count))
}

/// `512 B`, `1.5 KiB`, `256 MiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let amount = format!("{:.1}", bytes as f64 / (1u64 << (10 * power)) as f64);
    let amount = amount.strip_suffix(".0").unwrap_or(&amount);
    format!("{amount} {}", UNITS[power as usize])
}

/// `40 ms`, `1.5 s`, `12 min`.
pub fn duration(time: Duration) -> String {
    let (amount, unit) = match time.as_secs_f64() {
        seconds @ 1e-9..0.000_999 => ((seconds * 1e6).ceil(), "µs"),
        seconds @ ..1.0 => ((seconds * 1000.0).ceil(), "ms"),
        seconds @ ..120.0 => (seconds, "s"),
        seconds @ ..7200.0 => (seconds / 60.0, "min"),
        seconds => (seconds / 3600.0, "h"),
    };
    let decimals = usize::from(amount < 10.0);
    let amount = format!("{amount:.decimals$}");
    format!("{} {unit}", amount.strip_suffix(".0").unwrap_or(&amount))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_start_a_line_or_steer_the_terminal() {
        let text = "café \"x\"\r\n\x1b[2J\u{202e}";
        assert_eq!(escaped(text), r#"café "x"\r\n\u{1b}[2J\u{202e}"#);
        let forged = anyhow::anyhow!("bad\nerror: \x07");
        assert_eq!(error(&forged), "bad\n  error: \\u{7}");
    }

    #[test]
    fn figures_read_as_people_write_them() {
        assert_eq!(count(1, "write"), "1 write");
        assert_eq!(count(1_004_020, "write"), "1,004,020 writes");
        let sizes = [0, 1536, 256 << 20, u64::MAX].map(size);
        assert_eq!(sizes, ["0 B", "1.5 KiB", "256 MiB", "16 EiB"]);
        let times = [0, 40, 1500, 720_000].map(|ms| duration(Duration::from_millis(ms)));
        assert_eq!(times, ["0 ms", "40 ms", "1.5 s", "12 min"]);
    }
}

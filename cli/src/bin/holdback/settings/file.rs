//! Reads a config file, however an editor has saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

use super::{Setting, Value};

const MAX_FILE_BYTES: u64 = 1 << 20;
const MEMCACHED_CONF: &str = "this is in the form of memcached.conf, and the file must be TOML\n\
    write -m 64 as memory = \"64M\", -p as port, -l as listen and -u as user; leave out -d, -P and logfile";

pub(super) fn read(path: &Path, keys: &[&str]) -> Result<Vec<Setting>> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the config file {name}"))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{name} is over 1 MiB, so it is no config file"
    );
    let text = decode(&bytes).map_err(|line| {
        anyhow!("{name}, line {line}: this is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })?;
    let place = |offset| format!("{name}, line {}", line_at(text.as_bytes(), offset));

    // The parser's own report would quote the line.
    let table = DeTable::parse(&text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1);
        match line.is_some_and(|line| line.starts_with('-') || line.starts_with("logfile ")) {
            true => anyhow!("{}: {MEMCACHED_CONF}", place(offset)),
            false => anyhow!("{}: {}", place(offset), error.message()),
        }
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let mut settings: Vec<Setting> = Vec::new();
    for (written, value) in entries {
        let (place, written) = (place(written.span().start), written.get_ref());
        let (key, origin) = (written.replace('_', "-"), format!("{place}: {written}"));
        if value.get_ref().is_table() {
            bail!("{origin}: the file has no sections; write each option as key = value");
        } else if !keys.contains(&&*key) {
            bail!("{place}: unknown key {written:?}\n{}", hint(&key, keys));
        } else if settings.iter().any(|earlier| earlier.key == key) {
            bail!("{origin}: it is set twice");
        }
        let value = match value.get_ref() {
            DeValue::Boolean(is_on) => Some(Value::Switch(*is_on)),
            DeValue::Array(items) => {
                let texts = items.iter().map(|item| scalar(item.get_ref()));
                texts.collect::<Option<_>>().map(Value::Texts)
            }
            other => scalar(other).map(|text| Value::Texts(vec![text])),
        };
        let value = value.with_context(|| format!("{origin}: expected a string or a number"))?;
        settings.push(Setting { key, value, origin });
    }
    Ok(settings)
}

fn scalar(value: &DeValue<'_>) -> Option<std::ffi::OsString> {
    Some(match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Integer(number) => {
            let number = i128::from_str_radix(number.as_str(), number.radix()).ok()?;
            number.to_string().into()
        }
        _ => return None,
    })
}

/// The key that was probably meant.
pub(super) fn closest<'a>(key: &str, keys: &[&'a str]) -> Option<&'a str> {
    let key = key.to_lowercase();
    let likeness = |known: &&str| (100.0 * strsim::jaro_winkler(&key, known)) as u32;
    let closest = keys.iter().copied().max_by_key(likeness);
    closest.filter(|closest| likeness(closest) >= 80)
}

fn hint(key: &str, keys: &[&str]) -> String {
    match closest(key, keys) {
        Some(closest) => format!("did you mean {closest}?"),
        None => "the keys are the long flags of: holdback serve --help".into(),
    }
}

/// Gives the text with plain line ends and no byte-order mark, or the number of the first bad line.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => (str::from_utf8(bytes).map(Into::into))
            .map_err(|error| line_at(bytes, error.valid_up_to()))?,
    };
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let letters = char::decode_utf16(pairs.iter().copied().map(unit)).map(Result::ok);
    let mut text = String::new();
    for letter in letters.chain(odd.iter().map(|_| None)) {
        text.push(letter.ok_or_else(|| line_at(text.as_bytes(), text.len()))?);
    }
    Ok(text)
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    let before = bytes.iter().take(offset);
    1 + before.filter(|byte| **byte == b'\n').count()
}

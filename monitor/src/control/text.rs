//! A user's bytes in JSON and on a terminal, with nothing lost and nothing run.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};

use crate::display::escaped;

/// A string in JSON if the bytes are UTF-8, and otherwise `{"base64": "..."}`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Text {
    Plain(String),
    Binary { base64: String },
}

impl Text {
    pub fn new(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => Self::Plain(text.into()),
            Err(_) => Self::binary(bytes),
        }
    }

    pub fn binary(bytes: &[u8]) -> Self {
        let base64 = STANDARD.encode(bytes);
        Self::Binary { base64 }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Plain(text) => text.clone().into(),
            Self::Binary { base64 } => STANDARD.decode(base64).unwrap_or_default(),
        }
    }
}

/// In double quotes, and on one line.
impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(text) => {
                let quoted = text.replace('\\', "\\\\").replace('"', "\\\"");
                write!(f, "\"{}\"", escaped(quoted))
            }
            Self::Binary { .. } => write!(f, "\"{}\"", self.to_bytes().escape_ascii()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back_from_json_and_show_on_one_line() {
        for (bytes, shown) in [
            (
                &b"caf\xc3\xa9 \"a\"\t\x1b\\n"[..],
                r#""café \"a\"\t\u{1b}\\n""#,
            ),
            (b"\xff\n", r#""\xff\n""#),
        ] {
            let json = serde_json::to_string(&Text::new(bytes)).unwrap();
            let text: Text = serde_json::from_str(&json).unwrap();
            assert_eq!((&text.to_bytes()[..], &*text.to_string()), (bytes, shown));
        }
    }
}

//! Which text and bytes a column holds.

use serde::{Deserialize, Serialize};

/// How bytes are handed to a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Form {
    Binary,
    Text,
    /// As text if they are UTF-8 with no zero byte, and otherwise as binary.
    Either,
}

/// Which byte strings a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Capacity {
    pub form: Form,
    pub max_bytes: usize,
    pub max_chars: usize,
    pub highest_char: char,
    pub holds_zero_byte: bool,
    pub ignores_trailing_spaces: bool,
    /// Whether the column's order is that of its bytes, so that a prefix is one range of the index.
    pub sorts_by_bytes: bool,
}

impl Capacity {
    pub const fn unlimited(form: Form) -> Self {
        Self {
            form,
            max_bytes: usize::MAX,
            max_chars: usize::MAX,
            highest_char: char::MAX,
            holds_zero_byte: true,
            ignores_trailing_spaces: false,
            sorts_by_bytes: true,
        }
    }

    /// Checks that the column holds `bytes`. The error completes "the key …" or "the value …".
    pub fn check(&self, bytes: &[u8]) -> Result<(), String> {
        let (len, max) = (bytes.len(), self.max_bytes);
        if len > max {
            return Err(format!("has {len} bytes, and the limit is {max}"));
        }
        if self.form != Form::Text {
            return Ok(());
        }
        let text = str::from_utf8(bytes).map_err(|_| "is not UTF-8 text")?;
        if !self.holds_zero_byte && bytes.contains(&0) {
            return Err("has a zero byte".into());
        }
        if self.ignores_trailing_spaces && text.ends_with(' ') {
            return Err("ends in a space, which the collation ignores".into());
        }
        if len > self.max_chars {
            let (chars, max) = (text.chars().count(), self.max_chars);
            if chars > max {
                return Err(format!("has {chars} characters, and the limit is {max}"));
            }
        }
        if self.highest_char < char::MAX && text.chars().any(|c| c > self.highest_char) {
            let highest = u32::from(self.highest_char);
            return Err(format!("has a character above U+{highest:04X}"));
        }
        Ok(())
    }
}

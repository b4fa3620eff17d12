//! What a database says about a table, and so what its columns can hold.

use super::{Param, Row};

/// A table as the database describes it.
#[derive(PartialEq)]
pub(crate) struct Catalog {
    pub schema: String,
    /// As the database spells it, so that every spelling shares the table's marks.
    pub name: String,
    /// Something that a new table of the same name is unlikely to share. An alteration may change it.
    pub identity: String,
    pub columns: Vec<Column>,
    /// The columns of each unique index that covers every row. An expression, or a part of a
    /// column, has an empty name.
    pub unique_indexes: Vec<Vec<String>>,
    /// Whether something about the table as a whole makes a plain upsert wrong.
    pub hinders_upsert: bool,
    /// Whether a trigger or the like could skip a write, or send it elsewhere.
    pub intercepts_writes: bool,
    /// Whether it is known to have just the constraints and triggers that the store creates. The order of
    /// puts then matters to nothing.
    pub is_as_created: bool,
    /// If a crash could take back a commit to some part of the table: why, and the way out.
    pub undurable: Option<String>,
    /// The most bytes of data that the server takes in one statement.
    pub max_statement_bytes: usize,
}

impl Catalog {
    /// Takes rows of an index and one of its columns, sorted by the index.
    pub fn group_by_index(rows: &[Row]) -> Vec<Vec<String>> {
        let indexes = rows.chunk_by(|a, b| a.bytes(0) == b.bytes(0));
        let columns = |index: &[Row]| index.iter().map(|row| row.text(1)).collect();
        indexes.map(columns).collect()
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct Column {
    pub name: String,
    pub type_name: String,
    pub kind: Kind,
    pub nullable: bool,
    /// Whether an insert that leaves this column out fails.
    pub is_required: bool,
    /// Whether a unique index covers this column alone, whole and in every row.
    pub unique: bool,
    /// If the column takes different keys for the same one: why, and the way out.
    pub merges_keys: Option<String>,
    /// Whether an upsert that leaves this column out fails or has side effects, even for a row
    /// that exists.
    pub hinders_upsert: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Gives back exactly the bytes that it took.
    Bytes(Capacity),
    Integer {
        max: u64,
    },
    Other,
}

/// How bytes are handed to a column.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Binary,
    Text,
    /// As text if they are UTF-8 with no zero byte, and otherwise as binary.
    Either,
}

/// Which byte strings a column holds.
#[derive(Clone, Copy, PartialEq)]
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

    pub fn bind<'a>(&self, bytes: &'a [u8]) -> Param<'a> {
        let as_text = match self.form {
            Form::Binary => false,
            Form::Text => true,
            Form::Either => !bytes.contains(&0),
        };
        match as_text.then(|| str::from_utf8(bytes)) {
            Some(Ok(text)) => Param::Text(text),
            _ => Param::Bytes(bytes),
        }
    }
}

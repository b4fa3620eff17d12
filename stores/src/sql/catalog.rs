//! What a database says about a table, and so what its columns can hold.

use super::{Capacity, Form, Param, Row};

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
    /// Whether a write may delete the row that it collides with.
    pub replaces_rows: bool,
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

impl Capacity {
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

//! What a database says about a table of the user's. The journal remembers it, as JSON.

use serde::{Deserialize, Serialize};

use super::kind::Kind;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Description {
    pub schema: String,
    pub name: String,
    /// It changes with the columns, and takes one query to learn.
    pub signature: String,
    pub columns: Vec<Column>,
    /// The columns of each unique index that covers every row.
    pub unique_indexes: Vec<Vec<String>>,
    /// The schemas and names of the tables that its foreign keys refer to.
    pub parents: Vec<(String, String)>,
    /// Whether a trigger or the like could skip a write.
    pub intercepts_writes: bool,
    /// Whether an insert cannot be left to find out that its row exists.
    pub hinders_upsert: bool,
    pub max_statement_bytes: usize,
    /// The type of the fields that have no column, if it may have such.
    pub others: Option<Kind>,
    /// Whether a row may lack a column, which then differs from null.
    pub is_sparse: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Column {
    pub name: String,
    pub type_name: String,
    /// `None` for a type that rows do not support.
    pub kind: Option<Kind>,
    /// SQL that converts a parameter, written as `?`, to that type.
    pub cast: String,
    pub is_nullable: bool,
    /// Whether an insert that leaves it out fails.
    pub is_required: bool,
    pub default: Source,
    /// If it takes different keys for the same one: why, and the way out.
    pub merges_keys: Option<String>,
}

/// Where a column's value comes from, if an insert leaves it out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Source {
    Nowhere,
    /// This cell.
    Constant(String),
    /// An expression such as `now()`.
    Computed,
    /// The same, where even an attempt to insert uses up a number.
    Sequence,
    /// The same, and only an insert may give another.
    Identity,
    /// An expression, and no write may give another.
    Generated,
}

impl Description {
    pub fn is(&self, (schema, name): (&str, &str)) -> bool {
        (&*self.schema, &*self.name) == (schema, name)
    }

    pub fn place(&self) -> (&str, &str) {
        (&self.schema, &self.name)
    }
}

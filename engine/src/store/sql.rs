//! A SQL statement with typed parameters.

use std::sync::Arc;

/// A statement that a session buffers for the store. Its parameters are bound, never spliced in.
///
/// Parameters are written `$1`, `$2` and so on, on every built-in store.
///
/// ```
/// use holdback::Sql;
///
/// let sql = Sql::new("UPDATE stock SET count = count - $1 WHERE item = $2").bind(3).bind("apple");
/// assert_eq!(sql.params().len(), 2);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sql {
    pub(crate) statement: Arc<str>,
    pub(crate) params: Vec<Param>,
}

impl Sql {
    /// One statement, with no parameters yet.
    pub fn new(statement: impl Into<Arc<str>>) -> Self {
        Self {
            statement: statement.into(),
            params: Vec::new(),
        }
    }

    /// Adds the next parameter.
    #[must_use]
    pub fn bind(mut self, param: impl Into<Param>) -> Self {
        self.params.push(param.into());
        self
    }

    /// The statement's text.
    pub fn statement(&self) -> &str {
        &self.statement
    }

    /// The parameters, from `$1` on.
    pub fn params(&self) -> &[Param] {
        &self.params
    }
}

/// A parameter of a statement. Decimals, dates and the like go as text.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant is named for its type")]
pub enum Param {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
}

/// Floats are equal when their bits are.
impl PartialEq for Param {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(this), Self::Bool(other)) => this == other,
            (Self::Int(this), Self::Int(other)) => this == other,
            (Self::Float(this), Self::Float(other)) => this.to_bits() == other.to_bits(),
            (Self::Text(this), Self::Text(other)) => this == other,
            (Self::Bytes(this), Self::Bytes(other)) => this == other,
            _ => false,
        }
    }
}

impl Eq for Param {}

macro_rules! params_from {
    ($($variant:ident: $($type:ty),*;)*) => {$($(
        impl From<$type> for Param {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*)*};
}

params_from! {
    Bool: bool;
    Int: i8, i16, i32, i64, u8, u16, u32;
    Float: f32, f64;
    Text: &str, &String, String;
    Bytes: &[u8], Vec<u8>;
}

impl<T: Into<Self>> From<Option<T>> for Param {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

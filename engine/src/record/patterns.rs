//! What the journal remembers of a store's row patterns.

use super::decode::{Item, Record};
use super::encode::Body;
use crate::{Error, Result};

/// With no patterns, it has no columns either.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Patterns {
    pub patterns: Vec<String>,
    /// The store's own text.
    pub columns: String,
}

impl Patterns {
    pub fn encode(&self) -> Body {
        let mut body = Body::default();
        (std::iter::once(&self.columns).chain(&self.patterns)).for_each(|text| body.text(text));
        body
    }

    pub fn decode(record: &Record<'_>) -> Result<Self> {
        let mut texts = record.items().map(|item| match item {
            Item::Statement(text) => Ok(text.to_owned()),
            _ => Err(Error::Unreadable("row patterns")),
        });
        Ok(Self {
            columns: texts.next().transpose()?.unwrap_or_default(),
            patterns: texts.collect::<Result<_>>()?,
        })
    }
}

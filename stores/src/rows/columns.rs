//! A row's value as a text for each column, for a host that has hashes.

use std::borrow::Cow;

use holdback::StoreError;

use super::document::Flavor;
use super::json::{self, NULL, quote, unquote};
use super::kind::Kind;
use super::table::Table;

/// A document's field that has no type. A text that is no JSON is a string there.
const UNTYPED: Kind = Kind::Json(Flavor::Bson);

impl Table {
    fn kind_of(&self, name: &str) -> &Kind {
        (self.find(name, 0)).map_or(&UNTYPED, |at| &self.fields[at].kind)
    }

    pub(super) fn split(&self, object: &[u8]) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let members = json::validate(object).and_then(json::members);
        let text = |(name, cell): (Cow<'_, str>, &str)| {
            let text = match (self.kind_of(&name), unquote(cell)) {
                (&UNTYPED, Ok(text)) if json::validate(text.as_bytes()).is_err() => {
                    text.into_owned().into()
                }
                (kind, _) => kind.text_of(cell).into(),
            };
            (name.into(), text)
        };
        let members = members.map_err(StoreError::rejected)?.into_iter();
        Ok(members
            .filter(|(_, cell)| *cell != NULL)
            .map(text)
            .collect())
    }

    pub(super) fn join(&self, columns: &[(&[u8], &[u8])], all: bool) -> Result<String, StoreError> {
        let mut row = self.blank();
        for &(name, text) in columns {
            let name = str::from_utf8(name)
                .map_err(|_| StoreError::rejected("a column's name is not UTF-8"))?;
            let cell = match (self.kind_of(name), str::from_utf8(text)) {
                (&UNTYPED, Ok(string)) if json::validate(text).is_err() => Ok(quote(string).into()),
                (kind, _) => kind.cell_of_text(text),
            };
            match self.find(name, 0) {
                Some(at) => {
                    row.cells[at] = Some(cell.map_err(|cause| self.fields[at].refuse(cause))?)
                }
                None => {
                    self.check_other(name, NULL)?;
                    let refuse =
                        |cause| StoreError::rejected(format_args!("the value of {name:?} {cause}"));
                    row.others.insert(name.into(), cell.map_err(refuse)?);
                }
            }
        }
        for at in self
            .values
            .clone()
            .filter(|_| all && !self.description.is_sparse)
        {
            row.cells[at].get_or_insert(NULL.into());
        }
        String::from_utf8(self.print(&row)).map_err(StoreError::rejected)
    }
}

//! What a load must find in the progress marks.

use std::fmt;

use super::StoreError;

/// The marks that [`Store::load_checked`](super::Store::load_checked) reads together with its keys.
pub struct MarkCheck<'a> {
    names: &'a [String],
    accepts: &'a dyn Fn(&str, Option<&str>) -> bool,
}

impl<'a> MarkCheck<'a> {
    /// A check that shows `accepts` each of `names` with its mark, for testing a store.
    pub fn new(names: &'a [String], accepts: &'a dyn Fn(&str, Option<&str>) -> bool) -> Self {
        Self { names, accepts }
    }

    /// The names of the marks. There is at least one, and usually just that.
    pub fn names(&self) -> &'a [String] {
        self.names
    }

    /// Judges the marks that `read` gives by their names. A load of several statements may call this
    /// for each.
    ///
    /// # Errors
    /// That of `read`, or [`StoreError::fenced`] for a mark that is not as Holdback has left it.
    pub fn verify<T: AsRef<str>>(
        &self,
        mut read: impl FnMut(&str) -> Result<Option<T>, StoreError>,
    ) -> Result<(), StoreError> {
        self.names.iter().try_for_each(|name| {
            match (self.accepts)(name, read(name)?.as_ref().map(T::as_ref)) {
                true => Ok(()),
                false => Err(StoreError::fenced(name)),
            }
        })
    }
}

impl fmt::Debug for MarkCheck<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MarkCheck")
            .field("names", &self.names)
            .finish_non_exhaustive()
    }
}

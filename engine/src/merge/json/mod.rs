//! Edits of JSON documents, as [`Merge::json`](super::Merge::json) describes them.
//!
//! Only the objects and arrays on an edit's paths are taken apart. All else is copied as text.

mod document;
mod edit;
#[cfg(test)]
mod tests;
mod text;

use super::Operator;
use document::Node;
use edit::{Action, Edit};

pub(super) struct Json;

impl Operator for Json {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        let (edit, base) = (Edit::parse(operand)?, base.unwrap_or(b"{}"));
        let mut document = Node::parse(base)?;
        for step in &edit.steps {
            document
                .apply(&step.path, &step.action)
                .map_err(|cause| format!("at {:?}: {cause}", step.path.join(".")))?;
        }
        let mut edited = String::with_capacity(base.len() + operand.len());
        document.print(&mut edited);
        Ok(edited.into())
    }

    fn check(&self, operand: &[u8]) -> Result<(), String> {
        Edit::parse(operand).map(drop)
    }

    /// An edit replaces one that sets the same paths and otherwise only repeats itself. Its values
    /// must be no longer, or the size limit could stop it where it let the first one pass.
    ///
    /// Increments do not fold: floats round, and an integer can overflow halfway.
    fn fold(&self, first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
        let (old, new) = (Edit::parse(first).ok()?, Edit::parse(second).ok()?);
        let mut pairs = old.steps.iter().zip(&new.steps);
        let is_replaced = old.steps.len() == new.steps.len()
            && pairs.all(|(old, new)| {
                old.path == new.path
                    && match (&old.action, &new.action) {
                        (Action::Set(old), Action::Set(new)) => new.len() <= old.len(),
                        (Action::Inc(_) | Action::Push(_), _) => false,
                        (old, new) => old == new,
                    }
            });
        is_replaced.then(|| second.into())
    }
}

/// What must hold for any input, well formed or not.
#[cfg(any(test, feature = "simulation"))]
pub(crate) fn assert_promises(base: Option<&[u8]>, first: &[u8], second: &[u8]) {
    let pass_over = |base: Option<&[u8]>, edit| match Json.apply(base, edit) {
        Ok(edited) => {
            assert_eq!(Json.check(edit), Ok(()), "a refused edit has applied");
            assert!(Node::parse(&edited).is_ok(), "an edit broke its document");
            Some(edited)
        }
        Err(_) => base.map(Vec::from),
    };
    let after_both = pass_over(pass_over(base, first).as_deref(), second);
    if let Some(folded) = Json.fold(first, second) {
        let after_fold = Json.apply(base, &folded).ok().or(base.map(Vec::from));
        assert_eq!(after_fold, after_both, "a fold has changed the result");
    }
}

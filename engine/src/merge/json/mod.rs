//! Edits of JSON documents, as [`Merge::json`](super::Merge::json) describes them.
//!
//! Only the objects and arrays on an edit's paths are taken apart. All else is copied as text.

mod document;
mod edit;
#[cfg(test)]
mod tests;
mod text;

use super::Operator;
use crate::limits::MAX_VALUE_BYTES;
use document::Node;
use edit::{Action, Edit, Step};

pub(super) struct Json;

/// So that a caller can look at its deadline in between. Some edits go through a whole array.
const LONGEST_RUN: usize = 256;
const MOST_SEARCHES: usize = 8;

/// Gives the index of an edit that fails, and why.
fn edit_all(base: &[u8], edits: &[Edit<'_>]) -> Result<Vec<u8>, (usize, String)> {
    let mut document = Node::parse(base).map_err(|cause| (0, cause))?;
    for (index, edit) in edits.iter().enumerate() {
        for step in &edit.steps {
            (document.apply(&step.path, &step.action))
                .map_err(|cause| (index, format!("at {:?}: {cause}", step.path.join("."))))?;
        }
    }
    let mut edited = String::with_capacity(base.len() + base.len() / 8 + 64);
    document.print(&mut edited);
    Ok(edited.into())
}

/// Applies the first operands, up to one that fails or may pass the size limit, in one pass over the
/// document, and counts them. Gives `None` for none.
pub(super) fn apply_run<'a>(
    base: Option<&[u8]>,
    operands: impl Iterator<Item = &'a [u8]>,
) -> Option<(usize, Vec<u8>)> {
    let base = base.unwrap_or(b"{}");
    let (mut most_bytes, mut searches) = (base.len(), 0);
    let parse = |operand: &'a [u8]| {
        let edit = Edit::parse(operand).ok()?;
        let searches_array =
            |step: &&Step<'_>| matches!(step.action, Action::AddToSet(_) | Action::Pull(_));
        // A path's "a." becomes `"a":{}`, and a sum may be longer than its terms.
        most_bytes += 4 * operand.len() + 32 * edit.steps.len();
        let goes_on = most_bytes <= MAX_VALUE_BYTES && searches < MOST_SEARCHES;
        searches += edit.steps.iter().filter(searches_array).count();
        goes_on.then_some(edit)
    };
    let mut edits: Vec<_> = operands.take(LONGEST_RUN).map_while(parse).collect();
    while !edits.is_empty() {
        match edit_all(base, &edits) {
            Ok(edited) => return Some((edits.len(), edited)),
            Err((failed, _)) => edits.truncate(failed),
        }
    }
    None
}

impl Operator for Json {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        let (edit, base) = (Edit::parse(operand)?, base.unwrap_or(b"{}"));
        edit_all(base, std::slice::from_ref(&edit)).map_err(|(_, cause)| cause)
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
    if let Some((2, in_one_pass)) = apply_run(base, [first, second].into_iter()) {
        assert_eq!(
            Some(in_one_pass),
            after_both,
            "a run has changed the result"
        );
    }
    if let Some(folded) = Json.fold(first, second) {
        let after_fold = Json.apply(base, &folded).ok().or(base.map(Vec::from));
        assert_eq!(after_fold, after_both, "a fold has changed the result");
    }
}

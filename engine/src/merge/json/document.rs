//! A document that is taken apart only where an edit reaches.

use std::borrow::Cow;
use std::collections::HashSet;

use indexmap::IndexMap;

use super::edit::{Action, Number};
use super::text;

pub(super) enum Node<'a> {
    /// Valid JSON that has not been looked into.
    Text(Cow<'a, str>),
    Object(IndexMap<Cow<'a, str>, Member<'a>>),
    Array(Vec<Node<'a>>),
    /// A member that is about to be made.
    Missing,
}

pub(super) struct Member<'a> {
    quoted_name: Cow<'a, str>,
    value: Node<'a>,
}

impl<'a> From<&'a str> for Node<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(text.into())
    }
}

impl<'a> Node<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, String> {
        let text =
            text::validate(bytes).map_err(|cause| format!("the value is not JSON: {cause}"))?;
        text::check_depth(text, 0).map(|()| text.into())
    }

    pub fn apply(&mut self, path: &'a [String], action: &Action<'a>) -> Result<(), String> {
        let creates = !matches!(action, Action::Unset | Action::Pull(_));
        let Some((name, rest)) = path.split_first() else {
            return self.change(action);
        };
        if creates && matches!(self, Self::Missing) {
            *self = Self::Object(IndexMap::new());
        }
        self.open()?;
        if rest.is_empty() && matches!(action, Action::Unset) {
            self.unset(name);
            return Ok(());
        }
        let child = match (self, parse_index(name)) {
            (Self::Object(members), _) if creates => {
                let member = members.entry(name.into()).or_insert_with(|| Member {
                    quoted_name: text::quote(name).into(),
                    value: Self::Missing,
                });
                Some(&mut member.value)
            }
            (Self::Object(members), _) => {
                let member = members.get_mut(name.as_str());
                member.map(|member| &mut member.value)
            }
            (Self::Array(elements), Some(index)) => {
                if creates && index == elements.len() {
                    elements.push(Self::Missing);
                }
                elements.get_mut(index)
            }
            _ => None,
        };
        match child {
            Some(child) => child.apply(rest, action),
            None if creates => Err(format!(
                "{name:?} is neither a member of an object nor a place in an array"
            )),
            None => Ok(()),
        }
    }

    fn unset(&mut self, name: &str) {
        match (self, parse_index(name)) {
            (Self::Object(members), _) => drop(members.shift_remove(name)),
            (Self::Array(elements), Some(at)) if at < elements.len() => {
                elements[at] = "null".into()
            }
            _ => {}
        }
    }

    fn text(&self) -> Cow<'_, str> {
        if let Self::Text(text) = self {
            return Cow::Borrowed(text);
        }
        let mut text = String::new();
        self.print(&mut text);
        text.into()
    }

    /// A missing array starts empty.
    fn elements(&mut self) -> Result<&mut Vec<Self>, String> {
        match self {
            Self::Missing => *self = Self::Array(Vec::new()),
            Self::Text(text) if text.starts_with('[') => self.open()?,
            _ => {}
        }
        match self {
            Self::Array(elements) => Ok(elements),
            _ => Err("the value is not an array".into()),
        }
    }

    fn change(&mut self, action: &Action<'a>) -> Result<(), String> {
        match action {
            Action::Set(value) => *self = Self::from(*value),
            Action::Unset => unreachable!("it is its parent that changes"),
            Action::Inc(amount) => {
                let old = match self {
                    Self::Missing => Number::Integer(0),
                    _ => Number::parse(&self.text())?,
                };
                *self = Self::Text(old.plus(*amount)?.into());
            }
            Action::Push(values) => {
                (self.elements()?).extend(values.iter().copied().map(Self::from))
            }
            Action::AddToSet(values) => {
                let elements = self.elements()?;
                let identity = |value: &&str| text::identity(value).into_owned();
                let mut absent: HashSet<_> = values.iter().map(identity).collect();
                for element in elements.iter() {
                    absent.remove(&*text::identity(&element.text()));
                }
                let new = values.iter().filter(|it| absent.remove(&identity(it)));
                elements.extend(new.copied().map(Self::from));
            }
            Action::Pull(value) => {
                let unwanted = text::identity(value);
                (self.elements()?).retain(|element| text::identity(&element.text()) != unwanted);
            }
        }
        Ok(())
    }

    /// Takes one level of an object or an array apart.
    fn open(&mut self) -> Result<(), String> {
        let Self::Text(Cow::Borrowed(text)) = *self else {
            return Ok(());
        };
        if let Some(elements) = text::elements(text) {
            *self = Self::Array(elements.into_iter().map(Self::from).collect());
        } else if let Some(pairs) = text::members(text) {
            let mut members = IndexMap::with_capacity(pairs.len());
            for (name, value) in pairs {
                let member = Member {
                    quoted_name: name.into(),
                    value: value.into(),
                };
                // Readers differ on which of the two counts, so no edit of either is safe.
                if members.insert(text::unquote(name), member).is_some() {
                    return Err(format!("an object has the name {name:.80} twice"));
                }
            }
            *self = Self::Object(members);
        }
        Ok(())
    }

    pub fn print(&self, out: &mut String) {
        match self {
            Self::Text(text) => out.push_str(text),
            Self::Missing => out.push_str("null"),
            Self::Array(elements) => {
                out.push('[');
                for (index, element) in elements.iter().enumerate() {
                    out.extend((index > 0).then_some(','));
                    element.print(out);
                }
                out.push(']');
            }
            Self::Object(members) => {
                out.push('{');
                for (index, member) in members.values().enumerate() {
                    out.extend((index > 0).then_some(','));
                    out.push_str(&member.quoted_name);
                    out.push(':');
                    member.value.print(out);
                }
                out.push('}');
            }
        }
    }
}

/// An index has one spelling, so that paths which differ lead to different places.
fn parse_index(name: &str) -> Option<usize> {
    let is_plain = name == "0" || !name.starts_with(['0', '+']);
    name.parse().ok().filter(|_| is_plain)
}

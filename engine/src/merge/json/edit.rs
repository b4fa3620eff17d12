//! Parses an edit, and refuses whatever is wrong with it regardless of the document.

use super::text;

/// Steps whose paths do not contain each other.
pub(super) struct Edit<'a> {
    pub steps: Vec<Step<'a>>,
}

pub(super) struct Step<'a> {
    pub path: Vec<String>,
    pub action: Action<'a>,
}

/// Values are JSON text.
#[derive(PartialEq)]
pub(super) enum Action<'a> {
    Set(&'a str),
    Unset,
    Inc(Number),
    Push(Vec<&'a str>),
    AddToSet(Vec<&'a str>),
    Pull(&'a str),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Number {
    Integer(i64),
    Float(f64),
}

/// Makes an action of its argument, for a path of so many levels.
type Reader = for<'a> fn(&'a str, usize) -> Result<Action<'a>, String>;

impl<'a> Edit<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, String> {
        let edit =
            text::validate(bytes).map_err(|cause| format!("the edit is not JSON: {cause}"))?;
        let mut steps = Vec::new();
        for (operator, paths) in text::members(edit).ok_or("the edit is not an object")? {
            let operator = text::unquote(operator);
            let read = reader(&operator)?;
            let paths = text::members(paths)
                .ok_or_else(|| format!("{operator} takes an object of paths"))?;
            for (path, argument) in paths {
                let step = parse_path(path).and_then(|path| {
                    let action = read(argument, path.len())?;
                    Ok(Step { path, action })
                });
                steps.push(step.map_err(|cause| format!("{operator} of {path:.80}: {cause}"))?);
            }
        }
        if steps.is_empty() {
            return Err("the edit names no path".into());
        }
        check_apart(&steps)?;
        Ok(Self { steps })
    }
}

fn reader(operator: &str) -> Result<Reader, String> {
    Ok(match operator {
        "$set" => |value, levels| text::check_depth(value, levels).map(|()| Action::Set(value)),
        "$unset" => |_, _| Ok(Action::Unset),
        "$inc" => |amount, _| Number::parse(amount).map(Action::Inc),
        "$push" => |values, levels| parse_each(values, levels).map(Action::Push),
        "$addToSet" => |values, levels| parse_each(values, levels).map(Action::AddToSet),
        "$pull" => |value, levels| check_element(value, levels).map(|()| Action::Pull(value)),
        _ => {
            return Err(format!(
                "\"{operator:.80}\" is not one of $set, $unset, $inc, $push, $addToSet, $pull"
            ));
        }
    })
}

fn parse_path(quoted: &str) -> Result<Vec<String>, String> {
    let path: String = serde_json::from_str(quoted).map_err(|cause| cause.to_string())?;
    text::check_depth("", path.split('.').count())?;
    let name = |name: &str| {
        if name.is_empty() || name.starts_with('$') {
            return Err("a name in a path is empty or starts with $".into());
        }
        Ok(name.into())
    };
    path.split('.').map(name).collect()
}

fn parse_each(argument: &str, levels: usize) -> Result<Vec<&str>, String> {
    match text::members(argument).as_deref() {
        Some(&[(name, values)]) if text::unquote(name) == "$each" => {
            text::check_depth(values, levels)?;
            Ok(text::elements(values).ok_or("$each takes an array")?)
        }
        _ => check_element(argument, levels).map(|()| vec![argument]),
    }
}

/// A condition such as `{"$gt": 1}` must not pass for a plain value.
fn check_element(value: &str, levels: usize) -> Result<(), String> {
    let members = text::members(value).unwrap_or_default();
    let mut names = members.iter().map(|(name, _)| text::unquote(name));
    match names.find(|name| name.starts_with('$')) {
        Some(name) => Err(format!("{name:.80} is not supported here")),
        None => text::check_depth(value, levels + 1),
    }
}

fn check_apart(steps: &[Step<'_>]) -> Result<(), String> {
    let mut paths: Vec<_> = steps.iter().map(|step| &step.path).collect();
    paths.sort_unstable();
    match paths.windows(2).find(|pair| pair[1].starts_with(pair[0])) {
        Some(pair) => Err(format!(
            "the paths {:?} and {:?} overlap",
            pair[0].join("."),
            pair[1].join(".")
        )),
        None => Ok(()),
    }
}

impl Number {
    pub fn parse(text: &str) -> Result<Self, String> {
        if !text::is_number(text) {
            return Err(format!("{text:.40} is not a number"));
        }
        let number = if text.contains(['.', 'e', 'E']) {
            let float = text.parse().ok();
            float
                .filter(|float: &f64| float.is_finite())
                .map(Self::Float)
        } else {
            text.parse().ok().map(Self::Integer)
        };
        number.ok_or_else(|| format!("{text:.40} does not fit in 64 bits"))
    }

    /// The sum, as JSON text.
    pub fn plus(self, other: Self) -> Result<String, String> {
        let float = |number| match number {
            Self::Integer(integer) => integer as f64,
            Self::Float(float) => float,
        };
        let sum = match (self, other) {
            (Self::Integer(this), Self::Integer(other)) => this.checked_add(other).map(Into::into),
            _ => serde_json::Number::from_f64(float(self) + float(other)),
        };
        Ok(sum.ok_or("the sum does not fit in 64 bits")?.to_string())
    }
}

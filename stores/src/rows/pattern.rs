//! The text of a row pattern, and the keys that it matches.

use std::fmt;

const FORM: &str = "write it as KEY=TABLE or KEY=TABLE(COLUMN,...), such as user:{id}=users";

/// `user:{id}=shop.users(name,nick);version=lock`
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    text: String,
    /// What stands before, between and behind the placeholders.
    literals: Vec<String>,
    pub keys: Vec<String>,
    pub schema: Option<String>,
    pub table: String,
    /// `None` for all that the database does not own.
    pub columns: Option<Vec<String>>,
    pub version: Option<String>,
    pub flags: Option<String>,
    pub expiry: Option<String>,
    pub inserts: bool,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::read(text.trim()).map_err(|cause| format!("the row pattern {text:?}: {cause}"))
    }

    fn read(text: &str) -> Result<Self, String> {
        let last = text
            .rfind('}')
            .ok_or(format!("its key has no {{placeholder}}; {FORM}"))?;
        let equals = text[last..]
            .find('=')
            .ok_or(format!("it names no table; {FORM}"))?;
        let (literals, keys) = read_key(text[..last + equals].trim_end())?;
        let mut rest = Names(&text[last + equals + 1..]);
        let (mut schema, mut table) = (None, rest.name()?);
        if rest.skips('.') {
            schema = Some(std::mem::replace(&mut table, rest.name()?));
        }
        let mut pattern = Self {
            text: text.into(),
            literals,
            keys,
            schema,
            table,
            columns: rest.skips('(').then(|| rest.list()).transpose()?,
            version: None,
            flags: None,
            expiry: None,
            inserts: true,
        };
        while rest.skips(';') {
            let (option, has_value) = (rest.name()?, rest.skips('='));
            let value = has_value.then(|| rest.name()).transpose()?;
            match (&*option, value) {
                ("version", Some(name)) if pattern.version.is_none() => {
                    pattern.version = Some(name)
                }
                ("flags", Some(name)) if pattern.flags.is_none() => pattern.flags = Some(name),
                ("expiry", Some(name)) if pattern.expiry.is_none() => pattern.expiry = Some(name),
                ("no-insert", None) => pattern.inserts = false,
                _ => {
                    return Err(format!(
                        "{option:?} is unknown, repeated or malformed; the options are version=COLUMN, \
                         flags=COLUMN, expiry=COLUMN and no-insert"
                    ));
                }
            }
        }
        match rest.0.trim() {
            "" => Ok(pattern),
            rest => Err(format!("{rest:?} is left over; {FORM}")),
        }
    }

    /// Of two that match a key, the one with more literal text has it.
    pub fn precedence(&self) -> (std::cmp::Reverse<usize>, &[String]) {
        let literal_bytes = self.literals.iter().map(String::len).sum();
        (std::cmp::Reverse(literal_bytes), &self.literals)
    }

    /// Whether the values of a key under the two are the same thing, or differ only in their members.
    pub fn leads_where(&self, other: &Self) -> bool {
        let place = |it: &Self| (it.keys.clone(), it.schema.clone(), it.table.clone());
        (self.literals == other.literals && place(self) == place(other))
            && (self.lone_column() == other.lone_column() && self.version == other.version)
    }

    /// The column whose text is the whole value, if there is one.
    pub fn lone_column(&self) -> Option<&str> {
        match (self.columns.as_deref(), &self.version) {
            (Some([column]), None) => Some(column),
            _ => None,
        }
    }

    /// Whether one of its keys could start with `prefix`.
    pub fn may_start_with(&self, prefix: &[u8]) -> bool {
        let start = self.literals[0].as_bytes();
        start.starts_with(prefix) || prefix.starts_with(start)
    }

    /// Shows `visit` what each placeholder stands for, up to a mismatch. One ends at the first occurrence of
    /// the text behind it, and the last takes the rest.
    #[inline]
    fn split<'k>(&self, key: &'k [u8], mut visit: impl FnMut(&'k [u8])) -> Option<()> {
        let [first, between @ .., last] = &self.literals[..] else {
            return None;
        };
        let mut rest = key
            .strip_prefix(first.as_bytes())?
            .strip_suffix(last.as_bytes())?;
        for literal in between.iter().map(String::as_bytes) {
            let at = rest.windows(literal.len()).position(|it| it == literal)?;
            visit(&rest[..at]);
            rest = &rest[at + literal.len()..];
        }
        visit(rest);
        Some(())
    }

    #[inline]
    pub fn matches(&self, key: &[u8]) -> bool {
        self.split(key, drop).is_some()
    }

    /// The placeholders' texts in a key that it matches.
    pub fn parts<'k>(&self, key: &'k [u8]) -> Vec<&'k [u8]> {
        let mut parts = Vec::with_capacity(self.keys.len());
        self.split(key, |part| parts.push(part));
        parts
    }

    /// The key with these parts, unless it would be read as other parts.
    pub fn key(&self, parts: &[impl AsRef<[u8]>]) -> Option<Vec<u8>> {
        let mut key = self.literals[0].as_bytes().to_vec();
        for (part, literal) in parts.iter().zip(&self.literals[1..]) {
            key.extend_from_slice(part.as_ref());
            key.extend_from_slice(literal.as_bytes());
        }
        (self
            .parts(&key)
            .into_iter()
            .eq(parts.iter().map(AsRef::as_ref)))
        .then_some(key)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Gives the literal parts and the placeholders.
fn read_key(mut text: &str) -> Result<(Vec<String>, Vec<String>), String> {
    let (mut literals, mut keys) = (Vec::<String>::new(), Vec::<String>::new());
    while let Some((literal, rest)) = text.split_once('{') {
        let (name, rest) = rest.split_once('}').ok_or("a { is not closed")?;
        if literal.is_empty() && !keys.is_empty() {
            return Err("two placeholders have no text between them".into());
        }
        literals.push(literal.into());
        keys.push(checked(name.trim())?);
        text = rest;
    }
    literals.push(text.into());
    match literals
        .iter()
        .chain(&keys)
        .any(|it| it.contains(['{', '}']))
    {
        true => Err("a brace in its key belongs to no placeholder".into()),
        false => Ok((literals, keys)),
    }
}

fn checked(name: &str) -> Result<String, String> {
    match (1..=crate::rules::MAX_NAME_BYTES).contains(&name.len()) && !name.contains('\0') {
        true => Ok(name.into()),
        false => Err(format!(
            "the name {name:?} must have 1 to 63 bytes, none zero; {FORM}"
        )),
    }
}

/// Text of names and punctuation.
struct Names<'a>(&'a str);

impl Names<'_> {
    fn skips(&mut self, mark: char) -> bool {
        let rest = self.0.trim_start().strip_prefix(mark);
        rest.inspect(|rest| self.0 = rest).is_some()
    }

    /// One in double quotes may hold punctuation, and a quote as two.
    fn name(&mut self) -> Result<String, String> {
        if !self.skips('"') {
            let end = self.0.find(['.', ',', '(', ')', ';', '=']);
            let name;
            (name, self.0) = self.0.split_at(end.unwrap_or(self.0.len()));
            return checked(name.trim());
        }
        let mut name = String::new();
        loop {
            let (part, rest) = self.0.split_once('"').ok_or("a quote is not closed")?;
            name.push_str(part);
            let Some(rest) = rest.strip_prefix('"') else {
                self.0 = rest;
                return checked(&name);
            };
            name.push('"');
            self.0 = rest;
        }
    }

    fn list(&mut self) -> Result<Vec<String>, String> {
        let mut names = vec![self.name()?];
        while self.skips(',') {
            names.push(self.name()?);
        }
        (self.skips(')').then_some(names)).ok_or("a ( is not closed".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_read_whatever_its_spacing_and_quotes() {
        let pattern =
            Pattern::parse(r#" v:{a}/{ b }.x = "s.1" . t ( n , "o""k" ) ; flags = f;no-insert"#);
        let pattern = pattern.unwrap();
        assert_eq!(
            (pattern.schema.as_deref(), &*pattern.table),
            (Some("s.1"), "t")
        );
        assert_eq!(pattern.columns.as_deref().unwrap(), ["n", "o\"k"]);
        assert_eq!(
            (pattern.flags.as_deref(), pattern.inserts),
            (Some("f"), false)
        );
        assert_eq!(pattern.parts(b"v:1/2/3.x"), [&b"1"[..], b"2/3"]);
        assert!(!pattern.matches(b"v:1.x") && !pattern.matches(b"v:1/2"));
        assert_eq!(pattern.key(&["1", "2/3"]).unwrap(), b"v:1/2/3.x");
        assert_eq!(pattern.key(&["1/2", "3"]), None);
    }

    #[test]
    fn a_malformed_pattern_is_refused_with_its_fault() {
        for (text, cause) in [
            ("user=users", "no {placeholder}"),
            ("user:{id}", "no table"),
            ("user:{id}=", "1 to 63 bytes"),
            ("user:{}=users", "1 to 63 bytes"),
            ("{a}{b}=t", "no text between"),
            ("}{a}=t", "belongs to no placeholder"),
            ("u:{id}=t(a", "not closed"),
            ("u:{id}=a.b.c", "left over"),
            ("u:{id}=t;verison=v", "version=COLUMN"),
        ] {
            let error = Pattern::parse(text).unwrap_err();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}

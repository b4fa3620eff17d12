//! Reads just enough of a user's SQL to find its parameters, its first word and its end.

use std::ops::Range;

/// Whose rules for quotes and comments apply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lexicon {
    Sqlite,
    Postgres,
    /// It holds the quotes inside which a backslash escapes, as the `sql_mode` decides.
    Mysql(&'static [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    /// White space or a comment.
    Blank,
    Word,
    Quoted,
    /// `$` and digits.
    Parameter,
    Symbol(u8),
    /// A quote or comment that never ends.
    Unclosed,
}

impl Lexicon {
    pub const MYSQL: Self = Self::Mysql(b"'\"");
    pub const MYSQL_ANSI_QUOTES: Self = Self::Mysql(b"'");
    pub const MYSQL_NO_BACKSLASH_ESCAPES: Self = Self::Mysql(b"");

    /// The other rules that a server of this kind may be set to.
    pub(super) fn alternatives(self) -> &'static [Self] {
        match self {
            Self::Mysql(_) => &[Self::MYSQL_ANSI_QUOTES, Self::MYSQL_NO_BACKSLASH_ESCAPES],
            _ => &[],
        }
    }

    /// Whether `sql` has these two words in a row.
    pub fn has_words(self, sql: &str, words: [&str; 2]) -> bool {
        let tokens = self.tokens(sql).filter(|(token, _)| *token != Token::Blank);
        let tokens: Vec<_> = tokens.map(|(_, at)| sql[at].to_ascii_uppercase()).collect();
        tokens.windows(2).any(|pair| pair == words)
    }

    /// Each token of `sql`, with its place.
    pub(super) fn tokens(self, sql: &str) -> impl Iterator<Item = (Token, Range<usize>)> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let rest = sql.as_bytes().get(at..).filter(|rest| !rest.is_empty())?;
            let (token, len) = self.first(rest).unwrap_or((Token::Unclosed, rest.len()));
            at += len;
            Some((token, at - len..at))
        })
    }

    /// The token that starts `rest` and its length, or `None` if it is unclosed.
    fn first(self, rest: &[u8]) -> Option<(Token, usize)> {
        use Lexicon::*;
        let run = |from, wanted: fn(&u8) -> bool| {
            from + rest[from..].iter().take_while(|byte| wanted(byte)).count()
        };
        let line = || (Token::Blank, run(0, |&byte| byte != b'\n'));
        Some(match (self, rest) {
            (_, [byte, ..]) if byte.is_ascii_whitespace() => (Token::Blank, 1),
            // To MySQL `1--1` is 2, and what is inside `/*! */` is code.
            (Mysql(_), [b'-', b'-', b'!'..=u8::MAX, ..]) => (Token::Symbol(b'-'), 1),
            (Mysql(_), [b'/', b'*', b'!', ..] | [b'/', b'*', b'M', b'!', ..]) => {
                (Token::Symbol(b'/'), 2)
            }
            (Postgres, [b'-', b'-', ..]) => (Token::Blank, run(0, |b| !b"\r\n".contains(b))),
            (_, [b'-', b'-', ..]) | (Mysql(_), [b'#', ..]) => line(),
            (_, [b'/', b'*', ..]) => (Token::Blank, comment(rest, self == Postgres)?),
            (Postgres, [b'e' | b'E', b'\'', ..]) => (Token::Quoted, 1 + quoted(&rest[1..], true)?),
            (Mysql(escaping), [quote, ..]) if escaping.contains(quote) => {
                (Token::Quoted, quoted(rest, true)?)
            }
            (_, [b'\'' | b'"', ..]) => (Token::Quoted, quoted(rest, false)?),
            (Sqlite | Mysql(_), [b'`', ..]) => (Token::Quoted, quoted(rest, false)?),
            (Sqlite, [b'[', ..]) => (Token::Quoted, end_of(b"]", rest, 1)?),
            (_, [b'$', b'0'..=b'9', ..]) => (Token::Parameter, run(1, u8::is_ascii_digit)),
            (Postgres, [b'$', ..]) if rest.get(run(1, in_word)) == Some(&b'$') => {
                let tag = &rest[..=run(1, in_word)];
                (Token::Quoted, end_of(tag, rest, tag.len())?)
            }
            (_, [byte, ..]) if in_word(byte) => (Token::Word, run(1, |b| in_word(b) || *b == b'$')),
            _ => (Token::Symbol(rest[0]), 1),
        })
    }
}

fn in_word(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_' || !byte.is_ascii()
}

/// Where the first `mark` from `from` on ends.
fn end_of(mark: &[u8], rest: &[u8], from: usize) -> Option<usize> {
    let start = rest[from..].windows(mark.len()).position(|w| w == mark)?;
    Some(from + start + mark.len())
}

fn quoted(rest: &[u8], backslash_escapes: bool) -> Option<usize> {
    let (quote, mut at) = (rest[0], 1);
    loop {
        at += match rest.get(at..)? {
            [b'\\', ..] if backslash_escapes => 2,
            [a, b, ..] if [*a, *b] == [quote; 2] => 2,
            [a, ..] if *a == quote => return Some(at + 1),
            _ => 1,
        };
    }
}

fn comment(rest: &[u8], nests: bool) -> Option<usize> {
    let (mut depth, mut at) = (1, 2);
    while depth > 0 {
        (depth, at) = match rest.get(at..)? {
            [b'*', b'/', ..] => (depth - 1, at + 2),
            [b'/', b'*', ..] if nests => (depth + 1, at + 2),
            _ => (depth, at + 1),
        };
    }
    Some(at)
}

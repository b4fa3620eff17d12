//! Checks a statement that a session buffers, and puts it in one database's form.
//!
//! A statement shares its transaction with the progress mark. So only one that changes rows is
//! let through: anything that might commit would take effect twice after a crash.

use std::ops::Range;

use holdback::StoreError;
use holdback::store::Sql;

use super::lexer::{Lexicon, Token};
use super::{Param, Statement};

const VERBS: [&str; 7] = [
    "INSERT", "UPDATE", "DELETE", "REPLACE", "MERGE", "WITH", "SELECT",
];

/// Refuses a statement that is wrong however the server is set to read it.
pub(super) fn admit(lexicon: Lexicon, sql: &Sql) -> Result<(), StoreError> {
    let check = |lexicon: &Lexicon| check(*lexicon, sql, |_, _| {});
    check(&lexicon).or_else(|refusal| {
        let mut others = lexicon.alternatives().iter().map(check);
        others.find(Result::is_ok).unwrap_or(Err(refusal))
    })
}

/// Calls `visit` with the place of each placeholder and the index of its parameter.
fn check(
    lexicon: Lexicon,
    sql: &Sql,
    mut visit: impl FnMut(Range<usize>, usize),
) -> Result<(), StoreError> {
    let (text, bound) = (sql.statement(), sql.params().len());
    let refuse = |cause: &str| Err(StoreError::rejected(format_args!("the statement {cause}")));
    if text.contains('\0') {
        return refuse("has a zero byte");
    }
    let mut tokens = (lexicon.tokens(text)).filter(|(token, _)| *token != Token::Blank);
    let is_verb = |word: &str| VERBS.iter().any(|verb| verb.eq_ignore_ascii_case(word));
    if !matches!(tokens.next(), Some((Token::Word, at)) if is_verb(&text[at.clone()])) {
        return refuse(&format!("must start with one of {}", VERBS.join(", ")));
    }
    let mut highest = 0;
    while let Some((token, at)) = tokens.next() {
        match token {
            Token::Unclosed => return refuse("has a quote or a comment that is not closed"),
            Token::Symbol(b';') if tokens.next().is_some() => {
                return refuse("is followed by another: buffer each on its own");
            }
            Token::Symbol(b'?') if lexicon != Lexicon::Postgres => {
                return refuse("must write its parameters as $1, $2 and so on");
            }
            Token::Parameter => {
                let name = &text[at.clone()];
                let Some(number) = name[1..].parse().ok().filter(|n| (1..=bound).contains(n))
                else {
                    return refuse(&format!("uses {name}, but has {bound} parameters bound"));
                };
                highest = highest.max(number);
                visit(at, number - 1);
            }
            _ => {}
        }
    }
    if highest < bound {
        return refuse(&format!("has {bound} parameters bound, but no ${bound}"));
    }
    Ok(())
}

pub(super) fn translate(lexicon: Lexicon, sql: &Sql) -> Result<Statement<'_>, StoreError> {
    let (text, params) = (sql.statement(), sql.params());
    // PostgreSQL infers one type for a parameter from all of its uses, so they must stay one.
    if lexicon == Lexicon::Postgres {
        check(lexicon, sql, |_, _| {})?;
        return Ok(Statement::new(text, params.iter().map(Param::Users)).of_user());
    }
    let (mut translated, mut bound, mut copied) = (String::new(), Vec::new(), 0);
    check(lexicon, sql, |at, index| {
        translated.extend([&text[copied..at.start], "? "]);
        bound.push(Param::Users(&params[index]));
        copied = at.end;
    })?;
    Ok(Statement::new(translated + &text[copied..], bound).of_user())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_is_cut_into_whole_tokens() {
        let pieces = [
            "SELECT ", "'", "\"", "`", "[", "]", "\\", "$", "1", "e", "é", "/*", "*/", "!", "--",
            "#", "\n", ";",
        ];
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..20_000 {
            let chosen = (0..random.usize(..9)).map(|_| pieces[random.usize(..pieces.len())]);
            let text: String = chosen.collect();
            for lexicon in [Lexicon::Sqlite, Lexicon::Postgres, Lexicon::MYSQL] {
                let tokens = lexicon.tokens(&text).map(|(_, at)| &text[at]);
                assert_eq!(tokens.collect::<String>(), text);
                let sql = Sql::new(format!("SELECT {text}")).bind(1);
                let _ = check(lexicon, &sql, |_, index| assert_eq!(index, 0, "{text}"));
            }
        }
    }
}

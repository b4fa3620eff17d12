//! Sorts PostgreSQL's errors by what Holdback should do next.

use std::error::Error as _;
use std::io;

use holdback::StoreError;
use holdback::store::StoreErrorKind;
use tokio_postgres::Error;
use tokio_postgres::error::{Severity, SqlState};

use crate::network::{NO_TLS, refuse_certificate};

/// A pooler has one code for all that it reports, so only its words tell a wrong set-up from an
/// outage. These are PgBouncer's for a wrong login.
const POOLERS_REFUSALS: [&str; 4] = [
    "authentication failed",
    "no such user",
    "login rejected",
    "certificate",
];

/// And for the other faults that do not pass, with the way out.
const POOLERS_FAULTS: [(&str, &str); 6] = [
    ("no such database", "check the database's name"),
    ("does not exist", "check the database's name and the user's"),
    ("SSL required", "add sslmode=verify-full to the URL"),
    ("not allowed for", "check the pooler's access rules"),
    (
        "unsupported startup parameter",
        "a pooler takes no options, so name the table with its schema, or use ALTER ROLE ... SET",
    ),
    (
        "statement pooling",
        "put the pooler in transaction or session mode",
    ),
];

pub(super) fn classify(error: &Error) -> StoreError {
    if let Some(words) = poolers_words(error) {
        let message = format!("{words} (SQLSTATE 08P01)");
        return match POOLERS_FAULTS.iter().find(|(part, _)| words.contains(part)) {
            Some((_, way_out)) => StoreError::misconfigured(format_args!("{message}; {way_out}")),
            None if is_refused_login(error) => StoreError::misconfigured(message),
            None => StoreError::transient(message),
        };
    }
    if let Some(answer) = error.as_db_error() {
        let (message, code) = (answer.message(), answer.code().code());
        return StoreError::new(kind_of(code), format_args!("{message} (SQLSTATE {code})"));
    }
    let inner = io_cause(error).and_then(io::Error::get_ref);
    match inner.and_then(|inner| inner.downcast_ref()) {
        Some(cause @ rustls::Error::AlertReceived(_)) => {
            return StoreError::misconfigured(format_args!(
                "the server refused TLS: {cause}; check sslcert and sslkey, and the server's log"
            ));
        }
        Some(cause) => return refuse_certificate(cause),
        None => {}
    }
    let message = match error.source() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    };
    if is_hang_up(error) {
        StoreError::transient(message)
    } else if lacks_tls(error) {
        StoreError::misconfigured(NO_TLS)
    } else if is_caused_by(error, "server did not use channel binding") {
        StoreError::misconfigured(format_args!(
            "{message}; channel_binding=require needs TLS and a SCRAM password, and a pooler may \
             not offer it"
        ))
    } else {
        StoreError::misconfigured(message)
    }
}

/// As [`classify`], but a user's statement is to blame unless a right or the server is.
pub(super) fn classify_users(error: &Error) -> StoreError {
    const FOR_AN_OPERATOR: [&str; 6] = ["08", "42501", "57", "58", "F0", "XX"];
    let failure = classify(error);
    let code = error.code().map_or("", |code| code.code());
    let blames_statement = !FOR_AN_OPERATOR.iter().any(|start| code.starts_with(start));
    if blames_statement && failure.kind() == StoreErrorKind::Misconfigured {
        return StoreError::rejected(failure);
    }
    failure
}

/// Whether a failure that seems to be the set-up's may be one row's. A trigger can raise any code,
/// and a row that a policy refuses has the code of a missing right.
pub(super) fn is_unclear(error: &Error) -> bool {
    const SET_UP: [&str; 13] = [
        "08", "0A", "25", "26", "28", "3D", "3F", "42", "55", "57", "58", "F0", "XX",
    ];
    let Some(answer) = error.as_db_error().filter(|_| !is_hang_up(error)) else {
        return false;
    };
    let code = answer.code().code();
    matches!(
        answer.routine(),
        Some("exec_stmt_raise" | "ExecWithCheckOptions")
    ) || !SET_UP.iter().any(|class| code.starts_with(class))
}

/// Whether a prepared statement's result no longer has the types that it had.
pub(super) fn has_other_result(error: &Error) -> bool {
    error.code() == Some(&SqlState::FEATURE_NOT_SUPPORTED)
}

/// Whether preparing the statement again may help: its tables have changed, or the server has
/// forgotten it.
pub(super) fn may_be_stale(error: &Error) -> bool {
    let code = error.code().map_or("", |code| code.code());
    matches!(code, "0A000" | "26000") || code.starts_with("42")
}

pub(super) fn is_hang_up(error: &Error) -> bool {
    let severity = error.as_db_error().and_then(|e| e.parsed_severity());
    error.is_closed()
        || io_cause(error).is_some()
        || poolers_words(error).is_some()
        || matches!(severity, Some(Severity::Fatal | Severity::Panic))
}

pub(super) fn is_refused_login(error: &Error) -> bool {
    let is_refusal = |words: &str| POOLERS_REFUSALS.iter().any(|part| words.contains(part));
    let code = error.code();
    code.is_some_and(|code| code.code().starts_with("28"))
        || poolers_words(error).is_some_and(is_refusal)
        || is_caused_by(error, "password missing")
}

pub(super) fn lacks_tls(error: &Error) -> bool {
    is_caused_by(error, "server does not support TLS")
}

/// The client has no codes for the faults that it finds itself.
fn is_caused_by(error: &Error, words: &str) -> bool {
    (error.source()).is_some_and(|cause| cause.to_string() == words)
}

/// What a pooler said as it hung up. With the same code, a server fails only the statement.
fn poolers_words(error: &Error) -> Option<&str> {
    let answer = error.as_db_error()?;
    let is_poolers = answer.parsed_severity() != Some(Severity::Error);
    (is_poolers && *answer.code() == SqlState::PROTOCOL_VIOLATION).then(|| answer.message())
}

fn io_cause(error: &Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

fn kind_of(sqlstate: &str) -> StoreErrorKind {
    match (sqlstate.get(..2).unwrap_or_default(), sqlstate) {
        (_, "08007" | "40003") => StoreErrorKind::Ambiguous,
        (_, "08P01") => StoreErrorKind::Misconfigured,
        // Connections and resources; conflicts and locks; time limits; shutdowns; a standby.
        ("08" | "53", _)
        | (_, "40001" | "40P01" | "55P03")
        | (_, "57014" | "25P03" | "25P04")
        | (_, "57P01" | "57P02" | "57P03" | "57P05" | "25006") => StoreErrorKind::Transient,
        // P0001 is a trigger's RAISE EXCEPTION: a constraint that the user wrote as code.
        ("21" | "22" | "23" | "54", _) | (_, "P0001") => StoreErrorKind::Rejected,
        _ => StoreErrorKind::Misconfigured,
    }
}

#[cfg(test)]
mod tests {
    use super::{StoreErrorKind::*, kind_of};

    #[test]
    fn only_errors_that_blame_the_data_are_rejections() {
        let codes = [
            "23503", "22001", "40P01", "53100", "25006", "08007", "42501",
        ];
        let kinds = [
            Rejected,
            Rejected,
            Transient,
            Transient,
            Transient,
            Ambiguous,
            Misconfigured,
        ];
        assert_eq!(codes.map(kind_of), kinds);
    }
}

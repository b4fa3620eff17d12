//! Sorts the errors of MySQL and MariaDB by what Holdback should do next.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use holdback::StoreError;
use holdback::store::StoreErrorKind;
use mysql::{DriverError, Error};

use super::url::CLEARTEXT;
use crate::network::{NO_TLS, Server, refuse_certificate};

/// Shutting down, killed, and idle for too long.
const HANG_UPS: [u16; 3] = [1053, 1927, 4031];

/// Damaged or missing storage; missing rights, definers and plugins; a password that has expired;
/// changes that the binary log cannot record.
const FOR_AN_OPERATOR: [u16; 27] = [
    1016, 1017, 1029, 1030, 1033, 1034, 1194, 1195, 1712, 1812, 1814, 1877, 1932, 1044, 1045, 1142,
    1143, 1227, 1286, 1370, 1449, 1820, 1598, 1661, 1665, 1666, 3098,
];

pub(super) fn classify(error: &Error, timeout: Duration) -> StoreError {
    if let Some(cause) = io_cause(error) {
        return match cause.get_ref().map(|e| e.downcast_ref::<rustls::Error>()) {
            Some(Some(cause)) => refuse_handshake(cause),
            _ if is_timeout(cause) => Server::silent(timeout),
            _ => StoreError::transient(format_args!("the connection failed: {cause}")),
        };
    }
    match error {
        Error::MySqlError(answer) => StoreError::new(
            kind_of(answer.code, &answer.state),
            format_args!("{} (error {})", answer.message, answer.code),
        ),
        Error::TlsError(cause) => refuse_certificate(cause),
        Error::DriverError(DriverError::TlsNotSupported) => StoreError::misconfigured(NO_TLS),
        Error::DriverError(DriverError::ConnectTimeout) => Server::silent(timeout),
        Error::DriverError(DriverError::CouldNotConnect(Some((_, cause, _)))) => {
            StoreError::transient(format_args!("cannot connect: {cause}"))
        }
        Error::DriverError(cause @ DriverError::CouldNotConnect(None)) => {
            StoreError::transient(cause)
        }
        Error::DriverError(DriverError::UnknownAuthPlugin(method)) => refuse_login_method(method),
        Error::DriverError(DriverError::CleartextPluginDisabled) => {
            StoreError::misconfigured(format_args!(
                "the login method mysql_clear_password sends the password as it is: connect with \
                 verified TLS, or add {CLEARTEXT}=on to the URL"
            ))
        }
        Error::DriverError(cause) => StoreError::misconfigured(cause),
        Error::CodecError(cause) => StoreError::transient(cause),
        other => StoreError::misconfigured(other),
    }
}

pub(super) fn refuse_login_method(method: &str) -> StoreError {
    StoreError::misconfigured(format_args!(
        "the server asks for the login method {method}, which Holdback lacks: give the user \
         caching_sha2_password or mysql_native_password"
    ))
}

/// The client takes no verifier but its own, which trusts no authority as a server.
fn refuse_handshake(cause: &rustls::Error) -> StoreError {
    let hint = match format!("{cause:?}").contains("CaUsedAsEndEntity") {
        true => " (a self-signed certificate needs basicConstraints=CA:FALSE)",
        false => "",
    };
    refuse_certificate(format_args!("{cause}{hint}"))
}

/// As [`classify`], but a user's statement is to blame for a wrong name or wrong syntax.
pub(super) fn classify_users(error: &Error, timeout: Duration) -> StoreError {
    let failure = classify(error, timeout);
    let blames_statement = match error {
        Error::MySqlError(answer) => {
            answer.state.starts_with("42") && !FOR_AN_OPERATOR.contains(&answer.code)
        }
        other => matches!(other, Error::DriverError(_)),
    };
    if blames_statement && failure.kind() == StoreErrorKind::Misconfigured {
        return StoreError::rejected(failure);
    }
    failure
}

/// Whether only a trial can tell if the data is to blame. A trigger may signal any code.
pub(super) fn is_unclear(error: &Error) -> bool {
    // A table, a column or a function that does not exist.
    const MISSING: [u16; 3] = [1054, 1146, 1305];
    let is_clear = |code| FOR_AN_OPERATOR.contains(code) || MISSING.contains(code);
    matches!(error, Error::MySqlError(answer) if !is_clear(&answer.code))
}

pub(super) fn is_hang_up(error: &Error) -> bool {
    match (error, io_cause(error)) {
        (_, Some(cause)) => !is_timeout(cause),
        (Error::MySqlError(answer), _) => {
            HANG_UPS.contains(&answer.code) || answer.state.starts_with("08")
        }
        // A server's last words to an idle connection arrive as a packet out of turn.
        _ => matches!(error, Error::CodecError(_)),
    }
}

/// For a user that it does not know, MySQL picks a login method at random, even one that is off.
pub(super) fn is_refused_login(error: &Error) -> bool {
    const PLUGIN_IS_NOT_LOADED: u16 = 1524;
    match error {
        Error::MySqlError(answer) => answer.state == "28000" || answer.code == PLUGIN_IS_NOT_LOADED,
        other => matches!(other, Error::DriverError(DriverError::UnknownAuthPlugin(_))),
    }
}

fn io_cause(error: &Error) -> Option<&io::Error> {
    match error {
        Error::IoError(cause) => Some(cause),
        Error::CodecError(cause) => cause.source()?.downcast_ref(),
        _ => None,
    }
}

fn is_timeout(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut
    )
}

fn kind_of(code: u16, sqlstate: &str) -> StoreErrorKind {
    match (code, sqlstate.get(..2).unwrap_or_default()) {
        // Too large a row or packet; cut, missing or ill-encoded data; a failed CHECK in MySQL;
        // a trigger's SIGNAL.
        (1118 | 1153 | 1265 | 1364 | 1366 | 3819 | 1643 | 1644, _)
        | (_, "21" | "22" | "23" | "45") => {
            StoreErrorKind::Rejected
        }
        // Disk, memory and connection limits; locks and time limits; read-only after a failover.
        (1021 | 1037 | 1038 | 1040 | 1041 | 1114 | 1135 | 1203 | 1226 | 1461, _)
        | (1020 | 1028 | 1205 | 1206 | 1317 | 1615 | 1689 | 1969 | 3024 | 3058 | 3572, _)
        | (1290 | 1792 | 1836, _)
        // Files that cannot be made, read or written; full logs, caches and undo slots.
        | (3..=5 | 1004 | 1005 | 1015 | 1023..=1026 | 1197 | 1534 | 1637 | 1705 | 3019 | 3170, _)
        // A table that is being altered; a commit or rollback that failed; a cluster that is not ready.
        | (1412 | 1799 | 1180 | 1181 | 1223 | 1297 | 3032 | 3100 | 3101, _)
        | (_, "08" | "40") => StoreErrorKind::Transient,
        _ if HANG_UPS.contains(&code) => StoreErrorKind::Transient,
        _ => StoreErrorKind::Misconfigured,
    }
}

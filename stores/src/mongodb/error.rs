//! What the driver's and the server's errors say about a call.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use holdback::StoreError;
use holdback::store::StoreErrorKind::{self, Misconfigured, Rejected, Transient};
use mongodb::bson::Document;
use mongodb::error::{Error, ErrorKind, TRANSIENT_TRANSACTION_ERROR};

use super::url::Address;

pub(super) const DUPLICATE_KEY: i32 = 11000;

/// An error, with what the store itself can do about it.
#[derive(Clone)]
pub(super) struct Failure {
    pub error: StoreError,
    pub cause: Cause,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// A connection or a login failed. A new client may do better at once.
    Broken,
    /// The server did not answer in time.
    Silent,
    /// The server has rolled the transaction back, and it may pass if it is begun again.
    Conflict,
    /// One statement of a write failed. If its code is not `is_known`, the blame is open.
    Statement {
        index: usize,
        code: i32,
        is_known: bool,
    },
    Other,
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        let cause = Cause::Other;
        Self { error, cause }
    }
}

impl Failure {
    pub fn new(kind: StoreErrorKind, cause: Cause, message: impl Display) -> Self {
        let error = StoreError::new(kind, message);
        Self { error, cause }
    }

    pub fn misconfigured(message: impl Display) -> Self {
        StoreError::misconfigured(message).into()
    }

    pub fn silent(timeout: Duration) -> Self {
        let message = format_args!("the server did not answer within {timeout:?}");
        Self::new(Transient, Cause::Silent, message)
    }

    pub fn of_driver(error: &Error, address: &Address, timeout: Duration) -> Self {
        let broken = |kind, message: &dyn Display| Self::new(kind, Cause::Broken, message);
        match &*error.kind {
            ErrorKind::Command(refusal) => {
                let (kind, message) = judge(refusal.code, &refusal.message);
                let cause = match error.contains_label(TRANSIENT_TRANSACTION_ERROR) {
                    true => Cause::Conflict,
                    false => Cause::Other,
                };
                // Only the failure of one statement can blame the data.
                let kind = kind.filter(|&kind| kind != Rejected);
                Self::new(kind.unwrap_or(Transient), cause, message)
            }
            ErrorKind::Authentication { message, .. } => {
                let refused = address.password.refused(&StoreError::transient(message));
                let hint = "the URL's authSource names the database that has the user";
                broken(Misconfigured, &format_args!("{refused}; {hint}"))
            }
            ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::TimedOut => {
                Self::silent(timeout)
            }
            ErrorKind::Io(cause) if address.has_tls() => match cause.kind() {
                // This is how rustls reports.
                io::ErrorKind::InvalidData => broken(
                    Misconfigured,
                    &format_args!(
                        "TLS failed: {cause}; connect by a name that the server's certificate \
                         has, and give its authority in the URL as tlsCAFile=FILE, or turn \
                         verification off with tlsAllowInvalidCertificates=true"
                    ),
                ),
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => broken(
                    Transient,
                    &format_args!("{cause}; if the server has no TLS, add tls=false to the URL"),
                ),
                _ => broken(Transient, cause),
            },
            ErrorKind::InvalidTlsConfig { .. } | ErrorKind::IncompatibleServer { .. } => {
                Self::misconfigured(&error.kind)
            }
            ErrorKind::ServerSelection { .. } => Self::silent(timeout),
            ErrorKind::Write(_) => StoreError::transient(&error.kind).into(),
            other => broken(Transient, other),
        }
    }
}

/// Finds the failure in a reply that says `ok`.
pub(super) fn check_reply(reply: Document) -> Result<Document, Failure> {
    let statements = reply.get_array("writeErrors").ok();
    let statement = statements.and_then(|errors| errors.first()?.as_document());
    let Some(error) = statement.or(reply.get_document("writeConcernError").ok()) else {
        return Ok(reply);
    };
    let code = error.get_i32("code").unwrap_or_default();
    let (kind, message) = judge(code, error.get_str("errmsg").unwrap_or_default());
    let cause = (error.get_i32("index")).map_or(Cause::Other, |index| Cause::Statement {
        index: index as usize,
        code,
        is_known: kind.is_some(),
    });
    Err(Failure::new(kind.unwrap_or(Transient), cause, message))
}

/// The kind of a server's error, if its code settles that, and its message with the way out.
fn judge(code: i32, message: &str) -> (Option<StoreErrorKind>, String) {
    let (kind, advice) = match code {
        // DocumentValidationFailure, and three codes for a document that has grown too large.
        121 | DUPLICATE_KEY | 10334 | 17419 | 17420 => (Some(Rejected), ""),
        // Unauthorized.
        13 => (
            Some(Misconfigured),
            "; the user needs the role readWrite on the database",
        ),
        // CollectionUUIDMismatch, CommandNotSupportedOnView.
        361 | 166 => (
            Some(Misconfigured),
            "; the collection was dropped, renamed or replaced. Put it back, or reopen the cache",
        ),
        // TransactionTooLargeForCache.
        388 => (
            Some(Transient),
            "; if this lasts, a clear or writes that must commit together need a larger \
             wiredTigerCacheSizeGB on the server",
        ),
        // NoSuchTransaction, TransactionExceededLifetimeLimitSeconds.
        251 | 290 => (
            Some(Transient),
            "; if this lasts, a clear or writes that must commit together need a longer \
             transactionLifetimeLimitSeconds on the server",
        ),
        // WriteConflict, TemporarilyUnavailable.
        112 | 365 => (
            Some(Transient),
            "; if this lasts, another program holds a document, or the server needs a larger \
             wiredTigerCacheSizeGB",
        ),
        // MaxTimeMSExpired, ExceededMemoryLimit, ExceededTimeLimit, Interrupted, OutOfDiskSpace.
        50 | 146 | 262 | 11601 | 14031 => (Some(Transient), ""),
        _ => (None, ""),
    };
    // A message may quote a whole document.
    (kind, format!("{message:.400} (code {code}){advice}"))
}

//! Words answers in the text protocol.

use holdback::{Error, Value};

use super::{Malformed, Reply, meta_encoder};
use crate::command::{Action, Answer, DELETED_UNSEEN, SERVER_VERSION, printable};
use crate::net::output::Output;

#[derive(Default)]
pub(in crate::wire) struct Encoder {
    /// The first failure in a list of values. It takes the place of `END`, because a client stops
    /// reading at an error, and because leaving the key out would pass for a miss.
    list_failure: Option<Box<Error>>,
}

impl Encoder {
    #[inline]
    pub fn encode(
        &mut self,
        output: &mut Output,
        reply: &Reply,
        action: &Action,
        key: &[u8],
        answer: Answer,
    ) {
        match (reply, answer) {
            (Reply::Value | Reply::VersionedValue, Answer::Found(value)) => {
                value_block(output, key, value, matches!(reply, Reply::VersionedValue));
            }
            (Reply::Value | Reply::VersionedValue, Answer::Failed(error)) => {
                self.list_failure.get_or_insert(error);
            }
            (Reply::Silent, Answer::Failed(error)) => {
                tracing::debug!(error = ?error.to_string(), "a noreply command failed");
            }
            (Reply::Value | Reply::VersionedValue | Reply::Silent, _) => {}
            (Reply::End, _) => match self.list_failure.take() {
                Some(error) => failure(output, &error),
                None => output.push(b"END\r\n"),
            },
            (Reply::Meta(returns), answer) => {
                meta_encoder::encode(output, returns, action, key, answer)
            }
            (Reply::Barrier, _) => output.push(b"MN\r\n"),
            (Reply::Version, _) => line(output, &["VERSION ", SERVER_VERSION]),
            (Reply::Malformed(fault), _) => line(output, &[fault.line()]),
            (Reply::Status, answer) => status(output, action, answer),
        }
    }
}

fn value_block(output: &mut Output, key: &[u8], value: Value, with_version: bool) {
    output.push(b"VALUE ");
    output.push(key);
    number(output, b" ", value.flags());
    number(output, b" ", value.len());
    if with_version {
        number(output, b" ", value.version().0);
    }
    output.push(b"\r\n");
    output.push_value(value);
    output.push(b"\r\n");
}

pub(super) fn status(output: &mut Output, action: &Action, answer: Answer) {
    let word = match (answer, action) {
        (Answer::Stored(_), _) | (Answer::Done, Action::Login) => "STORED",
        (Answer::Failed(error), _) => return failure(output, &error),
        (Answer::Found(counter), Action::Count(_)) => {
            output.push(&counter);
            ""
        }
        (Answer::Stats(report), _) => {
            for (name, figure) in report {
                line(output, &["STAT ", name, " ", &figure]);
            }
            "END"
        }
        (Answer::DeletedUnseen, _) => return line(output, &["SERVER_ERROR ", DELETED_UNSEEN]),
        (Answer::Page(lines), _) => return output.push(lines.as_bytes()),
        (Answer::Busy, _) => "BUSY another client is listing the keys",
        (Answer::Done, Action::List) => "END",
        (Answer::Forbidden, Action::List) => "ERROR metadump not allowed",
        (Answer::Forbidden, Action::Login) => "CLIENT_ERROR authentication failure",
        (Answer::Forbidden, _) => "CLIENT_ERROR flush_all not allowed",
        (Answer::OutOfMarks, _) => {
            "SERVER_ERROR out of memory for stale marks: delete or set the key"
        }
        (Answer::Found(_) | Answer::Inspected(_), _) => "TOUCHED",
        (Answer::Done, Action::Delete(_)) => "DELETED",
        (Answer::Done, Action::ResetStats) => "RESET",
        (Answer::Done, _) => "OK",
        (Answer::Exists | Answer::Absent, Action::Store(storage)) if !storage.is_swap() => {
            "NOT_STORED"
        }
        (Answer::Exists, _) => "EXISTS",
        (Answer::Absent, _) => "NOT_FOUND",
    };
    line(output, &[word]);
}

fn failure(output: &mut Output, error: &Error) {
    match error {
        Error::NotANumber => line(
            output,
            &["CLIENT_ERROR cannot increment or decrement non-numeric value"],
        ),
        Error::ValueTooLarge { .. } => line(output, &[Malformed::TooLarge.line()]),
        _ => line(output, &["SERVER_ERROR ", &printable(error)]),
    }
}

pub(super) fn number(output: &mut Output, prefix: &[u8], number: impl itoa::Integer) {
    output.push(prefix);
    output.push(itoa::Buffer::new().format(number).as_bytes());
}

fn line(output: &mut Output, parts: &[&str]) {
    for part in parts {
        output.push(part.as_bytes());
    }
    output.push(b"\r\n");
}

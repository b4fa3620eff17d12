//! Words answers in the text protocol.

use holdback::{Error, Value};

use super::{Malformed, Reply};
use crate::command::{Action, Answer, SERVER_VERSION, StoreMode};
use crate::net::output::Output;

/// Some clients read a reply line into a buffer of 1 KiB.
const MAX_ERROR_BYTES: usize = 500;

#[derive(Default)]
pub(crate) struct Encoder {
    /// The first failure in a list of values. It takes the place of `END`, because a client stops
    /// reading at an error, and because leaving the key out would pass for a miss.
    list_failure: Option<Box<Error>>,
}

impl Encoder {
    pub fn encode(
        &mut self,
        output: &mut Output,
        reply: Reply,
        action: Action,
        key: &[u8],
        answer: Answer,
    ) {
        match (reply, answer) {
            (Reply::Value | Reply::VersionedValue, Answer::Found(value)) => {
                value_block(output, key, value, reply == Reply::VersionedValue);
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
            (Reply::Version, _) => line(output, &["VERSION ", SERVER_VERSION]),
            (Reply::Malformed(fault), _) => line(output, &[fault.line()]),
            (Reply::Status, answer) => status(output, action, answer),
        }
    }
}

fn value_block(output: &mut Output, key: &[u8], value: Value, with_version: bool) {
    output.push(b"VALUE ");
    output.push(key);
    let numbers = [value.flags().into(), value.len() as u64, value.version().0];
    for &number in &numbers[..2 + usize::from(with_version)] {
        output.push(b" ");
        output.push(itoa::Buffer::new().format(number).as_bytes());
    }
    output.push(b"\r\n");
    output.push_value(value);
    output.push(b"\r\n");
}

fn status(output: &mut Output, action: Action, answer: Answer) {
    let word = match (answer, action) {
        (Answer::Failed(error), _) => return failure(output, &error),
        (Answer::Counter(count), _) => return line(output, &[itoa::Buffer::new().format(count)]),
        (Answer::Stats(report), _) => {
            for (name, figure) in report {
                line(output, &["STAT ", name, " ", &figure]);
            }
            "END"
        }
        (Answer::Forbidden, Action::Login) => "CLIENT_ERROR authentication failure",
        (Answer::Forbidden, _) => "CLIENT_ERROR flush_all not allowed",
        (Answer::Found(_), _) => "TOUCHED",
        (Answer::Done, Action::Store(..) | Action::Login) => "STORED",
        (Answer::Done, Action::Delete) => "DELETED",
        (Answer::Done, _) => "OK",
        (Answer::Exists, Action::Store(StoreMode::CompareAndSwap(_), ..)) => "EXISTS",
        (Answer::Absent, Action::Store(StoreMode::CompareAndSwap(_), ..)) => "NOT_FOUND",
        (Answer::Exists, _) | (Answer::Absent, Action::Store(..)) => "NOT_STORED",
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
        _ => line(output, &["SERVER_ERROR ", &one_line(&error.to_string())]),
    }
}

/// A store's message can hold anything, a client's own bytes included.
fn one_line(message: &str) -> String {
    let words: Vec<_> = message.split_whitespace().collect();
    let printable = |letter| match letter {
        ' '..='~' => letter,
        _ => '?',
    };
    let text = words.join(" ");
    text.chars().map(printable).take(MAX_ERROR_BYTES).collect()
}

fn line(output: &mut Output, parts: &[&str]) {
    for part in parts {
        output.push(part.as_bytes());
    }
    output.push(b"\r\n");
}

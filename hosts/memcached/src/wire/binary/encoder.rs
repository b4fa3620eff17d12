//! Packs answers.

use holdback::{Error, Value, Version};

use super::{Body, HEADER_BYTES, RESPONSE_MAGIC, Reply, Status};
use crate::command::{Action, Answer, DELETED_UNSEEN, SERVER_VERSION, StoreMode, printable};
use crate::net::output::Output;

const NO_VERSION: Version = Version(0);

#[derive(Default)]
pub(in crate::wire) struct Encoder {
    /// The first failure among quiet reads that return their keys. Clients take any reply with a key for
    /// a value, and any without for the end of the run. So it goes last, as the status of the no-op.
    list_failure: Option<Box<(Reply, Error)>>,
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
        match answer {
            Answer::Failed(error) if reply.is_quiet && reply.body == Body::KeyAndValue => {
                self.list_failure
                    .get_or_insert_with(|| (*reply, *error).into());
            }
            _ if !reply.is_quiet
                && let Some(failure) = self.list_failure.take() =>
            {
                let (failed, error) = *failure;
                if reply.body == Body::End {
                    // With no text, since a client may stop reading at the header.
                    return Packet { output, reply }.refuse(Status::Failed);
                }
                encode(
                    output,
                    &failed,
                    &Action::Get,
                    &[],
                    Answer::Failed(error.into()),
                );
                encode(output, reply, action, key, answer);
            }
            _ => encode(output, reply, action, key, answer),
        }
    }
}

fn encode(output: &mut Output, reply: &Reply, action: &Action, key: &[u8], answer: Answer) {
    let mut packet = Packet { output, reply };
    let is_read = matches!(reply.body, Body::Flags | Body::Value | Body::KeyAndValue);
    match (reply.body, answer) {
        (Body::Refusal(status), _) => packet.refuse(status),
        (_, Answer::Failed(error)) => match *error {
            Error::NotANumber => packet.refuse(Status::NotANumber),
            Error::ValueTooLarge(_) => packet.refuse(Status::TooLarge),
            _ => packet.whole(
                Status::Failed,
                NO_VERSION,
                &[],
                printable(&error).as_bytes(),
            ),
        },
        (_, Answer::DeletedUnseen) => {
            packet.whole(Status::Failed, NO_VERSION, &[], DELETED_UNSEEN.as_bytes())
        }
        (_, Answer::OutOfMarks | Answer::Inspected(_) | Answer::Page(_) | Answer::Busy) => {
            packet.refuse(Status::Failed)
        }
        (_, Answer::Forbidden) => packet.refuse(Status::Forbidden),
        (_, Answer::Exists) => packet.refuse(Status::Exists),
        (_, Answer::Absent) if is_read && reply.is_quiet => {}
        (Body::KeyAndValue, Answer::Absent) => packet.whole(Status::NotFound, NO_VERSION, key, &[]),
        (_, Answer::Absent) => packet.refuse(match action {
            Action::Store(storage)
                if matches!(storage.mode, StoreMode::Append | StoreMode::Prepend) =>
            {
                Status::NotStored
            }
            _ => Status::NotFound,
        }),
        (_, Answer::Found(value)) if is_read => packet.value(key, value),
        _ if reply.is_quiet => {}
        (_, Answer::Found(counter)) => {
            let count = str::from_utf8(&counter)
                .ok()
                .and_then(|text| text.parse().ok());
            packet.succeed(counter.version(), &u64::to_be_bytes(count.unwrap_or(0)));
        }
        (_, Answer::Stored(version)) => packet.succeed(version, &[]),
        (_, Answer::Stats(report)) => {
            for (name, figure) in report {
                packet.whole(
                    Status::Success,
                    NO_VERSION,
                    name.as_bytes(),
                    figure.as_bytes(),
                );
            }
            packet.succeed(NO_VERSION, &[]);
        }
        (body, Answer::Done) => {
            let text = match (body, action) {
                (Body::Version, _) => SERVER_VERSION,
                (Body::Mechanisms, _) => "PLAIN",
                (_, Action::Login) => "Authenticated",
                _ => "",
            };
            packet.succeed(NO_VERSION, text.as_bytes());
        }
    }
}

struct Packet<'a> {
    output: &'a mut Output,
    reply: &'a Reply,
}

impl Packet<'_> {
    fn value(&mut self, key: &[u8], value: Value) {
        let key = if self.reply.body == Body::KeyAndValue {
            key
        } else {
            &[]
        };
        let value_bytes = if self.reply.body == Body::Flags {
            0
        } else {
            value.len()
        };
        let flags = value.flags().to_be_bytes();
        self.head(Status::Success, value.version(), &flags, key, value_bytes);
        if value_bytes > 0 {
            self.output.push_value(value);
        }
    }

    fn succeed(&mut self, version: Version, value: &[u8]) {
        self.whole(Status::Success, version, &[], value);
    }

    fn refuse(&mut self, status: Status) {
        let message = match status {
            Status::NotFound => "Not found",
            Status::Exists => "Data exists for key.",
            Status::TooLarge => "Too large.",
            Status::Invalid => "Invalid arguments",
            Status::NotStored => "Not stored.",
            Status::NotANumber => "Non-numeric server-side value for incr or decr",
            Status::Forbidden => "Auth failure.",
            Status::Unknown => "Unknown command",
            Status::Success | Status::Failed => "",
        };
        self.whole(status, NO_VERSION, &[], message.as_bytes());
    }

    fn whole(&mut self, status: Status, version: Version, key: &[u8], value: &[u8]) {
        self.head(status, version, &[], key, value.len());
        self.output.push(value);
    }

    /// Everything before the value.
    fn head(
        &mut self,
        status: Status,
        version: Version,
        extras: &[u8],
        key: &[u8],
        value_bytes: usize,
    ) {
        let body_bytes = (extras.len() + key.len() + value_bytes) as u32;
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (RESPONSE_MAGIC, self.reply.opcode, extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&(status as u16).to_be_bytes());
        header[8..12].copy_from_slice(&body_bytes.to_be_bytes());
        header[12..16].copy_from_slice(&self.reply.opaque);
        header[16..].copy_from_slice(&version.0.to_be_bytes());
        self.output.push(&header);
        self.output.push(extras);
        self.output.push(key);
    }
}

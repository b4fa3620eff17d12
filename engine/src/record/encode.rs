//! Writes records. Callers have checked each length against its limit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::bytes::push_varint;
use super::{
    Attempt, Derived, Effect, HEADER_BYTES, Header, ITEM_HEADER_BYTES, Kind, QueueId, params, tag,
};
use crate::{Merge, Sequence, Shape, Sql, Value};

const PUT_FIELD_BYTES: usize = 12;
const BASE_FIELD_BYTES: usize = ITEM_HEADER_BYTES + 8 + PUT_FIELD_BYTES;

impl Header {
    /// For a record on the shelf that is no session.
    pub fn untimed(kind: Kind, queue: QueueId) -> Self {
        let time = Duration::ZERO;
        Self { kind, queue, time }
    }

    #[inline]
    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        (bytes[0], bytes[1]) = (self.kind as u8, self.queue.0);
        let millis = self.time.as_secs() * 1000 + u64::from(self.time.subsec_millis());
        bytes[4..].copy_from_slice(&millis.to_le_bytes());
        bytes
    }
}

#[inline]
pub(super) fn item_header(tag: u8, key_len: usize, body_len: usize) -> [u8; ITEM_HEADER_BYTES] {
    (u64::from(tag) | (key_len as u64) << 16 | (body_len as u64) << 32).to_le_bytes()
}

#[inline]
fn put_fields(shape: Shape) -> [u8; PUT_FIELD_BYTES] {
    let mut fields = [0; PUT_FIELD_BYTES];
    fields[..4].copy_from_slice(&shape.flags.to_le_bytes());
    fields[4..].copy_from_slice(&shape.expires_at.unwrap_or(0).to_le_bytes());
    fields
}

/// The start of a record of one put or delete, with no allocation. The value and the key follow.
pub(crate) struct LoneChange {
    bytes: [u8; HEADER_BYTES + ITEM_HEADER_BYTES + PUT_FIELD_BYTES],
    len: usize,
}

impl LoneChange {
    #[inline]
    pub fn new(header: Header, key: &[u8], value: Option<Shape>) -> Self {
        const FIELDS_AT: usize = HEADER_BYTES + ITEM_HEADER_BYTES;
        let mut bytes = [0; FIELDS_AT + PUT_FIELD_BYTES];
        bytes[..HEADER_BYTES].copy_from_slice(&header.encode());
        let (item, len) = match value {
            Some(value) => {
                bytes[FIELDS_AT..].copy_from_slice(&put_fields(value));
                (
                    item_header(tag::PUT, key.len(), PUT_FIELD_BYTES + value.len),
                    bytes.len(),
                )
            }
            None => (item_header(tag::DELETE, key.len(), 0), FIELDS_AT),
        };
        bytes[HEADER_BYTES..FIELDS_AT].copy_from_slice(&item);
        Self { bytes, len }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// The items of a record, as they follow its header.
#[derive(Default)]
pub(crate) struct Body {
    pub bytes: Vec<u8>,
    /// Each statement's text is written once, and numbered.
    statements: HashMap<Arc<str>, u64>,
}

impl Body {
    fn item(&mut self, tag: u8, key: &[u8], body: &[&[u8]]) {
        self.bytes.extend(item_header(
            tag,
            key.len(),
            body.iter().map(|part| part.len()).sum(),
        ));
        for part in body.iter().chain([&key]) {
            self.bytes.extend_from_slice(part);
        }
    }

    fn merge(&mut self, tag: u8, key: &[u8], Merge { operator, operand }: &Merge) {
        self.item(tag, key, &[&[operator.len() as u8], operator, operand]);
    }

    /// What [`Body::effect`] would add, and a base for it.
    #[inline]
    pub fn effect_bytes(key: &[u8], effect: &Effect) -> usize {
        let body = match effect {
            Effect::Put(value) => PUT_FIELD_BYTES + value.len(),
            Effect::Merge(merge) | Effect::Mapping(Derived::Merge(merge)) => {
                1 + merge.operator.len() + merge.operand.len()
            }
            Effect::Merged(merged) => {
                let base = merged.before.as_ref().map_or(0, |before| before.len());
                let Merge { operator, operand } = &merged.merge;
                1 + operator.len() + operand.len() + BASE_FIELD_BYTES + base + key.len()
            }
            Effect::Lent(_) | Effect::Delete | Effect::Mapping(_) => 0,
        };
        ITEM_HEADER_BYTES + body + key.len()
    }

    pub fn effect(&mut self, key: &[u8], effect: &Effect) {
        match effect {
            Effect::Put(value) => self.item(tag::PUT, key, &[&put_fields(value.shape()), value]),
            Effect::Lent(_) => unreachable!("it is appended from its caller's bytes"),
            Effect::Delete => self.item(tag::DELETE, key, &[]),
            Effect::Merge(merge) => self.merge(tag::MERGE, key, merge),
            Effect::Merged(merged) => self.merge(tag::MERGE, key, &merged.merge),
            Effect::Mapping(Derived::Merge(merge)) => self.merge(tag::MAPPING, key, merge),
            Effect::Mapping(_) => self.item(tag::MAPPING, key, &[]),
        }
    }

    /// The value under the earlier merge at `under`, or with `None` under this record's.
    pub fn base(&mut self, key: &[u8], under: Option<Sequence>, value: Option<&Value>) {
        let under = under.unwrap_or_default().0.to_le_bytes();
        match value {
            Some(value) => self.item(tag::BASE, key, &[&under, &put_fields(value.shape()), value]),
            None => self.item(tag::BASE, key, &[&under]),
        }
    }

    pub fn clear(&mut self) {
        self.item(tag::CLEAR, &[], &[]);
    }

    pub(super) fn text(&mut self, text: &str) {
        self.item(tag::STATEMENT, &[], &[text.as_bytes()]);
    }

    pub fn sql(&mut self, sql: &Sql) {
        let next = self.statements.len() as u64;
        let number = *self
            .statements
            .entry(Arc::clone(&sql.statement))
            .or_insert(next);
        if number == next {
            self.text(&sql.statement);
        }
        let mut body = Vec::new();
        push_varint(&mut body, number);
        params::encode(&sql.params, &mut body);
        self.item(tag::SQL, &[], &[&body]);
    }

    pub fn command(&mut self, command: &[u8]) {
        self.item(tag::COMMAND, &[], &[command]);
    }

    pub fn after(&mut self, queue: QueueId, sequence: Sequence) {
        self.item(tag::AFTER, &[], &[&[queue.0], &sequence.0.to_le_bytes()]);
    }

    pub fn attempt(&mut self, attempt: Attempt) {
        self.item(
            tag::SLOT,
            &[],
            &[&[attempt.slot], &attempt.token.to_le_bytes()],
        );
    }

    pub fn reason(&mut self, reason: &str) {
        self.item(tag::REASON, &[], &[reason.as_bytes()]);
    }
}

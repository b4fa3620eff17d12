//! The parameters of a SQL statement: a type byte each, and then as few bytes as the value needs.

use super::bytes::{Bytes, push_varint};
use crate::Param;

const NULL: u8 = 0;
const FALSE: u8 = 1;
const TRUE: u8 = 2;
const INT: u8 = 3;
const FLOAT: u8 = 4;
const TEXT: u8 = 5;
const BYTES: u8 = 6;

pub(super) fn encode(params: &[Param], bytes: &mut Vec<u8>) {
    let counted = |bytes: &mut Vec<u8>, kind: u8, content: &[u8]| {
        bytes.push(kind);
        push_varint(bytes, content.len() as u64);
        bytes.extend(content);
    };
    for param in params {
        match param {
            Param::Null => bytes.push(NULL),
            Param::Bool(false) => bytes.push(FALSE),
            Param::Bool(true) => bytes.push(TRUE),
            Param::Int(int) => {
                bytes.push(INT);
                push_varint(bytes, (int << 1 ^ int >> 63).cast_unsigned());
            }
            Param::Float(float) => {
                bytes.push(FLOAT);
                bytes.extend(float.to_le_bytes());
            }
            Param::Text(text) => counted(bytes, TEXT, text.as_bytes()),
            Param::Bytes(content) => counted(bytes, BYTES, content),
        }
    }
}

pub(crate) fn decode(bytes: &[u8]) -> Option<Vec<Param>> {
    fn counted<'a>(bytes: &mut Bytes<'a>) -> Option<&'a [u8]> {
        let len = bytes.varint()?;
        bytes.take(len.try_into().ok()?)
    }
    let (mut bytes, mut params) = (Bytes(bytes), Vec::new());
    while let Some(kind) = bytes.u8() {
        if params.len() == usize::from(u16::MAX) {
            return None;
        }
        params.push(match kind {
            NULL => Param::Null,
            FALSE | TRUE => Param::Bool(kind == TRUE),
            INT => {
                let folded = bytes.varint()?;
                Param::Int((folded >> 1).cast_signed() ^ -(folded & 1).cast_signed())
            }
            FLOAT => Param::Float(f64::from_bits(bytes.u64()?)),
            TEXT => Param::Text(str::from_utf8(counted(&mut bytes)?).ok()?.into()),
            BYTES => Param::Bytes(counted(&mut bytes)?.into()),
            _ => return None,
        });
    }
    Some(params)
}

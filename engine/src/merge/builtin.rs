//! Counters and append.

use super::Operator;
use crate::limits::MAX_VALUE_BYTES;

pub(super) struct Add;

fn amount(operand: &[u8]) -> Result<i64, String> {
    let bytes = operand.try_into().map_err(|_| "an amount has 8 bytes")?;
    Ok(i64::from_le_bytes(bytes))
}

impl Operator for Add {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        // As an increment does, since memcached pads a counter that has shrunk with spaces.
        let parse = |text: &[u8]| {
            str::from_utf8(text.trim_ascii_end())
                .ok()?
                .parse::<i64>()
                .ok()
        };
        let count = base
            .map_or(Some(0), parse)
            .ok_or("the value is not a signed 64-bit decimal")?;
        Ok(count.wrapping_add(amount(operand)?).to_string().into())
    }

    fn check(&self, operand: &[u8]) -> Result<(), String> {
        amount(operand).map(drop)
    }

    fn fold(&self, first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
        Some(
            amount(first)
                .ok()?
                .wrapping_add(amount(second).ok()?)
                .to_le_bytes()
                .into(),
        )
    }
}

/// Appends never fold: near the size limit, the first may fit where the two together do not.
pub(super) struct Append;

impl Operator for Append {
    fn apply(&self, base: Option<&[u8]>, operand: &[u8]) -> Result<Vec<u8>, String> {
        Ok([base.unwrap_or_default(), operand].concat())
    }
}

/// Appends the first operands, as far as they fit, and counts them. Gives `None` for none.
pub(super) fn append_run<'a>(
    base: Option<&[u8]>,
    operands: impl Iterator<Item = &'a [u8]>,
) -> Option<(usize, Vec<u8>)> {
    let (mut bytes, mut count) = (base.unwrap_or_default().to_vec(), 0);
    for operand in operands {
        if bytes.len() + operand.len() > MAX_VALUE_BYTES {
            break;
        }
        bytes.extend_from_slice(operand);
        count += 1;
    }
    (count > 0).then_some((count, bytes))
}

//! Turns pieces into calls, so that no sector is left half changed between two of them.

use super::SECTOR_BYTES;
use crate::record::blocks::{Content, Piece};

/// The bytes for a sector in which pieces meet, and their offset.
type Patch = (u64, Vec<u8>);

/// Takes out of `pieces`, which ascend and do not overlap, every sector inside which two of them
/// meet. Gives the rest, and one patch for each such run of bytes.
///
/// A write with a later zeroing inside it would otherwise take three calls, and a power cut could
/// leave its first bytes without its last.
pub(super) fn split<'a>(pieces: impl Iterator<Item = Piece<'a>>) -> (Vec<Piece<'a>>, Vec<Patch>) {
    let (mut rest, mut patches) = (Vec::new(), Vec::<Patch>::new());
    let mut patch = |part: Option<Piece<'_>>| {
        let Some(part) = part else { return };
        let start = part.range.start;
        let mut bytes = vec![0; (part.range.end - start) as usize];
        if let Content::Bytes(content) = part.content {
            bytes.copy_from_slice(content);
        }
        match patches.last_mut() {
            Some((at, earlier)) if *at + earlier.len() as u64 == start => earlier.extend(bytes),
            _ => patches.push((start, bytes)),
        }
    };
    let (mut pieces, mut previous_end) = (pieces.peekable(), None);
    while let Some(piece) = pieces.next() {
        let (mut start, mut end) = (piece.range.start, piece.range.end);
        if previous_end.replace(end) == Some(start) {
            start = start.next_multiple_of(SECTOR_BYTES).min(end);
        }
        if pieces.peek().is_some_and(|next| next.range.start == end) {
            end = (end / SECTOR_BYTES * SECTOR_BYTES).max(start);
        }
        patch(piece.within(&(0..start)));
        rest.extend(piece.within(&(start..end)));
        patch(piece.within(&(end..u64::MAX)));
    }
    (rest, patches)
}

//! What a later release might write is refused, with nothing changed and no advice that loses data.
//!
//! The bytes are made here from `docs/format.md`, and not by the encoders.

use std::fs;

use holdback::offline::{inspect, resize, salvage};
use holdback::store::{Batch, MarkMove};
use holdback::{Error, JournalError, Medium, MismatchKind, Policy, Sequence, Store};
use holdback_journal::{Journal, medium};

use crate::rig::*;

const SEGMENT_BYTES: usize = 16 << 10;

#[track_caller]
fn assert_refused(rig: &Rig, what: &str) {
    let (image, new) = (rig.journal_bytes(), rig.path("new"));
    for outcome in [
        rig.builder().open(rig.store.clone()).map(drop),
        inspect(rig.journal()).map(drop),
        salvage(rig.journal(), &new).map(drop),
        resize(rig.journal(), &new, None, rig.medium).map(drop),
    ] {
        let error = outcome.expect_err(what);
        let is_named = matches!(
            error,
            Error::Unreadable(_)
                | Error::Journal {
                    cause: JournalError::UnknownFormat { .. },
                    ..
                }
        );
        assert!(
            is_named && error.to_string().contains("the release that wrote it"),
            "{what}: {error}"
        );
    }
    assert!(
        rig.journal_bytes() == image && !new.exists() && rig.store.is_empty(),
        "{what}"
    );
}

fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

fn mix(hash: u64, words: &[u64]) -> u64 {
    words.iter().fold(hash, |hash, word| {
        let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    })
}

fn salt(image: &[u8]) -> u64 {
    mix(1, &[word(image, 24), word(image, 32)])
}

#[test]
fn superblock_with_an_unknown_flag_byte_or_geometry_is_refused() {
    let rig = Rig::new();
    rig.open().put("k", "1").unwrap();
    let original = rig.journal_bytes();
    for (what, at, bits) in [
        ("a feature", 16, 1),
        ("a flag", 20, 8),
        ("another size of segment", 49, 0xc0),
        ("a size over 1 TiB", 45, 2),
        ("a longer state", 77, 0x10),
        ("a count without its flag", 88, 1),
        ("a byte before the lanes", 96, 1),
        ("a byte behind the lanes", 640, 1),
        ("a byte behind the state", 4095, 1),
    ] {
        let mut image = original.clone();
        for block in image.chunks_mut(4096).take(2) {
            block[at] ^= bits;
            let checksum = crc32fast::hash(&block[12..]);
            block[8..12].copy_from_slice(&checksum.to_le_bytes());
        }
        fs::write(rig.journal(), image).unwrap();
        assert_refused(&rig, what);
    }
}

#[test]
fn segment_of_an_unknown_lane_is_not_taken_for_free() {
    let rig = Rig::new();
    rig.open().put("k", "1").unwrap();
    let original = rig.journal_bytes();
    for (magic, lane) in [(b"HBSEGMNT", 32), (b"HBSEGMNT", 256), (b"HBSEGMN2", 0)] {
        let (mut image, magic) = (original.clone(), u64::from_le_bytes(*magic));
        let header =
            [magic, 0, lane, mix(salt(&image), &[magic, 0, lane, 9])].map(u64::to_le_bytes);
        image[FIRST_SEGMENT + 9 * SEGMENT_BYTES..][..32].copy_from_slice(header.as_flattened());
        fs::write(rig.journal(), image).unwrap();
        assert_refused(&rig, "a segment");
    }
}

/// Leaves two puts in the first segment, and gives the second one's frame the flag 16. It then has
/// the offset that is returned.
fn with_unknown_frame(rig: &Rig, is_sealed: bool) -> (Vec<u8>, usize) {
    let cache = rig.open();
    let superblocks = rig.journal_bytes()[..FIRST_SEGMENT].to_vec();
    cache.put("k", "first").unwrap();
    cache.put("k", "later").unwrap();
    drop(cache);
    let mut image = rig.journal_bytes();
    if !is_sealed {
        image[..FIRST_SEGMENT].copy_from_slice(&superblocks);
    }
    // The frame's header, the record's, the item's, and the fields of a put.
    let at = image
        .windows(5)
        .position(|bytes| bytes == b"later")
        .unwrap()
        - 32
        - 12
        - 8
        - 12;
    let within = (at - FIRST_SEGMENT) % SEGMENT_BYTES;
    let lane = u64::from(image[at - within + 16]);
    let seed = mix(salt(&image), &[(lane << 59) + within as u64]);
    image[at + 20] |= 16;
    image[at + 28..at + 32].fill(0);
    let check = mix(seed, &[0, 8, 16, 24].map(|field| word(&image, at + field))) as u32;
    image[at + 28..at + 32].copy_from_slice(&check.to_le_bytes());
    (image, at)
}

#[test]
fn frame_with_an_unknown_flag_is_neither_cut_nor_called_damage() {
    for is_sealed in [false, true] {
        on_both_media(|rig| {
            fs::write(rig.journal(), with_unknown_frame(&rig, is_sealed).0).unwrap();
            assert_refused(&rig, "a frame");
        });
    }
}

#[test]
fn salvage_does_not_skip_an_unknown_frame_behind_damage() {
    let rig = Rig::on(Medium::Ssd);
    let (mut image, _) = with_unknown_frame(&rig, true);
    image[FIRST_SEGMENT + 32] ^= 1;
    fs::write(rig.journal(), image).unwrap();
    journal_fails!(
        salvage(rig.journal(), rig.path("new")),
        JournalError::UnknownFormat { .. }
    );
}

#[test]
fn unknown_frame_that_is_not_whole_is_a_torn_tail() {
    on_both_media(|rig| {
        let (mut image, at) = with_unknown_frame(&rig, false);
        image[at + 40] ^= 1;
        fs::write(rig.journal(), image).unwrap();
        assert_eq!(read(&rig.open(), "k"), "first");
    });
}

fn item(tag: u8, body: &[u8], key: &[u8]) -> Vec<u8> {
    [
        &[tag, 0, key.len() as u8, 0, body.len() as u8, 0, 0, 0],
        body,
        key,
    ]
    .concat()
}

fn record(kind: u8, items: &[u8]) -> Vec<u8> {
    [&[kind][..], &[0; 11], items].concat()
}

/// A journal with one pending put, and whatever `add` makes of it.
fn journal_with(add: impl FnOnce(&Journal)) -> Rig {
    let rig = Rig::new();
    rig.open().put("k", "1").unwrap();
    let journal = Journal::recover(medium::open(&rig.journal(), rig.medium).unwrap()).unwrap();
    journal.start(&journal.state()).unwrap();
    add(&journal);
    journal.close().unwrap();
    rig
}

fn logged(record: &[u8]) -> Rig {
    journal_with(|journal| {
        journal.append(&[record]).unwrap();
    })
}

fn shelved(record: &[u8]) -> Rig {
    journal_with(|journal| {
        let mut edit = journal.edit();
        edit.shelve(Sequence(1), &[record]).unwrap();
        edit.commit(&journal.state()).unwrap();
    })
}

#[test]
fn item_that_format_1_does_not_define_is_refused_in_the_log_and_on_the_shelf() {
    let sql = |body: &[u8]| [item(6, b"SELECT $1", b""), item(7, body, b"")].concat();
    let nine = |first| [first, 0, 0, 0, 0, 0, 0, 0, 0];
    let known = [
        item(2, b"", b"k"),
        item(5, b"", b""),
        item(9, &nine(0), b""),
        item(10, &nine(15), b""),
        sql(&[0, 2]),
    ]
    .concat();
    assert_eq!(
        inspect(logged(&record(1, &known)).journal())
            .unwrap()
            .pending_writes,
        2
    );
    assert_eq!(
        inspect(shelved(&record(3, &known)).journal())
            .unwrap()
            .dead_letters,
        1
    );

    for (what, items) in [
        ("a tag", item(15, b"", b"")),
        ("a delete with a body", item(2, b"if", b"k")),
        ("a delete with no key", item(2, b"", b"")),
        ("a clear with a body", item(5, b"if", b"")),
        ("a clear with a key", item(5, b"", b"prefix")),
        ("a longer dependency", item(9, &[0; 10], b"")),
        ("a dependency on no queue", item(9, &nine(1), b"")),
        ("a longer attempt", item(10, &[0; 10], b"")),
        ("a slot", item(10, &nine(16), b"")),
        ("a statement's number", sql(&[1])),
        ("a type of parameter", sql(&[0, 7])),
        (
            "an integer of 65 bits",
            sql(&[&[0, 3][..], &[0x80; 9], &[2]].concat()),
        ),
    ] {
        assert_refused(&logged(&record(1, &items)), what);
        assert_refused(&shelved(&record(3, &items)), what);
    }
}

#[test]
fn record_of_an_unknown_kind_shape_or_place_is_refused() {
    let delete = item(2, b"", b"k");
    for kind in 2..=9 {
        assert_refused(&logged(&record(kind, &delete)), "a record in the log");
    }
    assert_refused(&shelved(&record(6, &delete)), "a letter's end with an item");
    assert_refused(
        &shelved(&record(7, &delete.repeat(2))),
        "a base of two items",
    );
    let twice = journal_with(|journal| {
        let mut edit = journal.edit();
        edit.keep(Sequence(1), &record(1, &delete)).unwrap();
        edit.commit(&journal.state()).unwrap();
    });
    assert_refused(&twice, "a sequence that comes twice");
}

#[test]
fn unknown_mark_is_overwritten_only_by_a_take_over() {
    let edits: [fn(&str) -> String; 3] = [
        |mark| mark.replace("state=open", "state=moving"),
        |mark| format!("{mark} more=1"),
        |_| "v2".into(),
    ];
    for (row, edit) in ["default", "default/idle", "default/#slot3"]
        .into_iter()
        .flat_map(|row| edits.map(|edit| (row, edit)))
    {
        let mut rig = Rig::new();
        rig.policy = Policy::WriteThrough;
        rig.open().queue("idle").unwrap();
        drop(rig.open());
        let known = rig.store.mark(row).unwrap().unwrap();
        let unknown = edit(&known);
        let moves = [MarkMove::new(row, Some(&known), &unknown)];
        rig.store.apply(&mut Batch::new(&moves, &[])).unwrap();

        let refused = rig.builder().open(rig.store.clone());
        assert!(
            refused
                .as_ref()
                .is_err_and(|error| error.to_string().contains("a later release")),
            "{row}: {unknown}"
        );
        assert_eq!(mismatch(refused), MismatchKind::UnknownMark);
        assert_eq!(rig.store.mark(row).unwrap(), Some(unknown));
        drop(rig.open_with(|builder| builder.take_over(true)));
        rig.open().put("k", "1").unwrap();
        assert_eq!(rig.rows(), "k=1");
    }
}

#[test]
fn feature_bits_are_set_at_their_first_use_and_go_once_the_journal_is_drained() {
    on_both_media(|rig| {
        let features = || rig.journal_bytes()[16];
        let cache = rig.open();
        cache.put("n", "1").unwrap();
        cache.add("n", "2").unwrap();
        cache.merge("cold", holdback::Merge::add(1)).unwrap();
        cache.merge("n", holdback::Merge::add(1)).unwrap();
        cache.checkpoint(LONG).unwrap();
        assert_eq!(features(), 0);
        cache.increment("n", 1).unwrap();
        drop(cache);
        assert_eq!(features(), 2);

        let halting = rig.open_with(|it| it.when_rejected(holdback::WhenRejected::Halt));
        assert_eq!(features(), 2 | 4);
        assert!(halting.close(LONG).unwrap().is_drained());
        assert_eq!((features(), rig.stored("n")), (0, "3".into()));
    });
}

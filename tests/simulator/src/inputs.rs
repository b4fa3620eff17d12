//! The bodies of the fuzz targets. Each takes any bytes, and panics if it finds a fault.

use std::sync::OnceLock;
use std::time::Duration;

use holdback::{Medium, Merge, Write, simulation};

use crate::disk::{Disk, Image, SMALL_BYTES};
use crate::world::Snapshot;
use crate::{Run, Setup};

const MOST_STEPS: usize = 48;

fn medium(choice: u8) -> Medium {
    [Medium::Ssd, Medium::Dax][usize::from(choice % 2)]
}

/// Plays a history whose options and steps the bytes choose, and audits its crashes.
pub fn history(bytes: &[u8]) {
    if let [choice, low, high, script @ ..] = bytes
        && !script.is_empty()
    {
        let run = Run {
            medium: medium(*choice),
            seed: u16::from_le_bytes([*low, *high]).into(),
            is_traced: false,
        };
        if let Err(violation) = run.play(&script[..script.len().min(MOST_STEPS)]) {
            panic!("{}", violation.message);
        }
    }
}

/// Decodes the bytes as a record, a state and a mark.
pub fn record(bytes: &[u8]) {
    simulation::decode(bytes);
}

/// Opens, inspects and salvages a journal made of the bytes.
///
/// Random bytes would get no further than the first checksum. So they are also laid over a real
/// journal, with the superblocks' checksums mended, and appended to one as records.
pub fn journal(bytes: &[u8]) {
    let Some((&choice, bytes)) = bytes.split_first() else {
        return;
    };
    let (setup, bytes) = (
        Setup::plain(medium(choice)),
        &bytes[..bytes.len().min(SMALL_BYTES / 8)],
    );
    let mut snapshot = used_journal(&setup);
    match choice / 2 % 4 {
        0 => snapshot
            .image
            .edit(0..bytes.len(), |start| start.copy_from_slice(bytes)),
        1 => overlay(&mut snapshot.image, bytes, SMALL_BYTES / 4),
        2 => {
            overlay(&mut snapshot.image, bytes, 1200);
            snapshot.image.edit(0..8192, |blocks| {
                let checksum = crc32fast::hash(&blocks[12..4096]);
                blocks[8..12].copy_from_slice(&checksum.to_le_bytes());
                blocks.copy_within(..4096, 4096);
            });
        }
        _ => snapshot.image = with_record(snapshot.image, bytes, choice >= 128),
    }
    let disk = || Disk::new(snapshot.image.clone(), 0).into();
    let _ = simulation::inspect(disk());
    let _ = simulation::salvage(
        disk(),
        Disk::new(Image::blank(setup.medium, SMALL_BYTES), 0).into(),
    );
    let life = snapshot.revive(&setup, 0);
    if let Ok(cache) = life.open_with(|builder| builder.take_over(choice & 64 > 0)) {
        let _ = (cache.get("a"), cache.get("n"), cache.put("a", "again"));
        let _ = cache.close(Duration::from_millis(500));
    }
}

fn overlay(image: &mut Image, bytes: &[u8], span: usize) {
    for &[low, high, byte] in bytes.as_chunks().0 {
        let offset = usize::from(u16::from_le_bytes([low, high])) % span;
        image.edit(offset..offset + 1, |found| found[0] = byte);
    }
}

fn with_record(image: Image, payload: &[u8], is_shelved: bool) -> Image {
    let disk = Disk::new(image, 0);
    let journal = holdback_journal::Journal::recover(disk.clone().into()).expect("it is whole");
    journal.start(&journal.state()).expect("it is whole");
    if is_shelved {
        let mut edit = journal.edit();
        let sequence = holdback::Sequence((payload.len() % 8) as u64);
        edit.shelve(sequence, &[payload])
            .and_then(|_| edit.commit(&journal.state()))
            .expect("it has room");
    } else {
        journal
            .append(&[payload])
            .and_then(|appended| journal.wait(appended.sequence))
            .expect("it has room");
    }
    disk.image()
}

/// A journal that was killed with writes of several kinds pending.
fn used_journal(setup: &Setup) -> Snapshot {
    static USED: [OnceLock<Snapshot>; 2] = [const { OnceLock::new() }; 2];
    let make = || {
        let life = Snapshot::blank(setup).revive(setup, 1);
        let written = life.format().and_then(|()| life.open()).and_then(|cache| {
            cache.put("a", "stored")?;
            cache.checkpoint(Duration::from_secs(10))?;
            cache.put("b", [b'.'; 9000])?;
            cache.merge("n", Merge::add(5))?;
            cache.write(Write::put("a", "pending").queue(cache.queue("x")?))?;
            cache.session(|session| session.delete("b").and(session.invalidate("c")))
        });
        written.expect("nothing fails");
        life.snapshot()
    };
    USED[usize::from(setup.medium.is_pmem())]
        .get_or_init(make)
        .clone()
}

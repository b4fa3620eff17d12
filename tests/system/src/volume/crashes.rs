//! A process that is killed while it writes to real files.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use holdback::{Durability, Volume, volume};
use holdback_stores::FileBacking;

use super::{MEDIA, MIB, Site, drain, read};
use crate::rig::{JOURNAL_BYTES, POLICIES};
use crate::rig::{child, child_argument};

const PIECE: usize = 100;
const IMAGE: usize = 16 * MIB;

fn piece(number: usize) -> Vec<u8> {
    format!("{number:>PIECE$}").into()
}

/// How many pieces in a row, from the first, are whole.
fn count(bytes: &[u8]) -> usize {
    let pieces = bytes.chunks(PIECE).enumerate();
    pieces
        .take_while(|(number, found)| *found == piece(*number))
        .count()
}

fn open(folder: &Path, case: usize) -> Volume {
    let image = FileBacking::open_or_create(folder.join("image"), IMAGE as u64).unwrap();
    let builder = Volume::builder(folder.join("journal")).journal_size(JOURNAL_BYTES);
    let builder = builder.policy(POLICIES[case % 5]).medium(MEDIA[case / 5]);
    builder
        .max_delay(Duration::from_millis(2))
        .open(image)
        .unwrap()
}

fn write_until_killed(argument: &str) {
    let [case, first, folder] = argument.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{argument}");
    };
    let volume = open(folder.as_ref(), case.parse().unwrap());
    for number in first.parse().unwrap()..IMAGE / PIECE {
        let durability = [Durability::Durable, Durability::Deferred][number % 2];
        volume
            .write((number * PIECE) as u64, &piece(number), durability)
            .unwrap();
        if durability == Durability::Deferred {
            volume.flush().unwrap();
        }
        println!("\nflushed {number}");
    }
}

#[test]
fn small_flushed_writes_survive_a_kill_and_the_image_alone_has_a_prefix() {
    if let Some(argument) = child_argument() {
        return write_until_killed(&argument);
    }
    for case in 0..10 {
        let (site, mut flushed) = (Site::new(), 0);
        for round in 0..3 {
            let argument = format!("{case} {flushed} {}", site.0.path().display());
            let mut writer = child(argument).spawn().unwrap();
            let lines = BufReader::new(writer.stdout.take().unwrap()).lines();
            let target = flushed + 30 + 17 * round;
            for line in lines.map(Result::unwrap) {
                if let Some(number) = line.strip_prefix("flushed ") {
                    flushed = number.parse::<usize>().unwrap() + 1;
                }
                if flushed == target {
                    writer.kill().unwrap();
                }
            }
            writer.wait().unwrap();
            assert!(flushed >= target, "case {case}");

            if POLICIES[case % 5] == holdback::Policy::Journaled {
                volume::replay(site.image(IMAGE), None, false).unwrap();
            }
            if POLICIES[case % 5] != holdback::Policy::Unordered {
                let image = site.read("image");
                let rest = &image[(count(&image) + 1) * PIECE..];
                assert!(*rest == vec![0; rest.len()], "case {case}");
            }
        }
        let volume = open(site.0.path(), case);
        assert_eq!(
            count(&read(&volume, 0, flushed * PIECE)),
            flushed,
            "case {case}"
        );
        drain(&volume);
        assert!(count(&site.read("image")) >= flushed, "case {case}");
    }
}

//! Reads recorded key traces. The file's name gives its format, and may end in `.xz` or `.zst`:
//!
//! | Name | Content |
//! |---|---|
//! | `.trace` | Reads, as big-endian 32-bit keys |
//! | `.lis` | Reads, a line each: first block, block count, and further columns that are ignored |
//! | `.csv` | A header, then block requests: `op` is a hex SCSI opcode, and `lbn` is the key |

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Kind, Operation};

/// A trace is held in memory, at 8 bytes an operation.
pub const MAX_OPERATIONS: usize = 100_000_000;
const MAX_LINE_BYTES: u64 = 4096;

/// A trace, with its keys renumbered from 0 in order of first use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// Never empty.
    pub operations: Vec<Operation>,
    /// How many distinct keys there are.
    pub records: u32,
}

impl Trace {
    /// Reads the trace at `path`.
    ///
    /// # Errors
    /// The file cannot be read, is not in the format that its name gives, is empty, or holds more
    /// than [`MAX_OPERATIONS`].
    pub fn read(path: &Path) -> Result<Self> {
        read(path).with_context(|| format!("cannot read the trace {}", path.display()))
    }
}

fn read(path: &Path) -> Result<Trace> {
    let name = path.to_string_lossy();
    let file = BufReader::new(File::open(path)?);
    let (name, bytes): (_, Box<dyn Read>) = match name.rsplit_once('.') {
        Some((name, "xz")) => (name, Box::new(lzma_rust2::XzReader::new(file, true))),
        Some((name, "zst")) => {
            let decoder = ruzstd::decoding::StreamingDecoder::new(file)?;
            (name, Box::new(decoder))
        }
        _ => (&*name, Box::new(file)),
    };
    let bytes = BufReader::new(bytes);
    let mut recorder = Recorder::default();
    match name.rsplit_once('.') {
        Some((_, "trace")) => read_keys(bytes, &mut recorder)?,
        Some((_, "lis")) => read_block_runs(bytes, &mut recorder)?,
        Some((_, "csv")) => read_block_requests(bytes, &mut recorder)?,
        _ => bail!("its name must end in .trace, .lis or .csv, and then .xz or .zst if compressed"),
    }
    ensure!(!recorder.operations.is_empty(), "it holds no requests");
    Ok(Trace {
        operations: recorder.operations,
        records: recorder.numbers.len() as u32,
    })
}

#[derive(Default)]
struct Recorder {
    operations: Vec<Operation>,
    numbers: HashMap<u64, u32>,
}

impl Recorder {
    fn record_run(&mut self, kind: Kind, first_key: u64, keys: usize) -> Result<()> {
        let room = MAX_OPERATIONS - self.operations.len();
        ensure!(keys <= room, "it holds over {MAX_OPERATIONS} requests");
        for offset in 0..keys as u64 {
            let next_number = self.numbers.len() as u32;
            let known = self.numbers.entry(first_key.wrapping_add(offset));
            let record = *known.or_insert(next_number);
            self.operations.push(Operation { kind, record });
        }
        Ok(())
    }
}

fn read_keys(mut bytes: impl BufRead, recorder: &mut Recorder) -> Result<()> {
    let mut key = [0; 4];
    while !bytes.fill_buf()?.is_empty() {
        (bytes.read_exact(&mut key)).context("it ends inside a 32-bit key")?;
        recorder.record_run(Kind::Read, u32::from_be_bytes(key).into(), 1)?;
    }
    Ok(())
}

fn read_block_runs(bytes: impl BufRead, recorder: &mut Recorder) -> Result<()> {
    for_each_line(bytes, |line| {
        let mut columns = line.split_whitespace();
        let (Some(first), Some(count)) = (columns.next(), columns.next()) else {
            bail!("expected a block and a count");
        };
        recorder.record_run(Kind::Read, first.parse()?, count.parse()?)
    })
}

fn read_block_requests(bytes: impl BufRead, recorder: &mut Recorder) -> Result<()> {
    let mut places = None;
    for_each_line(bytes, |line| {
        let columns: Vec<_> = line.split(',').map(str::trim).collect();
        let Some((op, lbn)) = places else {
            let place = |name| columns.iter().position(|&column| column == name);
            let both = place("op").zip(place("lbn"));
            places = Some(both.context("expected a header with the columns op and lbn")?);
            return Ok(());
        };
        let (op, lbn) = (columns.get(op).zip(columns.get(lbn))).context("too few columns")?;
        // READ and WRITE each come in four lengths.
        let kind = match u8::from_str_radix(op, 16)? {
            0x08 | 0x28 | 0x88 | 0xa8 => Kind::Read,
            0x0a | 0x2a | 0x8a | 0xaa => Kind::Write,
            other => bail!("opcode {other:02x} is neither a read nor a write"),
        };
        recorder.record_run(kind, lbn.parse()?, 1)
    })
}

fn for_each_line(mut bytes: impl BufRead, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
    let mut line = String::new();
    for number in 1u64.. {
        line.clear();
        let place = || format!("line {number}");
        let mut limited = bytes.by_ref().take(MAX_LINE_BYTES);
        match limited.read_line(&mut line).with_context(place)? as u64 {
            0 => break,
            MAX_LINE_BYTES => bail!("line {number} has {MAX_LINE_BYTES} bytes or more"),
            _ if line.trim().is_empty() => {}
            _ => visit(line.trim_start_matches('\u{feff}')).with_context(place)?,
        }
    }
    Ok(())
}

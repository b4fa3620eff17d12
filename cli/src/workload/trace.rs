//! Reads recorded key traces. The file's name gives its format, and may end in `.xz` or `.zst`:
//!
//! | Name | Content |
//! |---|---|
//! | `.trace` | Reads, as big-endian 32-bit keys |
//! | `.lis` | Reads, a line each: first block, block count, and further columns that are ignored |
//! | `.csv` | A header, then block requests: `op` is a hex SCSI opcode, and `lbn` is the key. Commas, semicolons or tabs part the cells |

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
    let name = path.to_string_lossy().to_lowercase();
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

fn read_block_requests(mut bytes: impl BufRead, recorder: &mut Recorder) -> Result<()> {
    let mut start = Vec::new();
    (bytes.by_ref().take(16 * MAX_LINE_BYTES)).read_to_end(&mut start)?;
    let header = |delimiter| {
        let header = rows(&start[..], delimiter).next()?.ok()?;
        let place = |name: &[u8]| {
            header
                .iter()
                .position(|cell| cell.eq_ignore_ascii_case(name))
        };
        Some((delimiter, place(b"op")?, place(b"lbn")?))
    };
    let found = [b',', b';', b'\t'].into_iter().find_map(header);
    let (delimiter, op, lbn) = found.context(
        "line 1: expected a header with the columns op and lbn, in a file saved as UTF-8",
    )?;
    for row in rows(start.chain(bytes), delimiter).skip(1) {
        let row = row?;
        let cell = |index| -> Result<&str> {
            Ok(str::from_utf8(row.get(index).context("too few columns")?)?)
        };
        let mut record = || {
            let (op, lbn) = (cell(op)?, cell(lbn)?);
            // READ and WRITE each come in four lengths.
            let kind = match u8::from_str_radix(op, 16)
                .with_context(|| format!("op {op:?} is no hex opcode"))?
            {
                0x08 | 0x28 | 0x88 | 0xa8 => Kind::Read,
                0x0a | 0x2a | 0x8a | 0xaa => Kind::Write,
                other => bail!("opcode {other:02x} is neither a read nor a write"),
            };
            let key = lbn
                .parse()
                .with_context(|| format!("lbn {lbn:?} is no block number"))?;
            recorder.record_run(kind, key, 1)
        };
        record()
            .with_context(|| format!("line {}", row.position().map_or(0, csv::Position::line)))?;
    }
    Ok(())
}

/// Those that are not blank.
fn rows(bytes: impl Read, delimiter: u8) -> impl Iterator<Item = csv::Result<csv::ByteRecord>> {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true);
    let rows = builder
        .trim(csv::Trim::All)
        .from_reader(bytes)
        .into_byte_records();
    rows.filter(|row| !row.as_ref().is_ok_and(|row| row.as_slice().is_empty()))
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

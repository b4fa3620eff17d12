//! Makes values to write, and remembers enough to check a store afterwards.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Result, ensure};
use holdback::store::{Batch, Change};
use holdback::{Cache, Key, Store, Value};
use holdback_cli::workload::RecordKey;

use crate::peers::Table;

const KEYS_PER_CALL: usize = 2000;

/// One thread's writes. A value is random bytes that start with the number of its write.
// Aligned, so that writers in one slice share no cache line.
#[repr(align(128))]
#[derive(Clone)]
pub struct Writer {
    random: fastrand::Rng,
    value: Vec<u8>,
    writes: u32,
    /// The number of each record's last write, or 0.
    last: Vec<u32>,
}

impl Writer {
    pub fn new(records: u32, value_bytes: usize) -> Self {
        let mut random = fastrand::Rng::new();
        // The spare capacity keeps the next writer's value off this one's cache lines.
        let mut value = Vec::with_capacity(value_bytes + 128);
        value.resize_with(value_bytes, || random.u8(..));
        let last = vec![0; records as usize];
        Self {
            random,
            value,
            writes: 0,
            last,
        }
    }

    pub fn several(count: usize, records: u32, value_bytes: usize) -> Vec<Self> {
        let one = || Self::new(records, value_bytes);
        std::iter::repeat_with(one).take(count).collect()
    }

    pub fn records(&self) -> u32 {
        self.last.len() as u32
    }

    /// The next value, which must be written to `record`.
    #[inline]
    pub fn next_for(&mut self, record: u32) -> (RecordKey, &[u8]) {
        self.writes += 1;
        self.last[record as usize] = self.writes;
        self.value[..4].copy_from_slice(&self.writes.to_le_bytes());
        (RecordKey::new(record), &self.value)
    }

    /// The same for a record chosen uniformly.
    #[inline]
    pub fn next(&mut self) -> (RecordKey, &[u8]) {
        let record = self.draw();
        self.next_for(record)
    }

    #[inline]
    pub fn draw(&mut self) -> u32 {
        self.random.u32(..self.records())
    }

    /// What each of its values is, but for the number at the start.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// [`Writer::next`] in a copy of [`Writer::value`], so that several can be held at once.
    #[inline]
    pub fn next_in(&mut self, value: &mut [u8]) -> RecordKey {
        let (key, next) = self.next();
        value[..4].copy_from_slice(&next[..4]);
        key
    }

    #[inline]
    pub fn put(&mut self, cache: &Cache) -> Result<()> {
        let (key, value) = self.next();
        Ok(cache.put(key, value)?)
    }

    /// Writes each record once. It is all durable at the end, and no sooner.
    pub fn fill(&mut self, cache: &Cache) -> Result<()> {
        for record in 0..self.records() {
            let (key, value) = self.next_for(record);
            cache.write(
                holdback::Write::put(key, value).durability(holdback::Durability::Deferred),
            )?;
        }
        Ok(cache.sync()?)
    }

    /// Writes each record once, straight to a store.
    pub fn load(&mut self, store: &dyn Store) -> Result<()> {
        let records: Vec<_> = (0..self.records()).collect();
        for records in records.chunks(KEYS_PER_CALL) {
            let put = |record: &u32| {
                let (key, value) = self.next_for(*record);
                Change::Put(Key::new(key), Value::new(value))
            };
            store.apply(&mut Batch::new(&[], &[records.iter().map(put).collect()]))?;
        }
        Ok(())
    }

    /// Appends the last value that this writer gave `record`.
    #[inline]
    pub fn recall(&self, record: u32, bytes: &mut Vec<u8>) {
        bytes.extend_from_slice(&self.last[record as usize].to_le_bytes());
        bytes.extend_from_slice(&self.value[4..]);
    }

    /// Forgets all its writes, since another writer has replaced them.
    pub fn forget(&mut self) {
        self.last.fill(0);
    }

    /// Forgets the writes that `later` writers have replaced.
    pub fn yield_to(&mut self, later: &[Self]) {
        for (record, last) in self.last.iter_mut().enumerate() {
            if later.iter().any(|writer| writer.last[record] > 0) {
                *last = 0;
            }
        }
    }

    /// Checks an image in which its records are the blocks from `first_block` on.
    pub fn check_image(&self, image: &File, first_block: u32) -> Result<()> {
        let mut found = vec![0; self.value.len()];
        for (block, last) in self.last.iter().enumerate() {
            let offset = (first_block as usize + block) * found.len();
            image.read_exact_at(&mut found, offset as u64)?;
            let is_right = match last {
                0 => found.iter().all(|byte| *byte == 0),
                _ => self.last_wrote(block, &found),
            };
            ensure!(is_right, "a block does not hold its last write");
        }
        Ok(())
    }

    fn last_wrote(&self, record: usize, value: &[u8]) -> bool {
        value.split_first_chunk() == Some((&self.last[record].to_le_bytes(), &self.value[4..]))
    }
}

/// Checks that each record holds the last value of one of the writers that wrote it.
pub fn check<V: AsRef<[u8]>>(
    writers: &[Writer],
    mut read: impl FnMut(&[&[u8]]) -> Result<Vec<Option<V>>>,
) -> Result<()> {
    let records: Vec<_> = (0..writers[0].last.len()).collect();
    for records in records.chunks(KEYS_PER_CALL) {
        let keys: Vec<_> = records
            .iter()
            .map(|record| RecordKey::new(*record as u32))
            .collect();
        let values = read(&keys.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        for (&record, value) in records.iter().zip(values) {
            let is_right = match value {
                Some(value) => writers
                    .iter()
                    .any(|one| one.last_wrote(record, value.as_ref())),
                None => writers.iter().all(|one| one.last[record] == 0),
            };
            ensure!(is_right, "record {record} does not hold its last write");
        }
    }
    Ok(())
}

pub fn check_store(writers: &[Writer], store: &dyn Store) -> Result<()> {
    check(writers, |keys| Ok(store.load_many(keys)?))
}

pub fn check_table(writers: &[Writer], table: &impl Table) -> Result<()> {
    check(writers, |keys| {
        keys.iter().map(|key| table.get(key)).collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn check_notices_a_stale_or_missing_value() {
        let mut writers = [Writer::new(1, 100)];
        let [stale, last] = [(); 2].map(|()| writers[0].next().1.to_vec());
        let passes = |value: Option<&Vec<u8>>| check(&writers, |_| Ok(vec![value])).is_ok();
        assert_eq!(
            [None, Some(&stale), Some(&last)].map(passes),
            [false, false, true]
        );
    }
}

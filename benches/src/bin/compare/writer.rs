//! Makes values to write, and remembers enough to check a store afterwards.

use anyhow::{Result, ensure};
use holdback::{Cache, Store};
use holdback_cli::workload::RecordKey;

pub const VALUE_BYTES: usize = 1000;
const KEYS_PER_CHECK: usize = 2000;

/// One thread's writes. A value is random bytes that start with the number of its write.
pub struct Writer {
    random: fastrand::Rng,
    value: [u8; VALUE_BYTES],
    writes: u32,
    /// The number of each record's last write, or 0.
    last: Vec<u32>,
}

impl Writer {
    pub fn new(records: u32) -> Self {
        let (mut random, mut value) = (fastrand::Rng::new(), [0; VALUE_BYTES]);
        random.fill(&mut value);
        let last = vec![0; records as usize];
        Self {
            random,
            value,
            writes: 0,
            last,
        }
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
        let record = self.random.u32(..self.last.len() as u32);
        self.next_for(record)
    }

    #[inline]
    pub fn put(&mut self, cache: &Cache) -> Result<()> {
        let (key, value) = self.next();
        Ok(cache.put(key, value)?)
    }

    /// Writes each record once. It is all durable at the end, and no sooner.
    pub fn fill(&mut self, cache: &Cache) -> Result<()> {
        for record in 0..self.last.len() as u32 {
            let (key, value) = self.next_for(record);
            cache.write(
                holdback::Write::put(key, value).durability(holdback::Durability::Deferred),
            )?;
        }
        Ok(cache.sync()?)
    }

    /// Forgets the writes that `later` writers have replaced.
    pub fn yield_to(&mut self, later: [&Self; 2]) {
        for (record, last) in self.last.iter_mut().enumerate() {
            if later.iter().any(|writer| writer.last[record] > 0) {
                *last = 0;
            }
        }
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
    for records in records.chunks(KEYS_PER_CHECK) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn check_notices_a_stale_or_missing_value() {
        let mut writers = [Writer::new(1)];
        let [stale, last] = [(); 2].map(|()| writers[0].next().1.to_vec());
        let passes = |value: Option<&Vec<u8>>| check(&writers, |_| Ok(vec![value])).is_ok();
        assert_eq!(
            [None, Some(&stale), Some(&last)].map(passes),
            [false, false, true]
        );
    }
}

//! The core workloads of the Yahoo! Cloud Serving Benchmark that need no scans or inserts.

use std::num::NonZeroU32;

use super::{Kind, Operation};

/// A YCSB workload's share of reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Mix {
    /// 50% reads, 50% writes
    #[value(alias = "ycsb-a")]
    A,
    /// 95% reads, 5% writes
    #[value(alias = "ycsb-b")]
    B,
    /// Reads only
    #[value(alias = "ycsb-c")]
    C,
    /// 50% reads, 50% read-modify-writes
    #[value(alias = "ycsb-f")]
    F,
}

/// An endless stream of YCSB operations. One seed always gives the same stream.
#[derive(Clone, Debug)]
pub struct Ycsb {
    mix: Mix,
    records: ScrambledZipfian,
    random: fastrand::Rng,
}

impl Ycsb {
    /// Operations on the records `0..records`.
    pub fn new(mix: Mix, records: NonZeroU32, seed: u64) -> Self {
        Self {
            mix,
            records: ScrambledZipfian::new(records),
            random: fastrand::Rng::with_seed(seed),
        }
    }
}

impl Iterator for Ycsb {
    type Item = Operation;

    #[inline]
    fn next(&mut self) -> Option<Operation> {
        let kind = match (self.mix, self.random.u8(..100)) {
            (Mix::A, 50..) | (Mix::B, 95..) => Kind::Write,
            (Mix::F, 50..) => Kind::ReadModifyWrite,
            _ => Kind::Read,
        };
        let record = self.records.sample(&mut self.random);
        Some(Operation { kind, record })
    }
}

/// YCSB's default key choice: a Zipfian rank among ten billion, hashed onto the records so that
/// the popular ones are not neighbours.
#[derive(Clone, Debug)]
pub struct ScrambledZipfian {
    records: NonZeroU32,
    /// The weight of the first two ranks.
    zeta_2: f64,
    eta: f64,
}

const RANKS: f64 = 1e10;
const THETA: f64 = 0.99;
/// The weight of all ranks: the sum of `1 / rank^THETA`.
const ZETA: f64 = 26.469_028_201_783_02;

impl ScrambledZipfian {
    /// A distribution over `0..records`.
    pub fn new(records: NonZeroU32) -> Self {
        let zeta_2 = 1.0 + 0.5f64.powf(THETA);
        Self {
            records,
            zeta_2,
            eta: (1.0 - (2.0 / RANKS).powf(1.0 - THETA)) / (1.0 - zeta_2 / ZETA),
        }
    }

    /// Draws a record.
    #[inline]
    pub fn sample(&self, random: &mut fastrand::Rng) -> u32 {
        let uniform = random.f64();
        let rank = match uniform * ZETA {
            ..1.0 => 0,
            weight if weight < self.zeta_2 => 1,
            _ => (RANKS * (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - THETA))) as u64,
        };
        (fnv_1a(rank) % u64::from(self.records.get())) as u32
    }
}

fn fnv_1a(number: u64) -> u64 {
    let mix = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    (number.to_le_bytes().into_iter()).fold(0xcbf2_9ce4_8422_2325, mix)
}

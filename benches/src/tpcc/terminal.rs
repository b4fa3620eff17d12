//! One clerk, who enters transactions in TPC-C's mix without a pause.

use anyhow::Result;
use fastrand::Rng;
use holdback::limits::MAX_QUEUES;
use holdback::{Cache, Queue};
use holdback_cli::flags::EngineFlags;

use super::transaction::Transaction;
use super::transactions::{Line, MAX_LINES, UnknownItem, Who, stock_level};
use super::{DISTRICTS, Scale};
use crate::database::Database;

/// One clerk at one warehouse.
pub struct Terminal {
    database: Database,
    cache: Option<(Cache, Queue)>,
    scale: Scale,
    warehouse: i64,
    random: Rng,
    /// How many orders it has entered.
    pub orders: u64,
}

impl Terminal {
    /// Spreads `count` terminals over the warehouses. Without a cache they use the database alone.
    pub fn open_all(flags: &EngineFlags, cache: Option<&Cache>, count: usize) -> Result<Vec<Self>> {
        let scale = Scale::of(&mut Database::connect(flags)?)?;
        let open = |index: usize| {
            let home = index % scale.warehouses as usize;
            let queue = format!("warehouse-{}", home % MAX_QUEUES + 1);
            let cache = cache.map(|cache| anyhow::Ok((cache.clone(), cache.queue(&queue)?)));
            Ok(Self {
                database: Database::connect(flags)?,
                cache: cache.transpose()?,
                scale,
                warehouse: home as i64 + 1,
                random: Rng::new(),
                orders: 0,
            })
        };
        (0..count).map(open).collect()
    }

    /// Runs one transaction. If that made an order, it gives its warehouse, district and number.
    pub fn step(&mut self) -> Result<Option<[i64; 3]>> {
        let (w, d) = (self.warehouse, self.random.i64(1..=DISTRICTS));
        match self.random.u8(..100) {
            ..45 => return Ok(self.new_order(d)?.map(|o| [w, d, o])),
            45..88 => {
                let c_w = self.scale.any_warehouse(&mut self.random, w, 15);
                let c_d = if c_w == w {
                    d
                } else {
                    self.random.i64(1..=DISTRICTS)
                };
                let (who, amount) = (self.any_customer(), self.random.i64(100..=500_000));
                self.transact(|t| t.payment((w, d), (c_w, c_d, &who), amount))?;
            }
            88..92 => {
                let who = self.any_customer();
                self.transact(|t| t.order_status(w, d, &who))?;
            }
            92..96 => {
                let carrier = self.random.i64(1..=10);
                self.transact(|t| t.delivery(w, carrier))?;
            }
            _ => {
                let cache = self.cache.as_ref().map(|(cache, _)| cache);
                stock_level(&mut self.database, cache, (w, d), self.random.i64(10..=20))?;
            }
        }
        Ok(None)
    }

    /// One order in a hundred ends with an unknown item, and is rolled back.
    fn new_order(&mut self, d: i64) -> Result<Option<i64>> {
        let (w, scale, random) = (self.warehouse, self.scale, &mut self.random);
        let (c, count) = (scale.any_customer(random), random.usize(5..=MAX_LINES));
        let line = |_| Line {
            supplier: scale.any_warehouse(random, w, 1),
            item: scale.any_item(random),
            quantity: random.i64(1..=10),
        };
        let mut lines: Vec<_> = (0..count).map(line).collect();
        lines.sort_unstable();
        if random.u8(..100) == 0 {
            lines[count - 1].item = scale.items + 1;
        }
        match self.transact(|t| t.new_order((w, d, c), &lines)) {
            Ok((o, _)) => {
                self.orders += 1;
                Ok(Some(o))
            }
            Err(error) if error.is::<UnknownItem>() => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn any_customer(&mut self) -> Who {
        match self.random.u8(..100) {
            ..60 => Who::LastName(self.scale.any_last_name(&mut self.random)),
            _ => Who::Id(self.scale.any_customer(&mut self.random)),
        }
    }

    fn transact<T>(&mut self, body: impl Fn(&mut Transaction<'_, '_>) -> Result<T>) -> Result<T> {
        let database = &mut self.database;
        let Some((cache, queue)) = &self.cache else {
            return database.transaction(|database| {
                let session = None;
                body(&mut Transaction { database, session })
            });
        };
        cache.try_session(|session| {
            session.set_queue(*queue);
            let session = Some(session);
            body(&mut Transaction { database, session })
        })
    }
}

//! Kills servers, and kills, stalls or replaces the database. The two go on independently, and so overlap.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use holdback_test_databases::{Database, Proxy};

use crate::node::Node;
use crate::rows;
use crate::run::Control;

/// Longer than the servers' `--store-timeout`.
const MIN_OUTAGE: Duration = Duration::from_secs(2);
const MAX_OUTAGE: Duration = Duration::from_secs(12);

/// How long a replica misses its primary's commits, besides the time that the checkpoints take.
const LAG: Duration = Duration::from_millis(200);

/// The longest time between two faults of one kind, so that a short run has several too.
pub fn period(run: Duration) -> Duration {
    (run / 8).clamp(MIN_OUTAGE, Duration::from_secs(30))
}

fn between(random: &mut Rng, least: Duration, most: Duration) -> Duration {
    least + (most - least).mul_f64(random.f64())
}

pub fn kill_server(
    node: &Node,
    control: &Control,
    period: Duration,
    mut random: Rng,
) -> Result<()> {
    while control.sleep(between(&mut random, period / 20, period * 2)) {
        // Short delays put the next kill inside a checkpoint, and long ones leave a backlog.
        let delays = ["50ms", "1s", "1h"];
        let _no_failover = control.failover.read();
        node.kill_and_restart(delays[random.usize(..delays.len())])?;
    }
    Ok(())
}

pub struct Outages<'a> {
    pub primary: Database,
    pub replica: Database,
    pub proxy: &'a Proxy,
    pub nodes: &'a [Node],
}

impl Outages<'_> {
    /// Takes turns at the three kinds. The primary is up when this returns.
    pub fn run(&mut self, control: &Control, period: Duration, mut random: Rng) -> Result<()> {
        while control.sleep(between(&mut random, period / 4, period)) {
            let length = between(&mut random, MIN_OUTAGE, period.min(MAX_OUTAGE));
            let kind = control.outages.load(Relaxed) % 3;
            control.is_outage.store(kind < 2, Relaxed);
            if kind == 0 {
                self.primary.server().kill();
                control.sleep(length);
                self.primary.server().restart();
            } else if kind == 1 {
                let locks = self.lock_tables()?;
                control.sleep(length);
                drop(locks);
            } else {
                self.fail_over(control)?;
            }
            control.is_outage.store(false, Relaxed);
            control.outages.fetch_add(1, Relaxed);
            self.proxy.drop_next_commit_reply();
        }
        Ok(())
    }

    /// Promotes a replica that lacks each server's last batches.
    fn fail_over(&mut self, control: &Control) -> Result<()> {
        // A server that is down could not take its checkpoint.
        let no_kills = control.failover.write();
        let (old, new) = (self.primary.server(), self.replica.server());
        // The backlog of the last outage has been compacted, and could not be sent again.
        self.checkpoint()?;
        new.catch_up_with(old);
        self.checkpoint()?;
        new.catch_up_with(old);
        new.stop_following();
        thread::sleep(LAG);
        self.checkpoint()?;
        old.kill();
        new.promote();
        self.proxy.point_to(new.address());
        thread::sleep(LAG);
        self.checkpoint()?;
        drop(no_kills);
        old.restart_as_replica_of(new);
        std::mem::swap(&mut self.primary, &mut self.replica);
        Ok(())
    }

    fn checkpoint(&self) -> Result<()> {
        thread::scope(|scope| {
            let threads = self
                .nodes
                .iter()
                .map(|node| scope.spawn(|| node.checkpoint()));
            (Vec::from_iter(threads).into_iter())
                .try_for_each(|thread| thread.join().expect("no thread panics"))
        })
    }

    /// Each lock has a connection of its own, so that none is part of a deadlock.
    fn lock_tables(&self) -> Result<Vec<postgres::Client>> {
        let lock = |node: &Node| {
            let mut client = rows::connect(&self.primary)?;
            client.batch_execute(&format!("BEGIN; LOCK TABLE {}", node.name))?;
            Ok(client)
        };
        self.nodes.iter().map(lock).collect()
    }
}

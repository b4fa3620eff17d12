//! Puts on a hot set of a fifth of the journal, with PostgreSQL killed and with it up.

use anyhow::{Result, ensure};
use holdback::{Medium, StoreMode};
use holdback_test_databases::{Database, Kind, Server};

use crate::bench::{Bench, MIB, record_bytes, size_name};
use crate::contest::{Contest, Turns};
use crate::load::Load;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    // A server of its own, so that a failure here leaves none dead for the other lines.
    let (server, bytes) = (Server::start(Kind::Postgres), bench.value_bytes());
    let puts = |is_down: bool| {
        let (database, mut site) = (Database::on(&server), bench.site(Medium::Emulated)?);
        site.journal_bytes = bench.journal_bytes(64 * MIB);
        let mut writers = [Writer::new(
            (site.journal_bytes / 5 / record_bytes(bytes)) as u32,
            bytes,
        )];
        let subject = Subject::open(site, database.store(), |same| same)?;
        if is_down {
            server.kill();
        }
        let load = Load::lasting(bench.millis(2000)).sampled();
        let done = load.run(&mut writers, |writer| writer.put(&subject.cache))?;
        if is_down {
            let stats = subject.cache.stats();
            let has_noticed = stats.store_mode == StoreMode::Failed && stats.compactions > 0;
            ensure!(
                has_noticed || bench.settings.quick,
                "the outage was too short to compact"
            );
            server.restart();
        }
        subject.check(&writers).map(|()| done.rate())
    };
    let mut contest = Contest::new(bench, size_name(bytes), "puts/s");
    let down = contest.ours("PostgreSQL killed", || Ok(Turns(|| puts(true))))?;
    let up = contest.ours("PostgreSQL up", || Ok(Turns(|| puts(false))))?;
    contest.ratio(down, up, Target::AtLeast(0.7));
    Ok(vec![contest.run(3)?])
}

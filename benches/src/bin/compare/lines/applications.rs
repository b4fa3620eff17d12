//! The two applications over PostgreSQL, each with a warm cache that holds all its data.

use anyhow::{Result, ensure};
use holdback::{Medium, Policy};
use holdback_benches::database::Database;
use holdback_benches::drive::{Tally, close, run_for};
use holdback_benches::social::{Mix, Network, Visitor};
use holdback_benches::tpcc::{self, Scale, Terminal};
use holdback_cli::flags::EngineFlags;

use crate::bench::{Bench, MIB};
use crate::report::{Comparison, Target};

const TERMINALS: usize = 4;
const ROOMY_JOURNAL_BYTES: u64 = 512 * MIB;
/// Fills within seconds, and from then on lets in only as much as the database takes.
const TIGHT_JOURNAL_BYTES: u64 = 16 * MIB;

pub fn tpcc(bench: &Bench) -> Result<Vec<Comparison>> {
    let mut flags = EngineFlags::default();
    let database = bench.database();
    flags.store.url = Some(database.url());
    let scale = Scale {
        warehouses: 2,
        items: bench.count(100_000).into(),
        customers: bench.count(3000).into(),
    };
    tpcc::load(&mut Database::connect(&flags)?, scale)?;

    // Gives the run, and the same with the last drain. Without a journal it is direct.
    let run = |journal_bytes: Option<u64>, seconds| -> Result<(Tally, Tally)> {
        let (site, mut connection) = (bench.site(Medium::Emulated)?, Database::connect(&flags)?);
        let open = |bytes| {
            let cache = site
                .builder()
                .journal_size(bytes)
                .memory(1024 * MIB)
                .open(database.store())?;
            tpcc::warm(&cache, &mut connection).map(|()| cache)
        };
        let cache = journal_bytes.map(open).transpose()?;
        let mut terminals = Terminal::open_all(&flags, cache.as_ref(), TERMINALS)?;
        let mut count_orders = || connection.integer("SELECT count(*) FROM orders", &[]);
        let before = count_orders()?;
        let tally = run_for(bench.seconds(seconds), &mut terminals, |one| {
            one.step().map(drop)
        })?;
        let drained = cache
            .as_ref()
            .map_or(Ok(tally), |cache| tally.with_drain(cache))?;
        cache.as_ref().map(close).transpose()?;
        let entered: u64 = terminals.iter().map(|terminal| terminal.orders).sum();
        let stored = count_orders()? - before;
        ensure!(
            stored as u64 == entered,
            "{entered} orders were entered, and {stored} stored"
        );
        Ok((tally, drained))
    };
    let [burst, sustained, direct] = bench.alternate(
        3,
        [
            &mut || Ok(run(Some(ROOMY_JOURNAL_BYTES), 1)?.0.rate()),
            &mut || Ok(run(Some(TIGHT_JOURNAL_BYTES), 8)?.1.rate()),
            &mut || Ok(run(None, 6)?.0.rate()),
        ],
    )?;
    tpcc::check(&mut Database::connect(&flags)?)?;
    let compare = |label, target, ours| {
        let (target, samples) = (Target::AtLeast(target), [ours, direct.clone()]);
        Comparison::new("transactions/s", target, [label, "direct"], samples)
    };
    Ok(vec![
        compare("burst, while the journal has room", 5.0, burst),
        compare("sustained, last drain included", 2.0, sustained),
    ])
}

pub fn social(bench: &Bench) -> Result<Vec<Comparison>> {
    let (database, site) = (bench.database(), bench.site(Medium::Emulated)?);
    let open = |policy| site.builder().policy(policy).open(database.store());
    let cache = open(Policy::Journaled)?;
    Network::load(&cache, bench.count(10_000).try_into()?, 100)?;
    close(&cache)?;
    let under = |policy| {
        let cache = open(policy)?;
        let network = Network::open(&cache)?;
        network.warm()?;
        let mut visitors = Visitor::all(&network, Mix::Reads90, 2);
        let tally = run_for(bench.seconds(5), &mut visitors, Visitor::step)?.with_drain(&cache)?;
        network.check(&database.store())?;
        close(&cache).map(|()| tally.rate())
    };
    let mut through = || under(Policy::WriteThrough);
    let samples = bench.alternate(3, [&mut || under(Policy::Journaled), &mut through])?;
    let labels = ["journaled", "write-through"];
    Ok(vec![Comparison::new(
        "actions/s",
        Target::AtLeast(5.0),
        labels,
        samples,
    )])
}

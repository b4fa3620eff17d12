//! The two applications over PostgreSQL, each with a warm cache that holds all its data.

use anyhow::{Result, ensure};
use holdback::{Medium, Policy};
use holdback_benches::database::Database;
use holdback_benches::drive::{DRAIN_TIMEOUT, close};
use holdback_benches::social::{Mix, Network, Visitor};
use holdback_benches::tpcc::{self, Scale, Terminal};
use holdback_cli::flags::EngineFlags;

use crate::bench::{Bench, MIB};
use crate::contest::{Contest, Turn, Turns};
use crate::load::Load;
use crate::results::{Case, Target};

const TERMINALS: usize = 4;
const ROOMY_JOURNAL_BYTES: u64 = 512 * MIB;
/// Fills within seconds, and from then on lets in only as much as the database takes.
const TIGHT_JOURNAL_BYTES: u64 = 16 * MIB;

pub fn tpcc(bench: &Bench) -> Result<Vec<Case>> {
    let mut flags = EngineFlags::default();
    let database = bench.database();
    flags.store.url = Some(database.url());
    let scale = Scale {
        warehouses: 2,
        items: bench.count(100_000).into(),
        customers: bench.count(3000).into(),
    };
    tpcc::load(&mut Database::connect(&flags)?, scale)?;

    // Without a journal it is direct.
    let run = |journal_bytes: Option<u64>, millis| -> Result<Turn> {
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
        let load = Load::lasting(bench.millis(millis));
        let mut done = load.run(&mut terminals, |one| one.step().map(drop))?;
        if let (Some(cache), Some(TIGHT_JOURNAL_BYTES)) = (&cache, journal_bytes) {
            done = done.followed_by(|| Ok(cache.checkpoint(DRAIN_TIMEOUT)?))?;
        }
        cache.as_ref().map(close).transpose()?;
        let entered: u64 = terminals.iter().map(|terminal| terminal.orders).sum();
        let stored = count_orders()? - before;
        ensure!(
            stored as u64 == entered,
            "{entered} orders were entered, and {stored} stored"
        );
        Ok(done.rate())
    };
    let side = |journal_bytes, millis| Ok(Turns(move || run(journal_bytes, millis)));
    let mut contest = Contest::new(bench, "2 warehouses, 4 threads", "transactions/s");
    let burst = contest.ours("Holdback, burst", || side(Some(ROOMY_JOURNAL_BYTES), 1000))?;
    let sustained = contest.ours("Holdback, sustained", || {
        side(Some(TIGHT_JOURNAL_BYTES), 4000)
    })?;
    let direct = contest.theirs("direct", || side(None, 3000))?;
    contest.ratio(burst, direct, Target::AtLeast(5.0));
    contest.ratio(sustained, direct, Target::AtLeast(2.0));
    let case = contest.run(3)?;
    tpcc::check(&mut Database::connect(&flags)?)?;
    Ok(vec![case])
}

pub fn social(bench: &Bench) -> Result<Vec<Case>> {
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
        let load = Load::lasting(bench.millis(3000)).sampled();
        let done = load.run(&mut visitors, Visitor::step)?;
        let done = done.followed_by(|| Ok(cache.checkpoint(DRAIN_TIMEOUT)?))?;
        network.check(&database.store())?;
        close(&cache).map(|()| done.rate())
    };
    let mut contest = Contest::new(bench, "90% reads, 2 threads", "actions/s");
    let ours = contest.ours("journaled", || Ok(Turns(|| under(Policy::Journaled))))?;
    let through = contest.theirs("write-through", || {
        Ok(Turns(|| under(Policy::WriteThrough)))
    })?;
    contest.ratio(ours, through, Target::AtLeast(5.0));
    Ok(vec![contest.run(3)?])
}

//! What an open cache costs while nobody calls it. The whole process is measured, so one busy thread
//! would show as 100%.

use std::time::Instant;

use anyhow::Result;
use holdback::Medium;
use holdback_benches::array_store::ArrayStore;

use crate::bench::{Bench, medium_name};
use crate::contest::{Contest, Turn, Turns};
use crate::machine;
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::switched::Switched;
use crate::writer::Writer;

const RECORDS: u32 = 1000;
const LIMIT_PERCENT: f64 = 0.5;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let on = |medium| {
        let mut contest = Contest::new(bench, medium_name(medium), "% of a core");
        let side = |is_down| Ok(Turns(move || idle(bench, medium, is_down)));
        let drained = contest.ours("nothing pending", || side(false))?;
        let waiting = contest.ours("a backlog, store down", || side(true))?;
        let limit = contest.theirs("the limit", || Ok(Turns(|| Ok(Turn::of(LIMIT_PERCENT)))))?;
        contest.ratio(drained, limit, Target::AtMost(1.0));
        contest.ratio(waiting, limit, Target::AtMost(1.0));
        contest.run(3)
    };
    Ok(vec![on(Medium::Emulated)?, on(Medium::Ssd)?])
}

fn idle(bench: &Bench, medium: Medium, is_down: bool) -> Result<Turn> {
    let store = Switched::new(ArrayStore::new(RECORDS, bench.value_bytes()));
    let subject = Subject::open(bench.site(medium)?, store.clone(), |same| same)?;
    let mut writer = Writer::new(RECORDS, bench.value_bytes());
    store.set_down(is_down);
    writer.fill(&subject.cache)?;
    if is_down {
        // Has the store fail now, and not only after the maximum delay.
        let _ = subject.cache.checkpoint(bench.millis(100));
    } else {
        subject.drain()?;
    }
    machine::wait_until_quiet();
    let (used, started) = (machine::process_time(), Instant::now());
    std::thread::sleep(bench.millis(1500));
    let share = (machine::process_time() - used).div_duration_f64(started.elapsed());
    store.set_down(false);
    subject.check(&[writer]).map(|()| Turn::of(share * 100.0))
}

//! A session must cost the SSD no more syncs than a put does.

use anyhow::Result;
use holdback::{Cache, Medium};

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Turn, Turns};
use crate::results::{Case, Target};
use crate::subject::Subject;
use crate::writer::Writer;

const RECORDS: u32 = 1000;

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let (commits, bytes) = (bench.count(200), bench.value_bytes());
    let syncs = |commit: fn(&Cache, &mut Writer) -> Result<()>| {
        Ok(Turns(move || {
            let subject = Subject::over_array(bench.site(Medium::Ssd)?, RECORDS, bytes)?;
            let (cache, mut writer) = (&subject.cache, Writer::new(RECORDS, bytes));
            let before = cache.stats().syncs;
            (0..commits).try_for_each(|_| commit(cache, &mut writer))?;
            let syncs = (cache.stats().syncs - before) as f64 / f64::from(commits);
            subject.check(&[writer]).map(|()| Turn::of(syncs))
        }))
    };
    let mut contest = Contest::new(bench, size_name(bytes), "syncs");
    let session = contest.ours("a session of ten puts", || syncs(ten_puts))?;
    let put = contest.ours("one put", || syncs(|cache, writer| writer.put(cache)))?;
    contest.ratio(session, put, Target::AtMost(1.0));
    Ok(vec![contest.run(3)?])
}

fn ten_puts(cache: &Cache, writer: &mut Writer) -> Result<()> {
    let mut session = cache.begin();
    for _ in 0..10 {
        let (key, value) = writer.next();
        session.put(key, value)?;
    }
    Ok(session.commit()?)
}

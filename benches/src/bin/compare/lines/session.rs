//! Sessions: their syncs, many threads on one key, and very large ones.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::{Cache, Medium, Merge, Session, Value};
use holdback_stores::MemoryStore;

use crate::bench::{Bench, size_name};
use crate::contest::{Contest, Side, Turn, Turns};
use crate::load::Load;
use crate::peers::Table;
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

/// Sessions that each read one key and write it again.
struct Counting {
    subject: Subject,
    threads: usize,
    load: Load,
    count: u64,
}

fn count_of(value: Option<Value>) -> u64 {
    let bytes = value.and_then(|value| value.first_chunk().copied());
    bytes.map_or(0, u64::from_le_bytes)
}

impl Side for Counting {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, syncs) = (&self.subject.cache, self.subject.cache.stats().syncs);
        let count = |session: &mut Session<'_>| {
            let count = count_of(session.get_for_update("count")?);
            session.put("count", (count + 1).to_le_bytes())
        };
        let done = (self.load).run(&mut vec![(); self.threads], |()| Ok(cache.session(count)?))?;
        let per_sync = done.steps as f64 / (cache.stats().syncs - syncs) as f64;
        self.count += done.steps;
        let turn = done.followed_by(|| self.subject.drain())?.rate();
        Ok(turn.with_note("Sessions a sync", per_sync))
    }

    fn check(&mut self) -> Result<()> {
        let stored = count_of(self.subject.store.load(b"count")?);
        ensure!(stored == self.count, "{stored} of {} counted", self.count);
        Ok(())
    }
}

pub fn on_hot_key(bench: &Bench) -> Result<Vec<Case>> {
    let side = |threads| {
        Ok(Counting {
            subject: Subject::open(bench.site(Medium::Ssd)?, MemoryStore::new(), |it| it)?,
            threads,
            load: Load::lasting(bench.millis(400)),
            count: 0,
        })
    };
    let mut contest = Contest::new(bench, "One key", "sessions/s").with_warm_up();
    let many = contest.ours("64 threads", || side(64))?;
    let lone = contest.theirs("1 thread", || side(1))?;
    contest.ratio(many, lone, Target::AtLeast(5.0));
    Ok(vec![contest.run(9)?])
}

/// The time to make and drain so many merges of cold keys, in sessions of `size`.
fn merge_all(bench: &Bench, keys: u32, size: usize) -> Result<Turn> {
    let subject = Subject::open(bench.site(Medium::Emulated)?, MemoryStore::new(), |it| it)?;
    let merges = bench.count(50_000);
    let all: Vec<_> = (0..merges).map(|it| (it % keys).to_string()).collect();
    let started = Instant::now();
    for keys in all.chunks(size) {
        let merge_each = |session: &mut Session<'_>| {
            (keys.iter()).try_for_each(|key| session.merge(key, Merge::add(1)))
        };
        subject.cache.session(merge_each)?;
    }
    subject.drain()?;
    let (took, first) = (started.elapsed(), subject.store.load(b"0")?);
    let expected = Value::new(merges.div_ceil(keys).to_string());
    ensure!(first == Some(expected), "a count is wrong");
    Ok(Turn::of(took.as_secs_f64() * 1e3))
}

/// The time to read a cold document of 1 MB behind so many edits.
fn read_edited(bench: &Bench, edits: u32) -> Result<Turn> {
    let (store, fields) = (MemoryStore::new(), bench.count(50_000));
    let fields: String = (0..fields)
        .map(|it| format!(r#","field{it}":123456"#))
        .collect();
    store.insert("document", Value::new(format!(r#"{{"n":0{fields}}}"#)));
    let subject = Subject::open(bench.site(Medium::Emulated)?, store, |it| it)?;
    subject.cache.pause();
    for _ in 0..edits {
        (subject.cache).merge("document", Merge::json(r#"{"$inc": {"n": 1}}"#))?;
    }
    let (started, found) = (Instant::now(), subject.cache.get("document")?);
    let took = started.elapsed();
    let expected = Value::new(format!(r#"{{"n":{edits}{fields}}}"#));
    ensure!(found == Some(expected), "the document is wrong");
    Ok(Turn::of(took.as_secs_f64() * 1e3))
}

pub fn when_large(bench: &Bench) -> Result<Vec<Case>> {
    let merges = |name: &str, keys| {
        let mut contest = Contest::new(bench, format!("50,000 merges of {name}"), "ms");
        let side = |size| Ok(Turns(move || merge_all(bench, keys, size)));
        let large = contest.ours("in one session", || side(usize::MAX))?;
        let small = contest.theirs("in sessions of ten", || side(10))?;
        contest.ratio(large, small, Target::AtMost(2.0));
        contest.run(3)
    };
    let mut contest = Contest::new(bench, "A read of a cold document of 1 MB", "ms");
    let side = |edits| Ok(Turns(move || read_edited(bench, edits)));
    let many = contest.ours("behind 500 edits", || side(500))?;
    let one = contest.theirs("behind one", || side(1))?;
    contest.ratio(many, one, Target::None);
    Ok(vec![
        merges("one key", 1)?,
        merges("as many keys", u32::MAX)?,
        contest.run(3)?,
    ])
}

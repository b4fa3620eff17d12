//! What the status page shows. It is sampled each second, so a page opens with its charts full, and
//! no number of viewers adds work for the cache.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use holdback::{Cache, Histogram, Stats};
use serde::Serialize;

use crate::status::{Identity, Letter, Status};

const PERIOD: Duration = Duration::from_secs(1);
const SAMPLES: usize = 300;
const LETTERS_SHOWN: usize = 20;
/// Listing copies every letter, so it is not done at each sample.
const SAMPLES_PER_LISTING: usize = 10;

pub struct History(Mutex<View>);

#[derive(Serialize)]
struct View {
    status: Status,
    letters: Vec<Letter>,
    /// The oldest first.
    samples: VecDeque<Sample>,
}

#[derive(Serialize)]
struct Sample {
    pending: u64,
    oldest: f32,
    written: f32,
    drained: f32,
    journal: u64,
    hit_ratio: Option<f32>,
    p50: Option<f32>,
    p99: Option<f32>,
}

impl History {
    pub fn start(cache: Cache, identity: Identity) -> io::Result<Arc<Self>> {
        let (mut before, mut sampled) = (cache.stats(), Instant::now());
        let history = Arc::new(Self(Mutex::new(View {
            status: Status::new(&identity, &before),
            letters: oldest_letters(&cache),
            samples: [Sample::new(&before, &before, PERIOD)].into(),
        })));
        let shared = Arc::clone(&history);
        let thread = thread::Builder::new().name("holdback-sample".into());
        thread.spawn(move || {
            for tick in 1_usize.. {
                thread::sleep(PERIOD);
                let (stats, now) = (cache.stats(), Instant::now());
                let is_due = stats.dead_letters != before.dead_letters
                    || tick.is_multiple_of(SAMPLES_PER_LISTING);
                let letters = is_due.then(|| oldest_letters(&cache));

                let mut view = shared.0.lock().unwrap_or_else(PoisonError::into_inner);
                view.status = Status::new(&identity, &stats);
                if let Some(letters) = letters {
                    view.letters = letters;
                }
                if view.samples.len() == SAMPLES {
                    view.samples.pop_front();
                }
                view.samples
                    .push_back(Sample::new(&before, &stats, now - sampled));
                (before, sampled) = (stats, now);
            }
        })?;
        Ok(history)
    }

    pub fn to_json(&self) -> String {
        let view = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        serde_json::to_string(&*view).expect("it holds only text and numbers")
    }
}

fn oldest_letters(cache: &Cache) -> Vec<Letter> {
    let letters = cache.dead_letters().into_iter();
    letters.take(LETTERS_SHOWN).map(Letter::from).collect()
}

impl Sample {
    fn new(before: &Stats, now: &Stats, elapsed: Duration) -> Self {
        let hits = now.hits.saturating_sub(before.hits) as f32;
        let reads = hits + now.misses.saturating_sub(before.misses) as f32;
        let latency = |share| quantile_between(&before.commit_latency, &now.commit_latency, share);
        Self {
            pending: now.pending_writes,
            oldest: now.oldest_pending.unwrap_or_default().as_secs_f32(),
            written: now.writes.saturating_sub(before.writes) as f32 / elapsed.as_secs_f32(),
            drained: now.drain_rate as f32,
            journal: now.journal_used_bytes,
            hit_ratio: (reads > 0.0).then(|| hits / reads),
            p50: latency(0.5),
            p99: latency(0.99),
        }
    }
}

/// In seconds, of the calls that `now` has counted and `before` had not.
fn quantile_between(before: &Histogram, now: &Histogram, share: f32) -> Option<f32> {
    let (mut rank, mut low) = (
        share * now.count().saturating_sub(before.count()) as f32,
        0.0,
    );
    for ((bound, total), (_, earlier)) in now.buckets().zip(before.buckets()) {
        let count = total.saturating_sub(earlier) as f32;
        let high = if bound == Duration::MAX {
            low
        } else {
            bound.as_secs_f32()
        };
        if count > 0.0 && rank <= count {
            return Some(low + (high - low) * rank / count);
        }
        (rank, low) = (rank - count, high);
    }
    None
}

//! `lru_crawler metadump`, on a thread that reads the store as fast as the client reads the list.

use std::fmt::Write;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::thread;

use holdback::{Cache, Error, Scanned};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::{Answer, MAX_KEY_BYTES};
use crate::Config;

const PAGE_BYTES: usize = 32 << 10;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

type Waiting = Mutex<Option<Waker>>;

/// Dropping it ends the thread.
pub(super) struct Listing {
    pages: Receiver<Answer>,
    waiting: Arc<Waiting>,
}

/// As in memcached, one listing runs at a time.
#[derive(Default)]
pub(super) struct Lister(Mutex<Weak<Waiting>>);

impl Lister {
    /// Gives `None` if another is under way, or no thread is to be had.
    pub fn start(&self, cache: &Cache, config: &Config) -> Option<Listing> {
        let mut latest = self.0.lock();
        let waiting = (latest.strong_count() == 0).then(Arc::<Waiting>::default)?;
        *latest = Arc::downgrade(&waiting);
        let (sender, pages) = mpsc::sync_channel(1);
        let (cache, config, shared) = (cache.clone(), config.clone(), latest.clone());
        let send = move |answer| {
            let is_wanted = sender.send(answer).is_ok();
            let waker = shared.upgrade().and_then(|waiting| waiting.lock().take());
            waker.into_iter().for_each(Waker::wake);
            is_wanted
        };
        let thread = thread::Builder::new().name("holdback-list".into());
        let run = move || {
            send(list(&cache, &config, &send).unwrap_or_else(|it| Answer::Failed(it.into())))
        };
        thread.spawn(run).ok()?;
        Some(Listing { pages, waiting })
    }
}

impl Listing {
    /// Gives each [page](Answer::Page), and then the answer.
    pub fn poll(&self, waker: &Waker) -> Poll<Answer> {
        *self.waiting.lock() = Some(waker.clone());
        match self.pages.try_recv() {
            Ok(answer) => Poll::Ready(answer),
            Err(TryRecvError::Empty) => Poll::Pending,
            Err(TryRecvError::Disconnected) => Poll::Ready(Answer::Failed(Error::Closed.into())),
        }
    }
}

fn list(cache: &Cache, config: &Config, send: impl Fn(Answer) -> bool) -> Result<Answer, Error> {
    let mut page = String::new();
    for scanned in cache.scan("") {
        let Scanned { key, value, .. } = scanned?;
        // No client could read these.
        if key.len() > MAX_KEY_BYTES || config.is_volatile(&key) {
            continue;
        }
        let _ = writeln!(
            page,
            "key={} exp={} la=0 cas={} fetch=no cls=1 size={}",
            percent_encode(&key, ESCAPED),
            value.expires_at().map_or(-1, |at| at as i64),
            value.version().0,
            key.len() + value.len()
        );
        if page.len() >= PAGE_BYTES && !send(Answer::Page(std::mem::take(&mut page))) {
            break;
        }
    }
    send(Answer::Page(page));
    Ok(Answer::Done)
}

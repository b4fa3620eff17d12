//! What the meta commands know about a key besides its value: that it is stale, that a client has
//! won the right to recache it, or that it is absent and has a placeholder.
//!
//! Marks live in bounded memory and never reach the store. They go by key, since a value's version
//! also changes when it is loaded again. Where commands race, a mark may stay too long, which costs
//! a needless recache, but no write takes away a mark that was made after it started.

pub(crate) mod accesses;
mod stripe;

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::SystemTime;

use holdback::{Value, Version};
use parking_lot::{Mutex, MutexGuard};

use crate::command::{Answer, Expiry, Inspection, Item, unix_seconds};
use stripe::Stripe;

const STRIPES: usize = 64;
/// A value is never evicted for good, so a winner that died would otherwise keep it stale for ever.
const WIN_SECONDS: u64 = 60;

/// Who is to recache a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Winner {
    You,
    Another,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Mark {
    /// Tells this mark from the key's earlier and later ones. It is a placeholder's version.
    pub token: Version,
    pub is_placeholder: bool,
    pub is_stale: bool,
    /// Until this Unix time, nobody else wins.
    won_until: u64,
    /// The writes that started under this mark and have not ended. Each may be visible already.
    pub writers: u32,
    /// When the value or the placeholder expires.
    pub expires_at: Option<u64>,
}

impl Mark {
    /// The mark of a key that now has a value. A stale placeholder passes its mark on to that.
    pub fn for_value(self, expires_at: Option<u64>) -> Self {
        Self {
            is_placeholder: false,
            expires_at,
            ..self
        }
    }

    fn has_expired(&self, now: u64) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }
}

pub(crate) struct Marks {
    stripes: Box<[Mutex<Stripe>]>,
    hasher: foldhash::fast::RandomState,
    /// While this is 0, which it is unless clients ask for marks, no command takes a lock here.
    count: AtomicUsize,
    next_token: AtomicU64,
}

/// One key's place among the marks. A write that is submitted while this is held is in order with
/// every other command's use of the key's mark.
pub(crate) struct Entry<'a> {
    marks: &'a Marks,
    stripe: MutexGuard<'a, Stripe>,
    key: &'a [u8],
    now: u64,
}

impl Marks {
    pub fn new(max_bytes: usize) -> Self {
        let stripe = || Mutex::new(Stripe::new(max_bytes / STRIPES));
        // The cache's versions start from the time in nanoseconds, so every token is an older one,
        // and none from before a restart comes again.
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            stripes: std::iter::repeat_with(stripe).take(STRIPES).collect(),
            hasher: Default::default(),
            count: AtomicUsize::new(0),
            next_token: AtomicU64::new((now.as_nanos() / 16) as u64),
        }
    }

    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    pub fn entry<'a>(&'a self, key: &'a [u8]) -> Entry<'a> {
        Entry {
            marks: self,
            stripe: self.stripes[self.hasher.hash_one(key) as usize % STRIPES].lock(),
            key,
            now: unix_seconds(),
        }
    }

    /// The key's entry and mark, if it has one.
    #[inline]
    pub fn find<'a>(&'a self, key: &'a [u8]) -> Option<(Entry<'a>, Mark)> {
        let entry = (self.count() > 0).then(|| self.entry(key))?;
        entry.get().map(|mark| (entry, mark))
    }

    /// A token above that of every mark so far.
    pub fn token(&self) -> Version {
        Version(self.next_token.fetch_add(1, Relaxed))
    }

    pub fn remove_where(&self, is_void: impl Fn(&Mark) -> bool) {
        for stripe in &self.stripes {
            self.recount(&mut stripe.lock(), |stripe| stripe.remove_where(&is_void));
        }
    }

    fn recount<T>(&self, stripe: &mut Stripe, edit: impl FnOnce(&mut Stripe) -> T) -> T {
        let before = stripe.len();
        let result = edit(stripe);
        if stripe.len() != before {
            (self.count).fetch_add(stripe.len().wrapping_sub(before), SeqCst);
        }
        result
    }
}

impl Entry<'_> {
    pub fn get(&self) -> Option<Mark> {
        let mark = self.stripe.get(self.key)?;
        (!(mark.is_placeholder && mark.has_expired(self.now))).then_some(mark)
    }

    /// Says whether there was room. There always is for a key that has a mark.
    pub fn put(&mut self, mark: Mark) -> bool {
        let insert = |stripe: &mut Stripe| stripe.insert(self.key, mark, self.now);
        self.marks.recount(&mut self.stripe, insert)
    }

    pub fn remove(&mut self) {
        (self.marks).recount(&mut self.stripe, |stripe| stripe.remove(self.key));
    }

    fn fresh(&self, is_placeholder: bool, expires_at: Option<u64>) -> Mark {
        Mark {
            token: self.marks.token(),
            is_placeholder,
            is_stale: false,
            won_until: 0,
            writers: 0,
            expires_at,
        }
    }

    /// Marks a value or a placeholder as stale, with nobody to recache it yet.
    pub fn make_stale(&mut self, is_placeholder: bool, expires_at: Option<u64>) -> bool {
        self.put(Mark {
            is_stale: true,
            ..self.fresh(is_placeholder, expires_at)
        })
    }

    /// Notes that a write starts or ends under the mark with this token.
    pub fn count_writer(&mut self, token: Version, change: i32) {
        if let Some(mark) = self.get().filter(|mark| mark.token == token) {
            let writers = mark.writers.saturating_add_signed(change);
            self.put(Mark { writers, ..mark });
        }
    }

    /// Gives a mark a new token, so that no write that has started will take it away.
    pub fn renew(&mut self, mark: Mark) {
        let token = self.marks.token();
        self.put(Mark { token, ..mark });
    }

    /// Answers an inspection that found `value`.
    pub fn inspect_value(&mut self, value: Value, inspection: Inspection) -> Item {
        let mark = self
            .get()
            .filter(|mark| !mark.is_placeholder || mark.is_stale);
        if mark.is_none() {
            self.remove();
        }
        let mut item = Item::from(value);
        let expires_at = item.value.expires_at();
        if mark.is_some() || is_due(expires_at, inspection) {
            let mark = mark.unwrap_or_else(|| self.fresh(false, expires_at));
            item.is_stale = mark.is_stale;
            item.winner = self.contend(mark.for_value(expires_at), inspection);
        }
        item
    }

    /// Answers an inspection that found no value. That may have been a while ago, so a value's mark
    /// gives way only if the key `is_still_absent`.
    pub fn inspect_absence(
        &mut self,
        inspection: Inspection,
        is_still_absent: impl FnOnce() -> bool,
    ) -> Answer {
        let is_outrun = self.get().is_some_and(|mark| !mark.is_placeholder) && !is_still_absent();
        let placeholder = self.get().filter(|mark| mark.is_placeholder);
        if placeholder.is_none() && !is_outrun {
            self.remove();
        }
        let (mark, winner) = match (placeholder, inspection.vivify) {
            (None, None) => return Answer::Absent,
            (Some(mut mark), _) => {
                mark.expires_at = inspection.touch.map_or(mark.expires_at, Expiry::at);
                (mark, self.contend(mark, inspection))
            }
            (None, Some(expiry)) => {
                let mut mark = self.fresh(true, expiry.at());
                mark.won_until = u64::MAX;
                if !is_outrun && !self.put(mark) {
                    return Answer::OutOfMarks;
                }
                (mark, Some(Winner::You))
            }
        };
        Answer::Inspected(Item {
            value: Value::new([]).with_expiry(mark.expires_at),
            version: mark.token,
            is_stale: mark.is_stale,
            winner,
            last_access: Default::default(),
        })
    }

    /// Saves `mark`, and gives the caller the win if one is to be had.
    fn contend(&mut self, mut mark: Mark, inspection: Inspection) -> Option<Winner> {
        let winner = if mark.won_until > self.now {
            Winner::Another
        } else if mark.is_stale || is_due(mark.expires_at, inspection) {
            mark.won_until = self.now + WIN_SECONDS;
            Winner::You
        } else {
            self.remove();
            return None;
        };
        self.put(mark).then_some(winner)
    }
}

/// Whether something expires so soon that the client wants it recached.
fn is_due(expires_at: Option<u64>, inspection: Inspection) -> bool {
    let limit = inspection.recache.and_then(Expiry::at);
    matches!((expires_at, limit), (Some(at), Some(limit)) if at < limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_win_that_brings_no_value_passes_to_another_client() {
        let marks = Marks::new(1 << 20);
        let mut entry = marks.entry(b"k");
        assert!(entry.make_stale(false, None));
        let inspection = Inspection {
            touch: None,
            vivify: None,
            recache: None,
            is_access: true,
        };
        for (later, winner) in [
            (0, Winner::You),
            (WIN_SECONDS - 1, Winner::Another),
            (1, Winner::You),
        ] {
            entry.now += later;
            assert_eq!(
                entry.inspect_value(Value::new("x"), inspection).winner,
                Some(winner)
            );
        }
    }
}

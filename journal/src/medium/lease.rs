//! Keeps a device to one opener where no lock can.
//!
//! `flock` belongs to a device's node, and each container has its own. What they do share is the memory.
//! So the holder keeps changing one word of it, and an opener takes the device only if that word is zero
//! or has stood still, as a dead holder leaves it.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Error;

const BEAT: Duration = Duration::from_millis(100);
/// A holder that has not moved the word for this long is dead.
const SILENCE: Duration = Duration::from_millis(1500);
/// How long an opener waits for a holder that is alive.
const PATIENCE: Duration = Duration::from_secs(2);

/// Shares a word with other processes.
pub(super) trait Shared: Send + Sync + 'static {
    fn word(&self) -> &AtomicU64;
}

pub(super) struct Lease {
    shared: Arc<dyn Shared>,
    /// The word's high half while it is held. The low half counts the beats.
    holder: u64,
    beats: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

impl Lease {
    pub fn take(shared: impl Shared) -> Result<Self, Error> {
        let holder = RandomState::new().hash_one(std::process::id()) >> 32 | 1;
        let (shared, mut token) = (Arc::new(shared), holder << 32);
        acquire(shared.word(), token)?;
        let ((stop, stopped), own) = (mpsc::channel(), Arc::clone(&shared));
        let beat = move || {
            loop {
                let goes_on = stopped.recv_timeout(BEAT) == Err(RecvTimeoutError::Timeout);
                let next = holder << 32 | u64::from((token as u32).wrapping_add(1));
                let (held, next) = (token, if goes_on { next } else { 0 });
                let is_held = own.word().compare_exchange(held, next, SeqCst, SeqCst);
                if !goes_on || is_held.is_err() {
                    return;
                }
                token = next;
            }
        };
        let thread = thread::Builder::new().name("holdback-lease".into());
        let thread = thread.spawn(beat).map_err(Error::io("lock it"))?;
        let beats = Mutex::new(Some((stop, thread)));
        Ok(Self {
            shared,
            holder,
            beats,
        })
    }

    /// It is lost if this process was frozen for so long that another has taken it for dead.
    #[inline]
    pub fn check(&self) -> io::Result<()> {
        match self.shared.word().load(SeqCst) >> 32 == self.holder {
            true => Ok(()),
            false => Err(io::Error::other("another process has taken the device")),
        }
    }

    pub fn give_up(&self) {
        if let Some((stop, thread)) = self.beats.lock().take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.give_up();
    }
}

fn acquire(word: &AtomicU64, token: u64) -> Result<(), Error> {
    let started = Instant::now();
    let (mut seen, mut since) = (0, started);
    loop {
        let is_free = seen == 0 || since.elapsed() >= SILENCE;
        match word.compare_exchange(seen, if is_free { token } else { seen }, SeqCst, SeqCst) {
            Ok(_) if is_free => return Ok(()),
            Ok(_) => thread::sleep(BEAT / 10),
            Err(1..) if started.elapsed() >= PATIENCE => return Err(Error::Locked),
            Err(found) => (seen, since) = (found, Instant::now()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Shared for Arc<AtomicU64> {
        fn word(&self) -> &AtomicU64 {
            self
        }
    }

    #[test]
    fn a_dead_holder_gives_way_and_a_live_one_does_not() {
        let word = Arc::new(AtomicU64::new(7));
        let first = Lease::take(word.clone()).unwrap();
        assert!(matches!(Lease::take(word.clone()), Err(Error::Locked)));
        first.check().unwrap();
        drop(first);
        assert_eq!(word.load(SeqCst), 0);

        let frozen = Lease::take(word.clone()).unwrap();
        word.store(2, SeqCst);
        frozen.check().unwrap_err();
        drop(frozen);
        assert_eq!(word.load(SeqCst), 2);
    }
}

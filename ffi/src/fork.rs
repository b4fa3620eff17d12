//! Keeps a forked child away from what its parent has opened.
//!
//! The child has none of the cache's threads, may find its locks taken, and shares its journal. So it
//! must not even run destructors. A fork handler counts the forks, which spares each call a `getpid`.

use std::mem::ManuallyDrop;
use std::sync::Once;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Failure, Result};
use crate::status::HOLDBACK_ERROR_FORKED;

/// How many forks lie between the first process and this one.
static GENERATION: AtomicU64 = AtomicU64::new(0);

extern "C" fn count_fork() {
    GENERATION.fetch_add(1, Relaxed);
}

/// A value that only the process that made it can reach or drop.
pub struct Local<T> {
    generation: u64,
    value: ManuallyDrop<T>,
}

impl<T> Local<T> {
    pub fn new(value: T) -> Self {
        static WATCH: Once = Once::new();
        WATCH.call_once(|| {
            // SAFETY: the handler only changes an atomic, and the library is never unloaded.
            let code = unsafe { libc::pthread_atfork(None, None, Some(count_fork)) };
            assert_eq!(code, 0, "there is no memory for a fork handler");
        });
        Self {
            generation: GENERATION.load(Relaxed),
            value: ManuallyDrop::new(value),
        }
    }

    #[inline]
    fn is_ours(&self) -> bool {
        self.generation == GENERATION.load(Relaxed)
    }

    #[inline]
    fn check(&self) -> Result<()> {
        if self.is_ours() {
            Ok(())
        } else {
            Err(forked())
        }
    }

    #[inline]
    pub fn get(&self) -> Result<&T> {
        self.check().map(|()| &*self.value)
    }

    #[inline]
    pub fn get_mut(&mut self) -> Result<&mut T> {
        self.check().map(|()| &mut *self.value)
    }

    pub fn into_inner(self) -> Result<T> {
        self.check()?;
        // SAFETY: `self` is not dropped, so the value is taken only here.
        Ok(unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).value) })
    }
}

impl<T> Drop for Local<T> {
    fn drop(&mut self) {
        if self.is_ours() {
            // SAFETY: the value is still there, and is not used again.
            unsafe { ManuallyDrop::drop(&mut self.value) };
        }
    }
}

#[cold]
fn forked() -> Failure {
    Failure::new(
        HOLDBACK_ERROR_FORKED,
        "the handle belongs to the process that this one was forked from\n  fork first, and then open",
    )
}

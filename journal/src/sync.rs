//! The locks and atomics of the journal and the engine, in one place so that loom can swap them.

pub use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use parking_lot::{Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

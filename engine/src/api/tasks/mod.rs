//! The async API. Each call is that of the blocking one, run for a task and not for a thread.

mod cache;
mod derived;
mod session;

pub use cache::AsyncCache;
pub use derived::{AsyncEntry, AsyncFillLease};
pub use session::AsyncSession;

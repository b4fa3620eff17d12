//! The handles that users hold, and how a cache is opened and closed. Reads and writes go on in `path`.

mod builder;
mod cache;
mod close;
mod control;
mod derived;
mod figures;
mod host;
mod open;
mod recover;
mod rows;
mod scan;
mod session;
mod tasks;
mod ticket;

pub use builder::Builder;
pub use cache::{Cache, Lookup};
pub use derived::{Entry, FillLease};
pub use host::Watch;
#[cfg(feature = "simulation")]
pub(crate) use open::first_state;
pub use scan::{Scan, Scanned};
pub use session::Session;
pub use tasks::{AsyncCache, AsyncEntry, AsyncFillLease, AsyncSession};
pub use ticket::Ticket;

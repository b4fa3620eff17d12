//! The handles that users hold, and how a cache is opened and closed. Reads and writes go on in `path`.

mod builder;
mod cache;
mod close;
mod control;
mod derived;
mod figures;
mod open;
mod recover;
mod session;
mod ticket;

pub use builder::Builder;
pub use cache::{Cache, Lookup};
pub use derived::{Entry, FillLease};
#[cfg(feature = "simulation")]
pub(crate) use open::first_state;
pub use session::Session;
pub use ticket::Ticket;

//! The handles that users hold. They check nothing and decide nothing: that is in `path`.

mod cache;
mod control;
mod derived;
mod session;
mod ticket;

pub use cache::{Cache, Lookup};
pub use control::Queue;
pub use derived::{Entry, FillLease, OnMiss};
pub use session::Session;
pub use ticket::Ticket;

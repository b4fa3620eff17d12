//! A social network on JSON documents, with the actions and mixes of the BG benchmark.
//!
//! A member has two documents: a profile that counts friends and invitations, and the lists of both.
//! A session keeps the four documents of two members in step, with JSON edits.

mod network;
mod visitor;

pub use network::Network;
pub use visitor::{Mix, Visitor};

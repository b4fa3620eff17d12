//! Sockets and event loops. One thread accepts, and deals connections out to the workers.

pub mod acceptor;
mod buffers;
mod connection;
pub mod inbox;
mod input;
pub mod listener;
pub mod output;
mod stream;
#[cfg(feature = "tls")]
pub mod tls;
pub mod worker;

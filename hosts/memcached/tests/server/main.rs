//! A real server on a real journal, driven over its sockets.

mod bad_input;
mod commands;
mod fixture;
mod isolation;
mod login;
mod pipelining;
mod sockets;
#[cfg(feature = "services")]
mod tls;

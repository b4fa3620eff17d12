//! A real server on a real journal, driven over its sockets.

mod bad_input;
mod binary;
mod commands;
mod fixture;
mod isolation;
mod login;
mod meta;
mod overload;
#[path = "../packet/mod.rs"]
mod packet;
mod pipelining;
mod resources;
mod sockets;
mod stock;
#[cfg(feature = "services")]
mod tls;

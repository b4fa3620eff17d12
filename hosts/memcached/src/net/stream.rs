//! A client's socket, of either family, with or without TLS.

use std::io::{Read, Write};

use mio::event::Source;

pub(crate) trait Stream: Read + Write + Source + Send {
    /// Whether bytes that it has taken still wait for room in the socket.
    fn has_unsent(&self) -> bool {
        false
    }

    /// Whether a short read can leave bytes behind, which no event will announce.
    fn may_hold_back(&self) -> bool {
        false
    }
}

impl Stream for mio::net::TcpStream {}

impl Stream for mio::net::UnixStream {}

//! A client's socket, of either family.

use std::io::{Read, Write};

use mio::event::Source;

pub(crate) trait Stream: Read + Write + Source + Send {}

impl Stream for mio::net::TcpStream {}

impl Stream for mio::net::UnixStream {}

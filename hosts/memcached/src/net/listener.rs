//! Listening sockets. They are bound apart from the server, so that a taken address is reported
//! before a journal is created or recovered.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use mio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockRef, TcpKeepalive, Type};

use super::stream::Stream;
use crate::Config;

/// A pool of clients connects all at once, and one that overflows the backlog waits a second.
pub(crate) const BACKLOG: i32 = 1024;

/// How long a client may be silent before TCP asks whether it is still there. One whose host has
/// vanished would otherwise count against the limit on connections for ever.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Where a server listens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A TCP address and port.
    Tcp(SocketAddr),
    /// The path of a Unix socket.
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// An address could not be bound.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
#[non_exhaustive]
pub struct ListenError {
    /// The address that was asked for.
    pub address: Address,
    /// What the system said.
    pub cause: io::Error,
}

/// A bound socket. Dropping it removes the file of a Unix socket that it has bound itself.
#[derive(Debug)]
pub struct Listener {
    socket: Socket,
    address: Address,
    is_inherited: bool,
}

#[derive(Debug)]
enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// Binds a TCP address. Port 0 takes a free port, which [`Listener::address`] then tells.
    ///
    /// # Errors
    /// The address is taken, is not this machine's, or needs privileges.
    pub fn tcp(address: SocketAddr) -> Result<Self, ListenError> {
        Self::bind_tcp(address, false)
    }

    /// Like [`Listener::tcp`], but an IPv6 address takes no clients of IPv4, so that `0.0.0.0` and `::`
    /// can have the same port.
    ///
    /// # Errors
    /// The same.
    pub fn tcp_of_one_family(address: SocketAddr) -> Result<Self, ListenError> {
        Self::bind_tcp(address, true)
    }

    fn bind_tcp(address: SocketAddr, is_of_one_family: bool) -> Result<Self, ListenError> {
        let bind = || {
            let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_reuse_address(true)?;
            if is_of_one_family && address.is_ipv6() {
                socket.set_only_v6(true)?;
            }
            socket.bind(&address.into())?;
            socket.listen(BACKLOG)?;
            Self::inherited(socket.into())
        };
        bind().map_err(|cause| ListenError {
            address: Address::Tcp(address),
            cause,
        })
    }

    /// Takes a socket that listens already, as from systemd. Whoever else has it can keep clients waiting
    /// there while the server restarts.
    ///
    /// # Errors
    /// It is neither a TCP socket nor a Unix socket of that kind.
    pub fn inherited(socket: OwnedFd) -> io::Result<Self> {
        let socket = socket2::Socket::from(socket);
        socket.set_nonblocking(true)?;
        let local = socket.local_addr()?;
        if socket.r#type()? != Type::STREAM {
            return Err(io::Error::other("it is not a stream socket"));
        }
        let (address, socket) = match local.as_socket() {
            Some(tcp) => (
                Address::Tcp(tcp),
                Socket::Tcp(TcpListener::from_std(socket.into())),
            ),
            None if local.is_unix() => (
                Address::Unix(local.as_pathname().unwrap_or(Path::new("@")).into()),
                Socket::Unix(UnixListener::from_std(socket.into())),
            ),
            None => return Err(io::Error::other("it is neither a TCP nor a Unix socket")),
        };
        Ok(Self {
            socket,
            address,
            is_inherited: true,
        })
    }

    /// Binds a Unix socket that only this user may use, replacing one left by a dead server.
    ///
    /// # Errors
    /// The path holds a live socket or another kind of file, or its folder cannot be written.
    pub fn unix(path: impl AsRef<Path>) -> Result<Self, ListenError> {
        Self::unix_with_mode(path, 0o700)
    }

    /// The same with another mode, such as `0o770` to let the group in.
    ///
    /// # Errors
    /// The same.
    pub fn unix_with_mode(path: impl AsRef<Path>, mode: u32) -> Result<Self, ListenError> {
        let path = path.as_ref();
        let address = Address::Unix(path.into());
        let bind = || {
            remove_if_abandoned(path)?;
            let listener = Self {
                socket: Socket::Unix(UnixListener::bind(path)?),
                address: address.clone(),
                is_inherited: false,
            };
            fs::set_permissions(path, Permissions::from_mode(mode))?;
            Ok(listener)
        };
        bind().map_err(|cause| ListenError { address, cause })
    }

    /// The address that is bound.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub(super) fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        match &mut self.socket {
            Socket::Tcp(socket) => registry.register(socket, token, Interest::READABLE),
            Socket::Unix(socket) => registry.register(socket, token, Interest::READABLE),
        }
    }

    #[cfg_attr(not(feature = "tls"), expect(unused_variables))]
    pub(super) fn accept(&self, config: &Config) -> io::Result<Box<dyn Stream>> {
        match &self.socket {
            Socket::Tcp(socket) => {
                let stream = accept_tcp(socket)?;
                #[cfg(feature = "tls")]
                if let Some(tls) = &config.tls {
                    return tls.wrap(Box::new(stream));
                }
                Ok(Box::new(stream))
            }
            Socket::Unix(socket) => Ok(Box::new(socket.accept()?.0)),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address
            && !self.is_inherited
        {
            // If this fails, the next server finds the socket abandoned and replaces it.
            let _ = fs::remove_file(path);
        }
    }
}

fn accept_tcp(socket: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = socket.accept()?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}

fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let Ok(metadata) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !metadata.file_type().is_socket() {
        let cause = "it exists and is not a socket";
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, cause));
    }
    match UnixStream::connect(path) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tcp_probes_a_client_that_has_gone_silent() {
        // A blocking socket, so that accepting waits for the client.
        let socket = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let _client = std::net::TcpStream::connect(socket.local_addr().unwrap()).unwrap();
        let stream = accept_tcp(&TcpListener::from_std(socket)).unwrap();
        let stream = SockRef::from(&stream);
        assert!(stream.keepalive().unwrap());
        assert_eq!(stream.tcp_keepalive_time().unwrap(), KEEPALIVE);
    }
}

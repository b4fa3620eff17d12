//! Binds and reaches a Unix socket at a path of any length.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

const MAX_ADDRESS_BYTES: usize = 100;
/// A server that stops gives up its journal up to 2 s before its socket.
const HANDOVER_WAIT: Duration = Duration::from_secs(5);
const HANDOVER_RETRY: Duration = Duration::from_millis(20);

/// Binds a socket for this user alone, in place of any that a dead or stopping server has left.
pub fn bind(path: &Path) -> io::Result<Socket> {
    let started = Instant::now();
    while let Ok(found) = fs::symlink_metadata(path) {
        if !found.file_type().is_socket() {
            return Err(io::Error::other("it exists and is not a socket"));
        } else if connect(path)?.is_none() {
            match fs::remove_file(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => break,
            }
        } else if started.elapsed() > HANDOVER_WAIT {
            return Err(io::Error::other("another server listens there"));
        }
        std::thread::sleep(HANDOVER_RETRY);
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    through_short_path(path, |path| socket.bind(&SockAddr::unix(path)?))?;
    // Nobody can connect before it listens, so the umask's mode is never in force.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(64)?;
    Ok(socket)
}

/// Gives `None` if no server listens there.
pub fn connect(path: &Path) -> io::Result<Option<UnixStream>> {
    match through_short_path(path, |path| UnixStream::connect(path)) {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
            ) =>
        {
            Ok(None)
        }
        connected => connected.map(Some),
    }
}

fn through_short_path<T>(path: &Path, call: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) if path.as_os_str().len() > MAX_ADDRESS_BYTES => {
            let folder = File::open(folder)?;
            call(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
        _ => call(path),
    }
}

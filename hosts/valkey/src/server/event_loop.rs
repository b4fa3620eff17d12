//! What the module API does not tell of the server's sockets, or do to them.

use std::ffi::c_int;
use std::fs;

/// The server's epoll instance.
pub struct EventLoop {
    descriptor: Option<c_int>,
    events: Vec<libc::epoll_event>,
}

impl EventLoop {
    /// The server makes its own before it loads any module, so that has the lowest number.
    pub fn find() -> Self {
        let is_epoll = |entry: &fs::DirEntry| {
            fs::read_link(entry.path()).is_ok_and(|it| it.as_os_str() == "anon_inode:[eventpoll]")
        };
        let all = fs::read_dir("/proc/self/fd")
            .into_iter()
            .flatten()
            .flatten()
            .filter(is_epoll);
        Self {
            descriptor: all
                .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
                .min(),
            events: Vec::with_capacity(256),
        }
    }

    /// Whether the server may write to a socket in this pass of its loop, before it tells modules that it will
    /// sleep. It does for a client whose replies have filled its socket.
    pub fn may_write_early(&mut self) -> bool {
        let Some(descriptor) = self.descriptor else {
            return true;
        };
        loop {
            self.events.clear();
            let room = self.events.capacity();
            // SAFETY: it fills in no more than `room` events. They are level-triggered, so the server still gets them.
            let count =
                unsafe { libc::epoll_wait(descriptor, self.events.as_mut_ptr(), room as c_int, 0) };
            let Ok(count) = usize::try_from(count) else {
                return true;
            };
            // SAFETY: so many have been filled in.
            unsafe { self.events.set_len(count) };
            if count < room {
                return self
                    .events
                    .iter()
                    .any(|it| it.events & libc::EPOLLOUT as u32 != 0);
            }
            self.events.reserve(room);
        }
    }
}

/// Ends a client's connection, so that no reply leaves. The server frees the client once it notices.
pub fn hang_up(descriptor: c_int) {
    // SAFETY: it touches no memory, and leaves the descriptor open.
    unsafe { libc::shutdown(descriptor, libc::SHUT_RDWR) };
}

/// A child of `BGSAVE` shares the journal's lock, and would keep a killed server from starting again.
pub(super) fn end_children_with_the_server() {
    extern "C" fn in_child() {
        // SAFETY: it is a plain system call, which is allowed after a fork.
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong) };
    }
    // SAFETY: the module is never unmapped.
    unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
}

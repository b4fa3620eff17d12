//! Starts and stops a server's threads. If one of them fails, the others stop too: a server that
//! went on would leave a share of its clients unanswered.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::{fmt, io};

use holdback::{Cache, Volatile};
use parking_lot::RwLock;

use crate::command::chores::Chores;
use crate::command::executor::Executor;
use crate::command::stats::Statistics;
use crate::marks::Marks;
use crate::net::acceptor::Acceptor;
use crate::net::inbox::Inbox;
use crate::net::worker::Worker;
use crate::{Config, Listener, Monitor};

/// A running server. Dropping it is the same as [`Server::stop`].
///
/// It also stops by itself if one of its threads fails, which [`Monitor::wait_for_stop`] tells.
#[must_use = "dropping it stops the server"]
pub struct Server {
    monitor: Monitor,
    config: Arc<RwLock<Config>>,
    workers: Vec<Arc<Inbox>>,
    inboxes: Vec<Arc<Inbox>>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Serves `cache` to the clients of `listeners`, on threads of its own.
    ///
    /// # Errors
    /// The system has no thread or file descriptor to spare.
    pub fn start(cache: Cache, listeners: Vec<Listener>, config: Config) -> io::Result<Self> {
        let mut server = Self {
            monitor: Monitor::new(&config),
            config: Arc::new(config.clone().into()),
            workers: Vec::new(),
            inboxes: Vec::new(),
            threads: Vec::new(),
        };
        let marks = Arc::new(Marks::new(config.max_stale_mark_bytes));
        let volatile = Arc::new(Volatile::new(config.volatile_bytes));
        let (chores, run_chores) = Chores::new(cache.clone(), volatile.clone(), marks.clone());
        let addresses = listeners.iter().map(Listener::address).cloned().collect();
        let statistics = Statistics::new(server.config.clone(), addresses, server.monitor());
        let executor = Executor::new(cache, volatile, chores, marks, statistics);
        let worker = |index| Worker::new(executor.for_thread(index));
        let workers = (0..config.threads.get())
            .map(worker)
            .collect::<io::Result<Vec<_>>>()?;
        server.workers.extend(workers.iter().map(Worker::inbox));
        server.inboxes.clone_from(&server.workers);
        let acceptor = Acceptor::new(
            listeners,
            server.workers.clone(),
            server.monitor(),
            server.config.clone(),
        )?;
        server.inboxes.push(acceptor.inbox());

        server.spawn("holdback-chores", "the thread for flush_all", || {
            run_chores();
            Ok(())
        })?;
        for worker in workers {
            server.spawn("holdback-serve", "an event loop", || worker.run())?;
        }
        server.spawn("holdback-accept", "the thread that accepts clients", || {
            acceptor.run()
        })?;
        Ok(server)
    }

    /// Takes up the users, the certificates, `max_value_bytes`, `flush_all`, `max_ttl`, `lists_keys` and
    /// `hangs_up_on_failed_get` of `config`. The rest stays as it was at the start. A connection that is
    /// open keeps its login, its certificate and its largest value.
    pub fn reload(&self, config: Config) {
        let mut live = self.config.write();
        *live = Config {
            threads: live.threads,
            max_connections: live.max_connections,
            max_stale_mark_bytes: live.max_stale_mark_bytes,
            volatile_prefixes: std::mem::take(&mut live.volatile_prefixes),
            volatile_bytes: live.volatile_bytes,
            ..config
        };
        // Before the acceptor can go on, so that no client gets a new certificate and old users.
        self.workers.iter().for_each(|inbox| inbox.reload());
    }

    /// A handle that reads the server's counts of connections, commands and bytes.
    pub fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }

    /// Stops listening, gives the requests in flight a second to be answered, and closes every
    /// connection. The cache stays open.
    pub fn stop(self) {
        drop(self);
    }

    fn spawn(
        &mut self,
        name: &str,
        role: &'static str,
        run: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (monitor, inboxes) = (self.monitor(), self.inboxes.clone());
        let watch = move || {
            // Whatever a panic leaves half changed serves only the commands already in flight.
            let cause = match panic::catch_unwind(AssertUnwindSafe(run)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.to_string(),
                Err(panic) => {
                    let formatted = panic.downcast_ref::<String>().map(String::as_str);
                    let message = formatted.or(panic.downcast_ref().copied());
                    message.unwrap_or("a panic").into()
                }
            };
            let failure = format!("{role} has failed: {cause}");
            monitor.note_stop(Some(failure.clone()));
            inboxes.iter().for_each(|inbox| inbox.stop());
            tracing::error!(?failure, "the server is stopping");
        };
        let thread = thread::Builder::new().name(name.into()).spawn(watch)?;
        self.threads.push(thread);
        Ok(())
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut server = f.debug_struct("Server");
        server
            .field("monitor", &self.monitor)
            .finish_non_exhaustive()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.monitor.note_stop(None);
        for inbox in self.inboxes.drain(..) {
            inbox.stop();
        }
        for thread in self.threads.drain(..) {
            if thread.join().is_err() {
                tracing::error!("a server thread panicked");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use holdback_stores::MemoryStore;

    use super::*;

    #[test]
    fn a_thread_that_panics_stops_the_others_and_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let builder = Cache::builder(folder.path().join("journal")).journal_size(8 << 20);
        let cache = builder.open(MemoryStore::new()).unwrap();
        let socket = folder.path().join("socket");
        let listeners = vec![Listener::unix(&socket).unwrap()];
        let mut server = Server::start(cache, listeners, Config::default()).unwrap();
        let mut client = UnixStream::connect(&socket).unwrap();
        client.write_all(b"mn\r\n").unwrap();
        client.read_exact(&mut [0; 4]).unwrap();

        server.spawn("test", "a loop", || panic!("a bug")).unwrap();
        let monitor = server.monitor();
        assert_eq!(monitor.wait_for_stop(), Some("a loop has failed: a bug"));
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
        (server.threads.drain(..)).for_each(|thread| thread.join().unwrap());
        assert!(UnixStream::connect(&socket).is_err());
    }
}

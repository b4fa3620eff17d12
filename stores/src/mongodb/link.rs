//! The driver's client, and every wait for it.
//!
//! The driver has no timeout for an operation, so each runs under the store's. A client that has
//! failed or timed out is replaced as a whole. That drops its other connections, which may be as
//! dead, reads the password again, and looks an SRV name up again.

use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use holdback::StoreError;
use holdback::store::StoreErrorKind::Transient;
use mongodb::Client;
use mongodb::bson::{Document, RawDocument, RawDocumentBuf, cstr, rawdoc};
use mongodb::error::{Error, ErrorKind};
use mongodb::event::EventHandler;
use mongodb::event::sdam::SdamEvent;
use mongodb::options::{ClientOptions, DriverInfo};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio::time::timeout;

use super::error::{Cause, Failure, check_reply};
use super::standing::{Standing, UNINITIATED};
use super::url::Address;
use crate::Options;
use crate::network::Executor;

/// Reads and writes each have their own share of the connections.
#[derive(Clone, Copy)]
pub(super) enum Role {
    Reader,
    Writer,
}

/// Makes clients. It starts nothing until it is first used.
pub(super) struct Connector {
    pub address: Address,
    pub timeout: Duration,
    /// Ends the driver's name in the server's logs, and tells this collection's clients from others.
    pub name: String,
    pool_size: u32,
    turns: [Semaphore; 2],
    current: Mutex<Option<Arc<Watched>>>,
    executor: OnceLock<Executor>,
}

struct Watched {
    client: Client,
    standing: watch::Receiver<Standing>,
    has_failed: AtomicBool,
}

/// A client that had a primary a moment ago.
#[derive(Clone)]
pub(super) struct Link<'c> {
    pub connector: &'c Connector,
    watched: Arc<Watched>,
}

impl Connector {
    pub fn new(address: Address, options: &Options) -> Self {
        let pool_size = u16::try_from(options.pool_size).unwrap_or(u16::MAX);
        // The driver keeps this character for joining names.
        let name =
            format!("holdback {}.{}", address.database, options.table.name).replace('|', "/");
        Self {
            address,
            name,
            timeout: options.timeout,
            pool_size: pool_size.into(),
            turns: [(); 2].map(|()| Semaphore::new(pool_size.into())),
            current: Mutex::new(None),
            executor: OnceLock::new(),
        }
    }

    /// Runs `work`, and runs it again on a new client if a connection turns out to be dead.
    pub fn with_link<'c, T>(
        &'c self,
        mut work: impl FnMut(Link<'c>) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        match self.link().and_then(&mut work) {
            Err(failure) if failure.cause == Cause::Broken => self.link().and_then(work),
            result => result,
        }
    }

    fn link(&self) -> Result<Link<'_>, Failure> {
        let silent = || Failure::silent(self.timeout);
        self.block_on(async {
            let watched = timeout(self.timeout, self.client()).await;
            let watched = watched.map_err(|_| silent())??;
            let mut standing = watched.standing.clone();
            let is_settled = |it: &Standing| matches!(it, Standing::Ready) || it.is_hopeless();
            let _ = timeout(self.timeout, standing.wait_for(is_settled)).await;
            let standing = standing.borrow().clone();
            let failure = match standing {
                Standing::Ready => {
                    let connector = self;
                    return Ok(Link { connector, watched });
                }
                Standing::Searching => silent(),
                Standing::Uninitiated => Failure::misconfigured(UNINITIATED),
                Standing::Electing => {
                    StoreError::transient("the replica set has no primary").into()
                }
                // The set may know its members by other names than the URL has.
                Standing::Unreachable(host, error) => {
                    let Failure { error, cause } = self.judge(&error);
                    Failure::new(error.kind(), cause, format_args!("host {host}: {error}"))
                }
                Standing::Unfit(cause) => Failure::misconfigured(cause),
            };
            watched.has_failed.store(true, Relaxed);
            Err(failure)
        })
    }

    async fn client(&self) -> Result<Arc<Watched>, Failure> {
        let mut current = self.current.lock().await;
        current.take_if(|it| it.has_failed.load(Relaxed) || it.standing.borrow().is_hopeless());
        if let Some(watched) = &*current {
            return Ok(watched.clone());
        }
        let refuse = |error: Error| match *error.kind {
            ErrorKind::InvalidArgument { .. } => Failure::misconfigured(error.kind),
            _ => self.judge(&error),
        };
        let options = ClientOptions::parse(self.address.settings()?).await;
        let mut options = options.map_err(refuse)?;
        let (observer, standing) = watch::channel(Standing::Searching);
        options.sdam_event_handler = Some(EventHandler::callback(move |event| {
            if let SdamEvent::TopologyDescriptionChanged(change) = event {
                observer.send_replace(Standing::of(&change.new_description));
            }
        }));
        options.driver_info = Some(DriverInfo::builder().name(&*self.name).build());
        options.max_pool_size = Some(2 * self.pool_size);
        options.server_selection_timeout = Some(self.timeout);
        options.connect_timeout.get_or_insert(self.timeout);
        holdback_journal::medium::fill_standard_descriptors();
        let watched = Watched {
            client: Client::with_options(options).map_err(refuse)?,
            standing,
            has_failed: AtomicBool::new(false),
        };
        Ok(current.insert(Arc::new(watched)).clone())
    }

    fn judge(&self, error: &Error) -> Failure {
        Failure::of_driver(error, &self.address, self.timeout)
    }

    pub fn block_on<T: Send>(
        &self,
        work: impl Future<Output = Result<T, Failure>> + Send,
    ) -> Result<T, Failure> {
        if self.executor.get().is_none() {
            let _ = self.executor.set(Executor::with_thread("holdback-mongo")?);
        }
        let executor = self.executor.get().expect("it has just been set");
        panic::catch_unwind(AssertUnwindSafe(|| executor.block_on(work))).unwrap_or_else(|_| {
            Err(Failure::new(
                Transient,
                Cause::Broken,
                "the driver panicked",
            ))
        })
    }
}

impl Link<'_> {
    pub fn client(&self) -> &Client {
        &self.watched.client
    }

    pub fn database(&self) -> mongodb::Database {
        self.client().database(&self.connector.address.database)
    }

    pub fn has_failed(&self) -> bool {
        self.watched.has_failed.load(Relaxed)
    }

    /// Waits for a connection, and then for one operation of the driver's.
    pub fn wait<T: Send>(
        &self,
        role: Role,
        operation: impl Future<Output = Result<T, Error>> + Send,
    ) -> Result<T, Failure> {
        let (connector, limit) = (self.connector, self.connector.timeout);
        let result = connector.block_on(async {
            let turn = timeout(limit, connector.turns[role as usize].acquire()).await;
            let _turn = turn.map_err(|_| {
                StoreError::transient(format_args!("no connection came free within {limit:?}"))
            })?;
            let result = timeout(limit, operation).await;
            (result.map_err(|_| Failure::silent(limit))?).map_err(|error| connector.judge(&error))
        });
        if (result.as_ref()).is_err_and(|it| matches!(it.cause, Cause::Broken | Cause::Silent)) {
            self.watched.has_failed.store(true, Relaxed);
        }
        result
    }

    /// Has the server give `command` up a little before the store does, which spares the client.
    pub fn limited(&self, mut command: RawDocumentBuf) -> RawDocumentBuf {
        let limit = self.connector.timeout * 9 / 10;
        command.append(cstr!("maxTimeMS"), limit.as_millis() as i64);
        command
    }

    /// Runs a command that reads, and whose answer is one document.
    pub fn ask(&self, command: RawDocumentBuf) -> Result<Document, Failure> {
        self.run(Role::Reader, command)
    }

    /// Runs a command that writes, outside any transaction.
    pub fn write(&self, mut command: RawDocumentBuf) -> Result<Document, Failure> {
        command.append(
            cstr!("writeConcern"),
            rawdoc! { "w": "majority", "j": true },
        );
        self.run(Role::Writer, command)
    }

    fn run(&self, role: Role, command: RawDocumentBuf) -> Result<Document, Failure> {
        let (database, command) = (self.database(), self.limited(command));
        check_reply(self.wait(role, async { database.run_raw_command(command).await })?)
    }

    /// Runs a command that gives a cursor, and shows its documents to `visit` until that breaks.
    pub fn visit(
        &self,
        command: RawDocumentBuf,
        mut visit: impl FnMut(&RawDocument) -> ControlFlow<()> + Send,
    ) -> Result<(), Failure> {
        let (database, command) = (self.database(), self.limited(command));
        self.wait(Role::Reader, async {
            let mut cursor = database.run_raw_cursor_command(command).await?;
            while cursor.advance().await? && visit(cursor.current()).is_continue() {}
            Ok(())
        })
    }

    /// Runs a command that gives a cursor of a few documents.
    pub fn list(&self, command: RawDocumentBuf) -> Result<Vec<Document>, Failure> {
        let mut documents = Vec::new();
        self.visit(command, |raw| {
            documents.extend(Document::try_from(raw));
            ControlFlow::Continue(())
        })?;
        Ok(documents)
    }
}

/// Has a read outside a transaction see all that the primary has. The server's default may be
/// `majority`, which on a new primary can lack commits that the old one acknowledged.
pub(super) fn latest(mut find: RawDocumentBuf) -> RawDocumentBuf {
    find.append(cstr!("readConcern"), rawdoc! { "level": "local" });
    find
}

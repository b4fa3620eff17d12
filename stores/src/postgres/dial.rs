//! Finds a server among a URL's hosts, and logs in.

use std::net::IpAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use holdback::StoreError;
use holdback::store::StoreErrorKind;
use tokio::net::lookup_host;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Error, NoTls, Socket};

use super::error::{classify, is_refused_login, lacks_tls};
use super::url::{Host, Wanted};
use super::{pooler, tls};
use crate::network::{Hosts, Server};

/// How long one address of a name has to itself, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_secs(1);

const GREETING: &str = "
    SELECT pg_backend_pid(), pg_is_in_recovery(), current_setting('transaction_read_only') = 'on'";

/// A client that has logged in.
pub(super) struct Login {
    pub client: Client,
    /// Whether each transaction may run in another of the server's sessions.
    pub is_pooled: bool,
    /// The longest wait for an answer.
    pub timeout: Duration,
}

pub(super) struct Dialer(Hosts<Host>);

impl Dialer {
    pub fn new(hosts: Vec<Host>) -> Self {
        Self(Hosts::new(hosts))
    }

    pub fn location(&self) -> String {
        self.0.location()
    }

    pub async fn dial(&self) -> Result<Login, StoreError> {
        let mut failures = Vec::new();
        for host in self.0.in_turn() {
            match reach(host).await {
                Ok(login) => return Ok(login),
                Err(failure) => failures.push((host, failure)),
            }
        }
        Err(Hosts::none_reached(&failures))
    }
}

/// Takes the first address that will do. If none does, an error that an operator must see to
/// counts before any other.
async fn reach(host: &Host) -> Result<Login, StoreError> {
    let limit = host.server.connect_timeout;
    let silent = |_| Server::silent(limit);
    let addresses = timeout(limit, addresses(host)).await.map_err(silent)??;
    let mut addresses = addresses.into_iter();
    let (mut attempts, mut failures) = (FuturesUnordered::new(), Vec::new());
    loop {
        attempts.extend(addresses.next().map(|at| timeout(limit, log_in(host, at))));
        match timeout(HEAD_START, attempts.next()).await {
            Ok(Some(answer)) => match answer.map_err(silent).flatten() {
                Ok(login) => return Ok(login),
                Err(failure) => failures.push(failure),
            },
            Ok(None) => break,
            Err(_) => {}
        }
    }
    let failures = failures.into_iter();
    let worst = failures.min_by_key(|failure| failure.kind() == StoreErrorKind::Transient);
    Err(worst.unwrap_or_else(|| StoreError::transient("the host's name has no address")))
}

/// `None` stands for a Unix socket.
async fn addresses(host: &Host) -> Result<Vec<Option<IpAddr>>, StoreError> {
    let name = &*host.server.host;
    if host.address.is_some() || name.starts_with('/') {
        return Ok(vec![host.address]);
    }
    match lookup_host((name, 0)).await {
        Ok(found) => Ok(found.map(|at| Some(at.ip())).collect()),
        Err(cause) => Err(StoreError::transient(format_args!(
            "error connecting to server: {cause}"
        ))),
    }
}

async fn log_in(host: &Host, address: Option<IpAddr>) -> Result<Login, StoreError> {
    let server = &host.server;
    let mut config = host.config.clone();
    config.host(&server.host).port(server.port);
    if let Some(address) = address {
        config.hostaddr(address);
    }
    let password = match server.password.read()? {
        Some(password) => Ok(Some(password)),
        None => host.passfile.read(server),
    };
    if let Ok(Some(password)) = &password {
        config.password(password);
    }
    let client = connect(host, config).await?.map_err(|error| {
        let mut failure = classify(&error);
        if !is_refused_login(&error) {
            return failure;
        }
        if let Err(cause) = password {
            failure = StoreError::misconfigured(format_args!("{failure}; {cause}"));
        }
        server.password.refused(&failure)
    })?;
    let (process, is_standby, is_read_only) = greet(&client).await.map_err(|e| classify(&e))?;
    match host.wanted {
        Wanted::Primary | Wanted::Writable if is_standby => {
            Err(StoreError::transient("the server is a standby"))
        }
        Wanted::Writable if is_read_only => Err(StoreError::transient("the server is read-only")),
        _ => Ok(Login {
            is_pooled: pooler::announced_process(&client).await != Some(process),
            timeout: server.timeout,
            client,
        }),
    }
}

/// The outer error is for a file that TLS needs.
async fn connect(host: &Host, mut config: Config) -> Result<Result<Client, Error>, StoreError> {
    let Some(tls) = &host.server.tls else {
        return Ok(start(config.ssl_mode(SslMode::Disable), NoTls).await);
    };
    let mut refusal = None;
    if host.tries_plain_text {
        match start(config.ssl_mode(SslMode::Disable), NoTls).await {
            Err(error) if error.as_db_error().is_some() => refusal = Some(error),
            answer => return Ok(answer),
        }
    }
    let answer = start(config.ssl_mode(SslMode::Require), tls::connector(tls)?).await;
    Ok(answer.map_err(|error| refusal.filter(|_| lacks_tls(&error)).unwrap_or(error)))
}

async fn start(
    config: &Config,
    tls: impl MakeTlsConnect<Socket, Stream: Send + 'static>,
) -> Result<Client, Error> {
    let (client, socket) = config.connect(tls).await?;
    tokio::spawn(socket);
    Ok(client)
}

async fn greet(client: &Client) -> Result<(i32, bool, bool), Error> {
    let row = client.query_typed_one(GREETING, &[]).await?;
    Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))
}

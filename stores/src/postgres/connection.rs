//! Runs statements on PostgreSQL, pipelined, with a time limit on each answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use holdback::StoreError;
use holdback::store::StoreErrorKind;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Error, Statement as Handle};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::SYNTAX;
use super::error::{classify, classify_users, is_hang_up, is_refused_login, may_be_stale};
use super::executor::Executor;
use super::types::{type_of, typed};
use crate::network::{Server, Tls};
use crate::sql::{Connection, Param, Row, Statement, Step};

const MAX_PREPARED: usize = 256;

pub(super) struct PostgresConnection {
    client: Client,
    /// By text and types of parameters.
    prepared: HashMap<(String, Vec<Type>), Prepared>,
    /// How many transactions have been started.
    transactions: u64,
    executor: Executor,
    timeout: Duration,
    hung_up: bool,
}

#[derive(Clone)]
struct Prepared {
    handle: Handle,
    /// The transaction in which it was prepared.
    transaction: u64,
}

/// The client's answer, or `None` if time ran out.
type Answer<T> = Option<Result<T, Error>>;

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Answer<T> {
    tokio::time::timeout(limit, work).await.ok()
}

impl PostgresConnection {
    pub fn open(server: &Server) -> Result<Self, StoreError> {
        let (config, tls) = (config(server)?, connector(server.tls.as_ref())?);
        let executor = Executor::new()?;
        let answer = executor.block_on(within(server.timeout, async {
            let (client, socket) = config.connect(tls).await?;
            tokio::spawn(socket);
            client.batch_execute(&settings(server.timeout)).await?;
            Ok(client)
        }));
        match answer.ok_or_else(|| Server::silent(server.timeout))? {
            Ok(client) => Ok(Self {
                client,
                prepared: HashMap::new(),
                transactions: 0,
                executor,
                timeout: server.timeout,
                hung_up: false,
            }),
            Err(error) if is_refused_login(&error) => {
                Err(server.password.refused(&classify(&error)))
            }
            Err(error) => Err(classify(&error)),
        }
    }

    fn accept<T>(
        &mut self,
        statement: &Statement<'_>,
        form: Option<&Prepared>,
        answer: Answer<T>,
    ) -> Result<T, StoreError> {
        let result = answer.ok_or_else(|| Server::silent(self.timeout))?;
        result.map_err(|error| {
            self.hung_up = is_hang_up(&error);
            let failure = match statement.is_users() {
                true => classify_users(&error),
                false => statement.blame(classify(&error)),
            };
            // A transient failure closes this connection and the idle ones, so the next try
            // prepares the statement afresh. What fails then is the user's own.
            let is_old = form.is_some_and(|form| form.transaction < self.transactions);
            if form.is_some() && failure.kind() == StoreErrorKind::Rejected && may_be_stale(&error)
            {
                if is_old {
                    return StoreError::transient(failure);
                }
                // Or it would be old in the rehearsal that looks for it, every time.
                self.prepared.clear();
            }
            failure
        })
    }

    /// `None` for a script, and for a statement on a set of rows: the server would
    /// keep a plan that it made while the table was small, and read the whole table for each set.
    fn prepare(&mut self, statement: &Statement<'_>) -> Result<Option<Prepared>, StoreError> {
        self.transactions += u64::from(SYNTAX.begin == Some(&statement.sql));
        if statement.is_script() || matches!(statement.params.first(), Some(Param::Array(_))) {
            return Ok(None);
        }
        let types = statement.params.iter().map(type_of).collect();
        let key = (statement.sql.to_string(), types);
        if let Some(prepared) = self.prepared.get(&key) {
            return Ok(Some(prepared.clone()));
        }
        let work = within(self.timeout, self.client.prepare_typed(&key.0, &key.1));
        let prepared = Prepared {
            handle: self.accept(statement, None, self.executor.block_on(work))?,
            transaction: self.transactions,
        };
        if self.prepared.len() == MAX_PREPARED {
            self.prepared.clear();
        }
        self.prepared.insert(key, prepared.clone());
        Ok(Some(prepared))
    }

    /// Runs a script of the open transaction with `timeouts` times the usual time limit.
    fn run_patiently(&mut self, script: &str, timeouts: u32) -> Result<(), StoreError> {
        let usual = self.timeout;
        self.timeout *= timeouts;
        let result = self.execute(&Statement::plain(script));
        self.timeout = usual;
        result.map(drop)
    }

    fn limit_statements(&mut self, timeout: Duration) -> Result<(), StoreError> {
        let limit = format!("SET LOCAL statement_timeout = {}", statement_ms(timeout));
        self.execute(&Statement::plain(limit)).map(drop)
    }

    /// Queues the statement when first polled, so statements polled in order run in order.
    async fn send(&self, statement: &Statement<'_>, form: Option<&Prepared>) -> Result<u64, Error> {
        match form {
            Some(Prepared { handle, .. }) => {
                self.client.execute_raw(handle, &statement.params).await
            }
            None if statement.is_script() => {
                self.client.batch_execute(&statement.sql).await.map(|()| 0)
            }
            None => (self.client.execute_typed(&statement.sql, &typed(statement))).await,
        }
    }
}

impl Connection for PostgresConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let prepared = self.prepare(statement)?;
        let params = statement.params.iter();
        let params: Vec<_> = params.map(|param| param as &(dyn ToSql + Sync)).collect();
        let answer = self.executor.block_on(within(self.timeout, async {
            let rows = match &prepared {
                Some(prepared) => self.client.query(&prepared.handle, &params).await?,
                None => {
                    self.client
                        .query_typed(&statement.sql, &typed(statement))
                        .await?
                }
            };
            let convert = |row: &tokio_postgres::Row| {
                let cells = (0..row.len()).map(|at| row.try_get(at));
                cells.collect::<Result<_, _>>().map(Row)
            };
            rows.iter().map(convert).collect()
        }));
        self.accept(statement, prepared.as_ref(), answer)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        let prepared = self.prepare(statement)?;
        let work = within(self.timeout, self.send(statement, prepared.as_ref()));
        self.accept(statement, prepared.as_ref(), self.executor.block_on(work))
    }

    /// Sends all steps before it reads an answer. Those behind a failed one are rolled back with it
    /// or, if that was `BEGIN`, fail at [`HAS_BEGUN`](super::HAS_BEGUN).
    fn run(&mut self, steps: &[Step<'_>]) -> Result<(), StoreError> {
        let forms = steps.iter().map(|step| self.prepare(&step.statement));
        let forms: Vec<_> = forms.collect::<Result<_, _>>()?;
        let sends = steps.iter().zip(forms.iter().map(Option::as_ref));
        let mut flight: FuturesOrdered<_> = (sends.clone())
            .map(|(step, form)| self.send(&step.statement, form))
            .collect();
        let timeout = self.timeout;
        let answers = self.executor.block_on(async move {
            let mut answers = Vec::new();
            while let Some(answer) = tokio::time::timeout(timeout, flight.next())
                .await
                .transpose()
            {
                let failed = !matches!(answer, Ok(Ok(_)));
                answers.push(answer.ok());
                if failed {
                    break;
                }
            }
            answers
        });
        sends.zip(answers).try_for_each(|((step, form), answer)| {
            let rows = self.accept(&step.statement, form, answer)?;
            step.settle(rows, self)
        })
    }

    /// The server's own time limit does not hold for a commit.
    fn commit(&mut self, timeouts: u32) -> Result<(), StoreError> {
        self.run_patiently("COMMIT", timeouts)
    }

    fn check_deferred(&mut self, timeouts: u32) -> Result<(), StoreError> {
        let check = "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED";
        if timeouts == 1 {
            return self.run_patiently(check, 1);
        }
        // If the check fails, the rollback restores the limit.
        self.limit_statements(self.timeout * timeouts)?;
        self.run_patiently(check, timeouts)?;
        self.limit_statements(self.timeout)
    }

    fn was_hung_up(&self) -> bool {
        self.hung_up
    }
}

fn config(server: &Server) -> Result<Config, StoreError> {
    let parameter = |name| server.parameters.get(name).map(String::as_str);
    let mut config = Config::new();
    config
        .host(&server.host)
        .port(server.port)
        .user(&server.user)
        .dbname(&server.database)
        .application_name(parameter("application_name").unwrap_or("holdback"))
        .keepalives_idle(Duration::from_secs(60))
        .ssl_mode(match server.tls {
            Some(_) => SslMode::Require,
            None => SslMode::Disable,
        });
    if let Some(options) = parameter("options") {
        config.options(options);
    }
    if let Some(password) = server.password.read()? {
        config.password(password);
    }
    Ok(config)
}

fn connector(tls: Option<&Tls>) -> Result<MakeRustlsConnect, StoreError> {
    let own = tls.map(Tls::read_authorities).transpose()?.flatten();
    let roots = own.unwrap_or_else(|| RootCertStore {
        roots: webpki_roots::TLS_SERVER_ROOTS.into(),
    });
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(StoreError::misconfigured)?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(MakeRustlsConnect::new(config))
}

/// The server gives up a statement just before the client would, so that the error has a cause.
fn statement_ms(timeout: Duration) -> u128 {
    (timeout.as_millis() * 9 / 10).min(i32::MAX as u128)
}

/// Forces durable commits, without weakening a stricter setting. The server also ends the
/// transaction of a client that has vanished, which would otherwise keep its mark locked.
fn settings(timeout: Duration) -> String {
    let statement_ms = statement_ms(timeout);
    let idle_ms = timeout.as_millis() * 2;
    format!(
        "SELECT set_config('synchronous_commit', \
             replace(current_setting('synchronous_commit'), 'off', 'on'), false);
         SET statement_timeout = {statement_ms};
         SET idle_in_transaction_session_timeout = {idle_ms}"
    )
}

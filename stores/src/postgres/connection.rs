//! Runs statements on PostgreSQL, pipelined, with a time limit on each answer.
//!
//! Behind a pooler nothing may outlast a transaction, since the next can be another client's. So
//! there statements have no names, and each transaction starts with its own settings.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join3;
use futures_util::stream::FuturesOrdered;
use holdback::StoreError;
use holdback::store::StoreErrorKind;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Statement as Handle};

use super::SYNTAX;
use super::dial::{Dialer, Login};
use super::error::{
    classify, classify_users, has_other_result, is_hang_up, is_unclear, may_be_stale,
};
use super::types::{infer_bytea, reads_otherwise_as_bytea, type_of, typed};
use crate::network::{Executor, Server};
use crate::sql::{Connection, Param, Role, Row, Statement, Step, Suspicion};

const MAX_PREPARED: usize = 256;

pub(super) struct PostgresConnection {
    client: Client,
    role: Role,
    /// Behind a pooler: the script that starts a transaction, and makes its settings.
    pooled_begin: Option<String>,
    /// By text and types of parameters.
    prepared: HashMap<(String, Vec<Type>), Prepared>,
    /// How many transactions have been started.
    transactions: u64,
    executor: Executor,
    timeout: Duration,
    hung_up: bool,
    suspicion: Option<Suspicion>,
}

#[derive(Clone)]
struct Prepared {
    handle: Handle,
    /// The transaction in which it was prepared.
    transaction: u64,
}

/// How a statement is sent.
enum Form {
    Script,
    /// With these types of parameters.
    Unnamed(Vec<Type>),
    Named(Prepared),
}

/// The client's answer, or `None` if time ran out.
type Answer<T> = Option<Result<T, Error>>;

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Answer<T> {
    tokio::time::timeout(limit, work).await.ok()
}

impl PostgresConnection {
    pub fn open(dialer: &Dialer, role: Role) -> Result<Self, StoreError> {
        let executor = Executor::new()?;
        let Login {
            client,
            is_pooled,
            timeout,
        } = executor.block_on(dialer.dial())?;
        let mut connection = Self {
            client,
            role,
            pooled_begin: is_pooled.then(|| pooled_begin(role, timeout)),
            prepared: HashMap::new(),
            transactions: 0,
            executor,
            timeout,
            hung_up: false,
            suspicion: None,
        };
        if !is_pooled {
            connection.execute(&Statement::plain(settings(timeout, false)))?;
        }
        Ok(connection)
    }

    fn accept<T>(
        &mut self,
        statement: &Statement<'_>,
        form: &Form,
        answer: Answer<T>,
    ) -> Result<T, StoreError> {
        self.suspicion = None;
        let result = answer.ok_or_else(|| Server::silent(self.timeout))?;
        result.map_err(|error| {
            self.hung_up = is_hang_up(&error);
            let failure = match statement.is_users() {
                true => classify_users(&error),
                false => statement.blame(classify(&error)),
            };
            if statement.may_be_to_blame() && is_unclear(&error) {
                self.suspicion = Some(Suspicion::Data);
            } else if statement.is_watching()
                && matches!(form, Form::Named(_))
                && has_other_result(&error)
            {
                self.prepared.clear();
                self.suspicion = Some(Suspicion::Unwatched);
            }
            // A transient failure closes this connection and the idle ones, so the next try
            // prepares the statement afresh. What fails then is the user's own.
            if let Form::Named(prepared) = form
                && failure.kind() == StoreErrorKind::Rejected
                && may_be_stale(&error)
            {
                if prepared.transaction < self.transactions {
                    return StoreError::transient(failure);
                }
                // Or it would be old in the rehearsal that looks for it, every time.
                self.prepared.clear();
            }
            failure
        })
    }

    /// A statement on a set of rows gets no name: the server would keep a plan that it made while
    /// the table was small, and read the whole table for each set.
    fn prepare(&mut self, statement: &Statement<'_>) -> Result<Form, StoreError> {
        if statement.is_script() {
            self.transactions += u64::from(is_begin(statement));
            return Ok(Form::Script);
        }
        let types = statement.params.iter().map(type_of).collect();
        let is_for_set = matches!(statement.params.first(), Some(Param::Array(_)));
        if is_for_set || self.pooled_begin.is_some() {
            return Ok(Form::Unnamed(types));
        }
        let key = (statement.sql.to_string(), types);
        if let Some(prepared) = self.prepared.get(&key) {
            return Ok(Form::Named(prepared.clone()));
        }
        let work = within(self.timeout, self.client.prepare_typed(&key.0, &key.1));
        let prepared = Prepared {
            handle: self.accept(statement, &Form::Script, self.executor.block_on(work))?,
            transaction: self.transactions,
        };
        if self.prepared.len() == MAX_PREPARED {
            self.prepared.clear();
        }
        self.prepared.insert(key, prepared.clone());
        Ok(Form::Named(prepared))
    }

    /// Prepares statements of the open transaction. A user's text goes in another form to a
    /// `bytea`, so where that makes a difference, the server is asked which parameters are such.
    fn prepare_all(&mut self, steps: &[Step<'_>]) -> Result<Vec<Form>, StoreError> {
        let (mut forms, mut inferred) = (Vec::new(), HashMap::new());
        for Step { statement, .. } in steps {
            let mut form = self.prepare(statement)?;
            if let Form::Unnamed(types) = &mut form
                && statement.params.iter().any(reads_otherwise_as_bytea)
            {
                let key = (&*statement.sql, types.clone());
                if !inferred.contains_key(&key) {
                    let work = within(self.timeout, infer_bytea(&self.client, key.0, types));
                    let answer = self.executor.block_on(work);
                    inferred.insert(key.clone(), self.accept(statement, &Form::Script, answer)?);
                }
                types.clone_from(&inferred[&key]);
            }
            forms.push(form);
        }
        Ok(forms)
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
        self.execute(&Statement::plain(local_limit(timeout)))
            .map(drop)
    }

    /// Queues the statement when first polled, so statements polled in order run in order.
    async fn send(&self, statement: &Statement<'_>, form: &Form) -> Result<u64, Error> {
        let (client, sql) = (&self.client, &*statement.sql);
        match form {
            Form::Named(prepared) => {
                client
                    .execute_raw(&prepared.handle, &statement.params)
                    .await
            }
            Form::Unnamed(types) => client.execute_typed(sql, &typed(statement, types)).await,
            Form::Script => {
                let begin = self.pooled_begin.as_deref().filter(|_| is_begin(statement));
                client.batch_execute(begin.unwrap_or(sql)).await.map(|()| 0)
            }
        }
    }

    async fn fetch(&self, statement: &Statement<'_>, form: &Form) -> Result<Vec<Row>, Error> {
        let (client, sql) = (&self.client, &*statement.sql);
        let rows = match form {
            Form::Named(prepared) => {
                let params = statement.params.iter();
                let params: Vec<_> = params.map(|param| param as &(dyn ToSql + Sync)).collect();
                client.query(&prepared.handle, &params).await?
            }
            Form::Unnamed(types) => client.query_typed(sql, &typed(statement, types)).await?,
            Form::Script => client.query_typed(sql, &[]).await?,
        };
        let convert = |row: &tokio_postgres::Row| {
            let cells = (0..row.len()).map(|at| row.try_get(at));
            cells.collect::<Result<_, _>>().map(Row)
        };
        rows.iter().map(convert).collect()
    }

    /// Waits for one statement. Behind a pooler, a reader's gets a transaction for its time limit,
    /// in the same round trip: without one, it would go on waiting for a lock on the server
    /// after its client has given up.
    fn wait_for<T: Send>(&self, work: impl Future<Output = Result<T, Error>> + Send) -> Answer<T> {
        let client = &self.client;
        self.executor.block_on(within(self.timeout, async {
            let (Some(begin), Role::Reader) = (&self.pooled_begin, self.role) else {
                return work.await;
            };
            let (begin, end) = (client.batch_execute(begin), client.batch_execute("END"));
            let (begun, result, ended) = join3(begin, work, end).await;
            begun.and(result).and_then(|answer| ended.map(|()| answer))
        }))
    }
}

impl Connection for PostgresConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let form = self.prepare(statement)?;
        let answer = self.wait_for(self.fetch(statement, &form));
        self.accept(statement, &form, answer)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        let form = self.prepare(statement)?;
        let answer = self.wait_for(self.send(statement, &form));
        self.accept(statement, &form, answer)
    }

    /// Sends all steps before it reads an answer. Those behind a failed one are rolled back with it
    /// or, if that was `BEGIN`, fail at [`HAS_BEGUN`](super::HAS_BEGUN).
    fn run(&mut self, steps: &[Step<'_>]) -> Result<(), StoreError> {
        let forms = self.prepare_all(steps)?;
        let sends = steps.iter().zip(&forms);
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

    fn take_suspicion(&mut self) -> Option<Suspicion> {
        self.suspicion.take()
    }

    fn assume(&mut self, role: Role) -> Result<(), StoreError> {
        self.role = role;
        if let Some(begin) = &mut self.pooled_begin {
            *begin = pooled_begin(role, self.timeout);
        }
        Ok(())
    }
}

fn pooled_begin(role: Role, timeout: Duration) -> String {
    match SYNTAX.begin.filter(|_| role == Role::Writer) {
        Some(begin) => format!("{begin}; {}", settings(timeout, true)),
        None => format!("BEGIN; {}", local_limit(timeout)),
    }
}

fn local_limit(timeout: Duration) -> String {
    format!("SET LOCAL statement_timeout = {}", statement_ms(timeout))
}

fn is_begin(statement: &Statement<'_>) -> bool {
    SYNTAX.begin == Some(&statement.sql)
}

/// The server gives up a statement just before the client would, so that the error has a cause.
fn statement_ms(timeout: Duration) -> u128 {
    (timeout.as_millis() * 9 / 10).min(i32::MAX as u128)
}

/// Forces durable commits, without weakening a stricter setting. The server also ends the
/// transaction of a client that has vanished, which would otherwise keep its mark locked.
fn settings(timeout: Duration, is_local: bool) -> String {
    let statement_ms = statement_ms(timeout);
    let idle_ms = timeout.as_millis() * 2;
    format!(
        "SELECT set_config('statement_timeout', '{statement_ms}', {is_local}), \
         set_config('idle_in_transaction_session_timeout', '{idle_ms}', {is_local}), \
         set_config('synchronous_commit', \
             replace(current_setting('synchronous_commit'), 'off', 'on'), {is_local})"
    )
}

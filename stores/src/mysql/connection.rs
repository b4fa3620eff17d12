//! Runs statements on MySQL or MariaDB, with a time limit on each read and write.

use std::time::Duration;

use holdback::StoreError;
use holdback::store::Param as Users;
use mysql::consts::CapabilityFlags;
use mysql::prelude::Queryable;
use mysql::{Conn, OptsBuilder, SslOpts, Value};
use rustls::crypto::CryptoProvider;

use super::dial::dial;
use super::error::{classify, classify_users, is_hang_up, is_refused_login};
use crate::network::Server;
use crate::sql::{Cell, Connection, Param, Role, Row, Statement};

pub(super) struct MysqlConnection {
    client: Conn,
    timeout: Duration,
    hung_up: bool,
}

impl MysqlConnection {
    pub fn open(server: &Server, role: Role) -> Result<Self, StoreError> {
        let timeout = server.timeout;
        let client = dial(server, config(server, role)?).map_err(|error| {
            let failure = classify(&error, timeout);
            if is_refused_login(&error) {
                return server.password.refused(&failure);
            }
            failure
        })?;
        let mut connection = Self {
            client,
            timeout,
            hung_up: false,
        };
        // Unlike PostgreSQL's, this setting is the whole server's, so a session cannot force it.
        let lazy = Statement::plain("SELECT @@innodb_flush_log_at_trx_commit = 0");
        if connection.query(&lazy)?.iter().any(|row| row.is_true(0)) {
            return Err(StoreError::misconfigured(
                "the server confirms commits that it has not written, and a crash would lose \
                 them: SET GLOBAL innodb_flush_log_at_trx_commit = 1",
            ));
        }
        Ok(connection)
    }

    fn accept<T>(
        &mut self,
        statement: &Statement<'_>,
        result: mysql::Result<T>,
    ) -> Result<T, StoreError> {
        result.map_err(|error| {
            self.hung_up = is_hang_up(&error);
            match statement.is_users() {
                true => classify_users(&error, self.timeout),
                false => statement.blame(classify(&error, self.timeout)),
            }
        })
    }
}

impl Connection for MysqlConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let convert = |row: mysql::Row| Row(row.unwrap().into_iter().map(cell).collect());
        let rows = match values(statement)? {
            Some(values) => self.client.exec_map(&*statement.sql, values, convert),
            None => self.client.query_map(&statement.sql, convert),
        };
        self.accept(statement, rows)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        // An error can come among the rows, and the client's `exec_drop` would drop it with them.
        let skip = |(), _: mysql::Row| ();
        let result = match values(statement)? {
            Some(values) => self.client.exec_fold(&*statement.sql, values, (), skip),
            None => self.client.query_fold(&statement.sql, (), skip),
        };
        self.accept(statement, result)?;
        Ok(self.client.affected_rows())
    }

    fn was_hung_up(&self) -> bool {
        self.hung_up
    }
}

/// `None` for a script.
fn values(statement: &Statement<'_>) -> Result<Option<Vec<Value>>, StoreError> {
    let convert = |param: &Param<'_>| match *param {
        Param::Integer(integer) => Ok(Value::from(integer)),
        Param::Text(text) => Ok(Value::from(text)),
        Param::Bytes(bytes) => Ok(Value::from(bytes)),
        Param::Users(Users::Null) => Ok(Value::NULL),
        Param::Users(Users::Bool(truth)) => Ok(Value::from(truth)),
        Param::Users(Users::Int(integer)) => Ok(Value::from(integer)),
        Param::Users(Users::Float(float)) => Ok(Value::from(float)),
        Param::Users(Users::Text(text)) => Ok(Value::from(text)),
        Param::Users(Users::Bytes(bytes)) => Ok(Value::from(bytes)),
        _ => Err(StoreError::rejected("MySQL has no such type of parameter")),
    };
    let params = &statement.params;
    (!statement.is_script())
        .then(|| params.iter().map(convert).collect())
        .transpose()
}

fn cell(value: Value) -> Cell {
    match value {
        Value::Bytes(bytes) => Cell::Bytes(bytes),
        Value::Int(integer) => Cell::Integer(integer),
        Value::UInt(integer) => Cell::Integer(integer.try_into().unwrap_or(i64::MAX)),
        _ => Cell::Null,
    }
}

/// All but the host.
fn config(server: &Server, role: Role) -> Result<OptsBuilder, StoreError> {
    let tls = server.tls.as_ref().map(|tls| {
        // The client takes the process's default, and panics if a build has two and none is set.
        if CryptoProvider::get_default().is_none() {
            let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        }
        SslOpts::default().with_root_cert_path(tls.authorities.clone())
    });
    Ok(OptsBuilder::new()
        .tcp_port(server.port)
        .prefer_socket(false)
        .user(Some(&server.user))
        .pass(server.password.read()?)
        .db_name(Some(&server.database))
        .ssl_opts(tls)
        .tcp_connect_timeout(Some(server.timeout))
        .read_timeout(Some(server.timeout))
        .write_timeout(Some(server.timeout))
        .tcp_keepalive_time_ms(Some(60_000))
        .stmt_cache_size(128)
        // An update that changes nothing must still count the row that it found.
        .additional_capabilities(CapabilityFlags::CLIENT_FOUND_ROWS)
        .init(settings(server.timeout, role)))
}

/// Strict mode turns cut data into errors, and READ COMMITTED takes no gap locks, which would make
/// writers of different keys wait for each other.
///
/// The server must also end the transaction of a client that has vanished, which keeps its mark
/// locked. Only MariaDB has a limit for just that, so on MySQL an idle writer is hung up on too.
/// MariaDB also gives up a write just before the client does, which frees the mark for the retry.
fn settings(timeout: Duration, role: Role) -> Vec<String> {
    let lock_seconds = (timeout * 9 / 10).as_secs().max(1);
    let statement_seconds = (timeout * 9 / 10).as_secs_f64();
    let idle_seconds = (timeout * 2).as_secs().max(1);
    let transactions = match role {
        Role::Reader => "autocommit = 1".into(),
        Role::Writer => format!(
            "autocommit = 0, wait_timeout = {idle_seconds} \
             /*M! , idle_transaction_timeout = {idle_seconds}, wait_timeout = DEFAULT, \
             max_statement_time = {statement_seconds} */"
        ),
    };
    vec![
        format!(
            "SET NAMES utf8mb4, sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION', \
             innodb_lock_wait_timeout = {lock_seconds}, lock_wait_timeout = {lock_seconds}, \
             {transactions}"
        ),
        "SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED".into(),
    ]
}

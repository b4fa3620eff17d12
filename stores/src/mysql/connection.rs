//! Runs statements on MySQL or MariaDB, with a time limit on each read and write.

use std::time::Duration;

use holdback::StoreError;
use holdback::store::{Param as Users, StoreErrorKind};
use mysql::prelude::Queryable;
use mysql::{Conn, Value};

use super::dial::dial;
use super::error::{classify, classify_users, is_hang_up, is_unclear};
use super::session::Session;
use super::url::Host;
use super::watch;
use crate::sql::{Cell, Connection, Lexicon, Param, Role, Row, Statement, Suspicion};

pub(super) struct MysqlConnection {
    client: Conn,
    session: Session,
    timeout: Duration,
    hung_up: bool,
    suspicion: Option<Suspicion>,
}

impl MysqlConnection {
    pub fn open(host: &Host, role: Role, must_be_writable: bool) -> Result<Self, StoreError> {
        let (mut client, timeout) = (dial(host)?, host.server.timeout);
        Ok(Self {
            session: Session::start(&mut client, timeout, role, must_be_writable)?,
            client,
            timeout,
            hung_up: false,
            suspicion: None,
        })
    }

    /// Shows each row to `visit`.
    fn send(
        &mut self,
        statement: &Statement<'_>,
        mut visit: impl FnMut(mysql::Row),
    ) -> Result<(), StoreError> {
        let set = (self.session).set_mode(&mut self.client, statement.is_users());
        set.map_err(|error| self.explain(statement, &error))?;
        // An error can come among the rows, and the client's `exec_drop` would drop it with them.
        let mut visit = |(), row| visit(row);
        let (client, sql) = (&mut self.client, &*statement.sql);
        let result = match values(statement)? {
            None => client.query_fold(sql, (), visit),
            Some(values) if statement.is_users() => client.exec_fold(sql, values, (), visit),
            Some(values) => match watch::execute(client, sql, values, &mut visit) {
                Ok(Some(suspicion)) if statement.is_watching() => {
                    self.suspicion = Some(suspicion);
                    return Err(StoreError::misconfigured("the table may have changed"));
                }
                Ok(Some(_)) => {
                    let values = self::values(statement)?.unwrap_or_default();
                    client.exec_fold(sql, values, (), visit)
                }
                result => result.map(drop),
            },
        };
        result.map_err(|error| self.explain(statement, &error))
    }

    fn explain(&mut self, statement: &Statement<'_>, error: &mysql::Error) -> StoreError {
        self.hung_up = is_hang_up(error);
        let failure = match statement.is_users() {
            true => classify_users(error, self.timeout),
            false => statement.blame(classify(error, self.timeout)),
        };
        let may_be_data = failure.kind() == StoreErrorKind::Misconfigured
            && statement.may_be_to_blame()
            && is_unclear(error);
        self.suspicion = may_be_data.then_some(Suspicion::Data);
        failure
    }
}

impl Connection for MysqlConnection {
    fn query(&mut self, statement: &Statement<'_>) -> Result<Vec<Row>, StoreError> {
        let mut rows = Vec::new();
        self.send(statement, |row| {
            rows.push(Row(row.unwrap().into_iter().map(cell).collect()));
        })?;
        Ok(rows)
    }

    fn execute(&mut self, statement: &Statement<'_>) -> Result<u64, StoreError> {
        self.send(statement, drop)?;
        Ok(self.client.affected_rows())
    }

    fn was_hung_up(&self) -> bool {
        self.hung_up
    }

    fn take_suspicion(&mut self) -> Option<Suspicion> {
        self.suspicion.take()
    }

    fn assume(&mut self, role: Role) -> Result<(), StoreError> {
        let settings = Statement::plain(Session::settings_of(role, self.timeout));
        self.execute(&settings.for_bookkeeping()).map(drop)
    }

    fn lexicon(&self) -> Option<Lexicon> {
        Some(self.session.lexicon)
    }
}

/// `None` for a script.
fn values(statement: &Statement<'_>) -> Result<Option<Vec<Value>>, StoreError> {
    let convert = |param: &Param<'_>| match *param {
        Param::Integer(integer) => Ok(Value::from(integer)),
        Param::Text(text) => Ok(Value::from(text)),
        Param::Bytes(bytes) => Ok(Value::from(bytes)),
        Param::String(ref text) => Ok(Value::from(text.as_deref())),
        Param::Float(float) => Ok(Value::from(float)),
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
        Value::Float(float) => Cell::Bytes(format!("{float:e}").into()),
        Value::Double(float) => Cell::Bytes(format!("{float:e}").into()),
        _ => Cell::Null,
    }
}

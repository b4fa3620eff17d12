//! A connection's settings. The store's own statements must work whatever the server's defaults
//! are, and a user's must mean what they do in any other client.

use std::time::Duration;

use holdback::StoreError;
use mysql::Conn;
use mysql::prelude::Queryable;

use super::error::classify;
use crate::sql::{Lexicon, Role};

/// Strict mode turns cut data into errors.
const OWN_MODE: &str = "STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION";

/// Each of these defaults could refuse a clear, cut a result short, or change what a commit does.
const OVERRIDES: &str = "NAMES utf8mb4, sql_safe_updates = 0, sql_big_selects = 1, \
     sql_select_limit = 18446744073709551615, unique_checks = 1, completion_type = 'NO_CHAIN'";

const DEFAULTS: &str = "SELECT @@sql_mode, @@innodb_flush_log_at_trx_commit = 0, \
     @@log_bin AND @@binlog_format = 'STATEMENT', @@read_only";

pub(super) struct Session {
    pub lexicon: Lexicon,
    /// The server's `sql_mode`, if the store's statements cannot run in it.
    users_mode: Option<String>,
    is_in_users_mode: bool,
}

impl Session {
    pub fn start(
        client: &mut Conn,
        timeout: Duration,
        role: Role,
        must_be_writable: bool,
    ) -> Result<Self, StoreError> {
        let explain = |error| classify(&error, timeout);
        let lock_seconds = (timeout * 9 / 10).as_secs().max(1);
        let settings = format!(
            "{}, {OVERRIDES}, innodb_lock_wait_timeout = {lock_seconds}, \
             lock_wait_timeout = {lock_seconds}",
            Self::settings_of(role, timeout)
        );
        client.query_drop(settings).map_err(explain)?;
        let defaults = client.query_first_opt(DEFAULTS).map_err(explain)?;
        let defaults = defaults.transpose().map_err(StoreError::misconfigured)?;
        let defaults: (String, bool, bool, String) = defaults.unwrap_or_default();
        let (mode, is_lazy, logs_statements, read_only) = defaults;
        if must_be_writable && !matches!(&*read_only, "0" | "OFF") {
            return Err(StoreError::transient("the server is read-only"));
        }
        // Unlike PostgreSQL's, this setting is the whole server's, so a session cannot force it.
        if is_lazy {
            return Err(StoreError::misconfigured(
                "the server confirms commits that it has not written, and a crash would lose \
                 them: SET GLOBAL innodb_flush_log_at_trx_commit = 1",
            ));
        }
        // READ COMMITTED takes no gap locks, which would make writers of different keys wait for
        // each other. A server that logs statements refuses to write at that level.
        let level = match logs_statements {
            true => "REPEATABLE READ",
            false => "READ COMMITTED",
        };
        let isolation = format!("SET SESSION TRANSACTION ISOLATION LEVEL {level}");
        client.query_drop(isolation).map_err(explain)?;

        let has = |flag| mode.split(',').any(|set| set == flag);
        let lexicon = match () {
            () if has("NO_BACKSLASH_ESCAPES") => Lexicon::MYSQL_NO_BACKSLASH_ESCAPES,
            () if has("ANSI_QUOTES") => Lexicon::MYSQL_ANSI_QUOTES,
            () => Lexicon::MYSQL,
        };
        let is_strict = has("STRICT_TRANS_TABLES") || has("STRICT_ALL_TABLES");
        let suits_both = is_strict && !has("EMPTY_STRING_IS_NULL") && !has("ORACLE");
        let mut session = Self {
            lexicon,
            users_mode: (!suits_both).then_some(mode),
            is_in_users_mode: true,
        };
        session.set_mode(client, false).map_err(explain)?;
        Ok(session)
    }

    /// The server must end the transaction of a client that has vanished, which keeps its mark
    /// locked. Only MariaDB has a limit for just that, so on MySQL an idle writer is hung up on too.
    /// MariaDB also gives up a write just before the client does, which frees the mark for the retry.
    pub fn settings_of(role: Role, timeout: Duration) -> String {
        let statement_seconds = (timeout * 9 / 10).as_secs_f64();
        let idle_seconds = (timeout * 2).as_secs().max(1);
        match role {
            Role::Reader => "SET autocommit = 1, wait_timeout = DEFAULT".into(),
            Role::Writer => format!(
                "SET autocommit = 0, wait_timeout = {idle_seconds} \
                 /*M! , idle_transaction_timeout = {idle_seconds}, wait_timeout = DEFAULT, \
                 max_statement_time = {statement_seconds} */"
            ),
        }
    }

    /// Comes before each statement. In the servers' usual modes it sends nothing.
    pub fn set_mode(&mut self, client: &mut Conn, is_users: bool) -> mysql::Result<()> {
        if let Some(users_mode) = &self.users_mode
            && self.is_in_users_mode != is_users
        {
            // The server gave it, as a list of its own words.
            let mode = if is_users { users_mode } else { OWN_MODE };
            client.query_drop(format!("SET sql_mode = '{mode}'"))?;
            self.is_in_users_mode = is_users;
        }
        Ok(())
    }
}

//! Asynchronous replicas of a PostgreSQL server.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use parking_lot::Mutex;

use super::{Folder, Port, Server};
use crate::{Kind, program, wait_until};

impl Server {
    /// Starts a standby, without TLS, that has all that this server has and follows it.
    pub fn replica(&self) -> Arc<Self> {
        assert!(self.kind == Kind::Postgres && !self.tls);
        let replica = Self {
            kind: self.kind,
            flavor: self.flavor,
            process: Mutex::new(None),
            folder: Folder::new(self.flavor.stop_signal()),
            port: Port::reserve(),
            tls: false,
            // Clear of the names that this server gives out.
            databases: AtomicU32::new(1 << 16),
        };
        replica.restart_as_replica_of(self);
        Arc::new(replica)
    }

    /// After a [`Server::kill`], replaces this server's data with `primary`'s, and follows that.
    pub fn restart_as_replica_of(&self, primary: &Self) {
        let _ = fs::remove_dir_all(self.folder.path("data"));
        let mut copy = self.folder.command("pg_basebackup");
        copy.args("-D data -U admin --write-recovery-conf --checkpoint=fast --no-sync".split(' '));
        copy.args(["--no-manifest", "-p", &primary.port.number.to_string()]);
        program::run(copy.arg("-h").arg(primary.folder())).unwrap();
        self.restart();
    }

    /// Waits until this replica shows all that `primary` has committed.
    pub fn catch_up_with(&self, primary: &Self) {
        let end = primary.administer("SELECT pg_current_wal_flush_lsn()");
        self.wait_for(&format!(
            "pg_last_wal_replay_lsn() >= '{}'",
            end.unwrap()[0]
        ));
    }

    /// Makes this replica miss whatever its primary commits from now on.
    pub fn stop_following(&self) {
        (self.administer("ALTER SYSTEM SET primary_conninfo = ''")).unwrap();
        self.administer("SELECT pg_reload_conf()").unwrap();
        self.wait_for("NOT EXISTS (SELECT FROM pg_stat_wal_receiver)");
    }

    /// Makes this replica a primary, with what it has received.
    pub fn promote(&self) {
        self.administer("SELECT pg_promote(false)").unwrap();
        self.wait_for("NOT pg_is_in_recovery()");
    }

    fn wait_for(&self, condition: &str) {
        let query = format!("SELECT {condition}");
        wait_until(condition, || self.administer(&query).unwrap() == ["t"]);
    }
}

//! PgBouncer, in front of a PostgreSQL server.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::Child;

use rustix::process::Signal;

use super::{Folder, PASSWORD, Port};
use crate::{Database, program, wait_until};

/// A PgBouncer on loopback. Dropping it ends it.
pub struct Pooler {
    process: Child,
    folder: Folder,
    port: Port,
    database: String,
    settings: String,
}

impl Pooler {
    /// Starts one for `database`, in transaction mode, that gives each transaction the connection
    /// that has been idle the longest. `settings` are lines of its configuration, which override
    /// these, such as `pool_mode = session`.
    pub fn start(database: &Database, settings: &[&str]) -> Self {
        let (folder, port) = (Folder::new(Signal::KILL), Port::reserve());
        let settings = format!(
            "[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = users\nadmin_users = app\n\
             pool_mode = transaction\nserver_round_robin = 1\nserver_login_retry = 0.1\n\
             default_pool_size = 40\n{}\n",
            port.number,
            settings.join("\n")
        );
        fs::write(folder.path("users"), format!("\"app\" \"{PASSWORD}\"\n")).unwrap();
        configure(&folder, database.server().address(), &settings);
        let log = File::create(folder.path("log")).unwrap();
        let mut command = folder.command("pgbouncer");
        let process = command.arg("pgbouncer.ini").stderr(log).spawn().unwrap();
        folder.watch(Some(process.id()));
        let mut pooler = Self {
            process,
            folder,
            port,
            database: database.url().rsplit('/').next().unwrap().into(),
            settings,
        };
        wait_until("the pooler listens", || {
            let ended = pooler.process.try_wait().unwrap().is_some();
            assert!(
                !ended,
                "{:?}",
                fs::read_to_string(pooler.folder.path("log"))
            );
            TcpStream::connect(pooler.address()).is_ok()
        });
        pooler
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number).into()
    }

    /// The database's URL by way of the pooler.
    pub fn url(&self) -> String {
        self.url_of(&self.database)
    }

    /// Sends later transactions to `server`, and keeps its clients, as in a failover.
    pub fn point_to(&self, server: SocketAddr) {
        configure(&self.folder, server, &self.settings);
        self.run("pgbouncer", "RELOAD");
    }

    /// As [`Database::sql`], as another client of the pooler.
    #[track_caller]
    pub fn sql(&self, script: &str) -> Vec<String> {
        self.run(&self.database, script)
    }

    fn url_of(&self, database: &str) -> String {
        format!("postgres://app:{PASSWORD}@{}/{database}", self.address())
    }

    #[track_caller]
    fn run(&self, database: &str, script: &str) -> Vec<String> {
        let mut psql = self.folder.command("psql");
        psql.args(["-XqAt", "-c", script, &self.url_of(database)]);
        let output = program::run(&mut psql).unwrap();
        output.lines().map(Into::into).collect()
    }
}

fn configure(folder: &Folder, server: SocketAddr, settings: &str) {
    let (host, port) = (server.ip(), server.port());
    let text = format!("[databases]\n* = host={host} port={port}\n{settings}");
    fs::write(folder.path("pgbouncer.ini"), text).unwrap();
}

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        self.folder.watch(None);
    }
}

//! A database server of the tests' own.

mod certificate;
mod folder;
mod mariadb;
#[cfg(feature = "mongodb")]
pub(crate) mod mongodb;
mod mysql;
mod pgbouncer;
mod port;
mod postgres;
mod replica;

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use crate::{Kind, program, wait_until};
use folder::Folder;
pub use pgbouncer::Pooler;
pub use port::Port;

/// The password of the user `app`, who may do anything in each test's database.
pub const PASSWORD: &str = "s3cret-of-app";

/// What differs between kinds of server.
trait Flavor: Send + Sync {
    /// The scheme of its URLs, which also names a database that always exists.
    fn scheme(&self) -> &'static str;
    fn initialize(&self, folder: &Folder, tls: bool);
    fn server(&self, folder: &Folder, port: u16, tls: bool) -> Command;
    /// An administrator's client that runs `script`, and prints tabs between fields.
    fn client(&self, folder: &Folder, port: u16, database: &str, script: &str) -> Command;
    /// The script that leaves `app` as the only user who can connect over TCP.
    fn create_user(&self) -> String;
    fn create_database(&self, name: &str) -> String;
    /// The quickest way to end the server that leaves nothing outside its folder.
    fn stop_signal(&self) -> Signal;
}

/// A PostgreSQL, MariaDB or MySQL server on loopback, with durable commits. Dropping it ends it.
pub struct Server {
    pub(crate) kind: Kind,
    flavor: &'static dyn Flavor,
    process: Mutex<Option<Child>>,
    folder: Folder,
    port: Port,
    tls: bool,
    databases: AtomicU32,
}

impl Server {
    /// Starts a server that offers no TLS.
    pub fn start(kind: Kind) -> Arc<Self> {
        Self::create(kind, false)
    }

    /// Starts a server that insists on TLS, with a certificate for 127.0.0.1 and `db.test`.
    pub fn start_with_tls(kind: Kind) -> Arc<Self> {
        Self::create(kind, true)
    }

    fn create(kind: Kind, tls: bool) -> Arc<Self> {
        let flavor: &dyn Flavor = match kind {
            Kind::Sqlite => panic!("SQLite has no server"),
            Kind::Postgres => &postgres::Postgres,
            Kind::Mariadb => &mariadb::Mariadb,
            Kind::Mysql => &mysql::Mysql,
        };
        let folder = Folder::new(flavor.stop_signal());
        if tls {
            certificate::issue(&folder);
        }
        flavor.initialize(&folder, tls);
        let server = Self {
            kind,
            flavor,
            process: Mutex::new(None),
            folder,
            port: Port::reserve(),
            tls,
            databases: AtomicU32::new(0),
        };
        server.restart();
        server.administer(&flavor.create_user()).unwrap();
        Arc::new(server)
    }

    /// Where it listens, also after a restart.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number).into()
    }

    /// The folder that holds its Unix socket, its certificates, and `log`.
    pub fn folder(&self) -> PathBuf {
        self.folder.path("")
    }

    /// Ends every process of the server with SIGKILL.
    pub fn kill(&self) {
        let mut process = self.process.lock().take().expect("the server runs");
        let pid = Pid::from_child(&process);
        // Stopped, it can neither fork another child nor tidy up after those that die.
        kill_process(pid, Signal::STOP).unwrap();
        let children = children_of(process.id());
        for &child in &children {
            kill_process(child, Signal::KILL).unwrap();
        }
        let has_ended = |child: &Pid| status(child.as_raw_pid()).is_none_or(|(at, _)| at == 'Z');
        wait_until("the children have ended", || children.iter().all(has_ended));
        process.kill().unwrap();
        process.wait().unwrap();
        self.folder.watch(None);
    }

    /// Starts the server after a [`Server::kill`], and waits until it has recovered.
    pub fn restart(&self) {
        self.restart_with(&[]);
    }

    /// As [`Server::restart`], with more arguments for the server.
    pub fn restart_with(&self, arguments: &[&str]) {
        let mut process = self.process.lock();
        assert!(process.is_none(), "the server runs already");
        let path = self.folder.path("log");
        let log = File::options().create(true).append(true).open(&path);
        let log = log.unwrap();
        let mut command = self.flavor.server(&self.folder, self.port.number, self.tls);
        command.args(arguments);
        command.stdout(log.try_clone().unwrap()).stderr(log);
        let child = process.insert(command.spawn().unwrap());
        self.folder.watch(Some(child.id()));
        wait_until("the server answers", || {
            let ended = child.try_wait().unwrap().is_some();
            assert!(!ended, "{}", fs::read_to_string(&path).unwrap());
            self.administer("SELECT 1").is_ok()
        });
    }

    pub(crate) fn create_database(&self) -> String {
        let name = format!("shop{}", self.databases.fetch_add(1, Relaxed));
        let create = self.flavor.create_database(&name);
        self.administer(&create).unwrap();
        name
    }

    /// The store URL of the database with the given name.
    pub fn url(&self, database: &str) -> String {
        let (scheme, address) = (self.flavor.scheme(), self.address());
        format!("{scheme}://app:{PASSWORD}@{address}/{database}")
    }

    /// As [`Database::sql`](crate::Database::sql), in the database with the given name.
    pub fn sql(&self, database: &str, script: &str) -> Result<Vec<String>, String> {
        let port = self.port.number;
        let output = program::run(&mut self.flavor.client(&self.folder, port, database, script))?;
        Ok(output.lines().map(|row| row.replace('\t', "|")).collect())
    }

    /// Runs a script outside the tests' databases, with every right.
    pub fn administer(&self, script: &str) -> Result<Vec<String>, String> {
        self.sql(self.flavor.scheme(), script)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.get_mut().take()
            && let Ok(None) = process.try_wait()
        {
            let _ = kill_process(Pid::from_child(&process), self.flavor.stop_signal());
            let _ = process.wait();
        }
        self.folder.watch(None);
    }
}

fn children_of(parent: u32) -> Vec<Pid> {
    let names = fs::read_dir("/proc").unwrap().flatten();
    let ids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    ids.filter(|&id| status(id).is_some_and(|(_, of)| of == parent))
        .filter_map(Pid::from_raw)
        .collect()
}

/// A process's state and its parent's id.
fn status(id: i32) -> Option<(char, u32)> {
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}

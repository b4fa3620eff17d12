//! A MongoDB server of the tests' own. It has no client program, so tests use the driver.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::process::Child;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use holdback::Store;
use holdback_stores::Options;
use mongodb::Client;
use mongodb::bson::{Document, doc};
use parking_lot::Mutex;
use rustix::process::Signal;
use tokio::runtime::{Builder, Runtime};

use super::{Folder, PASSWORD, Port, certificate};
use crate::{PATIENCE, Proxy, program, wait_until};

const USUAL: &str = "--bind_ip 127.0.0.1 --nounixsocket --dbpath . \
    --setParameter diagnosticDataCollectionEnabled=false --setParameter enableTestCommands=1";
/// By default a transaction waits 5 ms for its turn, which on a loaded machine is too little.
const MEMBER: &str = "--replSet rs --keyFile members.key --oplogSize 256 \
    --setParameter maxTransactionLockRequestTimeoutMillis=60000 \
    --setParameter scramSHA256IterationCount=5000";
const TLS: &str = "--tlsMode allowTLS --tlsCertificateKeyFile server.both \
    --tlsCAFile authority.pem --tlsAllowConnectionsWithoutCertificates";

/// A `mongod` on loopback. Dropping it ends it.
pub struct Mongod {
    process: Mutex<Option<Child>>,
    arguments: String,
    folder: Folder,
    port: Port,
    databases: AtomicU32,
    runtime: Runtime,
}

impl Mongod {
    /// Starts a replica set of one member, with more `arguments`. Its user `app` may read and write
    /// every database.
    pub fn start(arguments: &str) -> Arc<Self> {
        Self::start_bare(&format!("{MEMBER} {arguments}")).initiate(&[])
    }

    /// Starts a replica set of three members, and gives its primary and the other two.
    pub fn start_three() -> (Arc<Self>, [Self; 2]) {
        let others = [(); 2].map(|()| Self::start_bare(MEMBER));
        (Self::start_bare(MEMBER).initiate(&others), others)
    }

    /// As [`Mongod::start`], and it offers TLS, with a certificate for 127.0.0.1.
    pub fn start_with_tls() -> Arc<Self> {
        let folder = Folder::new(Signal::KILL);
        certificate::issue(&folder);
        // MongoDB takes a certificate and its key in one file.
        for name in ["server", "client"] {
            let path = |kind| folder.path(&format!("{name}.{kind}"));
            let parts = ["pem", "key"].map(|kind| fs::read(path(kind)).unwrap());
            fs::write(path("both"), parts.concat()).unwrap();
        }
        Self::bare_in(folder, &format!("{MEMBER} {TLS}")).initiate(&[])
    }

    /// Starts a server with no users and no replica set, unless `arguments` name one.
    pub fn start_bare(arguments: &str) -> Self {
        Self::bare_in(Folder::new(Signal::KILL), arguments)
    }

    fn bare_in(folder: Folder, arguments: &str) -> Self {
        let mut private = File::options();
        let key = private.create_new(true).write(true).mode(0o600);
        (key.open(folder.path("members.key"))
            .unwrap()
            .write_all(b"members"))
        .unwrap();
        let mut runtime = Builder::new_multi_thread();
        let server = Self {
            process: Mutex::new(None),
            arguments: format!("{USUAL} {arguments}"),
            folder,
            port: Port::reserve(),
            databases: AtomicU32::new(0),
            runtime: runtime.worker_threads(1).enable_all().build().unwrap(),
        };
        server.spawn();
        server
    }

    fn initiate(self, others: &[Self]) -> Arc<Self> {
        // Until there is a user, a client on loopback needs none for these.
        let run = |command| self.run_as("", "admin", command).unwrap();
        let member = |(server, id): (&Self, i32)| {
            let priority = if id == 0 { 2 } else { 1 };
            doc! { "_id": id, "host": server.address().to_string(), "priority": priority }
        };
        let members: Vec<_> = [&self]
            .into_iter()
            .chain(others)
            .zip(0..)
            .map(member)
            .collect();
        run(doc! { "replSetInitiate": { "_id": "rs", "members": members } });
        self.wait_for_primary();
        let user = |name, role| {
            doc! { "createUser": name, "pwd": PASSWORD, "roles": [role], "mechanisms": ["SCRAM-SHA-256"] }
        };
        run(user("root", "root"));
        self.administer(user("app", "readWriteAnyDatabase"));
        Arc::new(self)
    }

    fn spawn(&self) {
        let mut process = self.process.lock();
        assert!(process.is_none(), "the server runs already");
        let path = self.folder.path("log");
        let log = File::options().create(true).append(true).open(&path);
        let log = log.unwrap();
        let mut command =
            (self.folder).callers_command(program::from_conda_forge("mongodb", "mongod"));
        command.args(self.arguments.split_whitespace());
        command.args(["--port", &self.port.number.to_string()]);
        let child = process.insert(
            command
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        self.folder.watch(Some(child.id()));
        wait_until("the server listens", || {
            let has_ended = child.try_wait().unwrap().is_some();
            assert!(!has_ended, "{}", fs::read_to_string(&path).unwrap());
            TcpStream::connect(self.address()).is_ok()
        });
    }

    /// Waits until the server takes writes.
    pub fn wait_for_primary(&self) {
        wait_until("the server is the primary", || {
            let hello = self.run_as("", "admin", doc! { "hello": 1 });
            let is_primary = hello.is_ok_and(|it| it.get_bool("isWritablePrimary").unwrap());
            if !is_primary {
                // Each look takes a new client.
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
            is_primary
        });
    }

    /// Ends the server with SIGKILL.
    pub fn kill(&self) {
        let mut process = self.process.lock().take().expect("the server runs");
        process.kill().and_then(|()| process.wait()).unwrap();
        self.folder.watch(None);
    }

    /// Starts the server after a [`Mongod::kill`], and waits until it is the primary again.
    pub fn restart(&self) {
        self.spawn();
        self.wait_for_primary();
    }

    /// Where it listens, also after a restart.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port.number).into()
    }

    /// The file in its folder with the given name, such as a certificate or `log`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path(name)
    }

    /// Runs a command in the database `admin`, with every right.
    #[track_caller]
    pub fn administer(&self, command: Document) -> Document {
        self.run("admin", command)
    }

    /// Runs a command in the given database, with every right.
    #[track_caller]
    pub fn run(&self, database: &str, command: Document) -> Document {
        let reply = self
            .run_as(&format!("root:{PASSWORD}@"), database, command)
            .unwrap();
        assert!(!reply.contains_key("writeErrors"), "{reply}");
        reply
    }

    /// A new client for each command cannot have an old idea of the server.
    fn run_as(
        &self,
        login: &str,
        database: &str,
        command: Document,
    ) -> mongodb::error::Result<Document> {
        let (address, patience) = (self.address(), PATIENCE.as_millis());
        let url = format!(
            "mongodb://{login}{address}/?directConnection=true&connectTimeoutMS={patience}&\
             serverSelectionTimeoutMS={patience}"
        );
        self.runtime.block_on(async {
            let client = Client::with_uri_str(url).await?;
            client.database(database).run_command(command).await
        })
    }
}

impl Drop for Mongod {
    fn drop(&mut self) {
        if self.process.get_mut().is_some() {
            self.kill();
        }
    }
}

/// A MongoDB database of one test's own.
pub struct MongoDatabase {
    /// The server that holds it.
    pub server: Arc<Mongod>,
    /// Its name there.
    pub name: String,
}

impl MongoDatabase {
    /// A new database on a server that the tests of this process share.
    pub fn shared() -> Self {
        static SHARED: OnceLock<Arc<Mongod>> = OnceLock::new();
        Self::on(SHARED.get_or_init(|| Mongod::start("--wiredTigerCacheSizeGB 2")))
    }

    /// A new database on `server`.
    pub fn on(server: &Arc<Mongod>) -> Self {
        let name = format!("shop{}", server.databases.fetch_add(1, Relaxed));
        let server = server.clone();
        Self { server, name }
    }

    /// The store URL, with the password. More options can follow an `&`.
    pub fn url(&self) -> String {
        let (address, name) = (self.server.address(), &self.name);
        format!("mongodb://app:{PASSWORD}@{address}/{name}?authSource=admin")
    }

    /// A store in the default collection, which waits long enough for a loaded machine.
    pub fn store(&self) -> Box<dyn Store> {
        self.store_with(&Options::default().timeout(PATIENCE))
    }

    /// A store with the given options.
    pub fn store_with(&self, options: &Options) -> Box<dyn Store> {
        holdback_stores::open(&self.url(), options).unwrap()
    }

    /// Starts a proxy, whose URL keeps the driver from finding the server behind it.
    pub fn proxy(&self) -> Proxy {
        let url = format!("{}&directConnection=true", self.url());
        Proxy::start_for(Ipv4Addr::LOCALHOST, self.server.address(), &url)
    }

    /// Runs a command with every right.
    #[track_caller]
    pub fn run(&self, command: Document) -> Document {
        self.server.run(&self.name, command)
    }

    /// The first hundred documents of the default collection, in the order of their `_id`.
    pub fn documents(&self) -> Vec<Document> {
        let reply = self.run(doc! { "find": "holdback_kv", "sort": { "_id": 1 }, "limit": 100 });
        let found = reply
            .get_document("cursor")
            .unwrap()
            .get_array("firstBatch");
        (found.unwrap().iter())
            .map(|it| it.as_document().unwrap().clone())
            .collect()
    }

    /// How many documents the default collection has.
    pub fn count(&self) -> usize {
        let all = doc! { "_id": { "$exists": true } };
        let reply = self.run(doc! { "count": "holdback_kv", "query": all });
        reply.get_i32("n").unwrap() as usize
    }
}

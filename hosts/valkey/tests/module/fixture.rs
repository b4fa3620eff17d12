//! A server in a folder of its own, and a client of it.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use holdback_test_databases::{Database, Kind, PATIENCE, Port, from_conda_forge, wait_until};
use redis::{Connection, Value};
use tempfile::TempDir;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Redis,
    LaterRedis,
    Valkey,
}

pub fn module() -> PathBuf {
    env::current_exe()
        .unwrap()
        .with_file_name("libholdback_valkey.so")
}

/// Dropping it sends SIGKILL.
pub struct Server {
    pub folder: TempDir,
    pub database: Database,
    pub port: Port,
    program: Program,
    /// The server's, and the module's if it is to be loaded. Spaces part the words.
    pub settings: String,
    pub arguments: Option<String>,
    child: Option<Child>,
}

impl Server {
    /// Not yet started. A pending write stays so until it is asked for.
    pub fn new(program: Program, database: Database) -> Self {
        Self {
            arguments: Some(format!(
                "journal=journal journal-size=8M max-delay=1h store={}",
                database.url()
            )),
            folder: tempfile::tempdir().unwrap(),
            port: Port::reserve(),
            settings: String::new(),
            child: None,
            program,
            database,
        }
    }

    pub fn with(mut self, settings: &str, arguments: &str) -> Self {
        self.settings = settings.into();
        self.arguments = self.arguments.take().map(|it| format!("{it} {arguments}"));
        self.start();
        self
    }

    pub fn on_sqlite(program: Program, settings: &str, arguments: &str) -> Self {
        Self::new(program, Database::new(Kind::Sqlite)).with(settings, arguments)
    }

    pub fn without_module(program: Program, settings: &str) -> Self {
        let mut server = Self::new(program, Database::new(Kind::Sqlite));
        server.arguments = None;
        server.with(settings, "")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
    }

    /// Kills it if it is running. The error is its log.
    pub fn try_start(&mut self) -> Result<(), String> {
        self.kill();
        let _ = fs::remove_file(self.folder.path().join("log"));
        let mut command = Command::new(match self.program {
            Program::Redis => "redis-server".into(),
            Program::LaterRedis => from_conda_forge("redis", "redis-server"),
            Program::Valkey => from_conda_forge("valkey", "valkey-server"),
        });
        let port = self.port.number.to_string();
        command.args([
            "--bind",
            "127.0.0.1",
            "--port",
            &port,
            "--save",
            "",
            "--logfile",
            "log",
        ]);
        command.args(self.settings.split_whitespace());
        if let Some(arguments) = &self.arguments {
            command
                .arg("--loadmodule")
                .arg(module())
                .args(arguments.split_whitespace());
        }
        let mut child = command
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("tests/run provides redis-server");
        let is_ready = || self.log().contains("Ready to accept connections");
        wait_until("it has started or ended", || {
            is_ready() || child.try_wait().unwrap().is_some()
        });
        self.child = Some(child);
        if self.log().contains("Ready to accept connections") {
            Ok(())
        } else {
            Err(self.log())
        }
    }

    pub fn start(&mut self) {
        self.try_start().unwrap_or_else(|log| panic!("{log}"));
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            child.wait().unwrap();
        }
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    pub fn wait_for_end(&mut self) {
        assert!(self.child.take().unwrap().wait().unwrap().success());
    }

    pub fn client(&self) -> Client {
        Client::to(self.port.number)
    }

    /// Runs `script` on the store, once that has every write.
    #[track_caller]
    pub fn drained(&self, script: &str) -> Vec<String> {
        assert_eq!(self.client().ask("HOLDBACK.CHECKPOINT 100000"), "OK");
        self.database.sql(script)
    }

    /// A line of `INFO`.
    pub fn figure(&self, name: &str) -> u64 {
        let info = self.client().ask("INFO everything");
        let line = info
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        line.unwrap_or_else(|| panic!("{info}")).parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("{:.6000}", log);
        } else {
            assert!(!log.contains("BUG REPORT"), "{log}");
        }
    }
}

pub const CLOSED: &str = "(closed)";

pub struct Client(Connection);

/// An array's elements stand in brackets, and an error behind a minus.
pub fn show(value: &Value) -> String {
    match value {
        Value::Nil => "nil".into(),
        Value::Okay => "OK".into(),
        Value::Int(integer) => integer.to_string(),
        Value::BulkString(bytes) => {
            String::from_utf8(bytes.clone()).unwrap_or_else(|_| bytes.escape_ascii().to_string())
        }
        Value::SimpleString(text) => text.clone(),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(show)).join(" ")),
        Value::ServerError(error) => {
            format!("-{} {}", error.code(), error.details().unwrap_or_default())
        }
        other => format!("{other:?}"),
    }
}

impl Client {
    pub fn to(port: u16) -> Self {
        let address = redis::IntoConnectionInfo::into_connection_info(("127.0.0.1", port)).unwrap();
        // twemproxy does not know `CLIENT SETINFO`.
        let info = address
            .set_redis_settings(redis::RedisConnectionInfo::default().set_skip_set_lib_name());
        let connection = redis::Client::open(info).unwrap().get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(connection)
    }

    /// Spaces part the words, but for those in a last word behind ` | `, which moves to the second place.
    pub fn send(&mut self, commands: &[&str]) {
        let pack = |command: &&str| {
            let (words, script) = command
                .split_once(" | ")
                .map_or((*command, None), |(words, script)| (words, Some(script)));
            let mut words = Vec::from_iter(words.split(' '));
            words.splice(1..1, script);
            redis::Cmd::new().arg(words).get_packed_command()
        };
        let _ = self
            .0
            .send_packed_command(&Vec::from_iter(commands.iter().flat_map(pack)));
    }

    pub fn receive_value(&mut self) -> Option<Value> {
        self.0
            .recv_response()
            .inspect_err(|error| assert!(!error.is_timeout()))
            .ok()
    }

    pub fn receive(&mut self) -> String {
        self.receive_value().as_ref().map_or(CLOSED.into(), show)
    }

    pub fn ask(&mut self, command: &str) -> String {
        self.send(&[command]);
        self.receive()
    }

    /// Asks each command in turn, and gives the last reply.
    pub fn ask_all(&mut self, commands: &[&str]) -> String {
        commands
            .iter()
            .fold(String::new(), |_, command| self.ask(command))
    }

    /// Each reply must be the one behind its command.
    #[track_caller]
    pub fn expect(&mut self, dialogue: &[(&str, &str)]) {
        for (command, reply) in dialogue {
            assert_eq!(self.ask(command), *reply, "{command:.200}");
        }
    }

    #[track_caller]
    pub fn expect_error(&mut self, command: &str, cause: &str) {
        let reply = self.ask(command);
        assert!(
            reply.starts_with('-') && reply.contains(cause),
            "{command:.200}: {reply:.400}"
        );
    }
}

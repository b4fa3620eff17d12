//! Steps that many tests take.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use holdback_test_databases::PATIENCE;
use rusqlite::Connection;

use crate::fixture::{Serving, Site};

pub const JOURNAL: &str = "holdback-data/journal";

pub struct Printed {
    pub stdout: String,
    pub stderr: String,
}

impl Site {
    /// Runs `holdback`, and checks its exit code.
    #[track_caller]
    pub fn run(&self, arguments: &str, code: i32) -> Printed {
        let output = self.command(arguments).output().unwrap();
        let stdout = String::from_utf8(output.stdout).unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        let exited = output.status.code();
        assert_eq!(exited, Some(code), "{arguments}:\n{stdout}{stderr}");
        Printed { stdout, stderr }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    pub fn files(&self) -> Vec<String> {
        let entries = std::fs::read_dir(&self.0).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.collect()
    }

    pub fn database(&self) -> Connection {
        std::fs::create_dir_all(self.path("holdback-data")).unwrap();
        let database = Connection::open(self.path("holdback-data/store.db")).unwrap();
        database.busy_timeout(PATIENCE).unwrap();
        database
    }

    /// Makes the store reject the value `bad`, until the trigger `picky` is dropped.
    pub fn reject_bad_values(&self, reason: &str) {
        let trigger = format!(
            "CREATE TRIGGER picky BEFORE INSERT ON holdback_kv WHEN CAST(NEW.v AS TEXT) = 'bad'
             BEGIN SELECT RAISE(ABORT, '{reason}'); END"
        );
        self.database().execute_batch(&trigger).unwrap();
    }

    /// Makes the store fail every write until the result is dropped.
    pub fn lock_store(&self) -> Connection {
        let locker = self.database();
        locker.execute_batch("BEGIN IMMEDIATE").unwrap();
        locker
    }

    pub fn mode(&self, name: &str) -> u32 {
        self.path(name).metadata().unwrap().permissions().mode() & 0o777
    }

    pub fn status(&self, flags: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("status --json {flags}"), 0).stdout).unwrap()
    }

    /// The value of `key` in the default table.
    pub fn row(&self, key: &str) -> Option<String> {
        let query = "SELECT max(CAST(v AS TEXT)) FROM holdback_kv WHERE CAST(k AS TEXT) = ?";
        (self.database().query_row(query, [key], |row| row.get(0))).unwrap()
    }

    pub fn inspect(&self, journal: &str) -> serde_json::Value {
        serde_json::from_str(&self.run(&format!("inspect --json {journal}"), 0).stdout).unwrap()
    }

    /// Leaves a journal that holds these writes, none of which is in the store.
    pub fn crash_with(&self, flags: &str, writes: &[(&str, &str)]) {
        let server = self.serve(&format!("--max-delay 1h {flags}"));
        for (key, value) in writes {
            server.set(key, value);
        }
    }
}

impl Serving {
    pub fn ask(&self, requests: &str) -> String {
        let mut stream = TcpStream::connect(self.address).unwrap();
        write!(stream, "{requests}quit\r\n").unwrap();
        let mut replies = String::new();
        stream.read_to_string(&mut replies).unwrap();
        replies
    }

    #[track_caller]
    pub fn set(&self, key: &str, value: &str) {
        let reply = self.ask(&format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()));
        assert_eq!(reply, "STORED\r\n");
    }

    /// Sets keys until one is refused.
    pub fn fill_journal(&self) {
        let value = "v".repeat(100_000);
        let set = |key| self.ask(&format!("set {key} 0 0 100000\r\n{value}\r\n"));
        assert!((0..1000).any(|key| set(key).starts_with("SERVER_ERROR")));
    }
}

/// A file of the folder `deploy`.
pub fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../deploy")
        .join(name)
}

#[track_caller]
pub fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

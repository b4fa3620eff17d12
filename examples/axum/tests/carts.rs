//! The example as its user runs it, with curl and PostgreSQL.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread;

use holdback_test_databases::{Database, Kind, Server};
use rustix::process::{Pid, Signal, kill_process};

struct Service {
    process: Child,
    url: String,
    _output: BufReader<ChildStdout>,
}

impl Service {
    fn start(folder: &Path, database: &Database) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_carts"));
        command
            .current_dir(folder)
            .args([&database.url(), "127.0.0.1:0"]);
        let mut process = command.stdout(Stdio::piped()).spawn().unwrap();
        let (mut output, mut url) = (
            BufReader::new(process.stdout.take().unwrap()),
            String::new(),
        );
        output.read_line(&mut url).unwrap();
        Self {
            process,
            url: url.trim().into(),
            _output: output,
        }
    }

    fn ask(&self, method: &str, path: &str) -> String {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--noproxy",
            "*",
            "--max-time",
            "60",
            "-X",
            method,
        ]);
        let output = curl.arg(format!("{}{path}", self.url)).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

#[test]
fn orders_outlast_an_outage_and_a_crash_and_count_once() {
    let (folder, database) = (
        tempfile::tempdir().unwrap(),
        Database::on(&Server::start(Kind::Postgres)),
    );
    let service = Service::start(folder.path(), &database);
    assert_eq!(service.ask("GET", "/carts/7"), "no such cart\n");
    thread::scope(|scope| {
        (0..20).for_each(|_| drop(scope.spawn(|| service.ask("POST", "/carts/7/items/apple"))));
    });
    assert_eq!(
        service.ask("POST", "/carts/8/items/pear"),
        r#"{"items":["pear"]}"#
    );

    database.server().kill();
    assert_eq!(
        service
            .ask("POST", "/carts/7/order")
            .matches("apple")
            .count(),
        20
    );
    assert!(service.ask("GET", "/carts/9").contains("the store failed"));
    drop(service);

    database.server().restart();
    let mut service = Service::start(folder.path(), &database);
    assert_eq!(service.ask("GET", "/carts/7"), "no such cart\n");
    kill_process(Pid::from_child(&service.process), Signal::TERM).unwrap();
    assert!(service.process.wait().unwrap().success());
    let rows =
        database.sql("SELECT convert_from(k || '='::bytea || v, 'UTF8') FROM shop ORDER BY k");
    assert_eq!(rows, [r#"cart:8={"items":["pear"]}"#, "sold:apple=20"]);
}

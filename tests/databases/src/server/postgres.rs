//! How to run PostgreSQL.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use super::{Flavor, Folder, PASSWORD};
use crate::program;

pub(super) struct Postgres;

impl Flavor for Postgres {
    fn scheme(&self) -> &'static str {
        "postgres"
    }

    fn initialize(&self, folder: &Folder, tls: bool) {
        let args = "-D data -U admin -E UTF8 --no-locale --no-sync";
        program::run(folder.command("initdb").args(args.split(' '))).unwrap();
        let tcp = if tls { "hostssl" } else { "host" };
        // A database that is called `certified` takes a client certificate for a password.
        let access = format!(
            "local all,replication all trust\n\
             hostssl certified all 127.0.0.0/8 cert\n\
             {tcp} all all 127.0.0.0/8 scram-sha-256\n"
        );
        fs::write(folder.path("data/pg_hba.conf"), access).unwrap();
    }

    fn server(&self, folder: &Folder, port: u16, tls: bool) -> Command {
        let mut command = folder.command("postgres");
        command.args(["-D", "data", "-h", "127.0.0.1", "-p", &port.to_string()]);
        command.arg("-k").arg(folder.path(""));
        // The usual kind of shared memory would outlive a killed server.
        command.arg("--dynamic_shared_memory_type=mmap");
        if tls {
            command.args([
                "--ssl=on",
                "--ssl_ca_file=../authority.pem",
                "--ssl_cert_file=../server.pem",
                "--ssl_key_file=../server.key",
            ]);
        }
        command
    }

    fn client(&self, folder: &Folder, port: u16, database: &str, script: &str) -> Command {
        let mut command = folder.command("psql");
        command.args("-X -q -A -t -F \t -P null=NULL -U admin".split(' '));
        command.arg("-h").arg(folder.path(""));
        command.args(["-p", &port.to_string(), "-d", database]);
        command.env("PGCLIENTENCODING", "UTF8");
        if database != self.scheme() {
            // So that a table which the script creates belongs to the store's user.
            command.args(["-c", "SET ROLE app"]);
        }
        command.args(["-c", script]);
        command
    }

    fn create_user(&self) -> String {
        format!("CREATE USER app PASSWORD '{PASSWORD}'")
    }

    fn create_database(&self, name: &str) -> String {
        format!("CREATE DATABASE {name} OWNER app")
    }

    fn stop_signal(&self) -> Signal {
        Signal::QUIT
    }
}

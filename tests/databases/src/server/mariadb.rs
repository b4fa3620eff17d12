//! How to run MariaDB, and the arguments that it shares with MySQL.

use std::process::Command;

use rustix::process::Signal;

use super::{Flavor, Folder, PASSWORD};
use crate::program;

pub(super) struct Mariadb;

pub(super) fn in_folder(folder: &Folder, option: &str, name: &str) -> String {
    format!("--{option}={}", folder.path(name).display())
}

fn with_data(folder: &Folder, program: &str) -> Command {
    let mut command = folder.command(program);
    command.args(["--no-defaults", &in_folder(folder, "datadir", "data")]);
    command.args(["--skip-name-resolve", "--innodb-log-file-size=16M"]);
    command
}

pub(super) fn listen(server: &mut Command, folder: &Folder, port: u16, tls: bool) {
    server.args(["--bind-address=127.0.0.1", &format!("--port={port}")]);
    server.arg(in_folder(folder, "socket", "socket"));
    server.arg("--character-set-server=utf8mb4");
    if tls {
        server.arg("--require-secure-transport");
        server.arg(in_folder(folder, "ssl-ca", "authority.pem"));
        server.arg(in_folder(folder, "ssl-cert", "server.pem"));
        server.arg(in_folder(folder, "ssl-key", "server.key"));
    }
}

pub(super) fn run_script(
    mut client: Command,
    folder: &Folder,
    database: &str,
    script: &str,
) -> Command {
    client.args(["--no-defaults", &in_folder(folder, "socket", "socket")]);
    client.args("-u root -B -N -r --default-character-set=utf8mb4".split(' '));
    client.arg("--init-command=SET sql_mode = 'ANSI_QUOTES,STRICT_ALL_TABLES'");
    client.args(["-D", database, "-e", script]);
    client
}

impl Flavor for Mariadb {
    fn scheme(&self) -> &'static str {
        "mysql"
    }

    fn initialize(&self, folder: &Folder, _: bool) {
        let mut command = with_data(folder, "mariadb-install-db");
        command.args(["--auth-root-authentication-method=normal", "--skip-test-db"]);
        program::run(&mut command).unwrap();
    }

    fn server(&self, folder: &Folder, port: u16, tls: bool) -> Command {
        let mut command = with_data(folder, "mariadbd");
        listen(&mut command, folder, port, tls);
        if !tls {
            command.arg("--skip-ssl");
        }
        command
    }

    fn client(&self, folder: &Folder, _: u16, database: &str, script: &str) -> Command {
        run_script(folder.command("mariadb"), folder, database, script)
    }

    fn create_user(&self) -> String {
        format!(
            "DELETE FROM global_priv WHERE user = 'root' AND host <> 'localhost';
             FLUSH PRIVILEGES;
             CREATE USER app IDENTIFIED BY '{PASSWORD}'"
        )
    }

    fn create_database(&self, name: &str) -> String {
        format!("CREATE DATABASE {name}; GRANT ALL ON {name}.* TO app")
    }

    fn stop_signal(&self) -> Signal {
        Signal::KILL
    }
}

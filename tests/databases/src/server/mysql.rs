//! How to run MySQL, which comes from conda-forge.

use std::process::Command;

use rustix::process::Signal;

use super::mariadb::{Mariadb, in_folder, listen, run_script};
use super::{Flavor, Folder, PASSWORD};
use crate::program::{self, from_conda_forge};

pub(super) struct Mysql;

fn with_data(folder: &Folder) -> Command {
    let mut command = folder.callers_command(from_conda_forge("mysql", "mysqld"));
    command.args(["--no-defaults", &in_folder(folder, "datadir", "data")]);
    // For any other caller than root, `--user` is only a warning.
    command.args(["--user=root", "--skip-name-resolve", "--mysqlx=OFF"]);
    command.arg("--innodb-redo-log-capacity=32M");
    command
}

impl Flavor for Mysql {
    fn scheme(&self) -> &'static str {
        "mysql"
    }

    fn initialize(&self, folder: &Folder, _: bool) {
        program::run(with_data(folder).arg("--initialize-insecure")).unwrap();
    }

    fn server(&self, folder: &Folder, port: u16, tls: bool) -> Command {
        let mut command = with_data(folder);
        listen(&mut command, folder, port, tls);
        if !tls {
            command.arg("--tls-version=");
        }
        command
    }

    fn client(&self, folder: &Folder, _: u16, database: &str, script: &str) -> Command {
        let command = folder.callers_command(from_conda_forge("mysql", "mysql"));
        run_script(command, folder, database, script)
    }

    fn create_user(&self) -> String {
        format!("CREATE USER app IDENTIFIED BY '{PASSWORD}'")
    }

    fn create_database(&self, name: &str) -> String {
        Mariadb.create_database(name)
    }

    fn stop_signal(&self) -> Signal {
        Signal::KILL
    }
}

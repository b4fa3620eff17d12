//! Finds and runs other programs.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

/// A program from the `PATH`, or from where Debian keeps servers.
pub(crate) fn find(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let mut folders: Vec<_> = versions.flatten().map(|v| v.path().join("bin")).collect();
    folders.sort_by(|a, b| b.cmp(a));
    folders.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    folders.push("/usr/sbin".into());
    let mut paths = folders.iter().map(|folder| folder.join(name));
    paths.find(|path| path.is_file()).unwrap_or_else(|| {
        panic!("{name} is missing: apt-get install postgresql pgbouncer mariadb-server openssl")
    })
}

/// A program that tests/conda-forge/install has put into the target folder, for the given server.
pub fn from_conda_forge(server: &str, name: &str) -> PathBuf {
    let this = env::current_exe().unwrap();
    let inside = format!("conda-forge/{server}/bin/{name}");
    let mut paths = this.ancestors().map(|folder| folder.join(&inside));
    (paths.find(|path| path.is_file()))
        .unwrap_or_else(|| panic!("{name} is missing: run tests/conda-forge/install"))
}

/// Runs `command` to its end. Gives what it printed, as the error if it failed.
pub(crate) fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|e| format!("{command:?}: {e}"))?;
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    if output.status.success() {
        return Ok(out.into_owned());
    }
    Err(format!("{command:?}: {out}{err}"))
}

/// A command that runs just the calling test in a new process. The test tells that it is the child
/// by an environment variable of its choice.
pub fn this_test() -> Command {
    let thread = thread::current();
    let name = thread.name().expect("a test's thread has its name");
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([
        name,
        "--exact",
        "--include-ignored",
        "--nocapture",
        "--quiet",
    ]);
    command
}

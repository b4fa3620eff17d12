//! A server's temporary folder, the user who owns it, and what removes it.

use std::io::Write;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Signal, geteuid};

use crate::program;

/// Neither server runs as root, so root's tests run them as the user and group `nobody`.
const NOBODY: u32 = 65534;

/// Waits for the end of its input, which comes however the tests end. Then it signals the last
/// process that it was told of, and removes the folder.
const JANITOR: &str = r#"
    while read -r line; do server=$line; done
    if [ -n "$server" ]; then kill "-$2" "$server"; sleep 1; fi
    rm -rf "$1"
"#;

pub(super) struct Folder {
    path: PathBuf,
    owner: Option<u32>,
    janitor: Child,
}

impl Folder {
    pub fn new(stop_signal: Signal) -> Self {
        let folder = tempfile::Builder::new().prefix("holdback-").tempdir();
        let path = folder.unwrap().keep();
        let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
        std::fs::set_permissions(&path, private).unwrap();
        let owner = geteuid().is_root().then_some(NOBODY);
        chown(&path, owner, owner).unwrap();
        let janitor = Command::new("sh")
            .args(["-c", JANITOR, "janitor"])
            .arg(&path)
            .arg(stop_signal.as_raw().to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            // Out of the reach of Ctrl-C.
            .process_group(0)
            .spawn()
            .unwrap();
        Self {
            path,
            owner,
            janitor,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// A command that runs in the folder, as its owner, with none of the developer's settings.
    pub fn command(&self, name: &str) -> Command {
        let mut command = self.callers_command(program::find(name));
        if let Some(owner) = self.owner {
            command.uid(owner).gid(owner);
        }
        command
    }

    /// As [`Folder::command`], but as the caller: `nobody` may have no way to the target folder.
    pub fn callers_command(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.path).stdin(Stdio::null());
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/bin");
        command.env("TMPDIR", &self.path).process_group(0);
        command
    }

    /// Tells the janitor which process to end, if any.
    pub fn watch(&self, server: Option<u32>) {
        let line = server.map(|id| id.to_string()).unwrap_or_default();
        if let Some(mut input) = self.janitor.stdin.as_ref() {
            let _ = writeln!(input, "{line}");
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.janitor.wait();
    }
}

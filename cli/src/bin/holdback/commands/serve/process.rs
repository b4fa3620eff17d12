//! The server's user and its limit on open files.

use std::ffi::CString;

use anyhow::{Context, Result, ensure};
use nix::unistd::{self, User};

/// For the journal, the store's connections, the event loops and the status page.
const SPARE_FILES: u64 = 256;

/// Gives up root for good: the groups first, since only root may change them.
pub fn become_user(name: &str) -> Result<()> {
    let user = User::from_name(name).with_context(|| format!("cannot look up the user {name}"))?;
    let user = user.with_context(|| format!("there is no user {name}, which -u names"))?;
    if unistd::geteuid() == user.uid && unistd::getuid() == user.uid {
        return Ok(());
    }
    ensure!(
        unistd::geteuid().is_root(),
        "only root can become the user {name}\nstart as that user, or leave -u out"
    );
    unistd::initgroups(&CString::new(name)?, user.gid)
        .and_then(|()| unistd::setgid(user.gid))
        .and_then(|()| unistd::setuid(user.uid))
        .with_context(|| format!("cannot become the user {name}"))
}

pub fn allow_open_files(for_serving: u64) {
    let wanted = for_serving + SPARE_FILES;
    match rlimit::increase_nofile_limit(wanted) {
        Ok(allowed) if allowed >= wanted => {}
        Ok(allowed) => tracing::warn!(
            "only {allowed} files may be open, and -c needs {wanted}: raise `ulimit -n` or lower -c"
        ),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}

//! A command's end of the control socket.

use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

use super::{Request, socket};

/// How much longer than a request's own wait the server may take.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Client(UnixStream);

impl Client {
    /// Gives `None` if no server is running.
    pub fn connect(path: &Path) -> Result<Option<Self>> {
        let stream = socket::connect(path).with_context(|| {
            format!(
                "cannot reach the server at {}, which admits its own user and root",
                path.display()
            )
        })?;
        Ok(stream.map(Self))
    }

    pub fn ask<T: DeserializeOwned>(mut self, request: &Request) -> Result<T> {
        self.0.set_read_timeout(match request {
            Request::Checkpoint(wait) | Request::Retry(_, wait) => Some(*wait + PATIENCE),
            // The server limits the wait for each letter.
            Request::Discard(_) => None,
            _ => Some(PATIENCE),
        })?;
        let line = serde_json::to_string(request)? + "\n";
        (self.0.write_all(line.as_bytes())).context("cannot send to the server")?;
        let answer: Result<T, String> = serde_json::from_reader(BufReader::new(self.0))
            .context("the server gave no answer: it has stopped, or is of another release")?;
        answer.map_err(|reason| anyhow!(reason))
    }
}

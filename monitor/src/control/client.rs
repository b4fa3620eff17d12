//! A command's end of the control socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;

use super::{Request, socket};

/// How much longer than a request's own wait the server may take.
const PATIENCE: Duration = Duration::from_secs(30);

const NO_ANSWER: &str = "the server gave no answer: it has stopped, or is of another release";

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

    pub fn ask<T: DeserializeOwned>(self, request: &Request) -> Result<T> {
        let mut answers = self.send(request)?;
        answers.next().unwrap_or_else(|| Err(anyhow!(NO_ANSWER)))
    }

    /// Shows `visit` each page of a listing, until it says that it has had enough.
    pub fn list<T: DeserializeOwned>(
        self,
        request: &Request,
        mut visit: impl FnMut(Vec<T>) -> Result<bool>,
    ) -> Result<()> {
        for page in self.send::<Vec<T>>(request)? {
            let page = page?;
            if page.is_empty() || !visit(page)? {
                return Ok(());
            }
        }
        Err(anyhow!("the server has stopped before the end of the list"))
    }

    fn send<T: DeserializeOwned>(
        mut self,
        request: &Request,
    ) -> Result<impl Iterator<Item = Result<T>> + use<T>> {
        self.0.set_read_timeout(match request {
            Request::Checkpoint(wait) | Request::Retry(_, wait) => Some(*wait + PATIENCE),
            // The server limits the wait for each letter, and the others go at the journal's speed.
            Request::Discard(_) | Request::Grow(_) | Request::Pending(_) => None,
            _ => Some(PATIENCE),
        })?;
        let line = serde_json::to_string(request)? + "\n";
        (self.0.write_all(line.as_bytes())).context("cannot send to the server")?;
        Ok(BufReader::new(self.0).lines().map(|line| {
            let answer = line.and_then(|line| Ok(serde_json::from_str(&line)?));
            let answer: Result<T, String> = answer.context(NO_ANSWER)?;
            answer.map_err(|reason| anyhow!(reason))
        }))
    }
}

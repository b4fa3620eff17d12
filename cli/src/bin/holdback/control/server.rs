//! The server's end of the control socket.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use holdback::{Cache, Error, Sequence};
use holdback_cli::display::{self, count};
use serde_json::{Value, json};

use super::{Request, socket};
use crate::commands::dead_letters::{Discards, choose, order_retries};
use crate::status::{Identity, Letter, Status};

const MAX_REQUEST_BYTES: u64 = 4 << 20;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Answers until the process ends. Dropping it removes the socket's file.
pub struct ControlServer(PathBuf);

impl ControlServer {
    pub fn start(path: &Path, cache: Cache, identity: Identity) -> Result<Self> {
        let listener = socket::bind(path)
            .with_context(|| format!("cannot create the control socket {}", path.display()))?;
        let server = Self(path.into());
        let thread = || thread::Builder::new().name("holdback-control".into());
        thread().spawn(move || {
            for stream in listener.incoming() {
                let (cache, identity) = (cache.clone(), identity.clone());
                let serve = |stream| thread().spawn(move || converse(stream, &cache, &identity));
                if stream.and_then(serve).is_err() {
                    thread::sleep(ACCEPT_BACKOFF);
                }
            }
        })?;
        Ok(server)
    }
}

impl Drop for ControlServer {
    fn drop(&mut self) {
        // If this fails, the next server finds the socket abandoned and replaces it.
        let _ = std::fs::remove_file(&self.0);
    }
}

fn converse(mut stream: UnixStream, cache: &Cache, identity: &Identity) -> Result<()> {
    stream.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    stream.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new((&stream).take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    let answer = serde_json::from_slice(&line)
        .context("the server does not understand this: use the command of its release")
        .and_then(|request| answer(request, cache, identity))
        .map_err(|error| display::error(&error));
    Ok(stream.write_all(&serde_json::to_vec(&answer)?)?)
}

fn answer(request: Request, cache: &Cache, identity: &Identity) -> Result<Value> {
    match request {
        Request::Status => return Ok(json!(Status::new(identity, &cache.stats()))),
        Request::DeadLetters => {
            let letters = cache.dead_letters().into_iter().map(Letter::from);
            return Ok(json!(letters.collect::<Vec<_>>()));
        }
        Request::Retry(sequences, timeout) => {
            let chosen = choose(cache, &sequences)?;
            return retry(cache, &chosen, timeout).map(|()| json!(chosen.len()));
        }
        Request::Discard(sequences) => return Ok(json!(Discards::make(cache, &sequences)?)),
        Request::Checkpoint(timeout) => {
            check_not_paused(cache)?;
            cache.checkpoint(timeout)?;
        }
        Request::Pause => {
            cache.pause();
            tracing::warn!("checkpointing is paused until: holdback resume");
        }
        Request::Resume => {
            cache.resume();
            tracing::info!("checkpointing is resumed");
        }
        Request::SetMemory(bytes) => {
            cache.set_memory(bytes);
            tracing::info!("the memory limit is now {}", display::size(bytes));
        }
    }
    Ok(Value::Null)
}

fn retry(cache: &Cache, chosen: &[Sequence], timeout: Duration) -> Result<()> {
    check_not_paused(cache)?;
    order_retries(cache, chosen)?;
    match cache.checkpoint(timeout) {
        // The letter that it names may not be among the chosen.
        Ok(()) | Err(Error::DeadLetter(_)) => {}
        Err(error) => return Err(error.into()),
    }
    let mut left = cache.dead_letters();
    left.retain(|letter| chosen.binary_search(&letter.sequence).is_ok());
    ensure!(
        left.is_empty(),
        "after the retry: {} left\nto see why: holdback dead-letters list",
        count(left.len() as u64, "dead letter")
    );
    Ok(())
}

/// A wait could only run into its limit.
fn check_not_paused(cache: &Cache) -> Result<()> {
    let is_paused = cache.stats().paused;
    ensure!(
        !is_paused,
        "checkpointing is paused\nto go on: holdback resume"
    );
    Ok(())
}

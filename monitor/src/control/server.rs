//! The server's end of the control socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use holdback::{Cache, Error, Sequence, Stats};
use serde::Serialize;
use socket2::Socket;

use super::letters::{self, Discards, Letter, choose, order_retries};
use super::pending::Filter;
use super::{Request, socket};
use crate::Subject;
use crate::accept::{Acceptor, Sender};
use crate::display::{self, count};
use crate::site::History;

const MAX_REQUEST_BYTES: u64 = 4 << 20;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const PAGE_ROWS: usize = 1024;

/// Dropping it removes the socket's file.
pub(crate) struct ControlServer {
    path: PathBuf,
    _acceptor: Acceptor,
}

impl ControlServer {
    pub fn start(path: &Path, history: Arc<History>) -> io::Result<Self> {
        let listener = socket::bind(path).map_err(|cause| {
            let message = format!(
                "cannot create the control socket {}: {cause}",
                path.display()
            );
            io::Error::new(cause.kind(), message)
        })?;
        let converse = move |client: &Socket| {
            if let Err(error) = converse(client, &history) {
                let _ = send(client, &Err::<(), _>(display::error(&error)));
            }
        };
        Ok(Self {
            path: std::path::absolute(path)?,
            _acceptor: Acceptor::start("holdback-control", listener, converse)?,
        })
    }
}

impl Drop for ControlServer {
    fn drop(&mut self) {
        // If this fails, the next server finds the socket abandoned and replaces it.
        let _ = std::fs::remove_file(&self.path);
    }
}

fn send(client: &Socket, answer: &Result<impl Serialize, String>) -> Result<()> {
    let mut line = serde_json::to_vec(answer)?;
    line.push(b'\n');
    Ok(Sender(client).write_all(&line)?)
}

fn reply(client: &Socket, answer: impl Serialize) -> Result<()> {
    send(client, &Ok(answer))
}

fn converse(client: &Socket, history: &History) -> Result<()> {
    client.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = Vec::new();
    BufReader::new(client.take(MAX_REQUEST_BYTES)).read_until(b'\n', &mut line)?;
    let request = serde_json::from_slice(&line)
        .context("the server does not understand this: use the command of its release")?;
    let subject = &history.subject;
    match (request, subject) {
        (Request::Status, _) => reply(client, history.status()),
        (Request::Checkpoint(timeout), _) => {
            check_not_paused(&subject.stats())?;
            reply(client, subject.checkpoint(timeout)?)
        }
        (Request::Pause, _) => {
            subject.pause();
            tracing::warn!("checkpointing is paused until: holdback resume");
            reply(client, ())
        }
        (Request::Resume, _) => {
            subject.resume();
            tracing::info!("checkpointing is resumed");
            reply(client, ())
        }
        (Request::Grow(size_bytes), _) => {
            subject.grow_journal(size_bytes)?;
            reply(client, history.status())
        }
        (Request::Pending(filter), _) => list_pending(client, subject, &filter),
        (Request::DeadLetters, _) => {
            let letters = subject.dead_letters().into_iter().map(Letter::from);
            reply(client, letters.collect::<Vec<_>>())
        }
        (Request::SetMemory(bytes), Subject::Cache(cache)) => {
            cache.set_memory(bytes);
            tracing::info!("the memory limit is now {}", display::size(bytes));
            reply(client, ())
        }
        (Request::Show(sequences), Subject::Cache(cache)) => {
            letters::read(cache, &sequences)?.try_for_each(|letter| reply(client, [letter?]))?;
            reply(client, [(); 0])
        }
        (Request::Retry(sequences, timeout), Subject::Cache(cache)) => {
            let chosen = choose(cache, &sequences)?;
            retry(cache, &chosen, timeout)?;
            reply(client, chosen.len())
        }
        (Request::Discard(sequences), Subject::Cache(cache)) => {
            reply(client, Discards::make(cache, &sequences)?)
        }
        (Request::SetMemory(_), _) => bail!("a volume's memory is set when it is opened"),
        _ => bail!("a volume has no dead letters"),
    }
}

/// It goes at its reader's pace, and holds no lock while it waits.
fn list_pending(client: &Socket, subject: &Subject, filter: &Filter) -> Result<()> {
    let (select, mut page) = (filter.selector(), Vec::new());
    for write in subject.pending_writes() {
        select(write?, &mut page);
        if page.len() >= PAGE_ROWS {
            reply(client, std::mem::take(&mut page))?;
        }
    }
    if !page.is_empty() {
        reply(client, page)?;
    }
    reply(client, [(); 0])
}

fn retry(cache: &Cache, chosen: &[Sequence], timeout: Duration) -> Result<()> {
    check_not_paused(&cache.stats())?;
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
fn check_not_paused(stats: &Stats) -> Result<()> {
    ensure!(
        !stats.paused,
        "checkpointing is paused\nto go on: holdback resume"
    );
    Ok(())
}

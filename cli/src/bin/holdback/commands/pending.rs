//! `holdback pending`. It asks the server if one is running, and reads the journal otherwise.

use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result};
use holdback::offline;
use holdback_cli::display::{self, count};
use holdback_cli::flags::units;
use holdback_monitor::control::pending::{Filter, Row};
use holdback_monitor::control::text::Text;
use holdback_monitor::control::{Client, Request};

use super::live::Target;

#[derive(clap::Args)]
pub struct Pending {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Only this queue: default, a name, or #0 to #7 under the policy unordered
    #[arg(long)]
    queue: Option<String>,
    /// Only writes that have been pending this long
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    older_than: Option<Duration>,
    /// Stop after so many lines
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Print a JSON object on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

struct Printer {
    output: BufWriter<StdoutLock<'static>>,
    is_json: bool,
    limit: u64,
    printed: u64,
}

impl Pending {
    pub fn run(self) -> Result<()> {
        let filter = Filter {
            prefix: (self.prefix).map(|prefix| Text::new(prefix.as_encoded_bytes())),
            queue: self.queue,
            older_than: self.older_than.unwrap_or_default(),
        };
        let mut printer = Printer {
            output: BufWriter::new(io::stdout().lock()),
            is_json: self.json,
            limit: self.limit.unwrap_or(u64::MAX),
            printed: 0,
        };
        let (journal, socket) = self.target.paths();
        if let Some(server) = Client::connect(&socket)? {
            server.list(&Request::Pending(filter), |page| printer.print(page))?;
        } else {
            let (select, mut wants_more) = (filter.selector(), Ok(true));
            offline::pending_writes(journal, |write| {
                let mut rows = Vec::new();
                select(write, &mut rows);
                wants_more = printer.print(rows);
                match wants_more {
                    Ok(true) => ControlFlow::Continue(()),
                    _ => ControlFlow::Break(()),
                }
            })?;
            wants_more?;
        }
        has_reader(printer.output.flush())?;
        tracing::info!("listed {}", count(printer.printed, "pending change"));
        Ok(())
    }
}

/// A reader that has left, as `head` does, is no failure.
fn has_reader(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the output"),
    }
}

impl Printer {
    /// Says whether more are wanted.
    fn print(&mut self, rows: Vec<Row>) -> Result<bool> {
        let room = usize::try_from(self.limit - self.printed).unwrap_or(usize::MAX);
        let written = rows
            .iter()
            .take(room)
            .try_for_each(|row| self.print_row(row));
        Ok(has_reader(written)? && self.printed < self.limit)
    }

    fn print_row(&mut self, row: &Row) -> io::Result<()> {
        self.printed += 1;
        if self.is_json {
            return writeln!(self.output, "{}", serde_json::to_string(row)?);
        }
        let age = display::duration(Duration::from_secs_f64(row.age_seconds));
        let (queue, kind) = (display::escaped(&row.queue), display::escaped(&row.kind));
        write!(
            self.output,
            "{}\t{age}\t{queue}\t{kind}\t{}\t",
            row.sequence, row.bytes
        )?;
        match (&row.key, row.offset) {
            (Some(key), _) => writeln!(self.output, "{key}"),
            (_, Some(offset)) => writeln!(self.output, "{offset}"),
            _ => writeln!(self.output, "-"),
        }
    }
}

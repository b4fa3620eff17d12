//! The `holdback` command. It exits with 0 on success, 1 on failure and 2 on wrong usage.

mod commands;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use holdback_cli::display;
use tracing::Level;

use commands::{bench, dead_letters, drain, offline, serve};

/// A write-back cache: writes are safe in a local journal at once, and reach the database later
#[derive(Parser)]
#[command(name = "holdback", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log more
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Serve memcached's protocol
    Serve(serve::Serve),
    /// Measure throughput, latency and hit ratio
    Bench(bench::Bench),
    /// Deliver a journal's pending writes to the store
    Drain(drain::Drain),
    /// Describe a journal
    Inspect(offline::Inspect),
    /// Check a journal for damage
    Verify(offline::Verify),
    /// Copy what is readable of a damaged journal to a new one
    Salvage(offline::Salvage),
    /// List, retry or discard the writes that the store rejected
    #[command(subcommand)]
    DeadLetters(dead_letters::DeadLetters),
}

/// Flags that do not go together. Like clap's own errors, this ends in exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Misuse(String);

fn main() -> ExitCode {
    let cli = Cli::parse();
    start_logging(cli.verbose);
    let result = match cli.command {
        Command::Serve(command) => command.run(),
        Command::Bench(command) => command.run(),
        Command::Drain(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Verify(command) => command.run(),
        Command::Salvage(command) => command.run(),
        Command::DeadLetters(command) => command.run(),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // If stderr is closed, the exit code is all that is left to tell.
    let _ = writeln!(io::stderr(), "error: {}", display::error(&error));
    if error.is::<Misuse>() {
        ExitCode::from(2)
    } else {
        ExitCode::FAILURE
    }
}

fn start_logging(verbosity: u8) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        // It would report a closed stderr on stderr, and panic.
        .log_internal_errors(false)
        .init();
}

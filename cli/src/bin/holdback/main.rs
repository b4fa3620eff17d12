//! The `holdback` command. It exits with 0 on success, 1 on failure and 2 on wrong usage.

mod commands;
mod control;
mod settings;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use holdback_cli::{display, progress};
use tracing::Level;

use commands::{
    bench, dead_letters, drain, live, manuals, offline, pending, resize, serve, take_over, volume,
};

const NOTES: &str = "\
Each long flag of serve is also a variable, such as HOLDBACK_MAX_DELAY, and a key such as max-delay in \
the TOML file that --config or HOLDBACK_CONFIG names. HOLDBACK_STORE_PASSWORD holds the database's \
password.

Sizes read as 4096, 256M or 1.5GiB, and durations as 500ms, 30s or 2h.

The exit code is 0 on success, 1 on failure and 2 on wrong usage.";

/// A write-back cache: writes are safe in a local journal at once, and reach the database later
#[derive(Parser)]
#[command(name = "holdback", version, after_long_help = NOTES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Log more
    #[arg(short, long, global = true, action = clap::ArgAction::Count, display_order = 900)]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Serve memcached's protocol
    Serve(Box<serve::Serve>),
    /// Ask a running server whether it is safe to stop, and what holds it up
    Status(live::Status),
    /// List the writes that are not yet in the store, live or from a journal at rest
    Pending(pending::Pending),
    /// Wait until a running server has delivered every write so far
    Checkpoint(live::Checkpoint),
    /// Have a running server send nothing more to the store
    Pause(live::Target),
    /// End a pause
    Resume(live::Target),
    /// Change a running server's memory for cached values
    SetMemory(live::SetMemory),
    /// Measure throughput, latency and hit ratio
    Bench(bench::Bench),
    /// Deliver a journal's pending writes to the store
    Drain(drain::Drain),
    /// Make a journal and a store belong together, as after a restore
    TakeOver(take_over::TakeOver),
    /// Describe a journal
    Inspect(offline::Inspect),
    /// Check a journal for damage
    Verify(offline::Verify),
    /// Copy what is readable of a damaged journal to a new one
    Salvage(offline::Salvage),
    /// Give a journal another size, also while it is in use, or move it to another medium
    Resize(resize::Resize),
    /// List, show, retry or discard the writes that the store rejected
    #[command(subcommand)]
    DeadLetters(dead_letters::DeadLetters),
    /// Drain a block volume, or make its image consistent
    #[command(subcommand)]
    Volume(volume::Volume),
    /// Print a shell's completion script
    Completions(manuals::Completions),
    /// Write the manual pages
    Man(manuals::Man),
}

/// Options that are wrong, or do not go together. Like clap's own errors, this ends in exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Misuse(String);

fn main() -> ExitCode {
    let parsed = settings::parse().map_err(|error| Misuse(display::error(&error)).into());
    let Err(error) = parsed.and_then(run) else {
        return ExitCode::SUCCESS;
    };
    let _ = progress::Log.write(format!("error: {}\n", display::error(&error)).as_bytes());
    if error.is::<Misuse>() {
        ExitCode::from(2)
    } else {
        ExitCode::FAILURE
    }
}

fn run((cli, texts): (Cli, settings::Texts)) -> anyhow::Result<()> {
    start_logging(cli.verbose);
    settings::warn_of_unknown_variables();
    match cli.command {
        Command::Serve(command) => command.run(&texts),
        Command::Status(command) => command.run(),
        Command::Checkpoint(command) => command.run(),
        Command::Pause(server) => server.pause(),
        Command::Resume(server) => server.resume(),
        Command::SetMemory(command) => command.run(),
        Command::Bench(command) => command.run(),
        Command::Drain(command) => command.run(),
        Command::TakeOver(command) => command.run(),
        Command::Pending(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Verify(command) => command.run(),
        Command::Salvage(command) => command.run(),
        Command::Resize(command) => command.run(),
        Command::DeadLetters(command) => command.run(),
        Command::Volume(command) => command.run(),
        Command::Completions(command) => command.run(Cli::command()),
        Command::Man(command) => command.run(Cli::command()),
    }
}

fn start_logging(verbosity: u8) {
    let level = match verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    tracing_subscriber::fmt()
        .with_writer(|| progress::Log)
        .with_max_level(level)
        .with_target(false)
        // It would report a closed stderr on stderr, and panic.
        .log_internal_errors(false)
        .init();
}

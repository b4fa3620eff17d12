//! Lists what users can depend on, a fact to a line, and compares that with the committed lists.
//!
//! `tests/compatibility/run` builds its inputs and runs it.

mod c;
mod command;
mod list;
mod rust;

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use list::Mode;

const STABLE_CRATES: [&str; 4] = [
    "holdback",
    "holdback_stores",
    "holdback_memcached",
    "holdback_monitor",
];

/// Fails if anything that is listed has been removed or changed.
#[derive(Parser)]
struct Arguments {
    /// The folder of the lists.
    #[arg(long)]
    lists: PathBuf,
    /// The folder of rustdoc's JSON for each crate.
    #[arg(long)]
    rustdoc_json: PathBuf,
    /// The C header.
    #[arg(long)]
    header: PathBuf,
    /// The `holdback` program.
    #[arg(long)]
    holdback: PathBuf,
    /// Add what is new to the lists.
    #[arg(long)]
    renew: bool,
    /// Renew them although that breaks programs.
    #[arg(long, requires = "renew")]
    deliberate_break: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let mut lists = vec![
        ("c", c::list(&arguments.header)?),
        ("flags", command::flags(&arguments.holdback)?),
        ("metrics", command::metrics(&arguments.holdback)?),
    ];
    for name in STABLE_CRATES {
        lists.push((name, rust::list(&arguments.rustdoc_json, name)?));
    }
    let mode = match (arguments.renew, arguments.deliberate_break) {
        (false, _) => Mode::Check,
        (true, false) => Mode::Renew,
        (true, true) => Mode::Break,
    };
    list::settle(&arguments.lists, &lists, mode)
}

/// Runs a program to its end, and gives what it printed.
fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("{command:?}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {errors}");
    Ok(String::from_utf8(output.stdout)?)
}

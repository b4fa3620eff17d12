//! Measures Holdback against a floor or a peer, in turns within one run, and checks the data.

mod allocations;
mod bench;
mod lines;
mod report;
mod writer;

use std::process::ExitCode;

use clap::Parser;
use holdback_cli::display;

use bench::{Bench, Settings};
use lines::Line;

/// Measures Holdback against a floor or a peer, in turns within one run, and checks the data.
///
/// It exits with 1 if a line fails to run or finds wrong data. A missed target is only reported.
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: everything]
    lines: Vec<Line>,
    #[command(flatten)]
    settings: Settings,
    /// Be the process whose memory is measured
    #[arg(long, hide = true)]
    memory_child: bool,
}

fn main() -> ExitCode {
    match run(Arguments::parse()) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("{}", display::error(&error));
            ExitCode::FAILURE
        }
    }
}

fn run(mut arguments: Arguments) -> anyhow::Result<ExitCode> {
    let bench = Bench::new(arguments.settings)?;
    if arguments.memory_child {
        return lines::memory::be_child(&bench).map(|()| ExitCode::SUCCESS);
    }
    if arguments.lines.is_empty() {
        arguments.lines = <Line as clap::ValueEnum>::value_variants().into();
    }
    display::print(&bench)?;
    let mut code = ExitCode::SUCCESS;
    for line in arguments.lines {
        display::print(format_args!("\n{line}"))?;
        match line.measure(&bench) {
            Ok(comparisons) => comparisons.iter().try_for_each(display::print)?,
            Err(error) => {
                eprintln!("{}", display::error(&error));
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}

//! Runs the simulator for as long as asked, or replays one seed step by step.

use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use holdback::Medium;
use holdback_simulator::{Run, Violation, explore};

const USAGE: &str = "usage: simulate MINUTES [FIRST-SEED]\n       simulate replay ssd|dax SEED";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Some(Ok(())) => ExitCode::SUCCESS,
        Some(Err(violation)) => {
            eprintln!("{violation}");
            ExitCode::FAILURE
        }
        None => {
            eprintln!("{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn run(arguments: &[&str]) -> Option<Result<(), Violation>> {
    let (minutes, first_seed) = match *arguments {
        ["replay", medium @ ("ssd" | "dax"), seed] => {
            let run = Run {
                medium: medium.parse().ok()?,
                seed: seed.parse().ok()?,
                is_traced: true,
            };
            return Some(run.play(&[]).map(drop));
        }
        [minutes] => (
            minutes,
            SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs() << 24,
        ),
        [minutes, seed] => (minutes, seed.parse().ok()?),
        _ => return None,
    };
    let each = Duration::try_from_secs_f64(minutes.parse::<f64>().ok()? * 60.0 / 2.0).ok()?;
    Some(
        [Medium::Ssd, Medium::Dax]
            .into_iter()
            .try_for_each(|medium| {
                let started = Instant::now();
                println!("{medium}, from seed {first_seed}:");
                for (what, times) in explore(medium, first_seed, |_| started.elapsed() >= each)? {
                    println!("{times:>12} {what}");
                }
                Ok(())
            }),
    )
}

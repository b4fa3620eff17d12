//! The program that `tests/dax/init` runs inside QEMU. It uses only public APIs.

mod mapping;
mod workload;

use std::process::ExitCode;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const USAGE: &str = "usage: holdback-dax-guest map FILE
                        | write JOURNAL...
                        | recover JOURNAL [--accept-unsafe-shutdown]
                        | share DEVICE OTHER-NODE
                        | salvage JOURNAL NEW-JOURNAL";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["map", path] => mapping::check(path),
        ["write", ref journals @ ..] => workload::write_forever(journals),
        ["recover", journal] => workload::recover(journal, false),
        ["recover", journal, "--accept-unsafe-shutdown"] => workload::recover(journal, true),
        ["share", device, other] => workload::open_twice(device, other),
        ["salvage", from, to] => salvage(from, to),
        _ => Err(USAGE.into()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn salvage(from: &str, to: &str) -> Result {
    let report = holdback::offline::salvage(from, to)?;
    println!("salvaged; damage: {:?}", report.damage);
    Ok(())
}

//! The flags of memcached that `serve` lacks, so that each is refused by name.

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};

const NO_SLABS: &str = "there are no slab classes";
const NOTHING_TO_SET: &str = "there is no such setting, so leave it out";
const SUPERVISE: &str = "it stays in the foreground, for a supervisor such as systemd";

/// The short flag, the long one, and what to do without it.
const LACKING: &[(&str, &str, &str)] = &[
    ("-A", "--enable-shutdown", "stop it with SIGTERM"),
    ("-b", "--listen-backlog", NOTHING_TO_SET),
    ("-B", "--protocol", "each client's protocol is detected"),
    ("-C", "--disable-cas", NOTHING_TO_SET),
    ("-d", "--daemon", SUPERVISE),
    ("-D", "-D", NOTHING_TO_SET),
    ("-e", "--memory-file", "--hot-keys warms it after a restart"),
    ("-f", "--slab-growth-factor", NO_SLABS),
    ("-i", "--license", "it is under MIT or Apache-2.0"),
    ("-k", "--lock-memory", NOTHING_TO_SET),
    ("-L", "--enable-largepages", NOTHING_TO_SET),
    ("-M", "--disable-evictions", "an eviction loses no value"),
    ("-n", "--slab-min-size", NO_SLABS),
    ("-N", "--napi-ids", NOTHING_TO_SET),
    ("-o", "--extended", "see holdback serve --help"),
    ("-P", "--pidfile", SUPERVISE),
    ("-r", "--enable-coredumps", "use ulimit -c"),
    ("-R", "--max-reqs-per-event", NOTHING_TO_SET),
    ("-S", "--enable-sasl", "use --auth-file"),
    ("-W", "--disable-watch", "there is no watch command"),
    ("-Z", "--enable-ssl", "use --tls-chain and --tls-key"),
];

/// A better message than clap's, if the unknown flag is one of memcached's.
pub(super) fn explain(error: &clap::Error, arguments: &[OsString]) -> Option<String> {
    if error.kind() != ErrorKind::UnknownArgument || !arguments.contains(&"serve".into()) {
        return None;
    }
    let flag = error.get(ContextKind::InvalidArg)?.to_string();
    let mut lacking = LACKING.iter();
    let (_, _, instead) = lacking.find(|(short, long, _)| flag == *short || flag == *long)?;
    Some(format!("memcached's {flag} is not supported: {instead}"))
}

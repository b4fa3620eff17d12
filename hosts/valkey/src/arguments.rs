//! The module's arguments, which are the command's flags written as `name=value`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::{ArgAction, CommandFactory, Parser};
use holdback::limits::MAX_VALUE_BYTES;
use holdback_flags::{EngineFlags, units};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum FlushAll {
    Evict,
    Delete,
    Refuse,
}

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
pub struct Arguments {
    #[arg(long)]
    pub keys: Vec<String>,
    #[arg(long, default_value = "1M", value_parser = units::size_in(1..=MAX_VALUE_BYTES as u64))]
    pub max_collection_bytes: u64,
    #[arg(long, default_value = "evict")]
    pub flush_all: FlushAll,
    #[arg(long, default_value = "10s", value_parser = units::duration)]
    pub drain_timeout: Duration,
    #[arg(long)]
    pub import: bool,
    #[arg(long, value_parser = holdback_monitor::metrics_address)]
    pub metrics: Option<SocketAddr>,
    #[arg(long)]
    pub control_socket: Option<PathBuf>,
    #[command(flatten)]
    pub engine: EngineFlags,
}

impl Arguments {
    pub fn read<'a>(words: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let (command, mut flags) = (Self::command(), Vec::new());
        for word in words {
            let word = str::from_utf8(word).context("an argument is not UTF-8")?;
            // The word may be a URL with a password, so it is not repeated.
            let is_name = |name: &str| {
                name.bytes()
                    .all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it))
            };
            let pair = word.split_once('=').filter(|(name, _)| is_name(name));
            let (name, value) = pair.context("each argument has the form NAME=VALUE")?;
            let known = command
                .get_arguments()
                .find(|it| it.get_long() == Some(name));
            match (
                known
                    .with_context(|| format!("there is no argument {name}="))?
                    .get_action(),
                value,
            ) {
                (ArgAction::SetTrue, "true") => flags.push(format!("--{name}")),
                (ArgAction::SetTrue, "false") => {}
                (ArgAction::SetTrue, _) => bail!("{name}= takes true or false"),
                _ => flags.push(format!("--{word}")),
            }
        }
        let arguments = Self::try_parse_from(flags).map_err(|error| {
            let text = error.to_string();
            anyhow::anyhow!(
                "{}",
                text.split("\n\n")
                    .next()
                    .unwrap_or_default()
                    .replace("error: ", "")
                    .replace("'--", "'")
            )
        })?;
        ensure!(
            arguments.engine.memory.is_none(),
            "memory= does not apply: the server's maxmemory bounds the copies"
        );
        ensure!(
            arguments.engine.consistency_points != Some(true),
            "consistency-points= does not apply: no command declares one"
        );
        Ok(arguments)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(words: &str) -> Result<Arguments> {
        Arguments::read(words.split(' ').map(str::as_bytes))
    }

    #[test]
    fn arguments_are_the_commands_flags() {
        let arguments =
            read("rows=a{x}=t rows=b{x}=u heal=true import=false max-delay=2s keys=a").unwrap();
        assert_eq!(arguments.engine.store.rows, ["a{x}=t", "b{x}=u"]);
        assert!(arguments.engine.heal && !arguments.import);
        assert_eq!(arguments.engine.max_delay, Some(Duration::from_secs(2)));
    }

    #[test]
    fn a_wrong_argument_is_named_and_a_password_is_not() {
        let cases = [
            ("polcy=x", "polcy="),
            ("policy=x", "policy"),
            ("heal=yes", "true or false"),
            ("memory=1G", "maxmemory"),
            ("mysql://a:secret@h/d?x=y", "NAME=VALUE"),
        ];
        for (words, cause) in cases {
            let error = read(words).err().unwrap().to_string();
            assert!(
                error.contains(cause) && !error.contains("secret"),
                "{error}"
            );
        }
    }
}

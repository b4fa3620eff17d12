//! Fills in the options that the command line leaves out: from the environment, then from a file.
//!
//! The flags of `serve` are the only definition. `--max-delay` is also `HOLDBACK_MAX_DELAY` and the
//! key `max-delay`, and both are turned back into the flag. A value may hold a password, so no error
//! here shows one.

mod file;
mod memcached;

use std::collections::BTreeMap;
use std::env;
use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command, CommandFactory, FromArgMatches};

use crate::Cli;

/// The heading of the flags that only spell another option as memcached does.
pub const MEMCACHED_SPELLINGS: &str = "As in memcached";

/// A command that has this flag reads the environment and the file.
#[derive(clap::Args)]
pub struct ConfigFlag {
    /// A TOML file of options. A flag wins over a variable such as HOLDBACK_MAX_DELAY, and that over the file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// An option as the environment or the file gives it.
struct Setting {
    /// The flag's name, without dashes.
    key: String,
    value: Value,
    /// Where to look if it is wrong.
    origin: String,
}

enum Value {
    Switch(bool),
    Texts(Vec<OsString>),
}

/// Reads the command line and the settings. It exits for `--help`, and for a wrong flag.
pub fn parse() -> Result<(Cli, Texts)> {
    reread().map_err(|error| match error.downcast::<clap::Error>() {
        Ok(error) => error.exit(),
        Err(error) => error,
    })
}

/// Each option that is set, by its key, as it was written.
pub type Texts = BTreeMap<String, Vec<OsString>>;

/// The same, but it never exits.
pub fn reread() -> Result<(Cli, Texts)> {
    let mut root = Cli::command();
    root.build();
    let matches = root.clone().try_get_matches_from(complete(&root)?)?;
    let (command, given) = innermost(&root, &matches);
    let texts = command.get_arguments().filter_map(|arg| {
        let values = given.try_get_raw(arg.get_id().as_str()).ok()??;
        Some((arg.get_long()?.into(), values.map(Into::into).collect()))
    });
    Ok((Cli::from_arg_matches(&matches)?, texts.collect()))
}

/// A misspelt variable would otherwise be ignored in silence.
pub fn warn_of_unknown_variables() {
    let root = Cli::command();
    let serve = root.find_subcommand("serve").expect("it is a command");
    let keys = serve
        .get_arguments()
        .filter(|arg| is_setting(arg))
        .filter_map(Arg::get_long);
    let keys: Vec<_> = keys
        .chain(["config", "verbose", "store-password"])
        .collect();
    for (name, _) in env::vars_os() {
        let name = name.to_string_lossy();
        let key = name
            .strip_prefix("HOLDBACK_")
            .map(|key| key.to_lowercase().replace('_', "-"));
        if let Some(key) = key.filter(|key| !keys.contains(&&**key))
            && let Some(closest) = file::closest(&key, &keys)
        {
            tracing::warn!(
                "{name:?} is no option: did you mean {}?",
                variable_name(closest)
            );
        }
    }
}

fn innermost<'a>(
    mut command: &'a Command,
    mut given: &'a ArgMatches,
) -> (&'a Command, &'a ArgMatches) {
    while let Some((name, inner)) = given.subcommand() {
        command = command.find_subcommand(name).expect("clap has matched it");
        given = inner;
    }
    (command, given)
}

/// The command line, with a flag for each setting.
fn complete(root: &Command) -> Result<Vec<OsString>> {
    let mut arguments: Vec<_> = env::args_os().collect();
    let matches = match root.clone().try_get_matches_from(&arguments) {
        Ok(matches) => matches,
        Err(error) => match memcached::explain(&error, &arguments) {
            Some(reason) => bail!("{reason}"),
            None => return Err(error.into()),
        },
    };
    let (command, given) = innermost(root, &matches);
    let Some(config) = option(command, "config") else {
        return Ok(arguments);
    };

    let serve = root.find_subcommand("serve").expect("it is a command");
    let options: Vec<_> = serve
        .get_arguments()
        .filter(|arg| is_setting(arg))
        .collect();
    let keys: Vec<_> = options.iter().filter_map(|arg| arg.get_long()).collect();
    let path = given.get_one::<PathBuf>(config.get_id().as_str()).cloned();
    let path = path.or_else(|| variable("config").map(|(_, path)| path.into()));
    let layers = [
        options
            .iter()
            .filter_map(|arg| from_environment(arg))
            .collect(),
        path.map_or(Ok(Vec::new()), |path| file::read(&path, &keys))?,
    ];

    let is_given = |arg: &&Arg| {
        given.ids().any(|id| id == arg.get_id())
            && given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine)
    };
    let mut chosen: Vec<_> = command.get_arguments().filter(is_given).collect();
    let conflicts = |a: &Arg, b: &Arg| command.get_arg_conflicts_with(a).contains(&b);
    let mut added = Vec::new();
    for layer in layers {
        let above = chosen.clone();
        for setting in layer {
            let Some(arg) = option(command, &setting.key) else {
                continue;
            };
            let overrides =
                |other: &&Arg| *other == arg || conflicts(arg, other) || conflicts(other, arg);
            if !above.iter().any(overrides) {
                let flags = flags(arg, setting.value).and_then(|flags| checked(serve, flags));
                added.extend(flags.map_err(|fault| anyhow!("{}: {fault}", setting.origin))?);
                chosen.push(arg);
            }
        }
    }
    let end = arguments.iter().position(|argument| argument == "--");
    let end = end.unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(arguments)
}

fn option<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    (command.get_arguments()).find(|arg| arg.get_long() == Some(key))
}

fn is_setting(arg: &Arg) -> bool {
    !matches!(arg.get_long(), None | Some("config" | "help" | "check"))
        && arg.get_help_heading() != Some(MEMCACHED_SPELLINGS)
}

/// Whether the flag means something without a value.
fn stands_alone(arg: &Arg) -> bool {
    arg.get_num_args()
        .is_some_and(|count| count.min_values() == 0)
}

fn is_boolean(arg: &Arg) -> bool {
    arg.get_value_parser().type_id() == std::any::TypeId::of::<bool>()
}

fn variable_name(key: &str) -> String {
    format!("HOLDBACK_{}", key.to_uppercase().replace('-', "_"))
}

/// An empty variable counts as not set.
fn variable(key: &str) -> Option<(String, OsString)> {
    let name = variable_name(key);
    let text = env::var_os(&name).filter(|text| !text.is_empty())?;
    Some((name, text))
}

fn from_environment(arg: &Arg) -> Option<Setting> {
    let key = arg.get_long()?;
    let (origin, text) = variable(key)?;
    let value = match text.to_ascii_lowercase().to_str() {
        Some(word @ ("true" | "false")) if stands_alone(arg) => Value::Switch(word == "true"),
        Some(digit @ ("1" | "0")) if is_boolean(arg) => Value::Switch(digit == "1"),
        _ => Value::Texts(vec![text]),
    };
    let key = key.into();
    Some(Setting { key, value, origin })
}

/// What a setting would be on the command line.
fn flags(arg: &Arg, value: Value) -> Result<Vec<OsString>> {
    let flag = format!("--{}", arg.get_long().unwrap_or_default());
    let with = |text: OsString| [format!("{flag}=").into(), text].into_iter().collect();
    let takes_text = arg.get_action().takes_values();
    Ok(match (value, arg.get_action()) {
        (Value::Switch(_), _) if !stands_alone(arg) => bail!("expected a value, not true or false"),
        (Value::Switch(false), _) if takes_text && is_boolean(arg) => vec![with("false".into())],
        (Value::Switch(is_on), _) => vec![flag.into(); is_on.into()],
        (Value::Texts(_), _) if is_boolean(arg) => bail!("expected true or false, without quotes"),
        (Value::Texts(texts), ArgAction::Append) => texts.into_iter().map(with).collect(),
        (Value::Texts(texts), _) if texts.len() != 1 => bail!("expected one value, not a list"),
        (Value::Texts(texts), ArgAction::Count) => match texts[0].to_string_lossy().parse::<u8>() {
            Ok(times) => vec![flag.into(); times.into()],
            Err(_) => bail!("expected a small number"),
        },
        (Value::Texts(texts), _) => texts.into_iter().map(with).collect(),
    })
}

fn checked(serve: &Command, flags: Vec<OsString>) -> Result<Vec<OsString>> {
    let parser = serve.clone().no_binary_name(true);
    match parser.try_get_matches_from(&flags) {
        Ok(_) => Ok(flags),
        Err(error) => match error.source() {
            Some(cause) => bail!("{cause}"),
            None => bail!("{}", error.kind()),
        },
    }
}

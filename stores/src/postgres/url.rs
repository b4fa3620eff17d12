//! What libpq adds to a URL: several hosts, the `PG*` variables, and parameters of its own.

use std::env;
use std::net::IpAddr;
use std::time::Duration;

use holdback::StoreError;
use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::passfile::Passfile;
use crate::Options;
use crate::network::{Conventions, Server, Url};

const CONVENTIONS: Conventions = Conventions {
    schemes: ["postgres", "postgresql"],
    port: 5432,
    password_variable: "PGPASSWORD",
    parameters: &[
        "application_name",
        "channel_binding",
        "client_encoding",
        "fallback_application_name",
        "gssencmode",
        "hostaddr",
        "keepalives",
        "keepalives_count",
        "keepalives_idle",
        "keepalives_interval",
        "load_balance_hosts",
        "options",
        "passfile",
        "ssl_min_protocol_version",
        "sslcompression",
        "sslnegotiation",
        "sslsni",
        "target_session_attrs",
        "tcp_user_timeout",
    ],
};

/// Parameters that are taken only where they ask for what is done anyway.
const FIXED: [(&str, &[&str]); 7] = [
    ("client_encoding", &["UTF8", "UTF-8"]),
    ("gssencmode", &["disable", "prefer"]),
    ("load_balance_hosts", &["disable"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("sslcompression", &["0"]),
    ("sslnegotiation", &["postgres"]),
    ("sslsni", &["1"]),
];

const VARIABLES: [(&str, &str); 20] = [
    ("PGAPPNAME", "application_name"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGDATABASE", "dbname"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGLOADBALANCEHOSTS", "load_balance_hosts"),
    ("PGOPTIONS", "options"),
    ("PGPORT", "port"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCOMPRESSION", "sslcompression"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLSNI", "sslsni"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
    ("PGUSER", "user"),
];

/// With these libpq would connect elsewhere, or check more.
const UNHONOURED_VARIABLES: [&str; 5] = [
    "PGREQUIREAUTH",
    "PGREQUIREPEER",
    "PGSERVICE",
    "PGSSLCRL",
    "PGSSLCRLDIR",
];

/// One of a URL's hosts.
pub(super) struct Host {
    pub server: Server,
    /// Where to connect, if the name is not to be looked up.
    pub address: Option<IpAddr>,
    /// All but the address, the password and TLS.
    pub config: Config,
    pub passfile: Passfile,
    /// Whether TLS is only for a server that refuses a login without.
    pub tries_plain_text: bool,
    pub wanted: Wanted,
}

/// Which servers will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Any,
    Primary,
    Writable,
}

/// Gives at least one host.
pub(super) fn parse(url: &str, options: &Options) -> Result<Vec<Host>, StoreError> {
    let mut url = Url::parse(url, &CONVENTIONS)?;
    fill_in(&mut url)?;
    for (name, allowed) in FIXED {
        let is_allowed = |given: String| allowed.iter().any(|a| a.eq_ignore_ascii_case(&given));
        if !url.take(name).is_none_or(is_allowed) {
            return Err(refuse(name, &allowed.join(" or ")));
        }
    }
    let urls = url.split_hosts(&CONVENTIONS)?;
    let has_others = urls.len() > 1;
    let host = |url| Host::new(url, has_others, options);
    urls.into_iter().map(host).collect()
}

fn refuse(name: &str, allowed: &str) -> StoreError {
    StoreError::misconfigured(format_args!("the store URL's {name} must be {allowed}"))
}

/// Takes what is missing from the environment, unless the URL names its database. Such a URL has a
/// meaning without it, and a stray variable must not send a journal's writes elsewhere.
fn fill_in(url: &mut Url) -> Result<(), StoreError> {
    let read = |variable: &str| env::var(variable).ok().filter(|value| !value.is_empty());
    let missing = VARIABLES
        .iter()
        .filter(|(_, name)| !url.0.contains_key(name));
    let found = missing.filter_map(|&(variable, name)| Some((variable, name, read(variable)?)));
    let found: Vec<_> = found.collect();
    let mut unhonoured = UNHONOURED_VARIABLES
        .into_iter()
        .filter(|v| read(v).is_some());
    if url.0.contains_key("dbname") {
        let ignored: Vec<_> = found
            .iter()
            .map(|found| found.0)
            .chain(unhonoured)
            .collect();
        if !ignored.is_empty() {
            tracing::warn!(
                "ignoring {}, since the store URL names its database: put the setting in the URL, \
                 or the database in PGDATABASE",
                ignored.join(", ")
            );
        }
        return Ok(());
    }
    if let Some(variable) = unhonoured.next() {
        return Err(StoreError::misconfigured(format_args!(
            "Holdback cannot honour {variable}: unset it, or give a store URL that names its database"
        )));
    }
    (url.0).extend(found.into_iter().map(|(_, name, value)| (name, value)));
    if let Some(user) = url.0.get("user").cloned().or_else(|| read("USER")) {
        url.0.entry("dbname").or_insert(user);
    }
    Ok(())
}

impl AsRef<Server> for Host {
    fn as_ref(&self) -> &Server {
        &self.server
    }
}

impl Host {
    fn new(mut url: Url, has_others: bool, options: &Options) -> Result<Self, StoreError> {
        let mut tries_plain_text = false;
        if let Some(mode) = url.0.get_mut("sslmode").filter(|mode| *mode == "allow") {
            *mode = "require".into();
            // As in libpq, whoever asks for the system's authorities gets verified TLS.
            tries_plain_text = url.0.get("sslrootcert").is_none_or(|file| file != "system");
        }
        let server = Server::new(url, &CONVENTIONS, options)?;
        let parameter = |name| server.parameters.get(name).map(String::as_str);
        let wanted = match parameter("target_session_attrs") {
            // A standby in the list would answer with old rows, and never take a write.
            None | Some("any") if has_others => Wanted::Writable,
            None | Some("any") => Wanted::Any,
            Some("primary") => Wanted::Primary,
            Some("read-write") => Wanted::Writable,
            Some(_) => {
                let allowed = "any, read-write or primary, since a cache writes";
                return Err(refuse("target_session_attrs", allowed));
            }
        };
        let address = parameter("hostaddr").map(str::parse).transpose();
        Ok(Self {
            address: address.map_err(|_| refuse("hostaddr", "an IP address"))?,
            config: config(&server)?,
            passfile: Passfile::find(parameter("passfile")),
            tries_plain_text,
            wanted,
            server,
        })
    }
}

fn config(server: &Server) -> Result<Config, StoreError> {
    let parameter = |name| server.parameters.get(name).map(String::as_str);
    // The limits are the kernel's, whose own error would pass for an outage.
    let number = |name, max: u32| match parameter(name).map(str::parse) {
        None => Ok(None),
        Some(Ok(number)) if number <= max => Ok(Some(number)),
        Some(_) => Err(refuse(name, &format!("a number from 0 to {max}"))),
    };
    // Zero stands for the default.
    let setting = |name, max| number(name, max).map(|number| number.filter(|&n| n != 0));
    let seconds = |seconds: u32| Duration::from_secs(seconds.into());
    let name = parameter("application_name").or(parameter("fallback_application_name"));
    let mut config = Config::new();
    config
        .user(&server.user)
        .dbname(&server.database)
        .application_name(name.unwrap_or("holdback"))
        .keepalives(number("keepalives", 1)? != Some(0))
        .keepalives_idle(seconds(setting("keepalives_idle", 32_767)?.unwrap_or(60)))
        .channel_binding(match parameter("channel_binding") {
            None | Some("prefer") => ChannelBinding::Prefer,
            Some("disable") => ChannelBinding::Disable,
            Some("require") => ChannelBinding::Require,
            Some(_) => return Err(refuse("channel_binding", "disable, prefer or require")),
        });
    if let Some(interval) = setting("keepalives_interval", 32_767)? {
        config.keepalives_interval(seconds(interval));
    }
    if let Some(count) = setting("keepalives_count", 127)? {
        config.keepalives_retries(count);
    }
    if let Some(timeout_ms) = setting("tcp_user_timeout", u32::MAX / 2)? {
        config.tcp_user_timeout(Duration::from_millis(timeout_ms.into()));
    }
    if let Some(options) = parameter("options") {
        config.options(options);
    }
    Ok(config)
}

//! Reads `scheme://user:password@host:port/database?name=value`.
//!
//! No error repeats a value from a URL: in a malformed one, any part may be the password.

use std::collections::BTreeMap;
use std::fmt::Display;

use holdback::StoreError;
use percent_encoding::percent_decode_str;

/// The parameters that every database takes, by libpq's names.
const PARAMETERS: [&str; 11] = [
    "user",
    "password",
    "host",
    "port",
    "dbname",
    "connect_timeout",
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "sslverify",
];

/// What MySQL's client calls them.
const ALIASES: [(&str, &str); 7] = [
    ("socket", "host"),
    ("connect-timeout", "connect_timeout"),
    ("ssl-mode", "sslmode"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
    ("ssl-verify", "sslverify"),
];

const STRAY_AT: &str = "has an @ after its host: write @ as %40, / as %2F and ? as %3F";

/// What is usual for one kind of database.
pub(crate) struct Conventions {
    /// The first is the one shown.
    pub schemes: [&'static str; 2],
    pub port: u16,
    pub password_variable: &'static str,
    /// The URL parameters that only this database takes.
    pub parameters: &'static [&'static str],
}

impl Conventions {
    /// The error for a URL. `cause` completes "the store URL …".
    pub fn malformed(&self, cause: impl Display) -> StoreError {
        let scheme = self.schemes[0];
        StoreError::misconfigured(format_args!(
            "the store URL {cause}; the form is {scheme}://USER@HOST:PORT/DATABASE"
        ))
    }
}

/// A URL's decoded parts, under the names of the parameters that can stand for them. Empty parts
/// are left out. Several hosts give a `host` and a `port` with commas between their items.
///
/// It holds the password, and so has no `Debug`.
#[derive(Clone)]
pub(crate) struct Url(pub BTreeMap<&'static str, String>);

impl Url {
    pub fn parse(url: &str, usual: &Conventions) -> Result<Self, StoreError> {
        (split(url, usual).map(Self)).map_err(|cause| usual.malformed(cause))
    }

    pub fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// A URL for each host. One port serves them all.
    pub fn split_hosts(mut self, usual: &Conventions) -> Result<Vec<Self>, StoreError> {
        let [mut hosts, addresses, mut ports] = ["host", "hostaddr", "port"].map(|name| {
            let Some(list) = self.take(name) else {
                return Vec::new();
            };
            let items = list.split(|c| c == ',' && !list.starts_with('/'));
            items.map(String::from).collect()
        });
        if hosts.is_empty() {
            hosts.clone_from(&addresses);
        }
        let count = hosts.len().max(1);
        if let [port] = &ports[..] {
            ports = vec![port.clone(); count];
        }
        let lists = [("host", hosts), ("hostaddr", addresses), ("port", ports)];
        let mut urls = vec![self; count];
        for (name, items) in lists {
            if ![0, count].contains(&items.len()) {
                return Err(usual.malformed(format_args!("must have a {name} for each host")));
            }
            for (url, item) in urls.iter_mut().zip(items) {
                url.0.extend((!item.is_empty()).then_some((name, item)));
            }
        }
        Ok(urls)
    }
}

fn split(url: &str, usual: &Conventions) -> Result<BTreeMap<&'static str, String>, String> {
    let (_, rest) = (url.split_once("://"))
        .filter(|(scheme, _)| usual.schemes.contains(scheme))
        .ok_or("has the wrong start")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    if path.contains('@') {
        return Err(STRAY_AT.into());
    }
    let (login, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports) = split_addresses(addresses);
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", path.strip_prefix('/').unwrap_or(path)),
    ];
    parts.extend(split_query(query, usual)?);
    let decode = |(name, value)| match percent_decode_str(value).decode_utf8() {
        Ok(value) if !value.contains('\0') => Ok((name, value.into_owned())),
        _ => Err(format!("has a {name} that is not text")),
    };
    parts.retain(|(_, value)| !value.is_empty());
    parts.into_iter().map(decode).collect()
}

/// Turns `a:1,b:2` into `a,b` and `1,2`. In a socket's path a comma is part of the name.
fn split_addresses(addresses: &str) -> (String, String) {
    let is_socket = percent_decode_str(addresses).next() == Some(b'/');
    let (hosts, ports): (Vec<_>, Vec<_>) = (addresses.split(|c| c == ',' && !is_socket))
        .map(
            |address| match address.strip_prefix('[').and_then(|a| a.split_once(']')) {
                Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
                None => address.split_once(':').unwrap_or((address, "")),
            },
        )
        .unzip();
    let has_ports = ports.iter().any(|port| !port.is_empty());
    let ports = if has_ports {
        ports.join(",")
    } else {
        String::new()
    };
    (hosts.join(","), ports)
}

fn split_query<'q>(
    query: &'q str,
    usual: &Conventions,
) -> Result<Vec<(&'static str, &'q str)>, String> {
    let known = [&PARAMETERS, usual.parameters].concat();
    let mut parts = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (given, value) = pair.split_once('=').unwrap_or((pair, ""));
        let alias = ALIASES.iter().find(|(alias, _)| *alias == given);
        let name = alias.map_or(given, |(_, name)| name);
        if let Some(name) = known.iter().find(|known| **known == name) {
            parts.push((*name, value));
            continue;
        }
        // What looks like a name may be the rest of a password that has a `?` or an `&`.
        if query.contains('@') {
            return Err(STRAY_AT.into());
        }
        let follows_password = parts.last().is_some_and(|(name, _)| *name == "password");
        let shown = match follows_password {
            true => "the one after its password (write & as %26)".into(),
            false => given.escape_debug().to_string(),
        };
        let known = known.join(", ");
        return Err(format!(
            "has a parameter other than those that Holdback can honour: {shown}. It takes {known}"
        ));
    }
    Ok(parts)
}

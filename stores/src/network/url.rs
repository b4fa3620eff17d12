//! Reads `scheme://user:password@host:port/database?name=value`.
//!
//! No error repeats any part of a URL: in a malformed one, any part may be the password.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;
use std::{env, fmt};

use holdback::StoreError;
use percent_encoding::percent_decode_str;

use super::Tls;
use super::password::Password;
use crate::Options;

const PARAMETERS: [&str; 7] = [
    "user",
    "password",
    "host",
    "port",
    "dbname",
    "sslmode",
    "sslrootcert",
];

/// What is usual for one kind of database.
pub(crate) struct Conventions {
    /// The first is the one shown.
    pub schemes: [&'static str; 2],
    pub port: u16,
    pub password_variable: &'static str,
    /// The URL parameters that only this database takes.
    pub parameters: &'static [&'static str],
}

/// How to reach a database. `Display` gives its URL without the password.
pub(crate) struct Server {
    scheme: &'static str,
    pub user: String,
    pub password: Password,
    /// A name, an address, or the absolute path of a Unix socket.
    pub host: String,
    pub port: u16,
    pub database: String,
    pub tls: Option<Tls>,
    pub timeout: Duration,
    /// The values of [`Conventions::parameters`].
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    pub parameters: BTreeMap<&'static str, String>,
}

impl Server {
    /// A server's sweep commits this many rows at a time, so that it holds its locks only briefly.
    pub const SWEEP_ROWS: usize = 8192;

    pub fn parse(url: &str, usual: &Conventions, options: &Options) -> Result<Self, StoreError> {
        crate::sql::check_options(options)?;
        let scheme = usual.schemes[0];
        let malformed = |cause: &str| {
            StoreError::misconfigured(format_args!(
                "the store URL {cause}; the form is {scheme}://USER@HOST:PORT/DATABASE"
            ))
        };
        let mut parts = split(url, usual).map_err(|cause| malformed(&cause))?;
        let mut take = |name| parts.remove(name);
        let user = take("user").or_else(|| env::var("USER").ok());
        let host = take("host").unwrap_or_else(|| "localhost".into());
        let port = match take("port").map(|port| port.parse()) {
            None => usual.port,
            Some(Ok(port)) if port != 0 => port,
            Some(_) => return Err(malformed("has a port that is no number from 1 to 65535")),
        };
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let address = host.parse::<IpAddr>();
        let is_socket = host.starts_with('/');
        if !is_socket && address.is_err() && !host.chars().all(in_name) {
            return Err(malformed("must have one host name, address or socket path"));
        }
        let is_local = is_socket || host == "localhost" || address.is_ok_and(|a| a.is_loopback());
        let (mode, authorities) = (take("sslmode"), take("sslrootcert"));
        let tls = Tls::choose(mode.as_deref(), authorities.as_deref(), is_local)?;
        let password_file = options.password_file.as_deref();
        Ok(Self {
            scheme,
            user: user.ok_or_else(|| malformed("names no user"))?,
            database: take("dbname").ok_or_else(|| malformed("names no database"))?,
            password: Password::find(password_file, take("password"), usual.password_variable)?,
            host,
            port,
            tls: tls.filter(|_| !is_socket),
            timeout: options.timeout,
            parameters: parts,
        })
    }

    /// The error for a server that has gone silent.
    pub fn silent(timeout: Duration) -> StoreError {
        StoreError::transient(format_args!("the server did not answer within {timeout:?}"))
    }
}

/// Decodes a URL's parts, under the names of the parameters that can stand for them. Empty parts
/// are left out.
fn split(url: &str, usual: &Conventions) -> Result<BTreeMap<&'static str, String>, String> {
    let (_, rest) = (url.split_once("://"))
        .filter(|(scheme, _)| usual.schemes.contains(scheme))
        .ok_or("has the wrong start")?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    if rest.contains('@') {
        return Err("has an @ after its host: write @ as %40, / as %2F and ? as %3F".into());
    }
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (host, port) = match address.strip_prefix('[').and_then(|a| a.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => address.split_once(':').unwrap_or((address, "")),
    };
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", host),
        ("port", port),
        ("dbname", path.strip_prefix('/').unwrap_or(path)),
    ];
    let known = [&PARAMETERS, usual.parameters].concat();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let name = match name {
            "ssl-mode" => "sslmode",
            "ssl-ca" => "sslrootcert",
            "socket" => "host",
            name => name,
        };
        let name = (known.iter().find(|known| **known == name))
            .ok_or_else(|| format!("has a parameter other than {}", known.join(", ")))?;
        parts.push((name, value));
    }
    let decode = |(name, value)| match percent_decode_str(value).decode_utf8() {
        Ok(value) if !value.contains('\0') => Ok((name, value.into_owned())),
        _ => Err(format!("has a {name} that is not text")),
    };
    parts.retain(|(_, value)| !value.is_empty());
    parts.into_iter().map(decode).collect()
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [user, host, database] =
            [&self.user, &self.host, &self.database].map(|part| part.escape_debug());
        let (scheme, port) = (self.scheme, self.port);
        if self.host.starts_with('/') {
            write!(f, "{scheme}://{user}@:{port}/{database}?host={host}")
        } else if self.host.contains(':') {
            write!(f, "{scheme}://{user}@[{host}]:{port}/{database}")
        } else {
            write!(f, "{scheme}://{user}@{host}:{port}/{database}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Conventions = Conventions {
        schemes: ["postgres", "postgresql"],
        port: 5432,
        password_variable: "PGPASSWORD",
        parameters: &[],
    };

    fn parse(url: &str) -> Server {
        Server::parse(url, &USUAL, &Options::default()).unwrap()
    }

    #[test]
    fn only_local_connections_go_without_tls_by_default() {
        for host in ["localhost", "127.0.0.1", "[::1]", "%2Frun%2Fdb", ""] {
            assert!(parse(&format!("postgres://app@{host}/shop")).tls.is_none());
        }
        assert!(parse("postgres://app@db.example/shop").tls.is_some());
        let disabled = parse("postgres://app@db.example/shop?sslmode=disable");
        assert!(disabled.tls.is_none());
        let required = parse("postgres://app@localhost/shop?ssl-mode=VERIFY_IDENTITY");
        assert!(required.tls.is_some());
    }

    #[test]
    fn parts_are_decoded() {
        let server = parse("postgresql://a%20b:p%2F:@ss@[::1]:6000/my%20shop");
        assert_eq!(server.to_string(), "postgres://a b@[::1]:6000/my shop");
        assert_eq!(server.password.read().unwrap().unwrap(), "p/:@ss");
    }
}

//! One database server, and how to log in to it.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;
use std::{env, fmt};

use holdback::StoreError;

use super::password::Password;
use super::tls::Tls;
use super::url::{Conventions, Url};
use crate::Options;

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
    /// The longest wait for an answer.
    pub timeout: Duration,
    /// The longest wait for a connection.
    pub connect_timeout: Duration,
    /// The values of [`Conventions::parameters`].
    #[cfg_attr(not(feature = "postgres"), expect(dead_code))]
    pub parameters: BTreeMap<&'static str, String>,
}

impl Server {
    /// A server's sweep commits this many rows at a time, so that it holds its locks only briefly.
    pub const SWEEP_ROWS: usize = 8192;

    /// `url` must have one host.
    pub fn new(mut url: Url, usual: &Conventions, options: &Options) -> Result<Self, StoreError> {
        crate::sql::check_options(options)?;
        let host = url.take("host").unwrap_or_else(|| "localhost".into());
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let is_socket = host.starts_with('/');
        if !is_socket && host.parse::<IpAddr>().is_err() && !host.chars().all(in_name) {
            return Err(usual.malformed("must have one host name, address or socket path"));
        }
        let port = match url.take("port").map(|port| port.parse()) {
            None => usual.port,
            Some(Ok(port)) if port != 0 => port,
            Some(_) => return Err(usual.malformed("has a port that is no number from 1 to 65535")),
        };
        // Zero asks for no limit, and every wait here has one.
        let connect_timeout = match url.take("connect_timeout").map(|n| n.parse::<i32>()) {
            None | Some(Ok(..=0)) => options.timeout,
            Some(Ok(seconds)) => Duration::from_secs(seconds.unsigned_abs().into()),
            Some(Err(_)) => {
                return Err(usual.malformed("has a connect_timeout that is no number of seconds"));
            }
        };
        // Given an address, libpq uses the name only to check the certificate.
        let reached = url.0.get("hostaddr").unwrap_or(&host);
        let is_loopback = reached.parse::<IpAddr>().is_ok_and(|at| at.is_loopback());
        let is_socket = reached.starts_with('/');
        let is_local = is_socket || is_loopback || reached == "localhost";
        let tls = Tls::choose(&mut url, is_local)?;
        let user = url.take("user").or_else(|| env::var("USER").ok());
        let (file, password) = (options.password_file.as_deref(), url.take("password"));
        Ok(Self {
            scheme: usual.schemes[0],
            user: user.ok_or_else(|| usual.malformed("names no user"))?,
            database: (url.take("dbname")).ok_or_else(|| usual.malformed("names no database"))?,
            password: Password::find(file, password, usual.password_variable)?,
            host,
            port,
            tls: tls.filter(|_| !is_socket),
            timeout: options.timeout,
            connect_timeout,
            parameters: url.0,
        })
    }

    /// The error for a server that has gone silent.
    pub fn silent(timeout: Duration) -> StoreError {
        StoreError::transient(format_args!("the server did not answer within {timeout:?}"))
    }

    /// The host and the port.
    pub fn address(&self) -> String {
        let (host, port) = (self.host.escape_debug(), self.port);
        match self.host.contains(':') {
            true => format!("[{host}]:{port}"),
            false => format!("{host}:{port}"),
        }
    }

    /// Its URL without the password, and with `addresses` in place of its own.
    pub fn url_at(&self, addresses: &str) -> String {
        let [user, database] = [&self.user, &self.database].map(|part| part.escape_debug());
        format!("{}://{user}@{addresses}/{database}", self.scheme)
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.starts_with('/') {
            let url = self.url_at(&format!(":{}", self.port));
            return write!(f, "{url}?host={}", self.host.escape_debug());
        }
        f.write_str(&self.url_at(&self.address()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USUAL: Conventions = Conventions {
        schemes: ["postgres", "postgresql"],
        port: 5432,
        password_variable: "PGPASSWORD",
        parameters: &["hostaddr"],
    };

    fn parse(url: &str) -> Server {
        Server::new(
            Url::parse(url, &USUAL).unwrap(),
            &USUAL,
            &Options::default(),
        )
        .unwrap()
    }

    #[test]
    fn only_local_connections_go_without_tls_by_default() {
        for host in ["localhost", "127.0.0.1", "[::1]", "%2Frun%2Fdb", ""] {
            assert!(parse(&format!("postgres://app@{host}/shop")).tls.is_none());
        }
        assert!(parse("postgres://app@db.example/shop").tls.is_some());
        let elsewhere = parse("postgres://app@localhost/shop?hostaddr=192.0.2.1");
        assert!(elsewhere.tls.is_some());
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
        assert_eq!(parse("postgres://db/shop?user=app@db").user, "app@db");
    }
}

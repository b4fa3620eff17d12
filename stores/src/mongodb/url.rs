//! Reads a connection string, and refuses each option that the store cannot honour.
//!
//! The driver does the parsing, but its errors quote the URL. They are shown only for the value of
//! a known option: in a malformed URL, any other part may be the password.

use std::fs::File;
use std::net::IpAddr;
use std::{fmt, panic};

use holdback::StoreError;
use mongodb::options::{AuthMechanism, ConnectionString, HostInfo, ServerAddress, Tls};

use crate::Options;
use crate::network::Password;

/// What the store does with an option.
enum Rule {
    /// The driver takes it.
    Free,
    /// Only these values are possible, for the given reason.
    Only(&'static [&'static str], &'static str),
    /// The named setting of the store's stands in its place.
    Replaced(&'static str),
}

fn rule(name: &str) -> Option<Rule> {
    const DURABLE: &str = "a commit must outlast a failover";
    const FRESH: &str = "a load must see the latest commit";
    Some(match &*name.to_ascii_lowercase() {
        "appname"
        | "authsource"
        | "replicaset"
        | "directconnection"
        | "srvservicename"
        | "connecttimeoutms"
        | "heartbeatfrequencyms"
        | "maxidletimems"
        | "retryreads"
        | "retrywrites"
        | "servermonitoringmode"
        | "ssl"
        | "tls"
        | "tlscafile"
        | "tlscertificatekeyfile"
        | "tlsallowinvalidcertificates"
        | "tlsinsecure" => Rule::Free,
        "authmechanism" => Rule::Only(
            &["SCRAM-SHA-256", "SCRAM-SHA-1", "MONGODB-X509"],
            "no other login is built in",
        ),
        "w" => Rule::Only(&["majority"], DURABLE),
        "journal" => Rule::Only(&["true"], DURABLE),
        "readpreference" => Rule::Only(&["primary"], FRESH),
        "readconcernlevel" => Rule::Only(&["local"], FRESH),
        "loadbalanced" => Rule::Only(&["false"], "the store needs a replica set"),
        "timeoutms"
        | "sockettimeoutms"
        | "serverselectiontimeoutms"
        | "waitqueuetimeoutms"
        | "wtimeoutms" => Rule::Replaced("timeout"),
        "maxpoolsize" | "minpoolsize" => Rule::Replaced("pool size"),
        _ => return None,
    })
}

/// How to reach a database. `Display` gives its URL without the password and the options.
pub(super) struct Address {
    /// It has no password.
    settings: ConnectionString,
    pub password: Password,
    pub database: String,
}

impl Address {
    pub fn parse(url: &str, options: &Options) -> Result<Self, StoreError> {
        let refuse = |cause| StoreError::misconfigured(format_args!("the store URL {cause}"));
        let mut settings = parse_checked(url).map_err(refuse)?;
        let Some(database) = settings.default_database.clone() else {
            return Err(refuse(format!("names no database; {FORM}")));
        };
        if ["admin", "config", "local"].contains(&&*database) {
            return Err(refuse(format!(
                "names the server's own database {database}: name another, and give the user's \
                 database as authSource"
            )));
        }
        let file = options.password_file.as_deref();
        if file.is_some() && settings.credential.is_none() {
            return Err(refuse("names no user for the password file".into()));
        }
        choose_tls(&mut settings)?;
        let in_url = (settings.credential.as_mut()).and_then(|login| login.password.take());
        Ok(Self {
            // MongoDB's own tools have no variable for the password.
            password: Password::find(file, in_url, "")?,
            settings,
            database,
        })
    }

    /// The driver's settings, with the password as it is now.
    pub fn settings(&self) -> Result<ConnectionString, StoreError> {
        let mut settings = self.settings.clone();
        if let Some(credential) = &mut settings.credential
            && credential.mechanism != Some(AuthMechanism::MongoDbX509)
        {
            credential.password = self.password.read()?;
        }
        Ok(settings)
    }

    pub fn has_tls(&self) -> bool {
        matches!(self.settings.tls, Some(Tls::Enabled(_)))
    }
}

const FORM: &str = "the form is mongodb://USER@HOST:PORT,HOST:PORT/DATABASE or \
                    mongodb+srv://USER@NAME/DATABASE";

fn parse_checked(url: &str) -> Result<ConnectionString, String> {
    let rest = url.split_once("://").map_or(url, |(_, rest)| rest);
    if rest
        .find(['/', '?'])
        .is_some_and(|end| rest[end..].contains('@'))
    {
        return Err("has an @ after its host: write @ as %40, / as %2F and ? as %3F".into());
    }
    let parse = |url: &str| match panic::catch_unwind(|| ConnectionString::parse(url)) {
        Ok(result) => result.map_err(|error| error.kind.to_string()),
        Err(_) => Err("the driver cannot read it".into()),
    };
    let (start, query) = url.split_once('?').unwrap_or((url, ""));
    parse(start).map_err(|_| {
        format!(
            "is malformed; {FORM}. In a user or a password, percent-encode each of : / ? # [ ] @ %"
        )
    })?;
    let pairs: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
    pairs.iter().try_for_each(|pair| check_option(pair))?;
    parse(&format!("{start}?{}", pairs.join("&"))).map_err(|cause| format!("is refused: {cause}"))
}

fn check_option(pair: &str) -> Result<(), String> {
    let is_word = |name: &str| {
        name.bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'_')
    };
    let Some((name, value)) = pair.split_once('=').filter(|(name, _)| is_word(name)) else {
        return Err("has an option that is not NAME=VALUE".into());
    };
    match rule(name) {
        Some(Rule::Free) => Ok(()),
        Some(Rule::Only(values, _)) if values.contains(&value) => Ok(()),
        Some(Rule::Only(values, reason)) => Err(format!(
            "has the option {name}, which can only be {}: {reason}",
            values.join(" or ")
        )),
        Some(Rule::Replaced(setting)) => Err(format!(
            "has the option {name}: remove it, and set the store's {setting}"
        )),
        None => Err(format!(
            "has the option {name}, which Holdback does not support: remove it"
        )),
    }
}

/// Unless the URL says otherwise, only a connection that stays on this machine goes without TLS.
fn choose_tls(settings: &mut ConnectionString) -> Result<(), StoreError> {
    let is_local = |address: &ServerAddress| match address {
        ServerAddress::Tcp { host, .. } => {
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        _ => true,
    };
    let stays_here =
        matches!(&settings.host_info, HostInfo::HostIdentifiers(all) if all.iter().all(is_local));
    let usual = || match stays_here {
        true => Tls::Disabled,
        false => Tls::Enabled(Default::default()),
    };
    let Tls::Enabled(tls) = settings.tls.get_or_insert_with(usual) else {
        return Ok(());
    };
    let files = [
        ("tlsCAFile", &mut tls.ca_file_path),
        ("tlsCertificateKeyFile", &mut tls.cert_key_file_path),
    ];
    for (name, path) in files {
        let Some(path) = path else { continue };
        // The file is read again for each new client, perhaps from another working directory.
        let whole = File::open(&path).and_then(|_| std::path::absolute(&path));
        *path = whole.map_err(|cause| {
            let path = path.display();
            StoreError::misconfigured(format_args!("cannot use {name} {path}: {cause}"))
        })?;
    }
    Ok(())
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |address: &ServerAddress| match address {
            ServerAddress::Tcp { host, port } if host.contains(':') => {
                format!("[{host}]:{}", port.unwrap_or(27017))
            }
            other => other.to_string().replace('/', "%2F"),
        };
        let (scheme, hosts) = match &self.settings.host_info {
            HostInfo::HostIdentifiers(all) => ("mongodb", all.iter().map(show).collect()),
            HostInfo::DnsRecord(name) => ("mongodb+srv", vec![name.clone()]),
            _ => ("mongodb", Vec::new()),
        };
        let user = (self.settings.credential.as_ref()).and_then(|it| it.username.as_ref());
        let user = user.map(|user| format!("{user}@")).unwrap_or_default();
        let rest = format!("{user}{}/{}", hosts.join(","), self.database);
        write!(f, "{scheme}://{}", rest.escape_debug())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_local_connections_go_without_tls_by_default() {
        let has_tls = |url| Address::parse(url, &Options::default()).unwrap().has_tls();
        assert!(!has_tls("mongodb://localhost,127.0.0.1:1,[::1]/shop"));
        assert!(!has_tls("mongodb://%2Frun%2Fdb.sock/shop"));
        assert!(!has_tls("mongodb://db.example/shop?tls=false"));
        assert!(has_tls("mongodb://localhost/shop?tls=true"));
        assert!(has_tls("mongodb://localhost,db.example/shop"));
        assert!(has_tls("mongodb+srv://cluster.db.example/shop"));
    }
}

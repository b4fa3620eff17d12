//! What MySQL's clients add to a URL.

use holdback::StoreError;

use crate::Options;
use crate::network::{Conventions, Server, Url, Verify};

pub(super) const CLEARTEXT: &str = "enable-cleartext-plugin";

const CONVENTIONS: Conventions = Conventions {
    schemes: ["mysql", "mariadb"],
    port: 3306,
    password_variable: "MYSQL_PWD",
    parameters: &["charset", CLEARTEXT],
};

/// One of a URL's hosts.
pub(super) struct Host {
    pub server: Server,
    /// Whether the server may ask for the password itself, as one that takes tokens does.
    pub allows_cleartext: bool,
}

impl AsRef<Server> for Host {
    fn as_ref(&self) -> &Server {
        &self.server
    }
}

/// Gives at least one host.
pub(super) fn parse(url: &str, options: &Options) -> Result<Vec<Host>, StoreError> {
    let mut url = Url::parse(url, &CONVENTIONS)?;
    if !matches!(
        url.take("charset").as_deref(),
        None | Some("utf8mb4" | "utf8")
    ) {
        return Err(CONVENTIONS.malformed("has a charset other than utf8mb4"));
    }
    let cleartext = url.take(CLEARTEXT).map(|text| text.to_ascii_lowercase());
    let cleartext = match cleartext.as_deref() {
        None => None,
        Some("1" | "on" | "true") => Some(true),
        Some("0" | "off" | "false") => Some(false),
        Some(_) => return Err(CONVENTIONS.malformed(format!("must set {CLEARTEXT} to on or off"))),
    };
    let host = |url| {
        let server = Server::new(url, &CONVENTIONS, options)?;
        let is_verified = (server.tls.as_ref()).is_some_and(|tls| tls.verify != Verify::Nothing);
        Ok(Host {
            allows_cleartext: cleartext.unwrap_or(is_verified),
            server,
        })
    };
    url.split_hosts(&CONVENTIONS)?
        .into_iter()
        .map(host)
        .collect()
}

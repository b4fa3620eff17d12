//! What the stores that talk to a server share: its URL, the password, and TLS settings.

mod password;
mod server;
mod tls;
mod url;

pub(crate) use server::Server;
pub(crate) use tls::{NO_TLS, Verify, refuse_certificate};
pub(crate) use url::Conventions;
#[cfg(feature = "postgres")]
pub(crate) use {tls::Tls, url::Url};

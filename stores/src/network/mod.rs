//! What the stores that talk to a server share: its URL, the password, and TLS settings.

mod password;
mod tls;
mod url;

pub(crate) use tls::{NO_TLS, Tls, refuse_certificate};
pub(crate) use url::{Conventions, Server};

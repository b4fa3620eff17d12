//! What the stores that talk to a server share: its URL, the password, and TLS settings.

#[cfg(any(feature = "postgres", feature = "mongodb"))]
mod executor;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod hosts;
mod password;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod server;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod tls;
#[cfg(any(feature = "postgres", feature = "mysql"))]
mod url;

#[cfg(any(feature = "postgres", feature = "mongodb"))]
pub(crate) use executor::Executor;
#[cfg(feature = "mongodb")]
pub(crate) use password::Password;
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(crate) use {
    hosts::Hosts,
    server::Server,
    tls::{NO_TLS, Tls, Verify, refuse_certificate},
    url::{Conventions, Url},
};

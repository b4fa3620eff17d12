//! Reaches a server at whichever of its addresses answers, and logs in.
//!
//! Given a name, the client tries only its first address, and looks it up with no time limit.

use std::any::Any;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, iter, thread};

use holdback::StoreError;
use mysql::consts::CapabilityFlags;
use mysql::{ClientIdentity, Conn, DriverError, Error, OptsBuilder, SslOpts};
use rustls::crypto::CryptoProvider;

use super::error::{classify, is_refused_login, refuse_login_method};
use super::url::Host;
use crate::network::{Server, Tls, Verify};

/// Logs in on a thread of its own. Nothing can interrupt a lookup, so one that hangs is left to end
/// by itself, and the client panics at some login methods.
pub(super) fn dial(host: &Host) -> Result<Conn, StoreError> {
    let (server, config) = (&host.server, config(host)?);
    let (name, has_tls, limit) = (
        server.host.clone(),
        server.tls.is_some(),
        server.connect_timeout,
    );
    let (sender, receiver) = mpsc::channel();
    let dialer = thread::Builder::new().name("holdback-dial".into());
    let dialer = dialer.spawn(move || {
        drop(sender.send(match name.parse() {
            Ok(address) => Conn::new(at(config, address)),
            Err(_) if name.starts_with('/') => Conn::new(config.socket(Some(name))),
            Err(_) => dial_name(&name, config, has_tls, limit),
        }));
    });
    let dialer = dialer.map_err(StoreError::transient)?;
    match receiver.recv_timeout(limit) {
        Ok(Ok(client)) => Ok(client),
        Ok(Err(error)) if is_refused_login(&error) => {
            Err(server.password.refused(&classify(&error, limit)))
        }
        Ok(Err(error)) => Err(classify(&error, limit)),
        Err(RecvTimeoutError::Timeout) => Err(Server::silent(limit)),
        Err(RecvTimeoutError::Disconnected) => Err(explain_panic(dialer.join().err())),
    }
}

fn explain_panic(panic: Option<Box<dyn Any + Send>>) -> StoreError {
    let message = panic.as_ref().and_then(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or_else(|| panic.downcast_ref::<&str>().copied())
    });
    let message = message.unwrap_or("no cause was given");
    match ["ed25519", "parsec"].iter().find(|m| message.contains(*m)) {
        Some(method) => refuse_login_method(method),
        None => StoreError::misconfigured(format_args!("the client could not log in: {message}")),
    }
}

/// All but the host.
fn config(host: &Host) -> Result<OptsBuilder, StoreError> {
    let server = &host.server;
    Ok(OptsBuilder::new()
        .tcp_port(server.port)
        .prefer_socket(false)
        .user(Some(&server.user))
        .pass(server.password.read()?)
        .db_name(Some(&server.database))
        .ssl_opts(server.tls.as_ref().map(tls_options).transpose()?)
        .enable_cleartext_plugin(host.allows_cleartext)
        .tcp_connect_timeout(Some(server.connect_timeout))
        .read_timeout(Some(server.timeout))
        .write_timeout(Some(server.timeout))
        .tcp_keepalive_time_ms(Some(60_000))
        .stmt_cache_size(128)
        // An update that changes nothing must still count the row that it found.
        .additional_capabilities(CapabilityFlags::CLIENT_FOUND_ROWS))
}

fn tls_options(tls: &Tls) -> Result<SslOpts, StoreError> {
    // The client takes the process's default, and panics if a build has two and none is set.
    if CryptoProvider::get_default().is_none() {
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    // It also reads the files itself, and would pass over the first item of such a one.
    let identity = tls
        .identity
        .iter()
        .flat_map(|at| [&at.certificate, &at.key]);
    let has_mark = |bytes: Vec<u8>| bytes.starts_with("\u{feff}".as_bytes());
    let mut files = tls.authorities.iter().chain(identity);
    if let Some(path) = files.find(|path| fs::read(path).is_ok_and(has_mark)) {
        return Err(StoreError::misconfigured(format_args!(
            "{} starts with a byte-order mark: save it without one",
            path.display()
        )));
    }
    let identity = (tls.identity.as_ref())
        .map(|files| ClientIdentity::new(files.certificate.clone(), files.key.clone()));
    Ok(SslOpts::default()
        .with_root_cert_path(tls.authorities.clone())
        .with_client_identity(identity)
        .with_danger_skip_domain_validation(tls.verify != Verify::Full)
        .with_danger_accept_invalid_certs(tls.verify == Verify::Nothing))
}

fn at(config: OptsBuilder, address: IpAddr) -> OptsBuilder {
    config.ip_or_hostname(Some(match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    }))
}

/// If no address takes the connection, the error is that of the first.
fn dial_name(
    name: &str,
    config: OptsBuilder,
    has_tls: bool,
    timeout: Duration,
) -> mysql::Result<Conn> {
    let addresses: Vec<_> = (name, 0).to_socket_addrs()?.map(|at| at.ip()).collect();
    let attempts = match has_tls {
        true => attempts_by_name(config.ip_or_hostname(Some(name)), &addresses),
        false => addresses.iter().map(|&ip| at(config.clone(), ip)).collect(),
    };
    // An address that is silent must leave time for the others.
    let connects = addresses.len() + usize::from(has_tls && addresses.len() > 1);
    let share = timeout / connects.max(1) as u32;
    let mut first_failure = None;
    for attempt in attempts {
        match Conn::new(attempt.tcp_connect_timeout(Some(share))) {
            Err(failure) if is_unreached(&failure) => first_failure.get_or_insert(failure),
            answer => return answer,
        };
    }
    Err(first_failure.unwrap_or(DriverError::CouldNotConnect(None).into()))
}

/// The client verifies a certificate against the host that it was given, so that must stay the
/// name. Once it has an address to bind to, it does try all of that address's family.
fn attempts_by_name(config: OptsBuilder, addresses: &[IpAddr]) -> Vec<OptsBuilder> {
    let families: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let is_left = |any: &IpAddr| (addresses.iter().skip(1)).any(|ip| ip.is_ipv4() == any.is_ipv4());
    let families = families.into_iter().filter(is_left);
    let bound = families.map(|any| config.clone().bind_address(Some(SocketAddr::new(any, 0))));
    iter::once(config.clone()).chain(bound).collect()
}

fn is_unreached(failure: &Error) -> bool {
    matches!(
        failure,
        Error::DriverError(DriverError::CouldNotConnect(_) | DriverError::ConnectTimeout)
    )
}

//! Reads and binds the addresses of `holdback serve`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Result, anyhow};
use holdback_memcached::Listener;

use super::Serve;

const DEFAULT_PORT: u16 = 11211;

/// A host, and perhaps a port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Endpoint(IpAddr, Option<u16>);

impl Endpoint {
    const LOOPBACK: Self = Self(IpAddr::V4(Ipv4Addr::LOCALHOST), None);
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected an IP address or a known host name, alone or with :PORT";
        let text = text.trim();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
                (host, Some(port.parse().map_err(|_| EXPECTED)?))
            }
            _ => (text, None),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let found = (host, 0).to_socket_addrs().into_iter().flatten();
        // Clients of `localhost` mostly mean 127.0.0.1.
        let address = found.map(|found| found.ip()).min_by_key(IpAddr::is_ipv6);
        Ok(Self(address.ok_or(EXPECTED)?, port))
    }
}

pub fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    if let Ok(port) = text.trim().parse() {
        return Ok((Endpoint::LOOPBACK.0, port).into());
    }
    match text.parse() {
        Ok(Endpoint(host, Some(port))) => Ok((host, port).into()),
        _ => Err("expected PORT or HOST:PORT, such as 9150 or 0.0.0.0:9150"),
    }
}

impl Serve {
    pub(super) fn listen_on_tcp(&self) -> Result<Vec<Listener>> {
        let endpoints = match &self.listen[..] {
            [] if self.unix_socket.is_some() && self.port.is_none() => &[],
            [] => &[Endpoint::LOOPBACK][..],
            chosen => chosen,
        };
        let bind = |&Endpoint(host, port): &Endpoint| {
            let address = SocketAddr::new(host, port.or(self.port).unwrap_or(DEFAULT_PORT));
            if !is_loopback(host) && !self.is_guarded() {
                tracing::warn!(
                    "anyone who can reach {address} can read and overwrite the store's table: \
                     use --auth-file or --tls-client-ca, or a firewall"
                );
            }
            Listener::tcp(address).map_err(|error| {
                anyhow!("{error}\nchoose another address with -l, or port with -p")
            })
        };
        endpoints.iter().map(bind).collect()
    }

    pub(super) fn listen_on_unix_socket(&self) -> Result<Option<Listener>> {
        let listener = self.unix_socket.as_ref().map(Listener::unix).transpose();
        listener.map_err(|error| anyhow!("{error}\nchoose another path with -s"))
    }

    pub(super) fn listen_for_metrics(&self) -> Result<Option<TcpListener>> {
        let Some(address) = self.metrics else {
            return Ok(None);
        };
        if !is_loopback(address.ip()) {
            tracing::warn!(
                "anyone who can reach {address} can see the keys of dead letters, and the store's reasons"
            );
        }
        let listener = TcpListener::bind(address).map_err(|cause| {
            anyhow!("cannot listen on {address}: {cause}\nchoose another address with --metrics")
        })?;
        Ok(Some(listener))
    }
}

fn is_loopback(host: IpAddr) -> bool {
    host.to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_with_or_without_a_port() {
        for (text, host, port) in [
            ("0.0.0.0", "0.0.0.0", None),
            (" 127.0.0.2:80", "127.0.0.2", Some(80)),
            ("::1", "::1", None),
            ("[::1]", "::1", None),
            ("[::1]:80", "::1", Some(80)),
        ] {
            assert!(
                text.parse() == Ok(Endpoint(host.parse().unwrap(), port)),
                "{text}"
            );
        }
        assert!("127.0.0.1:http".parse::<Endpoint>().is_err());
        assert_eq!(metrics_address("9150"), Ok(([127, 0, 0, 1], 9150).into()));
        assert!(metrics_address("127.0.0.1").is_err());
    }
}

//! Reads and binds the addresses of `holdback serve`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{Result, anyhow};
use holdback_memcached::{Address, Listener};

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

impl Serve {
    pub(super) fn listen_on_tcp(&self) -> Result<Vec<Listener>> {
        let endpoints = match &self.listen[..] {
            [] if self.unix_socket.is_some() && self.port.is_none() => &[],
            [] => &[Endpoint::LOOPBACK][..],
            chosen => chosen,
        };
        let addresses = endpoints.iter().map(|&Endpoint(host, port)| {
            SocketAddr::new(host, port.or(self.port).unwrap_or(DEFAULT_PORT))
        });
        let bind = |address: SocketAddr| {
            self.warn_if_exposed(&Address::Tcp(address));
            let is_shared = |other: SocketAddr| other.is_ipv4() && other.port() == address.port();
            let listener = match addresses.clone().any(is_shared) {
                true => Listener::tcp_of_one_family(address),
                false => Listener::tcp(address),
            };
            listener.map_err(|error| {
                anyhow!("{error}\nchoose another address with -l, or port with -p")
            })
        };
        addresses.clone().map(bind).collect()
    }

    pub(super) fn has_unused_port(&self) -> bool {
        let has_ports = !self.listen.is_empty() && self.listen.iter().all(|it| it.1.is_some());
        has_ports && self.port.is_some()
    }

    pub(super) fn warn_if_exposed(&self, address: &Address) {
        let is_exposed =
            matches!(address, Address::Tcp(tcp) if !tcp.ip().to_canonical().is_loopback());
        if is_exposed && !self.is_guarded() {
            tracing::warn!(
                "anyone who can reach {address} can read and overwrite the store's table: \
                 use --auth-file or --tls-client-ca, or a firewall"
            );
        }
    }

    pub(super) fn listen_on_unix_socket(&self) -> Result<Option<Listener>> {
        let bind = |path| Listener::unix_with_mode(path, self.unix_mask.unwrap_or(0o700));
        let listener = self.unix_socket.as_ref().map(bind).transpose();
        listener.map_err(|error| anyhow!("{error}\nchoose another path with -s"))
    }

    pub(super) fn listen_for_metrics(&self) -> Result<Option<TcpListener>> {
        let listener = self.metrics.map(holdback_monitor::listen).transpose();
        listener.map_err(|cause| anyhow!("{cause}\nchoose another address with --metrics"))
    }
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
        let metrics = holdback_monitor::metrics_address;
        assert_eq!(
            metrics("9150").unwrap(),
            std::net::SocketAddr::from(([127, 0, 0, 1], 9150))
        );
        assert!(metrics("127.0.0.1").is_err());
    }
}

//! TLS, with certificates from Debian's openssl.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use holdback_memcached::Tls;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::fixture::{Fixture, set, value_block, wait_until};
use crate::sockets::converse;

type Secured = StreamOwned<ClientConnection, TcpStream>;

/// A certificate for `localhost` that signs itself.
struct Identity {
    certificate: PathBuf,
    key: PathBuf,
    _folder: TempDir,
}

impl Identity {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key \
                         -out certificate -subj /CN=localhost -addext subjectAltName=DNS:localhost \
                         -addext basicConstraints=CA:FALSE";
        let mut openssl = Command::new("openssl");
        let output = openssl
            .args(arguments.split(' '))
            .current_dir(&folder)
            .output();
        assert!(output.expect("openssl is installed").status.success());
        Self {
            certificate: folder.path().join("certificate"),
            key: folder.path().join("key"),
            _folder: folder,
        }
    }

    fn serve(&self, client_ca: Option<&Path>) -> Fixture {
        let tls = Tls::from_files(&self.certificate, &self.key, client_ca).unwrap();
        Fixture::with(|builder| builder, |config| config.tls = Some(tls))
    }

    fn connect(&self, fixture: &Fixture, own: Option<&Self>) -> Secured {
        let certificate = |of: &Self| CertificateDer::from_pem_file(&of.certificate).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate(self)).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let config = match own {
            None => builder.with_no_client_auth(),
            Some(own) => {
                let key = PrivateKeyDer::from_pem_file(&own.key).unwrap();
                (builder.with_client_auth_cert(vec![certificate(own)], key)).unwrap()
            }
        };
        let tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap());
        StreamOwned::new(tls.unwrap(), fixture.client().socket().try_clone().unwrap())
    }
}

/// Sends `requests` and `quit`, and reads to a clean end of the stream.
fn ask(mut stream: Secured, requests: &str) -> io::Result<String> {
    stream.write_all(format!("{requests}quit\r\n").as_bytes())?;
    stream.flush()?;
    io::read_to_string(stream)
}

#[test]
fn large_pipelined_values_cross_tls_whole() {
    let identity = Identity::new();
    let fixture = identity.serve(None);
    let value = "0123456789".repeat(100_000);
    let requests = set("k", &value) + &"get k\r\n".repeat(20);
    let replies = ask(identity.connect(&fixture, None), &requests).unwrap();
    assert!(
        replies == "STORED\r\n".to_owned() + &(value_block("k", &value) + "END\r\n").repeat(20)
    );
}

#[test]
fn plain_text_and_garbage_are_closed_and_run_nothing() {
    let identity = Identity::new();
    let fixture = identity.serve(None);
    let oversized_record = b"\x16\x03\x01\xff\xff\x01\xff\xff\xff";
    for bytes in [set("k", "x").as_bytes(), oversized_record, &[0x80; 24]] {
        let client = fixture.client();
        client.socket().write_all(bytes).unwrap();
        let mut alert = Vec::new();
        client.socket().read_to_end(&mut alert).unwrap();
        assert_eq!(alert.first(), Some(&0x15));
    }
    let stalled = fixture.client();
    stalled.socket().write_all(b"\x16\x03\x01\x01\x00").unwrap();
    let replies = ask(identity.connect(&fixture, None), "get k\r\n");
    assert_eq!(replies.unwrap(), "END\r\n");
    let socket = fixture.folder.path().join("socket");
    assert_eq!(converse(&socket, "get k\r\n"), "END\r\n");
}

#[test]
fn a_tls_client_that_never_reads_is_served_no_further() {
    let identity = Identity::new();
    let fixture = identity.serve(None);
    fixture.cache.put("k", vec![b'x'; 1 << 20]).unwrap();
    let mut deaf = identity.connect(&fixture, None);
    deaf.write_all("get k\r\n".repeat(1000).as_bytes()).unwrap();
    deaf.flush().unwrap();
    let monitor = fixture.server.monitor();
    wait_until(|| monitor.counters().cmd_get > 0);
    for _ in 0..20 {
        let replies = ask(identity.connect(&fixture, None), "verbosity 0\r\n");
        assert_eq!(replies.unwrap(), "OK\r\n");
    }
    assert!(monitor.counters().cmd_get < 100);
    drop(deaf);
    wait_until(|| monitor.counters().curr_connections == 0);
}

#[test]
fn with_a_client_authority_only_its_certificates_get_in() {
    let [server, friend, stranger] = std::array::from_fn(|_| Identity::new());
    let fixture = server.serve(Some(&friend.certificate));
    for own in [None, Some(&stranger)] {
        assert!(ask(server.connect(&fixture, own), &set("k", "x")).is_err());
    }
    let replies = ask(server.connect(&fixture, Some(&friend)), "get k\r\n");
    assert_eq!(replies.unwrap(), "END\r\n");
}

#[test]
fn a_wrong_file_is_named_with_its_fault() {
    let (own, other) = (Identity::new(), Identity::new());
    let missing = own.key.with_extension("missing");
    for (chain, key, named, cause) in [
        (&own.certificate, &other.key, &other.key, "does not belong"),
        (&own.key, &own.key, &own.key, "no certificate"),
        (
            &own.certificate,
            &own.certificate,
            &own.certificate,
            "no unencrypted private key",
        ),
        (&own.certificate, &missing, &missing, "No such file"),
    ] {
        let error = Tls::from_files(chain, key, None).unwrap_err().to_string();
        assert!(
            error.contains(named.to_str().unwrap()) && error.contains(cause),
            "{error}"
        );
    }
}

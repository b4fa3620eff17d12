//! TLS between a socket and a connection.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use mio::event::Source;
use mio::{Interest, Registry, Token};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use super::stream::Stream;
use crate::FileError;

/// A server's certificate and key, for [`Config::tls`](crate::Config::tls). It offers TLS 1.2 and 1.3.
#[derive(Clone)]
pub struct Tls(Arc<ServerConfig>);

impl Tls {
    /// Reads PEM files: the server's certificate followed by its chain, and its private key. One
    /// file may hold both. With `client_ca`, each client must show a certificate that one of the
    /// authorities in that file has signed.
    ///
    /// # Errors
    /// A file cannot be read or does not hold what it should, or the key is not the certificate's.
    pub fn from_files(
        chain: &Path,
        key: &Path,
        client_ca: Option<&Path>,
    ) -> Result<Self, FileError> {
        let bad_key = |cause: &dyn fmt::Display| FileError::new("a TLS key", key, cause);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = match client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => {
                let mut roots = RootCertStore::empty();
                for certificate in certificates(path)? {
                    (roots.add(certificate)).map_err(|cause| bad_certificates(path, &cause))?;
                }
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                    .build()
                    .map_err(|cause| bad_certificates(path, &cause))?
            }
        };
        let presented = certificates(chain)?;
        let text = fs::read(key).map_err(|cause| bad_key(&cause))?;
        // The parser's own errors can quote the file.
        let secret = PrivateKeyDer::from_pem_slice(&text)
            .map_err(|_| bad_key(&"it holds no unencrypted private key in PEM"))?;
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                (builder.with_client_cert_verifier(verifier)).with_single_cert(presented, secret)
            });
        config
            .map(|config| Self(config.into()))
            .map_err(|cause| match cause {
                rustls::Error::InconsistentKeys(_) => bad_key(&format_args!(
                    "it does not belong to the first certificate in {chain:?}"
                )),
                rustls::Error::InvalidCertificate(_) => bad_certificates(chain, &cause),
                _ => bad_key(&cause),
            })
    }

    pub(super) fn wrap(&self, socket: Box<dyn Stream>) -> io::Result<Box<dyn Stream>> {
        let tls = ServerConnection::new(Arc::clone(&self.0)).map_err(io::Error::other)?;
        Ok(Box::new(TlsStream { tls, socket }))
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

fn bad_certificates(path: &Path, cause: &dyn fmt::Display) -> FileError {
    FileError::new("TLS certificates", path, cause)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let text = fs::read(path).map_err(|cause| bad_certificates(path, &cause))?;
    let found: Result<Vec<_>, pem::Error> = CertificateDer::pem_slice_iter(&text).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| bad_certificates(path, &"it holds no certificate in PEM"))
}

struct TlsStream {
    tls: ServerConnection,
    socket: Box<dyn Stream>,
}

impl Stream for TlsStream {
    fn has_unsent(&self) -> bool {
        self.tls.wants_write()
    }

    fn may_hold_back(&self) -> bool {
        true
    }
}

impl Read for TlsStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Requests carry their lengths, so one that was cut short is never run.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
                result => return result,
            }
            self.tls.read_tls(&mut self.socket)?;
            self.tls.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

impl Write for TlsStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    /// Takes nothing while earlier records wait, so a client that does not read holds one buffer.
    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        self.tls.writer().write_vectored(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            if self.tls.write_tls(&mut self.socket)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }
}

impl Drop for TlsStream {
    fn drop(&mut self) {
        // This also sends the alert that tells a client why its handshake failed.
        self.tls.send_close_notify();
        let _ = self.flush();
    }
}

impl Source for TlsStream {
    fn register(&mut self, registry: &Registry, token: Token, on: Interest) -> io::Result<()> {
        self.socket.register(registry, token, on)
    }

    fn reregister(&mut self, registry: &Registry, token: Token, on: Interest) -> io::Result<()> {
        self.socket.reregister(registry, token, on)
    }

    fn deregister(&mut self, registry: &Registry) -> io::Result<()> {
        self.socket.deregister(registry)
    }
}

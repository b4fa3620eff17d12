//! Whether to use TLS, and whom to trust. TLS always verifies the certificate and the host's name.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use holdback::StoreError;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

pub(crate) const NO_TLS: &str =
    "the server does not offer TLS: turn it on there, or add sslmode=disable to the URL";

pub(crate) fn refuse_certificate(cause: impl Display) -> StoreError {
    StoreError::misconfigured(format_args!(
        "TLS failed: {cause}; connect by a name that the server's certificate has, and give its \
         authority in the URL as sslrootcert=FILE"
    ))
}

pub(crate) struct Tls {
    /// A PEM file of trusted authorities.
    pub authorities: Option<PathBuf>,
}

impl Tls {
    /// Unless the URL says otherwise, only a connection that stays on this machine goes without.
    pub fn choose(
        mode: Option<&str>,
        authorities: Option<&str>,
        is_local: bool,
    ) -> Result<Option<Self>, StoreError> {
        let mode = mode.map(|mode| mode.to_ascii_lowercase().replace('_', "-"));
        let wanted = match mode.as_deref() {
            None | Some("prefer" | "preferred") => !is_local || authorities.is_some(),
            Some("disable" | "disabled") => false,
            Some("require" | "required" | "verify-ca" | "verify-full" | "verify-identity") => true,
            Some(_) => {
                return Err(StoreError::misconfigured(
                    "the store URL's sslmode must be verify-full or disable",
                ));
            }
        };
        if !wanted {
            return Ok(None);
        }
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.into());
        let tls = Self {
            authorities: authorities.map(Path::new).map(absolute),
        };
        tls.read_authorities()?;
        Ok(Some(tls))
    }

    pub fn read_authorities(&self) -> Result<Option<RootCertStore>, StoreError> {
        let Some(path) = &self.authorities else {
            return Ok(None);
        };
        let read = || -> Result<_, Box<dyn std::error::Error>> {
            let mut roots = RootCertStore::empty();
            for certificate in CertificateDer::pem_file_iter(path)? {
                roots.add(certificate?)?;
            }
            if roots.is_empty() {
                return Err("it has no PEM certificate".into());
            }
            Ok(roots)
        };
        read().map(Some).map_err(|cause| {
            let path = path.display();
            StoreError::misconfigured(format_args!("cannot use sslrootcert {path}: {cause}"))
        })
    }
}

//! Whether to use TLS, whom to trust, and which certificate to show.
//!
//! Only `sslverify` weakens the check of a server's certificate. No `sslmode` does.

use std::error::Error;
use std::fmt::Display;
use std::fs;
use std::path::{Path, PathBuf};

use holdback::StoreError;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::{InconsistentKeys, RootCertStore};

use super::url::Url;

pub(crate) const NO_TLS: &str =
    "the server does not offer TLS: turn it on there, or add sslmode=disable to the URL";

pub(crate) fn refuse_certificate(cause: impl Display) -> StoreError {
    StoreError::misconfigured(format_args!(
        "TLS failed: {cause}; connect by a name that the server's certificate has, and give its \
         authority, or the certificate itself, in the URL as sslrootcert=FILE. Or add \
         sslverify=ca to check only the authority, or sslverify=off to check nothing"
    ))
}

/// How much of a server's certificate is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verify {
    Full,
    /// All but the host's name.
    Authority,
    Nothing,
}

/// The files are read for each new connection, so that they can be renewed.
pub(crate) struct Tls {
    pub verify: Verify,
    /// A PEM file of trusted authorities.
    pub authorities: Option<PathBuf>,
    pub identity: Option<Identity>,
}

/// The PEM files with which the client proves who it is.
pub(crate) struct Identity {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

impl Tls {
    /// Takes its parameters out of `url`. Unless they say otherwise, only a connection that stays
    /// on this machine goes without.
    pub fn choose(url: &mut Url, is_local: bool) -> Result<Option<Self>, StoreError> {
        let refuse = |cause| {
            Err(StoreError::misconfigured(format!(
                "the store URL's {cause}"
            )))
        };
        let mode = url.take("sslmode");
        let given = ["sslverify", "sslrootcert", "sslcert", "sslkey"].map(|name| url.take(name));
        let mode = mode.map(|mode| mode.to_ascii_lowercase().replace('_', "-"));
        match mode.as_deref() {
            None | Some("prefer" | "preferred")
                if is_local && given.iter().all(Option::is_none) =>
            {
                return Ok(None);
            }
            Some("disable" | "disabled") => return Ok(None),
            None | Some("prefer" | "preferred" | "require" | "required") => {}
            Some("verify-ca" | "verify-full" | "verify-identity") => {}
            Some(_) => {
                return refuse(
                    "sslmode must be disable, prefer, require, verify-ca or verify-full",
                );
            }
        }
        let [verify, authorities, certificate, key] = given;
        let verify = match verify.as_deref() {
            None | Some("full") => Verify::Full,
            Some("ca") => Verify::Authority,
            Some("off") => Verify::Nothing,
            Some(_) => return refuse("sslverify must be full, ca or off"),
        };
        if verify == Verify::Authority && authorities.as_ref().is_none_or(|at| is_system(at)) {
            return refuse(
                "sslverify=ca needs sslrootcert=FILE: a public authority signs for anybody",
            );
        }
        let identity = match (certificate, key) {
            (None, None) => None,
            (None, Some(_)) => return refuse("sslkey needs sslcert"),
            (Some(certificate), key) => Some(Identity {
                key: absolute(key.as_ref().unwrap_or(&certificate)),
                certificate: absolute(&certificate),
            }),
        };
        let tls = Self {
            verify,
            authorities: authorities.as_deref().map(find_authorities).transpose()?,
            identity,
        };
        tls.read_authorities()?;
        tls.identity.as_ref().map(Identity::read).transpose()?;
        Ok(Some(tls))
    }

    /// Each of them is fit to be a root of trust.
    pub fn read_authorities(&self) -> Result<Option<Vec<CertificateDer<'static>>>, StoreError> {
        let parse = |pem: &[u8]| {
            let (all, mut roots) = (certificates(pem)?, RootCertStore::empty());
            all.iter().try_for_each(|one| roots.add(one.clone()))?;
            Ok(all)
        };
        let read = |path| read_pem("sslrootcert", path, parse);
        self.authorities.as_deref().map(read).transpose()
    }
}

impl Identity {
    pub fn read(&self) -> Result<CertifiedKey, StoreError> {
        let chain = read_pem("sslcert", &self.certificate, certificates)?;
        read_pem("sslkey", &self.key, |pem| {
            // The parser's own errors can quote the file.
            let key = PrivateKeyDer::from_pem_slice(pem)
                .map_err(|_| "it has no PEM private key that is not encrypted")?;
            let pair = CertifiedKey::new(chain, any_supported_type(&key)?);
            // The check cannot read a certificate of X.509 version 1, which servers do take.
            if pair.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
                return Err("it is not the key of sslcert".into());
            }
            Ok(pair)
        })
    }
}

fn absolute(path: &str) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.into())
}

/// A file that is called `system` comes first.
fn is_system(authorities: &str) -> bool {
    authorities == "system" && !Path::new(authorities).is_file()
}

fn find_authorities(given: &str) -> Result<PathBuf, StoreError> {
    if !is_system(given) {
        return Ok(absolute(given));
    }
    openssl_probe::probe().cert_file.ok_or_else(|| {
        StoreError::misconfigured(
            "sslrootcert=system finds no authorities: install ca-certificates, or set SSL_CERT_FILE",
        )
    })
}

fn read_pem<T>(
    parameter: &str,
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, Box<dyn Error>>,
) -> Result<T, StoreError> {
    // Windows editors start a file with a byte-order mark.
    let parse = |pem: Vec<u8>| parse(pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&pem));
    (fs::read(path).map_err(Into::into).and_then(parse)).map_err(|cause| {
        let path = path.display();
        StoreError::misconfigured(format_args!("cannot use {parameter} {path}: {cause}"))
    })
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Box<dyn Error>> {
    let all: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
    if all.is_empty() {
        return Err("it has no PEM certificate, as text in ASCII or UTF-8".into());
    }
    Ok(all)
}

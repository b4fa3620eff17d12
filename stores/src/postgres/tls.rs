//! Checks a server's certificate.
//!
//! The rules for the web refuse two kinds that libpq takes, and that PostgreSQL's manual shows how
//! to make: one that is its own authority, and one that has its host only as its common name.

use std::sync::Arc;

use holdback::StoreError;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::{Certificate, TbsCertificate};

use crate::network::{Tls, Verify};

pub(super) fn connector(tls: &Tls) -> Result<MakeRustlsConnect, StoreError> {
    let provider = Arc::new(crypto::aws_lc_rs::default_provider());
    let own = tls.read_authorities()?.unwrap_or_default();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(own.iter().cloned());
    if own.is_empty() {
        roots.roots = webpki_roots::TLS_SERVER_ROOTS.into();
    }
    let verifier = Verifier {
        verify: tls.verify,
        own,
        roots,
        algorithms: provider.signature_verification_algorithms,
    };
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(StoreError::misconfigured)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Ok(MakeRustlsConnect::new(match &tls.identity {
        Some(identity) => {
            config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.read()?)))
        }
        None => config.with_no_client_auth(),
    }))
}

/// Whatever `verify` says, the server must prove that it has its certificate's key: channel
/// binding rests on that.
#[derive(Debug)]
struct Verifier {
    verify: Verify,
    /// The certificates in the file that the user gave.
    own: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.verify == Verify::Nothing {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(certificate);
        if self.own.contains(certificate) {
            check_dates(&decode(certificate)?, now)?;
        } else {
            let (parsed, all) = (parsed.as_ref().map_err(Error::clone)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(parsed, &self.roots, chain, now, all)?;
        }
        let is_old_style = || {
            let is_named = decode(certificate).is_ok_and(|it| has_only_common_name(&it, host));
            is_named && !self.own.is_empty()
        };
        match parsed.and_then(|parsed| verify_server_name(&parsed, host)) {
            Err(error) if self.verify == Verify::Full && !is_old_style() => Err(error),
            _ => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match ParsedCertificate::try_from(certificate) {
            Ok(parsed) => parsed.subject_public_key_info(),
            // rustls reads no certificate of X.509 version 1.
            Err(error) => {
                let key = decode(certificate)?.subject_public_key_info.to_der();
                key.map_err(|_| error)?.into()
            }
        };
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn decode(certificate: &[u8]) -> Result<TbsCertificate, CertificateError> {
    let decoded = Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(decoded.tbs_certificate)
}

fn check_dates(certificate: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let dates = certificate.validity;
    if now.as_secs() < dates.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > dates.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    Ok(())
}

fn has_only_common_name(certificate: &TbsCertificate, host: &ServerName<'_>) -> bool {
    let mut extensions = certificate.extensions.iter().flatten();
    let mut subject = certificate.subject.0.iter().flat_map(|part| part.0.iter());
    let name = subject.find(|attribute| attribute.oid == COMMON_NAME);
    let host = host.to_str();
    name.is_some_and(|name| name.value.value().eq_ignore_ascii_case(host.as_bytes()))
        && !extensions.any(|extension| extension.extn_id == SubjectAltName::OID)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::pki_types::pem::PemObject;

    use super::*;

    /// Self-signed for the common name `db`, and valid for a day from [`ISSUED`].
    const PEM: &str = "\
-----BEGIN CERTIFICATE-----
MIIBLjCB4aADAgECAhQqaTUvw+pPt+Zw2Vx9tfF6Yw7U1TAFBgMrZXAwDTELMAkG
A1UEAwwCZGIwHhcNMjYxMjI1MTcxMTIxWhcNMjYxMjI2MTcxMTIxWjANMQswCQYD
VQQDDAJkYjAqMAUGAytlcAMhAIrioSLSt2PljSX6S/mnTM3RAoF5YNZwVs1isCSW
wz9ro1MwUTAdBgNVHQ4EFgQUgwV/OETH8R6YNqmEKvOlR0D/wo8wHwYDVR0jBBgw
FoAUgwV/OETH8R6YNqmEKvOlR0D/wo8wDwYDVR0TAQH/BAUwAwEB/zAFBgMrZXAD
QQDgZ012XRBqmuwbv+unp2gqnQSvaAnS4bIC3eHyRqKfMdYLixSF3dq+z1ic74fs
k9N5K4WYbqgwgOGPqwNmZuAP
-----END CERTIFICATE-----";
    const ISSUED: u64 = 1_798_218_681;

    #[test]
    fn certificate_that_is_trusted_by_its_file_still_has_dates() {
        let certificate = CertificateDer::from_pem_slice(PEM.as_bytes()).unwrap();
        let verifier = Verifier {
            verify: Verify::Full,
            own: vec![certificate.clone()],
            roots: RootCertStore::empty(),
            algorithms: crypto::aws_lc_rs::default_provider().signature_verification_algorithms,
        };
        let host = ServerName::try_from("db").unwrap();
        let failure_at = |seconds| {
            let now = UnixTime::since_unix_epoch(Duration::from_secs(seconds));
            (verifier.verify_server_cert(&certificate, &[], &host, &[], now)).err()
        };
        assert_eq!(failure_at(ISSUED), None);
        assert_eq!(
            failure_at(ISSUED - 1),
            Some(CertificateError::NotValidYet.into())
        );
        assert_eq!(
            failure_at(ISSUED + 2 * 86_400),
            Some(CertificateError::Expired.into())
        );
    }
}

//! TLS with the checks that libpq's `sslmode` asks for.

use std::fs;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio_postgres_rustls::MakeRustlsConnect;

/// What is checked of the server's certificate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Check {
    Nothing,
    Authority,
    AuthorityAndName,
}

/// The last three are the URL's `sslrootcert`, `sslcert` and `sslkey`. An error names its fix.
pub(crate) fn connector(
    check: Check,
    roots: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
) -> Result<MakeRustlsConnect, String> {
    // With two providers compiled in, rustls picks none, and the application's own use of it would
    // panic. This fails, harmlessly, if the application has picked one.
    #[cfg(feature = "ring")]
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds in seconds"
    )]
    let _ = crypto::ring::default_provider().install_default();
    let provider = CryptoProvider::get_default().ok_or(
        "rustls has no crypto provider; install one before the feed starts, or turn on the `postgres` feature",
    )?;
    let trusted = match roots.as_deref() {
        _ if check == Check::Nothing => Vec::new(),
        None | Some("system") => rustls_native_certs::load_native_certs().certs,
        Some(source) => read("sslrootcert", source)?,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.clone());
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .map_err(|_| "the process's rustls provider has neither TLS 1.2 nor 1.3")?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier {
            check,
            roots,
            trusted,
            algorithms: provider.signature_verification_algorithms,
        }));
    let mut config = match (certificate, key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(chain), Some(key)) => {
            let key = read::<PrivateKeyDer<'_>>("sslkey", &key)?.remove(0);
            (builder.with_client_auth_cert(read("sslcert", &chain)?, key)).map_err(|error| {
                format!("`sslcert` and `sslkey` cannot be used ({error}); give an X.509 version 3 certificate and its own key")
            })?
        }
        _ => return Err("give both `sslcert` and `sslkey`, or neither".into()),
    };
    // `sslnegotiation=direct` needs it.
    config.alpn_protocols = vec![b"postgresql".into()];
    Ok(MakeRustlsConnect::new(config))
}

/// At least one item from a file, or from PEM in place of its path, which sqlx allows.
fn read<T: PemObject>(parameter: &str, source: &str) -> Result<Vec<T>, String> {
    let pem = match source.contains("-----BEGIN") {
        true => source.into(),
        false => fs::read(source).map_err(|error| {
            format!("the file of `{parameter}` cannot be read ({error}); check its path")
        })?,
    };
    let items: Result<Vec<_>, _> = T::pem_slice_iter(&pem).collect();
    let items = items.ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| {
        format!("the file of `{parameter}` holds nothing for it; give unencrypted PEM")
    })
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    roots: RootCertStore,
    /// The certificates that `roots` was made from.
    trusted: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.check != Check::Nothing {
            let (parsed, all) = (ParsedCertificate::try_from(own)?, self.algorithms.all);
            match verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, all) {
                // A self-signed certificate is often marked as an authority, which a server's may
                // not be. Its dates are checked before that.
                Err(rustls::Error::InvalidCertificate(CertificateError::Other(_)))
                    if self.trusted.contains(own) => {}
                verdict => verdict?,
            }
            if self.check == Check::AuthorityAndName {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, own, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, own, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

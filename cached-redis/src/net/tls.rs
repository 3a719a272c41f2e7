//! TLS: whom to trust, under which names, and what to show for ourselves.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::tls_errors::is_out_of_date;
use super::wire::Stream;
use super::{Address, Fault, StartError};
use crate::Settings;

pub(super) struct Tls {
    config: ClientConfig,
    /// `None` if the system has no certificates.
    authorities: Option<Arc<WebPkiServerVerifier>>,
    /// The certificates of `tls_ca`.
    given: Arc<[CertificateDer<'static>]>,
    server_name: Option<ServerName<'static>>,
    url_names: Vec<ServerName<'static>>,
}

fn bad(fix: &str) -> StartError {
    StartError::Settings(fix.into())
}

impl Tls {
    pub(super) fn new(settings: &Settings, seeds: &[Address]) -> Result<Self, StartError> {
        const NO_CA: &str =
            "the TLS CA is not a PEM certificate; give the contents of the file, not its path";
        let provider = provider()?;
        let (mut roots, mut given) = (RootCertStore::empty(), Vec::new());
        if let Some(pem) = &settings.tls_ca {
            given = certificates(pem).ok_or_else(|| bad(NO_CA))?;
            if roots.add_parsable_certificates(given.clone()).0 == 0 {
                return Err(bad(NO_CA));
            }
        } else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let roots = Arc::new(roots);
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(|_| bad("the process's rustls provider has neither TLS 1.2 nor 1.3"))?
            .with_root_certificates(roots.clone());
        let mut config = match &settings.tls_identity {
            None => builder.with_no_client_auth(),
            Some((chain, key)) => {
                let chain = certificates(chain).ok_or_else(|| {
                    bad("the TLS client certificate is not PEM; give the contents of the file, not its path")
                })?;
                let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| {
                    bad("the TLS client key is not an unencrypted PEM key; give the contents of the file, not its path")
                })?;
                builder.with_client_auth_cert(chain, key).map_err(|error| {
                    bad(&format!("the TLS client key and certificate cannot be used ({error}); give an X.509 version 3 certificate and its own key"))
                })?
            }
        };
        // Nodes may share a name, and each must show its own certificate.
        config.resumption = Resumption::disabled();
        let server_name = settings.tls_server_name.as_deref().map(|name| {
            name_of(name).ok_or_else(|| {
                bad("`tls_server_name` is not a host name; write it like cache.example.com")
            })
        });
        let authorities = WebPkiServerVerifier::builder_with_provider(roots, provider);
        Ok(Self {
            config,
            authorities: authorities.build().ok(),
            given: given.into(),
            server_name: server_name.transpose()?,
            url_names: seeds.iter().flat_map(|seed| name_of(&seed.host)).collect(),
        })
    }

    pub(super) async fn secure(
        &self,
        socket: TcpStream,
        host: &str,
    ) -> Result<Box<dyn Stream>, Fault> {
        let unfit = |cause: &str| Fault::Unfit(cause.into());
        let names: Vec<_> = match &self.server_name {
            Some(name) => vec![name.clone()],
            None => (name_of(host).into_iter().chain(self.url_names.clone())).collect(),
        };
        // Only a DNS name can be sent to the server, which may choose its certificate by it.
        let is_dns = |name: &&ServerName<'_>| matches!(name, ServerName::DnsName(_));
        let sent = names.iter().find(is_dns).or(names.first()).cloned();
        let sent =
            sent.ok_or_else(|| unfit("its host is no name for TLS; set `tls_server_name`"))?;
        let authorities = self.authorities.clone().ok_or_else(|| {
            unfit("this system trusts no certificate; install its CA certificates, or set `tls_ca`")
        })?;
        let mut config = self.config.clone();
        config
            .dangerous()
            .set_certificate_verifier(Arc::new(Verifier {
                authorities,
                given: self.given.clone(),
                names,
            }));
        let connector = TlsConnector::from(Arc::new(config));
        Ok(Box::new(connector.connect(sent, socket).await?))
    }
}

fn name_of(host: &str) -> Option<ServerName<'static>> {
    host.to_owned().try_into().ok()
}

fn certificates(pem: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    all.ok().filter(|all| !all.is_empty())
}

/// The process's provider.
fn provider() -> Result<Arc<CryptoProvider>, StartError> {
    // With two providers compiled in, rustls picks none, and the application's own use of it would
    // panic. This fails, harmlessly, if the application has picked one.
    #[cfg(feature = "ring")]
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds in seconds"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    if CryptoProvider::get_default().is_none() {
        // The only way to have rustls pick the one that is compiled in. It panics if it cannot.
        #[allow(deprecated, reason = "its successor must be given the provider")]
        let _ = std::panic::catch_unwind(|| drop(ClientConfig::builder()));
    }
    CryptoProvider::get_default().cloned().ok_or_else(|| {
        bad("rustls has no crypto provider; install one before the `Config`, or turn on the `redis-tls` feature")
    })
}

/// The usual checks, but any of several names will do, and so will a certificate that was itself
/// given as trusted.
#[derive(Debug)]
struct Verifier {
    authorities: Arc<WebPkiServerVerifier>,
    given: Arc<[CertificateDer<'static>]>,
    names: Vec<ServerName<'static>>,
}

impl Verifier {
    fn verify_as(
        &self,
        name: &ServerName<'_>,
        (own, chain): (&CertificateDer<'_>, &[CertificateDer<'_>]),
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use rustls::Error::InvalidCertificate;
        let verdict = (self.authorities).verify_server_cert(own, chain, name, ocsp, now);
        // A self-signed certificate is often marked as an authority, which a server's may not be.
        // Its dates are checked before that, and the handshake proves that the server has its key.
        if !matches!(&verdict, Err(InvalidCertificate(cause)) if !is_out_of_date(cause))
            || !self.given.contains(own)
        {
            return verdict;
        }
        match verify_server_name(&ParsedCertificate::try_from(own)?, name) {
            // One that names nobody can be known only by its bytes.
            Err(InvalidCertificate(CertificateError::NotValidForNameContext {
                presented, ..
            })) if presented.is_empty() => {}
            named => named?,
        }
        Ok(ServerCertVerified::assertion())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        sent: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verify = |name| self.verify_as(name, (own, chain), ocsp, now);
        verify(sent).or_else(|error| {
            let mut others = self.names.iter().filter(|name| *name != sent);
            others.find_map(|name| verify(name).ok()).ok_or(error)
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.authorities).verify_tls12_signature(message, own, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.authorities).verify_tls13_signature(message, own, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.supported_verify_schemes()
    }
}

//! What a failure of TLS means, and how to fix it.

use std::io;

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

/// `None` for an error that is not TLS's own, or that may pass.
pub(super) fn explain(error: &io::Error) -> Option<String> {
    let error: &Error = error.get_ref()?.downcast_ref()?;
    Some(match error {
        Error::InvalidCertificate(Certificate::NotValidForNameContext { presented, .. })
            if presented.is_empty() =>
        {
            "its certificate has no subject alternative name, and a common name does not count; issue it again with the server's host as a subjectAltName".into()
        }
        // Only its text tells this error of webpki's apart, short of depending on that crate.
        Error::InvalidCertificate(Certificate::Other(cause))
            if cause.to_string().contains("UnsupportedCertVersion") =>
        {
            "its certificate, or one in its chain, is of X.509 version 1; issue it again as version 3, with the server's host as a subjectAltName".into()
        }
        Error::InvalidCertificate(
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. },
        ) => format!(
            "its certificate is for another name ({error}); give that name as `tls_server_name` or STAMPEDE_REDIS_SERVER_NAME"
        ),
        // Without the details, which hold the time and would make each attempt a new cause.
        Error::InvalidCertificate(cause) if is_out_of_date(cause) => {
            "its certificate has expired or is not yet valid; renew it, or set this host's clock"
                .into()
        }
        Error::InvalidCertificate(_) => format!(
            "its certificate is not trusted ({error}); give its authority, or the certificate itself, as `tls_ca` or STAMPEDE_REDIS_CA_FILE"
        ),
        Error::AlertReceived(
            Alert::CertificateRequired
            | Alert::HandshakeFailure
            | Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::CertificateUnknown
            | Alert::CertificateExpired
            | Alert::UnsupportedCertificate
            | Alert::DecryptError,
        ) => format!(
            "it refused the TLS handshake ({error}); if it wants a client certificate, give one that it trusts as `tls_identity`, or as STAMPEDE_REDIS_CERT_FILE and STAMPEDE_REDIS_KEY_FILE"
        ),
        Error::AlertReceived(Alert::ProtocolVersion) | Error::PeerIncompatible(_) => {
            format!("its TLS is too old ({error}); let it speak TLS 1.2 or 1.3")
        }
        Error::InvalidMessage(_) => {
            "it does not speak TLS; check the URL's port, or use redis://".into()
        }
        _ => return None,
    })
}

pub(super) fn is_out_of_date(cause: &Certificate) -> bool {
    matches!(
        cause,
        Certificate::Expired
            | Certificate::ExpiredContext { .. }
            | Certificate::NotValidYet
            | Certificate::NotValidYetContext { .. }
    )
}

use std::path::PathBuf;
use std::time::Duration;

use crate::Provider;

/// How to reach a Redis.
#[derive(Clone)]
pub struct Settings {
    /// The server, some nodes of a Cluster, or the sentinels.
    pub url: Option<String>,
    /// How long Redis may take to answer a command.
    pub timeout: Duration,
    /// PEM certificates to trust in place of the system's.
    pub tls_ca: Option<Vec<u8>>,
    /// A client's PEM certificate chain, and its key.
    pub tls_identity: Option<(Vec<u8>, Vec<u8>)>,
    /// The name that every server's certificate must have.
    pub tls_server_name: Option<String>,
    /// Gives the login, in place of the URL and `password_file`.
    pub credentials: Option<Provider>,
    /// Holds the password of the URL's user.
    pub password_file: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: None,
            timeout: Duration::from_millis(250),
            tls_ca: None,
            tls_identity: None,
            tls_server_name: None,
            credentials: None,
            password_file: None,
        }
    }
}

impl Settings {
    /// A setting that makes sense only with TLS, if any is set.
    pub(crate) fn tls_setting(&self) -> Option<&'static str> {
        let ca = self.tls_ca.as_ref().map(|_| "a CA");
        let identity = self.tls_identity.as_ref().map(|_| "a client certificate");
        let name = self.tls_server_name.as_ref().map(|_| "a server name");
        ca.or(identity).or(name)
    }
}

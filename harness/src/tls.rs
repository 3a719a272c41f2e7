//! A private certificate authority, made with the `openssl` command.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::Scratch;
use crate::process::output;

const OPENSSL_CONFIG: &str = "\
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[self]
basicConstraints = critical, CA:TRUE
NAMES
[server]
basicConstraints = critical, CA:FALSE
NAMES
extendedKeyUsage = serverAuth, clientAuth
";

const SIGN: &str = "x509 -req -extfile openssl.cnf -extensions server";

/// A new authority, and a certificate from it that serves both a server and a client.
#[derive(Debug)]
pub struct Certificates(Scratch);

impl Certificates {
    /// With a certificate that is valid for 127.0.0.1 only.
    pub fn generate() -> Self {
        Self::naming("IP:127.0.0.1")
    }

    /// With a certificate for these names, such as `DNS:localhost`.
    pub fn naming(names: &str) -> Self {
        Self::issue(Some(names), SIGN)
    }

    /// With a certificate that has no subject alternative name.
    pub fn with_only_a_common_name() -> Self {
        Self::issue(None, SIGN)
    }

    /// With an X.509 version 1 certificate.
    pub fn version_1() -> Self {
        // From 3.2 on, OpenSSL makes one only when asked to.
        let help = Command::new("openssl").args(["req", "-help"]).output();
        let help = help.expect("cannot run openssl");
        let help = [help.stdout, help.stderr].concat();
        let sign = match String::from_utf8_lossy(&help).contains("-x509v1") {
            true => "req -config openssl.cnf -x509v1",
            false => "x509 -req",
        };
        Self::issue(None, sign)
    }

    fn issue(names: Option<&str>, sign: &str) -> Self {
        Self::make(
            names,
            &[
                "ecparam -genkey -name prime256v1 -noout -out ca.key",
                "ecparam -genkey -name prime256v1 -noout -out server.key",
                "req -config openssl.cnf -new -x509 -sha256 -days 2 -extensions ca -subj /CN=authority -key ca.key -out ca.pem",
                "req -config openssl.cnf -new -sha256 -subj /CN=server -key server.key -out server.csr",
                &format!(
                    "{sign} -sha256 -days 2 -set_serial 1 -CA ca.pem -CAkey ca.key -in server.csr -out server.pem"
                ),
            ],
        )
    }

    /// One certificate that is its own authority, as a plain `openssl req -x509` makes it.
    pub fn self_signed(names: Option<&str>) -> Self {
        Self::make(
            names,
            &[
                "ecparam -genkey -name prime256v1 -noout -out server.key",
                "req -config openssl.cnf -new -x509 -sha256 -days 2 -extensions self -subj /CN=server -key server.key -out server.pem",
                "x509 -in server.pem -out ca.pem",
            ],
        )
    }

    fn make(names: Option<&str>, steps: &[&str]) -> Self {
        let folder = Scratch::create();
        let names = names.map(|names| format!("subjectAltName = {names}"));
        let config = OPENSSL_CONFIG.replace("NAMES", &names.unwrap_or_default());
        fs::write(folder.join("openssl.cnf"), config).expect("cannot write openssl.cnf");
        for step in steps {
            output(
                Command::new("openssl")
                    .args(step.split(' '))
                    .current_dir(folder.path()),
            );
        }
        Self(folder)
    }

    /// The authority's certificate, in PEM.
    pub fn ca_file(&self) -> PathBuf {
        self.0.join("ca.pem")
    }

    /// The server's certificate, in PEM.
    pub fn certificate_file(&self) -> PathBuf {
        self.0.join("server.pem")
    }

    /// Its key, in PEM.
    pub fn key_file(&self) -> PathBuf {
        self.0.join("server.key")
    }

    pub(crate) fn redis_config(&self) -> String {
        format!(
            "tls-ca-cert-file {:?}\ntls-cert-file {:?}\ntls-key-file {:?}\n\
             tls-auth-clients no\ntls-replication yes\ntls-cluster yes\n",
            self.ca_file(),
            self.certificate_file(),
            self.key_file(),
        )
    }
}

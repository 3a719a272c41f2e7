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
[server]
basicConstraints = critical, CA:FALSE
subjectAltName = IP:127.0.0.1
extendedKeyUsage = serverAuth, clientAuth
";

/// A new authority, and a server certificate from it that is valid for 127.0.0.1 only.
#[derive(Debug)]
pub struct Certificates(Scratch);

impl Certificates {
    /// Generates the keys and certificates.
    pub fn generate() -> Self {
        let folder = Scratch::create();
        fs::write(folder.join("openssl.cnf"), OPENSSL_CONFIG).expect("cannot write openssl.cnf");
        for step in [
            "ecparam -genkey -name prime256v1 -noout -out ca.key",
            "ecparam -genkey -name prime256v1 -noout -out server.key",
            "req -config openssl.cnf -new -x509 -sha256 -days 2 -extensions ca -subj /CN=authority -key ca.key -out ca.pem",
            "req -config openssl.cnf -new -sha256 -subj /CN=server -key server.key -out server.csr",
            "x509 -req -sha256 -days 2 -set_serial 1 -extfile openssl.cnf -extensions server -CA ca.pem -CAkey ca.key -in server.csr -out server.pem",
        ] {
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

    pub(crate) fn redis_config(&self) -> String {
        format!(
            "tls-ca-cert-file {:?}\ntls-cert-file {:?}\ntls-key-file {:?}\n\
             tls-auth-clients no\ntls-replication yes\ntls-cluster yes\n",
            self.ca_file(),
            self.0.join("server.pem"),
            self.0.join("server.key"),
        )
    }
}

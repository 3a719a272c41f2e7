//! A certificate that no setting can mend is blamed, and no setting is suggested.

use harness::{Certificates, Deployment, Options, PATIENCE, Redis};

use super::cause;
use crate::service::Service;

#[track_caller]
fn assert_blamed(certificates: Certificates, words: &str) {
    let redis = Redis::start_with(&Options::new().tls_with(certificates));
    let ca = std::fs::read(redis.ca_file().unwrap()).unwrap();
    let service = Service::with(|config| config.redis(redis.url()).tls_ca(ca).timeout(PATIENCE));
    let cause = cause(&service);
    assert!(cause.contains(words) && !cause.contains("tls_"), "{cause}");
}

#[test]
fn a_version_1_certificate_is_named_as_the_fault() {
    assert_blamed(Certificates::version_1(), "version 3");
}

#[test]
fn a_certificate_with_only_a_common_name_is_named_as_the_fault() {
    assert_blamed(Certificates::with_only_a_common_name(), "common name");
}

use harness::{Deployment, Options, PATIENCE, Redis};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::{ClientConfig, RootCertStore};
use stampede_cached::{Config, stampede_cached};

#[stampede_cached(name = "answer", ttl = "1h", distributed)]
async fn answer() -> u8 {
    42
}

/// The application installs no provider, and comes to rustls after the library.
#[tokio::test]
async fn the_library_and_the_application_both_use_the_only_provider_that_is_compiled_in() {
    let redis = Redis::start_with(&Options::new().tls());
    let authority = std::fs::read(redis.ca_file().unwrap()).unwrap();
    let config = Config::new().redis(redis.url()).tls_ca(authority);
    config.timeout(PATIENCE).install().await.unwrap();
    assert_eq!(answer().await, 42);
    assert_eq!(redis.keys("*answer*"), ["stampede:v1:answer()"]);

    let groups = |of: &CryptoProvider| Vec::from_iter(of.kx_groups.iter().map(|g| g.name()));
    assert_eq!(
        groups(CryptoProvider::get_default().unwrap()),
        groups(&aws_lc_rs::default_provider())
    );

    #[allow(deprecated, reason = "applications call it, and it picks the provider")]
    ClientConfig::builder()
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
}

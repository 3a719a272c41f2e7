//! Servers as services set them up. The proxy imitates what a real server cannot be made to refuse.

use std::thread::sleep;

use harness::{Cluster, Deployment, Imitation, Options, Proxy, Redis, wait_until};
use stampede_cached::{Error, stampede_cached};

use crate::service::{Service, at_once};
use crate::support::*;

#[stampede_cached(name = "ware", ttl = "1h", distributed, tags = ["all"], skip(version))]
async fn ware(id: u32, version: u32) -> u32 {
    let _ = id;
    version
}

/// Values and invalidations pass from one to the other.
#[track_caller]
fn assert_share([a, b]: &[Service; 2]) {
    let get = |service: &Service, version| service.run(async { ware(0, version).await });
    assert_eq!([get(a, 1), get(b, 0)], [1, 1], "{:?}", a.health());
    a.run(stampede_cached::invalidate_tag("all")).unwrap();
    wait_until("the invalidation arrives", || get(b, 2) == 2);
    a.assert_never_lost_redis();
    b.assert_never_lost_redis();
}

/// `install` has succeeded, and both `health` and an error in the log have all these words.
#[track_caller]
fn assert_explained(service: &Service, words: &[&str]) {
    let (health, log) = (service.health(), service.log());
    assert_eq!(health.redis, Some(false));
    let (cause, error) = (
        health.cause.unwrap(),
        log.lines().find(|line| line.contains("ERROR")),
    );
    for word in words {
        assert!(cause.contains(word), "{cause}");
        assert!(error.is_some_and(|line| line.contains(word)), "{log}");
    }
    assert!(!(cause + &log).contains("hunter"));
    assert_eq!(service.run(async { ware(9, 9).await }), 9);
}

fn imitating(redis: &Redis, imitation: Imitation) -> Proxy {
    let proxy = Proxy::start(redis.port());
    proxy.imitate(imitation);
    proxy
}

#[test]
fn the_fleet_works_without_time_in_scripts_and_without_acl_check_cmd() {
    for imitation in [Imitation::NoTimeInScripts, Imitation::NoAclCheck] {
        let redis = Redis::start();
        let proxy = imitating(&redis, imitation);
        let urls = [redis.url_through(&proxy), redis.url()];
        assert_share(&urls.clone().map(|url| Service::patient(&url)));
        redis.run(&["FLUSHALL"]);
        assert_share(&[&urls[1], &urls[0]].map(|url| Service::patient(url)));
    }
}

#[test]
fn with_no_time_at_all_leases_are_renewed_and_values_expire_by_the_servers_clock() {
    #[stampede_cached(
        name = "product",
        ttl = "2s",
        distributed,
        lease = "600ms",
        on_timeout = "wait"
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let start = || Redis::start_with(&Options::new().config("rename-command TIME \"\""));
    let fleet = Fleet::on(start, [Function::of(product)]);
    let [a, b, late] = fleet.members();
    let keys = keys("slow", 8);
    fleet.origin.take(ms(1500));
    for calls in [a.call_each(&keys), b.call_each(&keys)] {
        assert_eq!(calls.text(), "v1");
    }
    assert_eq!(fleet.origin.loads(), keys.len());
    fleet.origin.take(ms(0));
    fleet.origin.set("v2");
    sleep(ms(500));
    let served = late.served(&keys[0]);
    assert!(served.text() == "v1" && served.age >= ms(500), "{served:?}");
    sleep(ms(1520));
    assert_eq!([late.get(&keys[0]), late.get(&keys[1])], ["v2", "v2"]);
    assert_eq!(a.warnings(), [""; 0]);
}

#[test]
fn without_acl_check_cmd_a_missing_right_is_still_found_before_it_does_harm() {
    let redis = Redis::start_with(&Options::new().user("app", "pw", "~* &* +@all -pexpire"));
    let proxy = imitating(&redis, Imitation::NoAclCheck);
    let refused =
        Service::try_with(|config| config.redis(redis.url_through(&proxy)).timeout(ms(5000)));
    assert!(refused.err().unwrap().to_string().contains("PEXPIRE"));
    assert_eq!(redis.keys("*"), [""; 0]);
}

#[test]
fn a_server_that_cannot_work_is_explained_when_install_returns() {
    let redis = Redis::start_with(&Options::new().user("app", "hunter2", "~* &* +@all"));
    for (imitation, words) in [
        (Imitation::Redis6, ["Redis 6.2", "7.0 or later"]),
        (Imitation::Lacks("HELLO"), ["HELLO", "7.0 or later"]),
        (Imitation::Lacks("XADD"), ["cannot run", "7.0 or later"]),
        (Imitation::NoWholeStreamIds, ["XADD", "stream ID"]),
        (Imitation::Lacks("SPUBLISH"), ["SPUBLIS", "7.0 or later"]),
        (Imitation::Lacks("EVALSHA"), ["scripts", "EVAL"]),
    ] {
        let proxy = imitating(&redis, imitation);
        assert_explained(&Service::patient(&redis.url_through(&proxy)), &words);
    }
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn a_refused_ssubscribe_is_logged_once_and_all_else_works() {
    let redis = Redis::start_with(&Options::new().config("rename-command SSUBSCRIBE \"\""));
    let services = [(); 2].map(|()| Service::patient(&redis.url()));
    assert_share(&services);
    assert_eq!(services[0].log().matches("refuses SSUBSCRIBE").count(), 1);
}

#[test]
fn a_database_other_than_the_first_on_a_cluster_fails_install() {
    let cluster = Cluster::start();
    let refused = Service::try_with(|config| config.redis(cluster.url() + "/1").timeout(ms(5000)));
    assert!(matches!(refused.err(), Some(Error::Config(text)) if text.contains("database")));
}

#[test]
fn invalidate_all_follows_a_standalone_address_that_has_become_a_cluster() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    let proxy = Proxy::start(redis.port());
    let early = Service::patient(&redis.url_through(&proxy));
    early.run(async { ware(0, 1).await });
    Service::patient(&cluster.url()).run(at_once(0..30, |id| ware(id, 1)));

    proxy.forward_to(cluster.nodes()[0].port());
    proxy.reset();
    wait_until("it is told", || {
        early
            .run(async { ware(0, 0).invalidate_all().await })
            .is_ok()
    });
    assert_eq!(cluster.keys("*ware*"), [""; 0]);
}

#[test]
fn a_prefix_with_stray_whitespace_is_kept_and_warned_of() {
    let redis = Redis::start();
    let service =
        Service::with(|config| config.redis(redis.url()).prefix("shop\n").timeout(ms(5000)));
    assert!(service.log().contains("newline"), "{}", service.log());
    service.run(async { ware(0, 0).await });
    assert_eq!(redis.keys("*ware*"), ["shop%0A:v1:ware(0)"]);
}

#[cfg(feature = "redis-tls")]
mod tls {
    use harness::Certificates;
    use stampede_cached::Config;

    use super::*;

    fn trusting(redis: &dyn Deployment, more: impl FnOnce(Config) -> Config) -> Service {
        let ca = std::fs::read(redis.ca_file().unwrap()).unwrap();
        Service::with(|config| more(config.redis(redis.url()).tls_ca(ca).timeout(ms(5000))))
    }

    fn identity(of: &Certificates) -> impl Fn(Config) -> Config + use<> {
        let [certificate, key] =
            [of.certificate_file(), of.key_file()].map(|f| std::fs::read(f).unwrap());
        move |config| config.tls_identity(certificate.clone(), key.clone())
    }

    #[test]
    fn a_server_that_wants_a_client_certificate_works_with_one_and_explains_its_lack() {
        for version in ["TLSv1.2", "TLSv1.3"] {
            let certificates = Certificates::generate();
            let (ours, strangers) = (identity(&certificates), identity(&Certificates::generate()));
            let options = Options::new()
                .tls_with(certificates)
                .config("tls-auth-clients yes");
            let redis = Redis::start_with(&options.config(&format!("tls-protocols {version}")));
            assert_explained(&trusting(&redis, |config| config), &["tls_identity"]);
            assert_explained(&trusting(&redis, strangers), &["tls_identity"]);
            assert_share(&[(); 2].map(|()| trusting(&redis, &ours)));
        }
    }

    #[test]
    fn a_self_signed_certificate_is_trusted_only_if_it_is_the_one_given() {
        for names in [Some("IP:127.0.0.1"), None] {
            let redis =
                Redis::start_with(&Options::new().tls_with(Certificates::self_signed(names)));
            assert_share(&[(); 2].map(|()| trusting(&redis, |config| config)));
            let other = std::fs::read(Certificates::self_signed(names).ca_file()).unwrap();
            assert_explained(
                &trusting(&redis, |config| config.tls_ca(other)),
                &["certificate", "tls_ca"],
            );
        }
    }

    #[test]
    fn a_servers_own_certificate_is_trusted_without_its_authority() {
        let certificates = Certificates::generate();
        let own = std::fs::read(certificates.certificate_file()).unwrap();
        let redis = Redis::start_with(&Options::new().tls_with(certificates));
        assert_share(&[(); 2].map(|()| trusting(&redis, |config| config.tls_ca(own.clone()))));
    }

    #[test]
    fn a_certificate_for_another_name_needs_that_name() {
        let names = "DNS:cache.test";
        for certificates in [
            Certificates::naming(names),
            Certificates::self_signed(Some(names)),
        ] {
            let redis = Redis::start_with(&Options::new().tls_with(certificates));
            assert_explained(&trusting(&redis, |config| config), &["tls_server_name"]);
            assert_share(
                &[(); 2].map(|()| trusting(&redis, |config| config.tls_server_name("cache.test"))),
            );
        }
    }

    #[test]
    fn a_cluster_that_announces_addresses_is_trusted_under_the_urls_name() {
        let cluster =
            Cluster::start_with(&Options::new().tls_with(Certificates::naming("DNS:localhost")));
        let url = format!("rediss://localhost:{}", cluster.nodes()[0].port());
        assert_share(&[(); 2].map(|()| trusting(&cluster, |config| config.redis(&url))));
    }

    #[test]
    fn a_key_that_is_not_the_certificates_is_refused_without_being_shown() {
        let [a, b] = [(); 2].map(|()| Certificates::generate());
        let [certificate, key] =
            [a.certificate_file(), b.key_file()].map(|f| std::fs::read(f).unwrap());
        let url = format!("rediss://127.0.0.1:{}", harness::Port::reserve());
        let config = Config::new().redis(url).tls_identity(certificate, key);
        let shown = format!(
            "{config:?} {}",
            Service::try_with(|_| config.clone()).err().unwrap()
        );
        assert!(
            shown.contains("its own key") && !shown.contains("BEGIN"),
            "{shown}"
        );
    }
}

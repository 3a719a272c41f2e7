//! Servers that answer, but are not the Redis that the scripts were written for.

use harness::{Deployment, Imitation, Proxy, Redis, wait_until};

use super::{article, cause};
use crate::service::Service;

fn through(redis: &Redis, imitations: &[Imitation]) -> (Service, Proxy) {
    let proxy = Proxy::start(redis.port());
    imitations.iter().for_each(|each| proxy.imitate(*each));
    (Service::patient(&redis.url_through(&proxy)), proxy)
}

#[track_caller]
fn assert_refused(imitations: &[Imitation], words: &str) {
    let redis = Redis::start();
    let (service, _proxy) = through(&redis, imitations);
    assert!(cause(&service).contains(words), "{}", cause(&service));
    assert_eq!(service.run(async { article(0, 1).await }), 1);
    assert_eq!(redis.keys("*"), [""; 0]);
}

#[test]
fn a_32_bit_redis_is_refused() {
    assert_refused(&[Imitation::Bits32], "32-bit");
}

#[test]
fn a_server_without_script_flags_such_as_dragonfly_is_refused() {
    assert_refused(Imitation::DRAGONFLY, "#!lua");
}

#[test]
fn no_connection_drops_to_resp2_on_a_server_where_a_bare_hello_does_that() {
    let redis = Redis::start();
    let (service, proxy) = through(&redis, &[Imitation::BareHelloIsResp2]);
    let heartbeats = || redis.info("cmdstat_hello");
    for id in 0..2 {
        let before = heartbeats();
        service.run(async { article(id, 1).await });
        wait_until("the next heartbeat", || heartbeats() != before);
    }
    service.assert_never_lost_redis();
    let clients: String = redis.query(&["CLIENT", "LIST"]);
    let in_resp3 = clients.matches("resp=3").count();
    assert_eq!(in_resp3, proxy.connections(), "{clients}");
}

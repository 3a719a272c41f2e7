//! Only a key's master is asked for it, whatever an address or another node says.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use harness::{Cluster, Deployment, Options, Proxy, Redis, wait_until};

use super::{article, cause};
use crate::service::{Service, at_once};

#[test]
fn a_master_that_has_become_a_replica_and_kept_its_clients_is_not_read() {
    let (old, new) = (Redis::start(), Redis::start());
    let address = Proxy::start(old.port());
    let reader = Service::patient(&old.url_through(&address));
    let read = |version| reader.run(async { article(0, version).await });
    assert_eq!(read(1), 1);
    new.run(&["REPLICAOF", "127.0.0.1", &old.port().to_string()]);
    wait_until("it has the value", || {
        new.info("master_link_status").as_deref() == Some("up") && !new.keys("*article*").is_empty()
    });
    new.run(&["REPLICAOF", "NO", "ONE"]);
    let writer = Service::patient(&new.url());
    writer
        .run(async { article(0, 0).invalidate().await })
        .unwrap();

    address.forward_to(new.port());
    old.set_read_only(true);
    wait_until("the new value is served", || read(2) == 2);
    reader.wait_until_well();
    reader.run(async { article(1, 3).await });
    assert_eq!(writer.run(async { article(1, 0).await }), 3);
}

#[test]
fn health_says_so_when_the_address_leads_to_a_replica() {
    let redis = Redis::start();
    let service = Service::patient(&redis.url());
    redis.set_read_only(true);
    wait_until("it is noticed", || {
        (service.health().cause).is_some_and(|cause| cause.contains("it is a replica"))
    });
}

/// Gives the URL of a node that has no slots, and for ever tells of the Cluster's layout as it is now.
fn node_with_the_present_view(cluster: &Cluster) -> String {
    type Range = (u16, u16, Vec<harness::redis::Value>);
    let ranges: Vec<Range> = cluster.nodes()[0].query(&["CLUSTER", "SLOTS"]);
    let mut view = format!("*{}\r\n", ranges.len());
    for (first, last, _) in ranges {
        let port = cluster.nodes()[cluster.owner_of(first)].port();
        view += &format!("*3\r\n:{first}\r\n:{last}\r\n*2\r\n+127.0.0.1\r\n:{port}\r\n");
    }
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (view, mut request) = (view.clone(), [0; 256]);
            thread::spawn(move || {
                while let Ok(length @ 1..) = client.read(&mut request) {
                    let is_slots = request[..length].ends_with(b"SLOTS\r\n");
                    let hello = "%1\r\n+mode\r\n+cluster\r\n";
                    let _ = client.write_all(if is_slots { &view } else { hello }.as_bytes());
                }
            });
        }
    });
    url
}

/// A service that knows a Cluster by an old view, after 30 values have moved to a new master.
fn after_a_move_that_the_guide_has_missed() -> (Cluster, Service) {
    let mut cluster = Cluster::start();
    let service = Service::patient(&node_with_the_present_view(&cluster));
    service.run(at_once(0..30, |id| article(id, 1)));
    let (newcomer, keys) = (cluster.add_master(), cluster.keys("*article*"));
    assert_eq!(keys.len(), 30);
    for key in keys {
        cluster.move_slot(cluster.slot_of(&key), newcomer);
    }
    (cluster, service)
}

#[test]
fn moved_is_followed_to_a_master_that_the_guide_does_not_know() {
    let (cluster, service) = after_a_move_that_the_guide_has_missed();
    for id in 0..30 {
        assert_eq!(
            service.run(async { article(id, 0).invalidate().await }),
            Ok(())
        );
    }
    assert_eq!(cluster.keys("*article*"), [""; 0]);
}

#[test]
fn invalidate_all_scans_a_master_that_the_guide_does_not_know() {
    let (cluster, service) = after_a_move_that_the_guide_has_missed();
    assert_eq!(
        service.run(async { article(0, 0).invalidate_all().await }),
        Ok(())
    );
    assert_eq!(cluster.keys("*article*"), [""; 0]);
}

#[test]
fn a_node_of_unknown_address_is_an_error_and_one_with_none_is_on_the_same_host() {
    const ENDPOINTS: &str = "cluster-preferred-endpoint-type";
    let options = Options::new().config(&format!("{ENDPOINTS} unknown-endpoint"));
    let cluster = Cluster::start_with(&options);
    let early = Service::patient(&cluster.url());
    early.run(at_once(0..30, |id| article(id, 1)));
    assert_eq!(cluster.keys("*article*").len(), 30);

    // No node has a host name, so each is given as "?".
    cluster.run_everywhere(&["CONFIG", "SET", ENDPOINTS, "hostname"]);
    let refused = early.run(async { article(0, 0).invalidate_all().await });
    assert!(refused.unwrap_err().to_string().contains(ENDPOINTS));
    assert!(cause(&Service::patient(&cluster.url())).contains(ENDPOINTS));
}

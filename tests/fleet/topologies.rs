//! One test of the whole protocol, on every kind of deployment.

use harness::{Cluster, Deployment, Options, Redis, Sentinel};
use stampede_cached::stampede_cached;

use crate::support::*;

/// The user that docs/reference/redis.md says to create, with a password that needs escaping in a URL.
fn least_rights(options: Options) -> Options {
    let docs = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/docs/reference/redis.md"
    ))
    .unwrap();
    let (_, rule) = docs
        .lines()
        .find_map(|line| line.split_once("ACL SETUSER "))
        .expect("no ACL SETUSER line");
    let (name, rule) = rule.split_once(' ').unwrap();
    let rights: Vec<_> = rule
        .split(' ')
        .filter(|word| *word != "on" && !word.starts_with('>'))
        .collect();
    options.user(name, "p@ss:w/rd?#%,&=+", &rights.join(" "))
}

fn tour<D: Deployment>(start: impl FnOnce() -> D) {
    #[stampede_cached(
        name = "product",
        ttl = "1h",
        strategy = "lock",
        lease = "1500ms",
        on_timeout = "wait",
        tags = ["all", folder(&key)]
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::on(start, [Function::of(product)]);
    let members: [_; 3] = fleet.members();
    let [a, b, c] = &members;

    let (herds, load) = fleet
        .origin
        .catch(|| members.each_ref().map(|member| member.herd("k", 50)));
    fleet.wait_for_waiters("k", &members, 49);
    std::thread::sleep(ms(1700));
    load.finish();
    assert!(herds.into_iter().all(|herd| herd.text() == "v1"));
    assert_eq!(fleet.origin.loads(), 1, "the lease is shared and renewed");
    fleet.assert_woken_by_push(a, b);

    let (failed, load) = fleet.origin.catch(|| a.call("failing"));
    load.fail(Failure::Down);
    assert_eq!(
        (failed.served().result, b.get("failing")),
        (Err(Failure::Down), "v1".into())
    );

    for (key, removal) in removals() {
        fleet.origin.set("v1");
        let spread = keys(key, 20);
        assert_eq!(b.call_each(&spread).text(), "v1");
        let (first, load) = fleet.origin.catch(|| b.call(key));
        fleet.origin.set("v2");
        a.tell(removal).unwrap();
        load.finish();
        first.wait();
        b.hear_from(a);
        assert_eq!([c.get(key), b.get(key)], ["v2", "v2"], "{key}");
        let expected = if key == "by-key" { "v1" } else { "v2" };
        assert_eq!(
            [c.call_each(&spread).text(), b.call_each(&spread).text()],
            [expected; 2],
            "{key}"
        );
    }

    fleet.redis.run_everywhere(&["SCRIPT", "FLUSH"]);
    a.set("k", "given").unwrap();
    assert_eq!(c.peek("k").as_deref(), Some("given"));
    assert_eq!(a.refresh("k").wait().unwrap(), "v2");
    c.comes_to_serve("k", "v2");
    assert_eq!(c.invalidate_if("k", "v2").wait(), Ok(true));
    a.hear_from(c);
    assert_eq!(a.peek("k"), None);

    for member in &members {
        assert_eq!(member.warnings(), [""; 0]);
    }
    // Catching up uses commands that nothing else does.
    for master in fleet.redis.masters() {
        master.run(&["CLIENT", "KILL", "TYPE", "normal"]);
    }
    a.wait_until_sharing(&fleet.redis);
    b.wait_until_sharing(&fleet.redis);
    b.hear_from(a);
    for master in fleet.redis.masters() {
        let refused: Vec<harness::redis::Value> = master.query(&["ACL", "LOG"]);
        assert!(refused.is_empty(), "{refused:?}");
    }
}

#[test]
fn the_fleet_works_on_a_standalone_server() {
    tour(Redis::start);
}

#[test]
fn the_fleet_works_on_a_cluster() {
    tour(Cluster::start);
}

#[test]
fn the_fleet_works_on_a_sentinel_set() {
    tour(Sentinel::start);
}

#[test]
fn the_fleet_works_with_the_documented_least_rights() {
    tour(|| Redis::start_with(&least_rights(Options::new())));
}

#[cfg(feature = "redis-tls")]
mod tls {
    use super::*;

    #[test]
    fn the_fleet_works_under_a_private_authority() {
        tour(|| Redis::start_with(&Options::new().tls()));
    }

    #[test]
    fn the_fleet_works_on_a_cluster_with_least_rights() {
        tour(|| Cluster::start_with(&least_rights(Options::new().tls())));
    }

    #[test]
    fn the_fleet_works_on_a_sentinel_set_with_least_rights() {
        tour(|| Sentinel::start_with(&least_rights(Options::new().tls())));
    }
}

#[test]
fn on_a_cluster_arguments_with_braces_work_and_spread_over_the_slots() {
    let fleet = Fleet::on(Cluster::start, [Function::of(tagged_product)]);
    // One node's address is enough to find the others.
    let member = |node: &Redis| {
        fleet.member_with(Setup {
            url: Some(node.url()),
            ..fleet.setup.clone()
        })
    };
    let (a, b) = (
        member(&fleet.redis.nodes()[0]),
        member(&fleet.redis.nodes()[2]),
    );
    for braces in ["{", "}", "{}", "{same}", "}{", "{{same}}"] {
        let keys = keys(braces, 30);
        assert_eq!(a.call_each(&keys).text(), "v1");
        assert!(
            b.call_each(&keys)
                .wait()
                .iter()
                .all(|call| call.source == Source::Redis),
            "{braces}"
        );
        let stored = fleet.redis.keys("*product*");
        let slots: std::collections::HashSet<_> =
            stored.iter().map(|key| fleet.redis.slot_of(key)).collect();
        assert!(
            stored.len() == 30 && slots.len() >= 28,
            "{braces}: {} slots",
            slots.len()
        );

        a.invalidate_tag(braces).unwrap();
        assert_eq!(a.peek(&keys[0]), None);
        a.tell(Op::InvalidateAll).unwrap();
        b.hear_from(&a);
    }
}

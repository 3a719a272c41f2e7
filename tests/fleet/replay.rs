//! An invalidation that Redis could not be told of is an error now, and is replayed later.

use harness::{Cluster, Direction, Proxy, Redis, wait_until};

use crate::support::*;

fn assert_replayed(fault: fn(&Redis, &Proxy), repair: fn(&Redis, &Proxy)) {
    let fleet = Fleet::of(tagged_product).impatient();
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    let [by_key, by_tag, by_function] = removals();
    // Together, removing the whole function would hide a lost replay of the others.
    let rounds = [
        vec![
            by_key,
            by_tag,
            ("set", Op::Set("set".into(), "given".into())),
        ],
        vec![by_function],
    ];
    for changes in rounds {
        fleet.origin.set("v1");
        other.wait_until_sharing(&fleet.redis);
        for (key, _) in &changes {
            assert_eq!([other.get(key), member.get(key)], ["v1", "v1"]);
        }
        fault(&fleet.redis, &proxy);
        fleet.origin.set("v2");
        for (key, change) in &changes {
            assert!(member.tell(change.clone()).is_err(), "{key}");
            assert_ne!(member.get(key), "v1", "{key}");
        }

        repair(&fleet.redis, &proxy);
        for (key, _) in &changes {
            wait_until(&format!("the other process drops {key}"), || {
                assert_ne!(member.get(key), "v1", "{key} came back");
                other.get(key) != "v1"
            });
        }
        member.wait_until_sharing(&fleet.redis);
        let [newcomer] = fleet.members();
        assert!(changes.iter().all(|(key, _)| newcomer.get(key) != "v1"));
    }
}

#[test]
fn invalidations_are_replayed_after_redis_was_read_only() {
    assert_replayed(
        |redis, _| redis.set_read_only(true),
        |redis, _| redis.set_read_only(false),
    );
}

#[test]
fn invalidations_are_replayed_after_a_silent_network() {
    assert_replayed(|_, proxy| proxy.silence(), |_, proxy| proxy.heal());
}

#[test]
fn a_redis_that_returns_with_its_old_data_does_not_bring_invalidated_values_back() {
    let save_and_die = |redis: &Redis, _: &Proxy| {
        redis.run(&["SAVE"]);
        redis.kill();
    };
    assert_replayed(save_and_die, |redis, _| redis.restart_from_snapshot());
}

#[test]
fn an_invalidation_on_a_full_redis_either_reaches_everyone_or_is_replayed() {
    let fleet = Fleet::of(tagged_product);
    let [a, b] = fleet.members();
    for (key, removal) in removals() {
        fleet.origin.set("v1");
        assert_eq!([a.get(key), b.get(key)], ["v1", "v1"]);
        fleet.redis.set_full(true);
        fleet.origin.set("v2");
        if a.tell(removal).is_ok() {
            b.comes_to_serve(key, "v2");
        }
        assert_eq!(a.get(key), "v2");
        fleet.redis.set_full(false);
        b.comes_to_serve(key, "v2");
        a.wait_until_sharing(&fleet.redis);
    }
}

#[test]
fn a_set_that_timed_out_and_arrives_late_does_not_undo_a_later_invalidation() {
    let fleet = Fleet::of(product).impatient();
    let (member, proxy) = fleet.proxied();
    member.set("so that Redis knows the script", "x").unwrap();
    proxy.hold_from(Direction::ToServer, "late text");
    assert!(member.set("k", "late text").is_err());
    wait_until("Redis is told", || member.invalidate("k").is_ok());
    let mut traffic = Traffic::about("k", &fleet.redis);
    proxy.heal();
    wait_until("the set arrives", || {
        traffic
            .commands()
            .iter()
            .any(|command| command.contains("late text"))
    });
    assert_eq!(member.get("k"), "v1");
}

#[test]
fn more_invalidations_than_the_queue_holds_are_all_honoured() {
    let fleet = Fleet::of(tagged_product).impatient();
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    let watched = ["first", "middle", "last", "tagged"];
    assert!(watched.iter().all(|key| other.get(key) == "v1"));
    proxy.cut();
    fleet.origin.set("v2");
    member.invalidate_tag("tagged").unwrap_err();
    for key in &watched[..2] {
        member.invalidate(key).unwrap_err();
        assert_eq!(member.invalidate_each(&keys(key, 26_000)), 0);
    }
    member.invalidate("last").unwrap_err();
    proxy.heal();
    for key in watched {
        assert_eq!(member.get(key), "v2");
        other.comes_to_serve(key, "v2");
    }
}

#[test]
fn an_invalidation_whose_caller_gave_up_still_reaches_the_fleet() {
    let fleet = Fleet::of(product);
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    assert_eq!([other.get("k"), member.get("k")], ["v1", "v1"]);
    fleet.origin.set("v2");
    // It is dropped between the removal and the broadcast.
    proxy.hold_from(Direction::ToServer, &redis_key("k"));
    let invalidation = member.begin::<()>(Op::Invalidate("k".into()));
    wait_until("the removal is on its way", || proxy.held() == 1);
    member.cancel(invalidation);
    proxy.heal();
    other.comes_to_serve("k", "v2");
    assert_eq!(member.get("k"), "v2");
}

#[test]
fn a_refresh_during_an_outage_reaches_the_fleet_afterwards() {
    let fleet = Fleet::of(product);
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    assert_eq!(other.get("k"), "v1");
    proxy.cut();
    fleet.origin.set("v2");
    assert_eq!(member.refresh("k").wait().unwrap(), "v2");
    proxy.heal();
    other.comes_to_serve("k", "v2");
}

#[test]
fn a_process_ignores_redis_for_its_invalidated_keys_until_the_replay_is_done() {
    let fleet = Fleet::of(product);
    let (member, proxy) = fleet.proxied();
    assert_eq!(member.get("k"), "v1");
    proxy.cut();
    fleet.origin.set("v2");
    member.tell(Op::InvalidateAll).unwrap_err();

    // The replay's scan has found the key, and Redis still holds it.
    proxy.hold_from(Direction::ToClient, &redis_key("k"));
    proxy.admit();
    wait_until("the replay has begun", || proxy.held() == 1);
    let mut traffic = Traffic::about("k", &fleet.redis);
    assert_eq!(member.get("k"), "v2");
    assert_eq!(traffic.commands(), [""; 0]);
    proxy.heal();
}

#[test]
fn changes_that_one_master_holds_up_do_not_keep_deleting_on_the_others() {
    let fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let ([member, other], cluster) = (fleet.members(), &fleet.redis);
    let owner = |key: &str| cluster.owner_of(cluster.slot_of(key));
    let lost = owner("stampede:v1:#log");
    let mut keys = keys("spread", 30);
    keys.retain(|key| owner(&redis_key(key)) != lost);

    cluster.nodes()[lost].run(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert_eq!(member.invalidate_each(&keys), 0);
    member.tell(Op::InvalidateAll).unwrap_err();
    // The first replay may delete once more.
    std::thread::sleep(ms(2500));
    assert_eq!(other.call_each(&keys).text(), "v1");
    std::thread::sleep(ms(2500));
    let is_stored = |key: &String| {
        let key = redis_key(key);
        cluster.nodes()[owner(&key)].query::<bool>(&["HEXISTS", &key, "v0:value"])
    };
    assert!(keys.iter().all(is_stored));

    fleet.origin.set("v2");
    cluster.nodes()[lost].run(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    keys.iter().for_each(|key| other.comes_to_serve(key, "v2"));
}

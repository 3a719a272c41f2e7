//! The fleet follows its data to another server.

use harness::{Cluster, Deployment, Port, Redis, Sentinel, wait_until};

use crate::support::*;

/// Does `change` while the members call, and checks that every call succeeds.
fn call_throughout(members: &[Member], change: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        let change = scope.spawn(change);
        for round in (0..).take_while(|_| !change.is_finished()) {
            let keys = keys(&format!("round {round}"), 4);
            for member in members {
                for call in member.call_each(&keys).wait() {
                    assert!(
                        call.result.is_ok() && call.took < ms(250) + SLACK,
                        "{call:?}"
                    );
                }
            }
            std::thread::sleep(ms(50));
        }
    });
}

/// Loads are shared, waiters are woken and invalidations arrive.
fn assert_whole<D: Deployment>(fleet: &Fleet<D>, [a, b]: &[Member; 2]) {
    a.wait_until_sharing(&fleet.redis);
    b.wait_until_sharing(&fleet.redis);
    fleet.assert_woken_by_push(a, b);
    a.hear_from(b);
    b.hear_from(a);
}

#[test]
fn calls_go_on_through_a_sentinel_failover_by_request_and_by_crash() {
    let fleet = Fleet::on(Sentinel::start, [Function::of(tagged_product)]).impatient();
    let members = fleet.members();
    let set = &fleet.redis;
    call_throughout(&members, || set.failover());
    assert_whole(&fleet, &members);
    call_throughout(&members, || {
        set.kill_master();
    });
    assert_whole(&fleet, &members);
}

#[test]
fn a_dead_or_frozen_sentinel_is_passed_over() {
    let fleet = Fleet::on(Sentinel::start, [Function::of(product)]).impatient();
    let [dead, frozen, _] = fleet.redis.sentinels() else {
        unreachable!()
    };
    let master = fleet.redis.master();
    dead.kill();
    frozen.pause();
    let member = fleet.member_with(fleet.setup.clone());
    member.wait_until_sharing(master);
    frozen.resume();
}

#[test]
fn a_sentinel_that_names_a_dead_master_is_passed_over() {
    let fleet = Fleet::on(Sentinel::start, [Function::of(product)]).impatient();
    let (master, others) = (fleet.redis.master(), &fleet.redis.sentinels()[1..]);
    let dead = Port::reserve();
    fleet.redis.mislead(0, dead.number());
    others.iter().for_each(Redis::pause);
    let member = fleet.member_with(fleet.setup.clone());
    assert!(member.invalidate("k").is_err());
    others.iter().for_each(Redis::resume);
    member.wait_until_sharing(master);
    fleet.redis.mislead(0, master.port());
}

#[test]
fn a_slot_that_moves_during_a_load_keeps_its_lease_and_its_waiters() {
    let fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let cluster = &fleet.redis;
    let [holder, waiter] = fleet.members();
    for (key, whole_move) in [("asked", false), ("moved", true)] {
        let (_call, load) = fleet.origin.catch(|| holder.call(key));
        let call = waiter.call(key);
        fleet.wait_for_listeners(key, 1);
        let slot = cluster.slot_of(&redis_key(key));
        let next = (cluster.owner_of(slot) + 1) % 3;
        cluster.begin_move(slot, next);
        if whole_move {
            cluster.finish_move(slot, next);
            fleet.wait_for_listeners(key, 1);
        }
        load.finish();
        assert_eq!(call.served().how(), ("v1", Source::Joined), "{key}");
        assert_eq!(fleet.origin.loads_of(key), 1);
        cluster.finish_move(slot, next);
    }
}

#[test]
fn values_tags_and_broadcasts_survive_a_reshard() {
    let fleet = Fleet::on(Cluster::start, [Function::of(tagged_product)]);
    let members: [_; 2] = fleet.members();
    let [newcomer] = fleet.members();
    let keys = keys("moved", 20);
    assert_eq!(members[0].call_each(&keys).text(), "v1");
    members[1].hear_from(&members[0]);

    assert!(fleet.redis.reshard() >= keys.len());
    fleet.origin.set("v2");
    assert_eq!(newcomer.call_each(&keys).text(), "v1");
    members[1].invalidate_tag("moved").unwrap();
    members[0].hear_from(&members[1]);
    assert_eq!(members[0].call_each(&keys).text(), "v2");
    assert_whole(&fleet, &members);
}

#[test]
fn a_waiter_follows_a_slot_that_has_just_moved_before_its_safety_poll() {
    const SAFETY_POLL: std::time::Duration = ms(1000);
    let fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let ([holder, waiter], cluster) = (fleet.members(), &fleet.redis);
    let slot = cluster.slot_of(&redis_key("k"));
    cluster.move_slot(slot, (cluster.owner_of(slot) + 1) % 3);
    let (_call, load) = fleet.origin.catch(|| holder.call("k"));
    let asked = std::time::Instant::now();
    let call = waiter.call("k");
    fleet.wait_for_listeners("k", 1);
    assert!(asked.elapsed() < SAFETY_POLL, "{:?}", asked.elapsed());
    load.finish();
    assert_eq!(call.served().source, Source::Joined);
}

#[test]
fn set_works_on_a_key_that_is_about_to_move() {
    let fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let ([a, b], cluster) = (fleet.members(), &fleet.redis);
    assert_eq!(a.get("k"), "v1");
    let slot = cluster.slot_of(&redis_key("k"));
    cluster.announce_move(slot, (cluster.owner_of(slot) + 1) % 3);
    a.set("k", "given").unwrap();
    assert_eq!(b.served("k").how(), ("given", Source::Redis));
}

#[test]
fn a_new_master_that_takes_over_the_first_slot_of_an_old_one_is_used() {
    let mut fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let [a, b] = fleet.members();
    let added = fleet.redis.add_master();
    let cluster = &fleet.redis;
    let [key, log] = [&redis_key("k"), "stampede:v1:#log"].map(|key| cluster.slot_of(key));
    for slot in [0, key, log] {
        cluster.move_slot(slot, added);
    }
    // Until a `set` that failed has been replayed, a later one only removes.
    wait_until("a value is shared through the new master", || {
        a.set("k", "first").is_ok() && b.peek("k").is_some()
    });
    a.set("k", "second").unwrap();
    b.comes_to_serve("k", "second");
}

#[test]
fn invalidate_all_finds_keys_whose_slot_is_on_the_move() {
    let fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let [a, newcomer] = fleet.members();
    assert_eq!(a.get("k"), "v1");
    let slot = fleet.redis.slot_of(&redis_key("k"));
    let next = (fleet.redis.owner_of(slot) + 1) % 3;
    fleet.redis.begin_move(slot, next);
    a.tell(Op::InvalidateAll).unwrap();
    assert_eq!(newcomer.peek("k"), None);
}

#[test]
fn calls_go_on_while_a_replica_replaces_the_master_that_carries_the_broadcasts() {
    let mut fleet = Fleet::on(Cluster::start, [Function::of(tagged_product)]).impatient();
    let doomed = fleet
        .redis
        .owner_of(fleet.redis.slot_of("stampede:v1:#log"));
    let replica = fleet.redis.add_replica(doomed);
    let members = fleet.members();
    let cluster = &fleet.redis;
    call_throughout(&members, || {
        cluster.nodes()[doomed].kill();
        wait_until("the replica takes over", || {
            cluster.nodes()[replica].is_master()
        });
        cluster.wait_until_serving();
    });
    assert_whole(&fleet, &members);
}

#[test]
fn invalidate_all_finds_keys_on_a_master_that_was_added_since() {
    let mut fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    let [a, b] = fleet.members();
    assert_eq!(b.get("k"), "v1");
    let added = fleet.redis.add_master();
    fleet
        .redis
        .move_slot(fleet.redis.slot_of(&redis_key("k")), added);
    a.tell(Op::InvalidateAll).unwrap();
    assert_eq!(fleet.redis.keys("*product*"), [""; 0]);
}

#[test]
fn a_frozen_master_costs_the_keys_of_the_others_nothing() {
    let mut fleet = Fleet::on(Cluster::start, [Function::of(product)]);
    fleet.setup.timeout = Some(SLACK);
    let ([a, b], cluster) = (fleet.members(), &fleet.redis);
    let frozen = |key: &String| cluster.owner_of(cluster.slot_of(&redis_key(key))) == 0;
    let (lost, kept): (Vec<_>, Vec<_>) = keys("spread", 30).into_iter().partition(frozen);
    cluster.run_everywhere(&["SCRIPT", "FLUSH"]);
    cluster.nodes()[0].pause();
    assert_eq!(
        [a.call_each(&lost).text(), a.call_each(&kept).text()],
        ["v1", "v1"]
    );
    assert!(
        b.call_each(&kept)
            .wait()
            .iter()
            .all(|call| call.source == Source::Redis)
    );
    cluster.nodes()[0].resume();
}

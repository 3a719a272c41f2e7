//! A process that was cut off learns what it missed.

use std::time::Duration;

use harness::{Deployment, Direction, Proxy, Redis, wait_within};

use crate::support::*;

const CATCH_UP: Duration = Duration::from_secs(3);

fn assert_catches_up_after(fault: fn(&Proxy)) {
    let fleet = Fleet::of(tagged_product);
    let [sender, connected] = fleet.members();
    let fleet = fleet.impatient();
    let (member, proxy) = fleet.proxied();
    let missed = ["by-key", "by-tag", "set"];
    assert!(
        missed
            .iter()
            .chain(&["kept"])
            .all(|key| member.get(key) == "v1")
    );

    fault(&proxy);
    fleet.origin.set("v2");
    sender.invalidate("by-key").unwrap();
    sender.invalidate_tag("by-tag").unwrap();
    sender.set("set", "v2").unwrap();
    connected.hear_from(&sender);
    assert!(
        missed.iter().all(|key| member.get(key) == "v1"),
        "it serves its copies meanwhile"
    );

    proxy.heal();
    wait_within(CATCH_UP, "it has caught up", || {
        missed
            .iter()
            .all(|key| member.peek(key).as_deref() != Some("v1"))
    });
    assert_eq!(member.served("kept").how(), ("v1", Source::Memory));
    member.settle();
    assert_eq!(fleet.origin.loads_of("kept"), 1);
}

#[test]
fn a_process_whose_connections_were_broken_catches_up_within_three_seconds() {
    assert_catches_up_after(Proxy::cut);
}

#[test]
fn a_process_whose_connections_died_silently_catches_up_within_three_seconds() {
    assert_catches_up_after(Proxy::silence);
}

#[test]
fn a_process_that_could_send_but_not_hear_catches_up_within_three_seconds() {
    assert_catches_up_after(|proxy| proxy.partition(Direction::ToClient));
}

#[test]
fn a_process_that_was_frozen_catches_up() {
    let fleet = Fleet::of(local_product);
    let [sender, member] = fleet.members();
    let keys = keys("frozen", 2000);
    assert_eq!(member.call_each(&keys).text(), "v1");
    member.process().pause();
    fleet.origin.set("v2");
    assert_eq!(sender.invalidate_each(&keys), keys.len());
    member.process().resume();
    member.hear_from(&sender);
    assert_eq!(member.call_each(&keys).text(), "v2");
}

#[test]
fn a_process_that_started_without_redis_learns_of_invalidations_sent_meanwhile() {
    let fleet = Fleet::of(local_product).impatient();
    let [sender] = fleet.members();
    let proxy = Proxy::start(fleet.redis.port());
    proxy.cut();
    let member = fleet.member_with(Setup {
        url: Some(fleet.redis.url_through(&proxy)),
        ..fleet.setup.clone()
    });
    assert_eq!(member.get("k"), "v1");
    fleet.origin.set("v2");
    sender.invalidate("k").unwrap();
    proxy.heal();
    wait_within(CATCH_UP, "it has caught up", || member.get("k") == "v2");
}

/// The process misses an invalidation, and `lose` then removes that message from Redis.
fn assert_ends_its_copies_after(lose: fn(&Fleet, &Member)) {
    let mut fleet = Fleet::of(product);
    fleet.setup.gap_window = Some(ms(200));
    let [sender] = fleet.members();
    let (member, proxy) = fleet.proxied();
    assert_eq!(member.get("k"), "v1");
    proxy.cut();
    fleet.origin.set("v2");
    sender.invalidate("k").unwrap();
    lose(&fleet, &sender);
    proxy.heal();
    member.comes_to_serve("k", "v2");
}

#[test]
fn a_process_that_missed_more_than_redis_keeps_ends_its_copies() {
    assert_ends_its_copies_after(|fleet, sender| {
        sender.invalidate("another").unwrap();
        fleet
            .redis
            .run(&["XTRIM", "stampede:v1:#log", "MAXLEN", "1"]);
    });
}

#[test]
fn a_process_that_finds_redis_emptied_ends_its_copies() {
    assert_ends_its_copies_after(|fleet, _| fleet.redis.run(&["FLUSHALL"]));
}

#[test]
fn a_process_that_finds_a_new_and_longer_log_ends_its_copies() {
    assert_ends_its_copies_after(|fleet, sender| {
        fleet.redis.run(&["FLUSHALL"]);
        assert_eq!(sender.invalidate_each(&keys("another", 20)), 20);
    });
}

#[test]
fn broadcasts_go_on_after_a_flush() {
    let fleet = Fleet::of(local_product);
    let [sender, member] = fleet.members();
    for _ in 0..3 {
        assert_eq!(member.get("k"), "v1");
        fleet.redis.run(&["FLUSHALL"]);
        sender.invalidate("k").unwrap();
        wait_within(CATCH_UP, "the copy is gone", || member.peek("k").is_none());
    }
}

/// Rolls the log back while a member that holds "k" is cut off, and then changes the origin and
/// invalidates `first`. The member must come to serve the new value.
fn serves_the_new_value_after_a_rollback(gap_window_ms: u64, first: &str) {
    let mut fleet = Fleet::of(local_product);
    fleet.setup.gap_window = Some(ms(gap_window_ms));
    let (member, proxy) = fleet.proxied();
    let [before] = fleet.members();
    fleet.redis.run(&["SAVE"]);
    member.hear_from(&before);
    assert_eq!(member.get("k"), "v1");
    proxy.cut();
    fleet.redis.restart_from_snapshot();

    // This takes the number of an entry that the member has already read.
    let [after] = fleet.members();
    fleet.origin.set("v2");
    after.invalidate(first).unwrap();
    after.invalidate("another").unwrap();
    proxy.heal();
    member.comes_to_serve("k", "v2");
}

#[test]
fn after_a_rollback_a_process_reads_the_notices_that_took_numbers_which_it_had_read() {
    serves_the_new_value_after_a_rollback(80_000_000, "k");
}

#[test]
fn a_process_notices_a_log_that_was_rolled_back_and_has_grown_again() {
    serves_the_new_value_after_a_rollback(200, "one");
}

#[test]
fn a_process_hears_what_the_new_master_logged_while_the_old_one_still_took_writes() {
    let mut fleet = Fleet::of(local_product);
    fleet.setup.gap_window = Some(ms(80_000_000));
    let (member, proxy) = fleet.proxied();
    assert_eq!(member.get("k"), "v1");
    let successor = Redis::start();
    let (port, log) = (successor.port().to_string(), "stampede:v1:#log");
    let copy = ["MIGRATE", "127.0.0.1", &port, log, "0", "5000", "COPY"];
    fleet.redis.run(&copy);

    // Each master gives the same number to a notice of its own, and the old one does so later.
    let on_new = fleet.member_with(Setup {
        url: Some(successor.url()),
        ..fleet.setup.clone()
    });
    fleet.origin.set("v2");
    on_new.invalidate("k").unwrap();
    let [on_old] = fleet.members();
    member.hear_from(&on_old);

    proxy.forward_to(successor.port());
    proxy.reset();
    member.comes_to_serve("k", "v2");
}

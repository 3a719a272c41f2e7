//! Redis is never the outage: calls go on without it, and sharing resumes on its own.

use std::time::Duration;

use harness::{Deployment, Direction, Proxy, Redis};
use stampede_cached::stampede_cached;

use crate::support::*;

const TIMEOUT: Duration = ms(250);

/// Two processes meet a fault, keep serving at the cost of one timeout, and recover from it.
fn assert_survives(fault: impl FnOnce(&Redis, &Proxy), repair: impl FnOnce(&Redis, &Proxy)) {
    let mut fleet = Fleet::of(tagged_product).impatient();
    let proxy = Proxy::start(fleet.redis.port());
    fleet.setup.url = Some(fleet.redis.url_through(&proxy));
    let members: [_; 2] = fleet.members();
    assert_eq!(members[0].get("before"), "v1");

    fault(&fleet.redis, &proxy);
    for member in &members {
        let herd = member.herd("k", 100).wait();
        assert!(
            herd.iter()
                .all(|call| call.text() == "v1" && call.took < TIMEOUT + SLACK),
            "{:?}",
            herd[0]
        );
        let later: Vec<_> = keys("later", 20)
            .iter()
            .map(|key| member.served(key))
            .collect();
        assert!(later.iter().all(|call| call.text() == "v1"));
        let delayed = later.iter().filter(|call| call.took >= TIMEOUT).count();
        assert!(delayed <= 2, "{delayed} of 20 later calls waited for Redis");
    }
    assert_eq!(fleet.origin.loads_of("k"), 2, "one load in each process");
    assert_eq!(members[0].served("before").how(), ("v1", Source::Memory));

    repair(&fleet.redis, &proxy);
    for member in &members {
        member.wait_until_sharing(&fleet.redis);
    }
    assert_eq!(members[0].served("after").source, Source::Loaded);
    assert_eq!(members[1].served("after").source, Source::Redis);
    members[1].hear_from(&members[0]);
    let warnings = members[0].warnings().len();
    assert!(
        (1..=5).contains(&warnings),
        "a change of state is logged once, not {warnings} times"
    );
}

#[test]
fn calls_go_on_while_redis_is_down() {
    assert_survives(|redis, _| redis.kill(), |redis, _| redis.restart());
}

#[test]
fn calls_go_on_while_redis_is_frozen() {
    assert_survives(|redis, _| redis.pause(), |redis, _| redis.resume());
}

#[test]
fn calls_go_on_while_the_network_is_silent() {
    assert_survives(|_, proxy| proxy.silence(), |_, proxy| proxy.heal());
}

#[test]
fn calls_go_on_while_replies_are_lost() {
    assert_survives(
        |_, proxy| proxy.partition(Direction::ToClient),
        |_, proxy| proxy.heal(),
    );
}

#[test]
fn calls_go_on_while_redis_is_slow() {
    assert_survives(
        |_, proxy| proxy.delay(Direction::ToClient, 3 * TIMEOUT),
        |_, proxy| proxy.heal(),
    );
}

#[test]
fn calls_go_on_while_redis_is_full() {
    assert_survives(
        |redis, _| redis.set_full(true),
        |redis, _| redis.set_full(false),
    );
}

#[test]
fn calls_go_on_while_redis_is_read_only() {
    assert_survives(
        |redis, _| redis.set_read_only(true),
        |redis, _| redis.set_read_only(false),
    );
}

#[test]
fn a_process_starts_while_redis_is_down_or_silent_and_shares_once_it_is_back() {
    let fleet = Fleet::of(product).impatient();
    let faults: [[fn(&Redis); 2]; 2] =
        [[Redis::kill, Redis::restart], [Redis::pause, Redis::resume]];
    for (round, [fault, repair]) in faults.into_iter().enumerate() {
        fault(&fleet.redis);
        let member = fleet.member_with(fleet.setup.clone());
        assert_eq!(member.herd("k", 100).text(), "v1");
        assert_eq!(fleet.origin.loads(), round + 1);
        repair(&fleet.redis);
        member.wait_until_sharing(&fleet.redis);
    }
}

#[test]
fn replies_that_each_come_just_in_time_cost_a_call_one_timeout_in_all() {
    let mut fleet = Fleet::of(tagged_product);
    fleet.setup.timeout = Some(ms(1500));
    let (member, proxy) = fleet.proxied();
    proxy.delay(Direction::ToClient, ms(1300));
    let served = member.served("k");
    assert!(
        served.text() == "v1" && served.took < ms(1500) + SLACK,
        "{served:?}"
    );
}

#[test]
fn a_broken_redis_is_probed_about_once_a_second() {
    let fleet = Fleet::of(product).impatient();
    let (member, proxy) = fleet.proxied();
    proxy.cut();
    assert_eq!(member.get("k"), "v1");
    harness::wait_until("the outage is logged", || !member.warnings().is_empty());
    let (start, before) = (std::time::Instant::now(), proxy.accepted());
    for key in keys("busy", 200) {
        member.get(&key);
        std::thread::sleep(ms(10));
    }
    // A probe may open a connection each for commands, wake-ups and broadcasts.
    let (attempts, seconds) = (
        proxy.accepted() - before,
        start.elapsed().as_secs() as usize + 1,
    );
    assert!(
        (1..=3 * seconds).contains(&attempts),
        "{attempts} connections in {seconds} s"
    );
}

#[test]
fn holder_and_waiters_get_values_when_redis_dies_during_a_load() {
    let fleet = Fleet::of(product).impatient();
    let members: [_; 3] = fleet.members();
    let (herds, load) = fleet
        .origin
        .catch(|| members.each_ref().map(|member| member.herd("k", 20)));
    fleet.wait_for_waiters("k", &members, 19);
    fleet.redis.kill();
    load.finish();
    assert!(herds.into_iter().all(|herd| herd.text() == "v1"));
    assert!(
        members
            .iter()
            .all(|member| member.served("k").source == Source::Memory)
    );
    assert_eq!(fleet.origin.loads(), 3);
}

#[test]
fn a_waiter_loads_for_itself_when_redis_falls_silent() {
    let fleet = Fleet::of(product).impatient();
    let [holder, waiter] = fleet.members();
    let _hung = fleet.origin.catch(|| holder.call("k"));
    let call = waiter.call("k");
    fleet.wait_for_listeners("k", 1);
    fleet.redis.pause();
    assert_eq!(call.served().how(), ("v1", Source::Loaded));
}

#[test]
fn a_load_that_began_without_redis_never_commits_to_it() {
    let fleet = Fleet::of(product).impatient();
    let [other] = fleet.members();
    let (member, proxy) = fleet.proxied();
    proxy.cut();
    let (call, load) = fleet.origin.catch(|| member.call("k"));
    proxy.heal();
    member.wait_until_sharing(&fleet.redis);
    load.finish();
    assert_eq!(call.text(), "v1");
    member.settle();
    assert_eq!(other.peek("k"), None);
}

#[test]
fn an_empty_restart_under_ten_thousand_fresh_values_causes_no_burst_of_loads() {
    let fleet = Fleet::of(product);
    let members: [_; 2] = fleet.members();
    let keys = keys("fresh", 10_000);
    let read_all = |member: &Member| {
        keys.chunks(1000)
            .flat_map(|keys| member.call_each(keys).wait())
            .collect::<Vec<_>>()
    };
    let read_all = || members.each_ref().map(read_all);
    read_all();
    assert_eq!(fleet.origin.loads(), keys.len());

    let start = std::time::Instant::now();
    fleet.redis.restart();
    for member in &members {
        member.wait_until_sharing(&fleet.redis);
    }
    members[0].hear_from(&members[1]);
    members[1].hear_from(&members[0]);
    assert!(read_all().iter().flatten().all(|call| call.text() == "v1"));
    // Each process's copies end evenly over a minute.
    let allowed = members.len() * keys.len() * (start.elapsed().as_secs() as usize + 1) / 60;
    let loads = fleet.origin.loads() - keys.len();
    assert!(loads <= allowed, "{loads} loads, of {allowed} allowed");
}

#[test]
fn flushed_scripts_cost_neither_a_load_nor_an_invalidation() {
    let fleet = Fleet::of(tagged_product);
    let [a, b] = fleet.members();
    let flush = || fleet.redis.run(&["SCRIPT", "FLUSH"]);
    for (key, removal) in removals() {
        flush();
        let (call, load) = fleet.origin.catch(|| a.call(key));
        flush();
        load.finish();
        call.wait();
        flush();
        assert_eq!(b.served(key).how(), ("v1", Source::Redis));
        flush();
        a.tell(removal).unwrap();
        b.hear_from(&a);
        assert_eq!(b.peek(key), None);
    }
}

#[test]
fn a_redis_that_evicts_serves_only_right_values() {
    let fleet = Fleet::of(tagged_product);
    let [a, b] = fleet.members();
    let limit = fleet
        .redis
        .info("used_memory")
        .unwrap()
        .parse::<u64>()
        .unwrap()
        + 700_000;
    fleet.redis.run(&[
        "CONFIG",
        "SET",
        "maxmemory-policy",
        "allkeys-random",
        "maxmemory",
        &limit.to_string(),
    ]);
    let keys = keys("churn", 600);
    for text in ["a", "b"].map(|letter| letter.repeat(2000)) {
        fleet.origin.set(&text);
        harness::wait_until("Redis is told", || a.invalidate_tag("churn").is_ok());
        assert!(a.call_each(&keys).text() == text);
    }
    assert_ne!(fleet.redis.info("evicted_keys").unwrap(), "0");
    assert!(b.call_each(&keys).text().starts_with('b'));
}

#[test]
fn max_loads_holds_while_redis_is_down() {
    #[stampede_cached(name = "product", ttl = "1h", strategy = "lock", max_loads = 2)]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product).impatient();
    let [member] = fleet.members();
    fleet.redis.kill();
    fleet.origin.hold(2);
    let calls = member.call_each(&keys("cold", 20));
    let loads = [fleet.origin.held(), fleet.origin.held()];
    harness::wait_until("all calls wait", || member.stats().waiters == 20);
    // This call begins after theirs, and goes the same way as far as its body.
    member.begin::<bool>(Op::Probe(u64::MAX)).wait();
    assert_eq!(fleet.origin.loads(), 2);
    loads.into_iter().for_each(|load| load.finish());
    assert_eq!(calls.text(), "v1");
}

#[test]
fn a_connection_that_breaks_at_any_step_leaves_no_key_without_an_expiry() {
    #[stampede_cached(name = "product", ttl = "1h", strategy = "lock", lease = "300ms", tags = [folder(&key)])]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let mut fleet = Fleet::of(product).impatient();
    let proxy = Proxy::start(fleet.redis.port());
    fleet.setup.url = Some(fleet.redis.url_through(&proxy));
    // A new process for each step, so that none has to wait for its probe.
    for step in 0..12 {
        let [member] = fleet.members();
        fleet.redis.run(&["FLUSHALL"]);
        proxy.delay(Direction::ToClient, ms(20));
        let key = format!("{step}/k");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(ms(10 + 20 * step));
                proxy.cut();
            });
            assert_eq!(member.get(&key), "v1");
            let _ = (
                member.set(&key, "given"),
                member.invalidate_tag(&folder(&key)),
            );
            assert_eq!(member.refresh(&key).wait().unwrap(), "v1");
            let _ = member.invalidate(&key);
        });
        assert_eq!(fleet.redis.keys_without_expiry(), [""; 0], "step {step}");
        drop(member);
        proxy.heal();
    }
}

//! What each method of `Call` does for the other processes.

use harness::{Deployment, wait_until};

use crate::support::*;

#[test]
fn peek_sees_the_value_of_another_process_and_neither_loads_nor_waits() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    assert_eq!(b.peek("k"), None);
    assert_eq!(fleet.redis.keys("*product*"), [""; 0]);
    let (call, load) = fleet.origin.catch(|| a.call("k"));
    assert_eq!(b.peek("k"), None);
    load.finish();
    call.wait();
    assert_eq!(b.peek("k").as_deref(), Some("v1"));
    assert_eq!(fleet.origin.loads(), 1);
}

#[test]
fn set_replaces_the_value_everywhere_without_a_load() {
    let fleet = Fleet::of(tagged_product);
    let [a, b, newcomer] = fleet.members();
    assert_eq!([a.get("k"), b.get("k")], ["v1", "v1"]);
    a.set("k", "given").unwrap();
    assert_eq!([a.get("k"), newcomer.get("k")], ["given", "given"]);
    b.comes_to_serve("k", "given");
    assert_eq!(fleet.origin.loads(), 1);
}

#[test]
fn set_overrules_a_load_elsewhere_and_answers_its_waiters() {
    let fleet = Fleet::of(product);
    let [holder, waiter, setter, newcomer] = fleet.members();
    let (first, load) = fleet.origin.catch(|| holder.call("k"));
    let waiting = waiter.call("k");
    fleet.wait_for_listeners("k", 1);
    setter.set("k", "given").unwrap();
    assert_eq!(waiting.text(), "given");
    load.finish();
    first.wait();
    assert_eq!(newcomer.get("k"), "given");
    holder.comes_to_serve("k", "given");
}

#[test]
fn processes_that_set_at_once_come_to_agree() {
    let fleet = Fleet::of(product);
    let [reader, setters @ ..] = fleet.members::<4>();
    let keys = keys("raced", 100);
    for key in &keys {
        let set = |(number, member): (usize, &Member)| {
            member.begin::<Result<(), String>>(Op::Set(key.clone(), number.to_string()))
        };
        for pending in setters.iter().enumerate().map(set).collect::<Vec<_>>() {
            pending.wait().unwrap();
        }
    }
    let texts = |member: &Member| {
        member
            .call_each(&keys)
            .wait()
            .into_iter()
            .map(|call| call.result)
            .collect::<Vec<_>>()
    };
    for setter in &setters {
        setter.hear_from(&reader);
        assert_eq!(texts(setter), texts(&reader));
    }
    assert_eq!(fleet.origin.loads(), 0);
}

#[test]
fn invalidate_removes_one_key_everywhere_for_one_new_load() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    for member in [&a, &b] {
        assert_eq!([member.get("k"), member.get("other")], ["v1", "v1"]);
    }
    fleet.origin.set("v2");
    a.invalidate("k").unwrap();
    b.comes_to_serve("k", "v2");
    assert_eq!(a.served("k").how(), ("v2", Source::Redis));
    assert_eq!(
        [a.served("other").source, b.served("other").source],
        [Source::Memory; 2]
    );
}

#[test]
fn invalidate_all_removes_every_key_of_its_function_and_no_other() {
    // On a slow machine, the end of the lag would come within the test, and add loads.
    #[stampede_cached::stampede_cached(
        name = "product",
        ttl = "1h",
        strategy = "lock",
        replica_lag = "0s"
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let [a, b, newcomer] = fleet.members();
    let keys = keys("many", 300);
    // Enough strangers that a scan takes several steps.
    fleet.redis.run(&[
        "EVAL",
        "for n = 1, 5000 do redis.call('SETEX', n, 600, n) end",
        "0",
    ]);
    assert_eq!(b.call_each(&keys).text(), "v1");
    let others = fleet.redis.keys("*probe*");
    fleet.origin.set("v2");
    a.tell(Op::InvalidateAll).unwrap();
    assert_eq!(fleet.redis.keys("*probe*"), others);
    assert_eq!(newcomer.call_each(&keys).text(), "v2");
    b.hear_from(&a);
    assert_eq!(b.call_each(&keys).text(), "v2");
    assert_eq!(fleet.origin.loads(), 2 * keys.len());
}

#[test]
fn invalidate_if_judges_the_value_in_redis_and_removes_it_everywhere() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    assert_eq!(b.invalidate_if("k", "v1").wait(), Ok(false));
    assert_eq!(a.get("k"), "v1");
    fleet.origin.set("v2");
    assert_eq!(b.invalidate_if("k", "other").wait(), Ok(false));
    assert_eq!(b.get("k"), "v1");
    assert_eq!(b.invalidate_if("k", "v1").wait(), Ok(true));
    a.comes_to_serve("k", "v2");
}

#[test]
fn processes_that_all_reject_one_value_cause_one_load() {
    let fleet = Fleet::of(product);
    let members: [_; 6] = fleet.members();
    let (late, proxy) = fleet.proxied();
    assert!(
        members
            .iter()
            .chain([&late])
            .all(|member| member.get("k") == "v1")
    );
    fleet.origin.set("v2");
    fleet.origin.take(ms(50));

    // This one has judged v1, and its removal arrives only after v2 has landed.
    let meta: String = fleet.redis.query(&["HGET", &redis_key("k"), "v0:meta"]);
    proxy.hold_from(
        harness::Direction::ToServer,
        meta.split(' ').nth(1).unwrap(),
    );
    let rejected_late = late.invalidate_if("k", "v1");
    wait_until("the removal is on its way", || proxy.held() == 1);
    std::thread::scope(|scope| {
        for member in &members {
            scope.spawn(|| {
                member.invalidate_if("k", "v1").wait().unwrap();
                assert_eq!(member.herd("k", 50).text(), "v2");
            });
        }
    });
    proxy.heal();
    rejected_late.wait().unwrap();
    assert_eq!(late.get("k"), "v2");
    assert_eq!(fleet.origin.loads(), 2);
}

#[test]
fn invalidate_if_leaves_a_load_elsewhere_alone() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    assert_eq!([a.get("k"), b.get("k")], ["v1", "v1"]);
    fleet.origin.set("v2");
    let (refresh, load) = fleet.origin.catch(|| a.refresh("k"));
    assert_eq!(b.invalidate_if("k", "v1").wait(), Ok(true));
    a.hear_from(&b);
    load.finish();
    assert_eq!(refresh.wait().unwrap(), "v2");
    assert_eq!([b.get("k"), a.get("k")], ["v2", "v2"]);
    assert_eq!(fleet.origin.loads(), 2);
}

#[test]
fn during_a_refresh_others_get_the_old_value_and_then_the_new_one() {
    let fleet = Fleet::of(product);
    let [a, b, newcomer] = fleet.members();
    assert_eq!([a.get("k"), b.get("k")], ["v1", "v1"]);
    fleet.origin.set("v2");
    let (refresh, load) = fleet.origin.catch(|| a.refresh("k"));
    assert_eq!(
        [a.get("k"), b.get("k"), newcomer.get("k")],
        ["v1", "v1", "v1"]
    );
    load.finish();
    assert_eq!(refresh.wait().unwrap(), "v2");
    b.comes_to_serve("k", "v2");
    newcomer.comes_to_serve("k", "v2");
    assert_eq!(fleet.origin.loads(), 2);
}

#[test]
fn refresh_does_not_share_a_load_that_began_elsewhere_before_it() {
    let fleet = Fleet::of(product);
    let [a, b, newcomer] = fleet.members();
    let (first, load) = fleet.origin.catch(|| a.call("k"));
    fleet.origin.set("v2");
    let refresh = b.refresh("k");
    wait_until("the refresh loads", || fleet.origin.loads() == 2);
    load.finish();
    first.wait();
    assert_eq!(refresh.wait().unwrap(), "v2");
    assert_eq!(newcomer.get("k"), "v2");
    a.comes_to_serve("k", "v2");
}

#[test]
fn of_two_refreshes_the_one_that_began_later_stays_whichever_ends_first() {
    let fleet = Fleet::of(product);
    let members: [_; 3] = fleet.members();
    for (key, order) in [("in order", [0, 1]), ("overtaken", [1, 0])] {
        let mut refreshes = [(0, "earlier"), (1, "later")].map(|(member, text)| {
            fleet.origin.set(text);
            Some(fleet.origin.catch(|| members[member].refresh(key)))
        });
        fleet.origin.set("loaded once more");
        for (refresh, load) in order.map(|index| refreshes[index].take().unwrap()) {
            load.finish();
            refresh.wait().unwrap();
        }
        for member in &members {
            member.hear_from(&members[2]);
            assert_eq!(member.get(key), "later", "{key}");
        }
    }
}

#[test]
fn a_failed_refresh_leaves_the_value_in_place() {
    let fleet = Fleet::of(product);
    let [a, newcomer] = fleet.members();
    assert_eq!(a.get("k"), "v1");
    fleet.origin.fail(Failure::Down);
    assert_eq!(a.refresh("k").wait(), Err(Failure::Down));
    assert_eq!([a.get("k"), newcomer.get("k")], ["v1", "v1"]);
}

#[test]
fn bypass_sends_redis_nothing() {
    let fleet = Fleet::of(product);
    let [a, b] = fleet.members();
    assert_eq!(a.get("k"), "v1");
    fleet.origin.set("v2");
    let mut monitor = fleet.redis.monitor();
    assert_eq!(
        b.begin::<Result<String, Failure>>(Op::Bypass("k".into()))
            .wait()
            .unwrap(),
        "v2"
    );
    assert!(
        !monitor
            .commands()
            .iter()
            .any(|command| command.contains("product"))
    );
    assert_eq!(b.get("k"), "v1");
}

#[test]
fn every_change_reaches_a_function_that_is_not_distributed() {
    let fleet = Fleet::of(local_product);
    let [a, b] = fleet.members();
    let changes = [("set", Op::Set("set".into(), "given".into()))];
    for (key, change) in removals().into_iter().chain(changes) {
        assert_eq!(b.get(key), "v1");
        a.tell(change).unwrap();
        wait_until(&format!("{key} is gone"), || b.peek(key).is_none());
    }
    assert_eq!(b.get("refreshed"), "v1");
    fleet.origin.set("v2");
    assert_eq!(a.refresh("refreshed").wait().unwrap(), "v2");
    b.comes_to_serve("refreshed", "v2");
    a.hear_from(&b);
    assert_eq!(
        a.served("refreshed").source,
        Source::Memory,
        "its own broadcast does not undo it"
    );
}

#[test]
fn loads_are_not_broadcast() {
    let fleet = Fleet::of(tagged_product);
    let [a] = fleet.members();
    let broadcasts = || fleet.redis.query::<usize>(&["XLEN", "stampede:v1:#log"]);
    let before = broadcasts();
    a.call_each(&keys("quiet", 50)).wait();
    assert_eq!(broadcasts(), before);
    a.invalidate("quiet/1").unwrap();
    assert_eq!(broadcasts(), before + 1);
}

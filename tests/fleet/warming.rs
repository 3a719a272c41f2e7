//! Warming and scheduled refresh load each key once in the whole fleet.

use std::thread::sleep;

use stampede_cached::stampede_cached;

use crate::support::*;

fn total(reports: impl IntoIterator<Item = Warmed>) -> Warmed {
    reports
        .into_iter()
        .fold(Warmed::default(), |sum, report| Warmed {
            loaded: sum.loaded + report.loaded,
            already_fresh: sum.already_fresh + report.already_fresh,
            failed: sum.failed + report.failed,
        })
}

#[test]
fn twenty_processes_that_warm_one_list_load_each_key_once() {
    let fleet = Fleet::of(product);
    let members: [_; 20] = fleet.members();
    let keys = keys("warm", 100);
    fleet.origin.take(ms(2));
    let reports = members
        .each_ref()
        .map(|member| member.warm(&keys, None))
        .map(|warming| warming.wait());
    assert_eq!(fleet.origin.loads(), 100);
    assert_eq!(
        total(reports),
        Warmed {
            loaded: 100,
            already_fresh: 1900,
            failed: 0
        }
    );
    assert!(
        members[7]
            .call_each(&keys)
            .wait()
            .iter()
            .all(|call| call.source == Source::Memory)
    );
}

#[test]
fn four_processes_on_one_timer_load_each_key_once_a_period() {
    const PERIOD: std::time::Duration = ms(3000);
    let fleet = Fleet::of(product);
    let members: [_; 4] = fleet.members();
    let keys = keys("timed", 10);
    let age = Some(PERIOD);
    fleet.origin.take(ms(5));
    for period in 1..=3 {
        if period > 1 {
            sleep(PERIOD + ms(20));
        }
        let text = format!("v{period}");
        fleet.origin.set(&text);
        // Three tick together, and the fourth once they are done.
        let [late, punctual @ ..] = &members;
        let reports = punctual
            .each_ref()
            .map(|member| member.warm(&keys, age))
            .map(|warming| warming.wait());
        assert_eq!(total(reports).loaded, 10);
        assert_eq!(
            late.warm(&keys, age).wait(),
            Warmed {
                loaded: 0,
                already_fresh: 10,
                failed: 0
            }
        );
        assert_eq!(fleet.origin.loads(), 10 * period);
        assert!(
            members
                .iter()
                .all(|member| member.call_each(&keys).text() == text)
        );
    }
}

#[test]
fn a_process_that_only_reads_gets_scheduled_values_and_never_loads() {
    #[stampede_cached(name = "product", ttl = "2s", strategy = "lock")]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let [worker, server] = fleet.members();
    let keys = ["k".into()];
    assert_eq!(worker.warm(&keys, None).wait().loaded, 1);
    assert_eq!(server.get("k"), "v1");
    fleet.origin.set("v2");
    sleep(ms(1200));
    assert_eq!(worker.warm(&keys, Some(ms(1000))).wait().loaded, 1);
    server.comes_to_serve("k", "v2");
    assert_eq!(server.stats().loads, 0);
}

#[test]
fn a_key_invalidated_elsewhere_while_it_is_warmed_is_not_kept() {
    let fleet = Fleet::of(tagged_product);
    let [warmer, invalidator] = fleet.members();
    for (key, removal) in removals() {
        fleet.origin.set("v1");
        let (warming, load) = fleet.origin.catch(|| warmer.warm(&[key.into()], None));
        fleet.origin.set("v2");
        invalidator.tell(removal).unwrap();
        load.finish();
        warming.wait();
        warmer.hear_from(&invalidator);
        assert_eq!(
            [invalidator.get(key), warmer.get(key)],
            ["v2", "v2"],
            "{key}"
        );
    }
}

#[test]
fn warming_goes_on_past_failures_and_without_redis() {
    let fleet = Fleet::of(product).impatient();
    let [member] = fleet.members();
    let keys = keys("warm", 50);
    let (warming, load) = fleet.origin.catch(|| member.warm(&keys, None));
    fleet.redis.kill();
    load.fail(Failure::Down);
    assert_eq!(
        warming.wait(),
        Warmed {
            loaded: 49,
            already_fresh: 0,
            failed: 1
        }
    );
}

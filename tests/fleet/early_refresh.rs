//! XFetch and stale-while-revalidate refresh once per expiry in the whole fleet.

use std::thread::sleep;
use std::time::{Duration, Instant};

use harness::wait_until;
use stampede_cached::stampede_cached;

use crate::support::*;

/// Has every member read `k` up to 250 times a second.
fn read_for(members: &[Member], time: Duration) -> Vec<Served> {
    let (start, mut served) = (Instant::now(), Vec::new());
    while start.elapsed() < time {
        let calls: Vec<_> = members.iter().map(|member| member.herd("k", 5)).collect();
        sleep(ms(20));
        served.extend(calls.into_iter().flat_map(|call| call.wait()));
    }
    served
}

#[stampede_cached(
    name = "product",
    ttl = "500ms",
    strategy = "swr",
    stale = "1m",
    distributed
)]
async fn revalidated(key: String) -> Answer {
    load(key).await
}

#[test]
fn twenty_processes_under_xfetch_load_once_per_expiry_and_no_caller_waits() {
    #[stampede_cached(
        name = "product",
        ttl = "8s",
        strategy = "xfetch",
        beta = 2.0,
        distributed
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let members: [_; 20] = fleet.members();
    fleet.origin.take(ms(300));
    read_for(&members, ms(1));

    let served = read_for(&members, ms(9000));
    let waited: Vec<_> = served
        .iter()
        .filter(|call| call.source != Source::Memory)
        .collect();
    assert!(
        waited.is_empty(),
        "{} of {} callers waited: {waited:?}",
        waited.len(),
        served.len()
    );
    // A refresh is due about 4.8 s before expiry, so there is one every 3.5 s. On a loaded machine
    // loads measure longer, and so come earlier.
    assert!(
        (2..=7).contains(&fleet.origin.loads()),
        "{} loads",
        fleet.origin.loads()
    );
}

#[test]
fn stale_copies_are_served_everywhere_while_one_process_refreshes() {
    let fleet = Fleet::of(revalidated);
    let [newcomer, members @ ..] = fleet.members::<6>();
    read_for(&members, ms(1));
    sleep(ms(600));
    fleet.origin.set("v2");
    let before = fleet.origin.loads();

    let (served, refresh) = fleet.origin.catch(|| read_for(&members, ms(300)));
    assert!(
        served
            .iter()
            .all(|call| call.how() == ("v1", Source::Stale))
    );
    assert_eq!(newcomer.served("k").how(), ("v1", Source::Stale));
    assert_eq!(fleet.origin.loads(), before + 1);

    // No later refresh ends, so v2 can only have come from that one.
    fleet.origin.hold(usize::MAX);
    refresh.finish();
    for member in &members {
        member.comes_to_serve("k", "v2");
    }
}

#[test]
fn a_process_that_asks_to_refresh_an_entry_already_replaced_takes_the_replacement() {
    #[stampede_cached(
        name = "product",
        ttl = "1500ms",
        strategy = "swr",
        stale = "1m",
        distributed
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let members: [_; 3] = fleet.members();
    read_for(&members, ms(1));
    sleep(ms(1600));
    fleet.origin.set("v2");
    for member in &members {
        member.comes_to_serve("k", "v2");
    }
    assert_eq!(fleet.origin.loads(), 2);
}

#[test]
fn failing_refreshes_back_off_for_the_whole_fleet() {
    let fleet = Fleet::of(revalidated);
    let members: [_; 10] = fleet.members();
    read_for(&members, ms(1));
    fleet.origin.fail(Failure::Down);
    assert!(
        read_for(&members, ms(2500))
            .iter()
            .all(|call| call.text() == "v1")
    );
    // Pauses of 0.1, 0.2, 0.4, 0.8 and 1.6 s leave room for five tries, or six with some spread.
    let tries = fleet.origin.loads() - 1;
    assert!((2..=6).contains(&tries), "{tries} tries");

    fleet.origin.set("v2");
    members[0].comes_to_serve("k", "v2");
}

#[test]
fn a_refresh_whose_process_is_killed_is_done_by_another() {
    #[stampede_cached(
        name = "product",
        ttl = "300ms",
        strategy = "swr",
        stale = "1m",
        distributed,
        lease = "500ms"
    )]
    async fn product(key: String) -> Answer {
        load(key).await
    }
    let fleet = Fleet::of(product);
    let [doomed, survivor] = fleet.members();
    assert_eq!(doomed.get("k"), "v1");
    sleep(ms(400));
    let _refresh = fleet.origin.catch(|| doomed.get("k"));
    doomed.process().kill();
    fleet.origin.set("v2");
    wait_until("the survivor has refreshed", || {
        let served = survivor.served("k");
        assert!(
            matches!(served.source, Source::Stale | Source::Memory),
            "{served:?}"
        );
        served.text() == "v2"
    });
}

//! A batch asks the origin only for the ids that no process has or is loading.

use std::collections::{BTreeMap, HashMap};

use harness::{Cluster, Deployment, Direction, Redis};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use stampede_cached::stampede_cached;

use crate::support::*;

/// The origin has nothing in the folder `absent`.
#[stampede_cached(
    name = "product",
    ttl = "1h",
    strategy = "lock",
    lease = "1m",
    on_timeout = "wait",
    batch = keys,
    tags = ["all"]
)]
async fn products(keys: Vec<String>) -> Result<HashMap<String, Product>, Failure> {
    let mut found = load_many(keys).await?;
    found.retain(|key, _| folder(key) != "absent");
    Ok(found)
}

type Texts = Result<BTreeMap<String, String>, Failure>;

fn fleet_on<D: Deployment>(start: impl FnOnce() -> D) -> Fleet<D> {
    let text = |(key, product): (String, Product)| {
        assert_eq!(key, product.key);
        (key, product.text)
    };
    let function = Function::handled_by(move |op| async move {
        let texts = |found: Result<HashMap<_, _>, _>| -> Texts {
            Ok(found?.into_iter().map(text).collect())
        };
        match op {
            Op::Batch(keys) => json!(texts(products(keys).await)),
            Op::Refresh(key) => json!(
                products(vec![key.clone()])
                    .refresh()
                    .await
                    .map(|found| found[&key].text.clone())
            ),
            Op::Invalidate(key) => told(products(vec![key]).invalidate().await),
            Op::InvalidateAll => told(products(Vec::new()).invalidate_all().await),
            other => panic!("{other:?} is not for a batch"),
        }
    });
    Fleet::on(start, [function])
}

fn batch(member: &Member, keys: &[impl ToString]) -> Pending<Texts> {
    member.begin(Op::Batch(keys.iter().map(ToString::to_string).collect()))
}

#[track_caller]
fn texts(batch: Pending<Texts>) -> Vec<String> {
    batch.wait().unwrap().into_values().collect()
}

fn assert_overlapping_batches_load_each_id_once<D: Deployment>(fleet: &Fleet<D>) {
    let members: [_; 4] = fleet.members();
    let (all, mut random) = (keys("id", 400), StdRng::seed_from_u64(7));
    fleet.origin.take(ms(10));
    let lists: Vec<Vec<_>> = (0..100)
        .map(|_| (0..25).map(|_| &all[random.random_range(0..400)]).collect())
        .collect();
    let batches: Vec<_> = lists
        .iter()
        .zip(members.iter().cycle())
        .map(|(list, member)| batch(member, list))
        .collect();
    for (list, batch) in lists.iter().zip(batches) {
        assert_eq!(
            batch.wait().unwrap(),
            list.iter()
                .map(|key| (key.to_string(), "v1".into()))
                .collect()
        );
    }
    let repeated: Vec<_> = all
        .iter()
        .filter(|key| fleet.origin.loads_of(key) > 1)
        .collect();
    assert!(repeated.is_empty(), "{repeated:?}");
    assert!(
        fleet.origin.queries() <= 100,
        "{} queries",
        fleet.origin.queries()
    );
}

#[test]
fn a_hundred_overlapping_batches_in_four_processes_load_each_id_once() {
    assert_overlapping_batches_load_each_id_once(&fleet_on(Redis::start));
}

#[test]
fn overlapping_batches_on_a_cluster_load_each_id_once() {
    assert_overlapping_batches_load_each_id_once(&fleet_on(Cluster::start));
}

#[test]
fn a_batch_commits_its_own_ids_before_it_waits_for_those_of_another_process() {
    let fleet = fleet_on(Redis::start);
    let [a, b, c] = fleet.members();
    let (first, slow) = fleet.origin.catch(|| batch(&a, &["1", "2"]));
    let (second, quick) = fleet.origin.catch(|| batch(&b, &["3", "2", "1", "3"]));
    assert_eq!(quick.keys, ["3"]);
    quick.finish();
    assert_eq!(texts(batch(&c, &["3"])), ["v1"]);
    slow.finish();
    assert_eq!((texts(first).len(), texts(second).len()), (2, 3));
    assert_eq!(fleet.origin.queries(), 2);
}

#[test]
fn batches_in_opposite_orders_do_not_deadlock() {
    let fleet = fleet_on(Redis::start);
    let [a, b] = fleet.members();
    for round in 0..10 {
        let forward = keys(&round.to_string(), 200);
        let backward: Vec<_> = forward.iter().rev().collect();
        for pending in [batch(&a, &forward), batch(&b, &backward)] {
            assert_eq!(texts(pending).len(), 200);
        }
    }
    assert_eq!(fleet.origin.loads(), 2000);
}

#[test]
fn an_id_that_the_origin_lacks_is_known_as_absent_in_every_process() {
    let fleet = fleet_on(Redis::start);
    for member in fleet.members::<2>() {
        assert_eq!(texts(batch(&member, &["absent/1", "present"])), ["v1"]);
    }
    assert_eq!(fleet.origin.queries(), 1);
}

#[test]
fn the_reads_leases_and_commits_of_a_batch_are_pipelined() {
    let fleet = fleet_on(Redis::start);
    let (member, proxy) = fleet.proxied();
    texts(batch(&member, &["so that Redis knows the scripts"]));
    // One round trip for each id would outlast the test's patience.
    proxy.delay(Direction::ToClient, ms(100));
    assert_eq!(texts(batch(&member, &keys("id", 500))).len(), 500);
    assert_eq!(fleet.origin.queries(), 2);
}

#[test]
fn an_id_or_tag_invalidated_elsewhere_during_a_batch_is_not_kept() {
    let fleet = fleet_on(Redis::start);
    let [loader, invalidator] = fleet.members();
    for (keys, removal, expected) in [
        (["a1", "a2"], Op::Invalidate("a1".into()), ["v2", "v1"]),
        (["b1", "b2"], Op::InvalidateTag("all".into()), ["v2", "v2"]),
        (["c1", "c2"], Op::InvalidateAll, ["v2", "v2"]),
    ] {
        fleet.origin.set("v1");
        let (first, load) = fleet.origin.catch(|| batch(&loader, &keys));
        fleet.origin.set("v2");
        invalidator.tell(removal).unwrap();
        load.finish();
        first.wait().unwrap();
        loader.hear_from(&invalidator);
        assert_eq!(
            [
                texts(batch(&invalidator, &keys)),
                texts(batch(&loader, &keys))
            ],
            [expected; 2]
        );
    }
}

#[test]
fn the_ids_of_a_batch_that_failed_are_taken_over_in_a_few_queries() {
    let fleet = fleet_on(Redis::start);
    let [holder, waiter] = fleet.members();
    let keys = keys("id", 50);
    let (_first, load) = fleet.origin.catch(|| batch(&holder, &keys));
    let second = batch(&waiter, &keys);
    fleet.wait_for_listeners(&keys[49], 1);
    fleet.origin.take(ms(50));
    load.fail(Failure::Down);
    assert_eq!(texts(second).len(), 50);
    assert!(keys.iter().all(|key| fleet.origin.loads_of(key) == 2));
    assert!(
        fleet.origin.queries() <= 10,
        "{} queries",
        fleet.origin.queries()
    );
}

#[test]
fn the_ids_of_a_killed_batch_are_taken_over_when_their_leases_run_out() {
    #[stampede_cached(name = "product", ttl = "1h", strategy = "lock", lease = "1s", batch = keys)]
    async fn leased(keys: Vec<String>) -> Result<HashMap<String, Product>, Failure> {
        load_many(keys).await
    }
    let function = Function::handled_by(|op| async move {
        let Op::Batch(keys) = op else {
            panic!("{op:?} is not a batch")
        };
        json!(leased(keys).await.unwrap().len())
    });
    let fleet = Fleet::on(Redis::start, [function]);
    let [holder, others @ ..] = fleet.members::<3>();
    let keys = keys("id", 50);
    let count = |member: &Member| member.begin::<usize>(Op::Batch(keys.clone()));
    let (_first, _load) = fleet.origin.catch(|| count(&holder));
    let waiting = others.each_ref().map(count);
    fleet.wait_for_listeners(&keys[49], 2);
    holder.process().kill();
    assert_eq!(waiting.map(Pending::wait), [50, 50]);
    assert!(keys.iter().all(|key| fleet.origin.loads_of(key) == 2));
}

#[test]
fn a_refreshed_batch_reaches_the_other_processes() {
    let fleet = fleet_on(Redis::start);
    let [a, b] = fleet.members();
    assert_eq!(texts(batch(&b, &["1", "2"])), ["v1", "v1"]);
    fleet.origin.set("v2");
    assert_eq!(a.refresh("1").wait().unwrap(), "v2");
    b.hear_from(&a);
    assert_eq!(texts(batch(&b, &["1", "2"])), ["v2", "v1"]);
}

#[test]
fn without_redis_a_batch_is_still_one_query() {
    let fleet = fleet_on(Redis::start).impatient();
    let [member] = fleet.members();
    fleet.redis.pause();
    assert_eq!(texts(batch(&member, &keys("id", 200))).len(), 200);
    assert_eq!(fleet.origin.queries(), 1);
}

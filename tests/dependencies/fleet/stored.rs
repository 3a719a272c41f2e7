//! Dependents that are at rest, in Redis and in other processes' memory.

use harness::{Cluster, Deployment, Options};
use stampede_cached::{invalidate_function, invalidate_key};

use super::*;
use crate::by_name::{Connection, Executor, Pool};
use crate::fronts::{Inner, Level, cases};
use crate::provisional::unsteady;

fn every_front_and_mix_is_invalidated_everywhere(redis: &dyn Deployment, step: usize) {
    let (db, processes) = (Db::new(), [(); 3].map(|()| Simulated::on(redis)));
    let mixes = [(true, true), (true, false), (false, true), (false, false)];
    let cases = mixes
        .into_iter()
        .flat_map(|mix| cases().map(move |case| (mix, case)));
    for (id, case) in (0..).zip(cases).step_by(step) {
        let ((inner_shared, outer_shared), (inner, outer, removal)) = case;
        let levels = processes.each_ref().map(|process| {
            let inner = process.run(async { Level::new("inner", inner, inner_shared) });
            (
                Inner(db, inner),
                process.run(async { Level::new("outer", outer, outer_shared) }),
            )
        });
        let get = |n: usize| processes[n].run(levels[n].0.through(&levels[n].1, id));
        let pages = db.passes("page");
        assert_eq!([get(0), get(1)], [1, 1], "{case:?}");
        assert_eq!(
            db.passes("page") - pages,
            2 - usize::from(outer_shared),
            "{case:?}"
        );

        // The third process has seen neither value.
        db.edit(id);
        processes[2].run(levels[2].0.remove(removal, id)).unwrap();
        assert_eq!(get(2), 2, "{case:?}");
        for n in 0..2 {
            catch_up(&processes[n], &processes[2]);
            assert_eq!(get(n), 2, "{case:?}");
        }
        let loads = if outer_shared { 2 } else { 5 };
        assert_eq!(db.passes("page") - pages, loads, "{case:?}");
    }
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn every_front_and_mix_is_invalidated_everywhere_with_the_documented_rights() {
    let (_, rule) = include_str!("../../../docs/reference/redis.md")
        .split_once(" on >password ")
        .unwrap();
    let options = Options::new().user("app", "secret", rule.lines().next().unwrap());
    every_front_and_mix_is_invalidated_everywhere(&Redis::start_with(&options), 1);
}

#[test]
fn every_front_and_mix_is_invalidated_everywhere_on_a_cluster() {
    every_front_and_mix_is_invalidated_everywhere(&Cluster::start(), 7);
}

#[test]
fn a_value_read_from_redis_passes_its_dependencies_on() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn home(db: Db) -> u32 {
        offer(db, 1).await
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [a, b, c] = [(); 3].map(|()| Simulated::on(&redis));
    offer_in(&a, db, 1);
    b.run(async { home(db).await });
    assert_eq!(db.passes("offer"), 1);
    edit_in(&c, db, 1);
    assert_eq!(c.run(async { home(db).await }), 2);
}

#[test]
fn only_the_dependents_of_an_invalidated_key_are_reloaded() {
    let (redis, db) = (Redis::start(), Db::new());
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    (0..50).for_each(|id| _ = offer_in(&a, db, id));
    edit_in(&a, db, 7);
    a.run(async { price(db, 8).refresh().await });
    a.run(async { price(db, 9).invalidate_if(|_| true).await })
        .unwrap();
    let disabled = Simulated::with(Config::new().redis(redis.url()).disabled(true));
    disabled.run(async { price(db, 10).refresh().await });
    assert_eq!(b.run(async { price(db, 10).peek().await }), None);
    let loaded = (0..50).filter(|id| offer_in(&b, db, *id).1 == Source::Loaded);
    assert_eq!(Vec::from_iter(loaded), [7]);
    catch_up(&b, &a);
    catch_up(&a, &b);
    assert!(
        (0..50)
            .filter(|id| *id != 7)
            .all(|id| offer_in(&a, db, id).1 == Source::Memory)
    );
}

#[test]
fn a_hit_is_one_round_trip_and_with_dependencies_one_more_for_all_of_them() {
    #[stampede_cached(ttl = "1h", distributed, capacity = 0, skip(db))]
    async fn total(db: Db, rates: u32) {
        for id in 0..rates {
            rate(db, id).await;
        }
    }
    let (redis, db) = (Redis::start(), Db::new());
    let (proxy, reader) = behind_a_proxy(&redis);
    let source = |rates| {
        reader
            .run(async { total(db, rates).detailed().await })
            .1
            .source
    };
    assert_eq!([0, 7].map(source), [Source::Loaded; 2]);
    let mut monitor = redis.monitor();
    let mut reads = |of: &str| {
        monitor
            .client_commands()
            .iter()
            .filter(|line| line.contains(of))
            .count()
    };

    assert_eq!(source(0), Source::Redis);
    assert_eq!(reads("total("), 1);
    // A token is 16 bytes. None arrives, so the reads that Redis sees were all sent at once.
    proxy.hold_from(Direction::ToClient, "$16\r\n");
    let call = reader.spawn(async move { total(db, 7).detailed().await });
    let mut seen = 0;
    wait_until("each key, each tag and their two groups are read", || {
        seen += reads("#dep:");
        seen == 16
    });
    proxy.heal();
    assert_eq!(reader.run(call).unwrap().1.source, Source::Redis);
    assert_eq!(reads("#dep:") + reads("total("), 0);
}

#[test]
fn a_service_that_lacks_the_function_invalidates_it_by_name() {
    let (redis, db) = (Redis::start(), Db::new());
    let [shop, admin, fresh] = [(); 3].map(|()| Simulated::on(&redis));
    (1..=2).for_each(|id| _ = (offer_in(&shop, db, id), db.edit(id)));
    admin
        .run(async { invalidate_key("price", (1,)).await })
        .unwrap();
    assert_eq!([1, 2].map(|id| offer_in(&fresh, db, id).0), [2, 1]);
    admin
        .run(async { invalidate_function("price").await })
        .unwrap();
    catch_up(&shop, &admin);
    assert_eq!([1, 2].map(|id| offer_in(&shop, db, id).0), [2, 2]);
}

#[test]
fn a_generic_function_is_invalidated_and_set_through_another_instantiation() {
    #[stampede_cached(ttl = "1h", distributed, skip(executor))]
    async fn cost(executor: impl Executor) -> u32 {
        executor.db().read(1).await
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [writer, reader] = [(); 2].map(|()| Simulated::on(&redis));
    let afresh = || Simulated::on(&redis).run(async { cost(Pool(db)).await });
    reader.run(async { cost(Pool(db)).await });
    db.edit(1);
    assert_eq!(afresh(), 1);
    writer
        .run(async { cost(Connection(db)).invalidate().await })
        .unwrap();
    assert_eq!(afresh(), 2);
    catch_up(&reader, &writer);
    assert_eq!(reader.run(async { cost(Pool(db)).await }), 2);

    db.edit(1);
    writer
        .run(async { cost(Connection(db)).set(9).await })
        .unwrap();
    assert_eq!(afresh(), 3);
    catch_up(&reader, &writer);
    assert_eq!(reader.run(async { cost(Connection(db)).await }), 9);
}

#[test]
fn the_mark_of_a_fallback_passes_through_redis() {
    #[stampede_cached(ttl = "1m", fallback = 0, skip(db))]
    async fn quote(db: Db) -> Result<u32, String> {
        unsteady(db).await
    }
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn section(db: Db) -> u32 {
        quote(db).await.unwrap()
    }
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn whole(db: Db) -> u32 {
        section(db).await
    }
    let (redis, db) = (Redis::start(), Db::new());
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    db.edit(0);
    a.run(async { section(db).await });
    assert_eq!(b.run(async { whole(db).await }), 0);
    db.edit(0);
    wait_until("the page is made anew", || {
        b.run(async { whole(db).await }) == 1
    });
}

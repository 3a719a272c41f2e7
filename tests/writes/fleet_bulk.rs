//! Many invalidations at once, through Redis.

use futures_util::FutureExt;
use futures_util::future::{Either, select};

use crate::support::*;

/// These lie in the first, a middle and the last request of a bulk, whose keys are sorted as text.
const WATCHED: [u32; 3] = [1, 500, 999];
const UNRELATED: u32 = 1_000_000;

fn keys(count: u32) -> Invalidation {
    Invalidation::new().keys((0..count).map(price_key))
}

fn tags(count: u32) -> Invalidation {
    Invalidation::new().tags((0..count).map(row_tag))
}

fn offers(process: &Simulated, db: Db) -> [u32; 3] {
    WATCHED.map(|id| process.run(async { offer(db, id).await }))
}

/// Edits the watched rows and runs `invalidate`. Their offers must then be new, in a process that held
/// them and in a new one, and no other value may be lost.
fn assert_exact(redis: &dyn Deployment, writer: &Simulated, invalidate: impl FnOnce()) {
    let (reader, db) = (Simulated::on(redis), db());
    assert_eq!(offers(&reader, db), [0; 3]);
    reader.run(async { offer(db, UNRELATED).await });
    WATCHED.into_iter().for_each(|id| db.edit(id));
    invalidate();
    assert_eq!(offers(&Simulated::on(redis), db), [1; 3]);
    catch_up(&reader, writer);
    assert_eq!(offers(&reader, db), [1; 3]);
    let (_, unrelated) = reader.run(async { offer(db, UNRELATED).detailed().await });
    assert_eq!(unrelated.source, Source::Memory);
    assert_eq!(redis.keys_without_expiry(), [""; 0]);
}

#[test]
fn twenty_thousand_keys_or_tags_take_under_two_thousand_scripts() {
    for bulk in [keys, tags] {
        let redis = Redis::start();
        let writer = Simulated::on(&redis);
        assert_exact(&redis, &writer, || {
            let before = scripts(&redis);
            writer.run(async { bulk(20_000).await }).unwrap();
            let scripts = scripts(&redis) - before;
            assert!(scripts < 2000, "{scripts}");
        });
    }
}

#[test]
fn keys_and_tags_go_to_every_master_of_a_cluster() {
    let cluster = Cluster::start();
    let writer = Simulated::on(&cluster);
    for bulk in [keys, tags] {
        cluster.run_everywhere(&["FLUSHALL"]);
        assert_exact(&cluster, &writer, || {
            writer.run(async { bulk(1000).await }).unwrap();
        });
    }
}

#[test]
fn twenty_thousand_are_replayed_one_by_one_after_an_outage() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let writer = Simulated::with(Config::new().redis(redis.url_through(&proxy)));
    let pending = || writer.run(async { health() }).pending_invalidations;
    assert_exact(&redis, &writer, || {
        proxy.cut();
        let failed = writer.run(async { keys(20_000).await });
        assert!(matches!(failed, Err(Error::Redis(_))));
        assert_eq!(pending(), 20_000);
        proxy.heal();
        wait_until("all are replayed", || pending() == 0);
    });
}

#[test]
fn a_bulk_whose_caller_gives_up_is_finished_for_it() {
    let redis = Redis::start();
    let writer = Simulated::on(&redis);
    assert_exact(&redis, &writer, || {
        writer.run(async {
            assert!(keys(1000).into_future().now_or_never().is_none());
            shutdown(harness::PATIENCE).await.unwrap();
        });
    });
}

#[test]
fn a_single_invalidation_overtakes_a_bulk() {
    let redis = Redis::start();
    Simulated::on(&redis).run(async {
        let single = price_key(UNRELATED).invalidate().boxed();
        // The bulk is kept, or its replay would go on meanwhile.
        let Either::Right((sent, _bulk)) = select(keys(20_000).into_future(), single).await else {
            panic!("the bulk ended first");
        };
        sent.unwrap();
        let logged: usize = redis.query(&["XLEN", "stampede:v1:#log"]);
        assert!(logged < 2000, "{logged} went first");
    });
}

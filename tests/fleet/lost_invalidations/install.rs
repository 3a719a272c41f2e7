//! What a process did before `install`, and a process that has clones.

use std::collections::HashMap;
use std::sync::{Arc, Barrier};

use harness::{Deployment, Direction, Proxy, Redis, wait_until};
use stampede_cached::{Config, Invalidation, Override, health, invalidate_tag, stampede_cached};

use super::{Db, Simulated, Table};

#[stampede_cached(name = "price", ttl = "1h", distributed, skip(db), tags = [format!("id:{id}")])]
async fn price(db: Db, id: u32) -> u32 {
    let _ = id;
    db.read()
}

fn install(process: &Simulated, url: String) {
    let config = Config::new().redis(url).timeout(harness::PATIENCE);
    process.run(config.install()).unwrap();
}

#[test]
fn an_invalidation_before_install_reaches_the_fleet_at_install() {
    let (redis, db) = (Redis::start(), Table::new());
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    let all = |process: &Simulated| {
        [1, 2, 3, 4, 5, 6].map(|id| process.run(async { price(db, id).await }))
    };
    assert_eq!(all(&running), [0; 6]);
    db.edit();
    starting.run(async {
        price(db, 1).invalidate().await.unwrap();
        invalidate_tag("id:2").await.unwrap();
        price(db, 3).set(1).await.unwrap();
        price(db, 4).refresh().await;
        price(db, 5).invalidate_if(|it| *it == 0).await.unwrap();
    });
    install(&starting, redis.url());
    let expected = [1, 1, 1, 1, 1, 0];
    assert_eq!(all(&starting), expected);
    wait_until("the other has heard", || all(&running) == expected);
}

#[test]
fn an_install_that_is_given_up_leaves_the_invalidations_to_the_next() {
    let (redis, db) = (Redis::start(), Table::new());
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    assert_eq!(running.run(async { price(db, 7).await }), 0);
    db.edit();
    starting.run(async { price(db, 7).invalidate().await.unwrap() });

    let proxy = Arc::new(Proxy::start(redis.port()));
    proxy.hold_from(Direction::ToServer, "price(7)");
    let config = Config::new().redis(redis.url_through(&proxy));
    let watched = proxy.clone();
    starting.run(async {
        let sending = move || wait_until("it is being sent", || watched.held() > 0);
        tokio::select! {
            _ = config.timeout(harness::PATIENCE).install() => panic!("it ended"),
            _ = tokio::task::spawn_blocking(sending) => {}
        }
    });
    proxy.cut();

    install(&starting, redis.url());
    assert_eq!(starting.run(async { price(db, 7).await }), 1);
}

#[test]
fn an_invalidation_that_is_under_way_during_install_reaches_the_fleet() {
    static GATE: Barrier = Barrier::new(2);

    /// That of key 1 holds up the invalidation that drops it, from one meeting at the gate to the next.
    struct Value(u32);

    impl Drop for Value {
        fn drop(&mut self) {
            if self.0 == 1 {
                GATE.wait();
                GATE.wait();
            }
        }
    }

    #[stampede_cached(name = "value", ttl = "1h")]
    async fn value(id: u32) -> Arc<Value> {
        Arc::new(Value(id))
    }

    let redis = Redis::start();
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    running.run(async { value(2).await });
    starting.run(async {
        value(1).await;
        let invalidation = tokio::spawn(Invalidation::new().keys([1, 2].map(value)).into_future());
        GATE.wait();
        let config = Config::new().redis(redis.url()).timeout(harness::PATIENCE);
        config.install().await.unwrap();
        GATE.wait();
        invalidation.await.unwrap().unwrap();
    });
    wait_until("the other has heard", || {
        running.run(async { value(2).peek().await }).is_none()
    });
}

#[test]
fn many_keys_before_install_do_not_widen_a_tag() {
    #[stampede_cached(name = "many", ttl = "1h")]
    async fn many(_id: u32) {}
    let (redis, db) = (Redis::start(), Table::new());
    let read = || Simulated::on(&redis).run(async { price(db, 0).await });
    assert_eq!(read(), 0);
    db.edit();
    let starting = Simulated::bare();
    starting.run(async {
        invalidate_tag("id:1").await.unwrap();
        for id in 0..11_000 {
            many(id).invalidate().await.unwrap();
        }
    });
    install(&starting, redis.url());
    assert_eq!(read(), 0);
}

#[test]
fn any_number_of_invalidations_before_install_outlast_a_redis_that_is_down_then() {
    let (redis, db) = (Redis::start(), Table::new());
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    assert_eq!(running.run(async { price(db, 0).await }), 0);
    db.edit();
    for id in 0..30_000 {
        starting
            .run(async { price(db, id).invalidate().await })
            .unwrap();
    }
    let proxy = Proxy::start(redis.port());
    proxy.cut();
    install(&starting, redis.url_through(&proxy));
    assert_eq!(starting.run(async { health() }).pending_invalidations, 1);
    proxy.heal();
    wait_until("the other has heard", || {
        running.run(async { price(db, 0).await }) == 1
    });
}

#[test]
fn a_value_from_before_install_is_not_served_after_it() {
    let (redis, db) = (Redis::start(), Table::new());
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    assert_eq!(starting.run(async { price(db, 1).await }), 0);
    db.edit();
    running
        .run(async { price(db, 1).invalidate().await })
        .unwrap();
    install(&starting, redis.url());
    assert_eq!(starting.run(async { price(db, 1).await }), 1);
}

/// A clone has all that its original had but the connections. So a process that has connected anew
/// plays one clone, and the test sends a notice under the name that they both began with.
#[test]
fn clones_of_one_snapshot_hear_each_other() {
    let (redis, db, log) = (Redis::start(), Table::new(), "stampede:v1:#log");
    let newest = || {
        let mut entries: Vec<(String, HashMap<String, String>)> =
            redis.query(&["XREVRANGE", log, "+", "-", "COUNT", "1"]);
        entries.remove(0)
    };
    let (proxy, clone) = (Proxy::start(redis.port()), Simulated::bare());
    install(&clone, redis.url_through(&proxy));
    clone.run(async { invalidate_tag("any").await }).unwrap();
    let inherited = newest().1["from"].clone();
    assert_eq!(clone.run(async { price(db, 1).await }), 0);

    let is_well = || clone.run(async { health() }).redis == Some(true);
    proxy.cut();
    wait_until("its connections are gone", || !is_well());
    proxy.heal();
    wait_until("it has connected anew", is_well);

    let id = format!("{}-*", newest().0.split('-').next().unwrap());
    redis.run(&["DEL", "stampede:v1:price(1)"]);
    redis.run(&[
        "XADD", log, &id, "op", "key", "what", "price(1)", "from", &inherited,
    ]);
    wait_until("it has heard", || {
        clone.run(async { price(db, 1).peek().await }).is_none()
    });
}

#[test]
fn an_override_before_install_outlasts_one_that_had_ended_and_can_still_be_cleared() {
    let (redis, db) = (Redis::start(), Table::new());
    let (running, starting) = (Simulated::on(&redis), Simulated::bare());
    running.run(Override::clear("price")).unwrap();
    let off = Override::new("price").off().apply(harness::PATIENCE * 100);
    starting.run(off).unwrap();
    install(&starting, redis.url());
    let is_cached = || {
        let before = starting.run(async { price(db, 1).await });
        db.edit();
        starting.run(async { price(db, 1).await }) == before
    };
    assert!(!is_cached());
    running.run(Override::clear("price")).unwrap();
    wait_until("it is cleared", is_cached);
}

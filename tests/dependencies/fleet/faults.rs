//! Dependents while Redis is away, forgetful or damaged.

use super::*;

fn token_keys(redis: &Redis) -> Vec<String> {
    let keys: Vec<String> = redis.query(&["KEYS", "*#dep:*"]);
    assert!(!keys.is_empty());
    keys
}

fn await_health(process: &Simulated) {
    wait_until("Redis is back and nothing is owed", || {
        let health = process.run(async { stampede_cached::health() });
        health.redis == Some(true) && health.pending_invalidations == 0
    });
}

#[test]
fn an_invalidation_that_failed_holds_for_dependents_here_and_then_everywhere() {
    let (redis, db) = (Redis::start(), Db::new());
    let (reader, (proxy, writer)) = (Simulated::on(&redis), behind_a_proxy(&redis));
    offer_in(&reader, db, 1);
    offer_in(&writer, db, 1);
    db.edit(1);
    proxy.cut();
    writer
        .run(async { price(db, 1).invalidate().await })
        .unwrap_err();
    assert_eq!(offer_in(&writer, db, 1).0, 2);

    proxy.heal();
    await_health(&writer);
    assert_eq!(offer_afresh(&redis, db, 1), 2);
    catch_up(&reader, &writer);
    assert_eq!(offer_in(&reader, db, 1).0, 2);
}

#[test]
fn while_an_invalidation_awaits_replay_its_process_takes_no_dependent_from_redis() {
    let (cluster, db) = (harness::Cluster::start(), Db::new());
    let [loader, writer, witness] = [(); 3].map(|()| Simulated::on(&cluster));
    let peek = |process: &Simulated, id| process.run(async { offer(db, id).peek().await });
    // The scan cannot finish while a master is dead, so the invalidation does not get as far as the
    // tokens. This master has neither of the two that all offers share.
    (0..100).for_each(|id| _ = offer_in(&loader, db, id));
    cluster.nodes()[2].kill();
    wait_until("the writer has noticed", || {
        writer.run(async { stampede_cached::health() }).redis == Some(false)
    });

    let sent = writer.run(async { price(db, 0).invalidate_all().await });
    assert!(sent.is_err());
    let owed = Vec::from_iter((0..100).filter(|id| peek(&witness, *id).is_some()));
    assert!(!owed.is_empty());
    assert!(owed.into_iter().all(|id| peek(&writer, id).is_none()));
}

#[test]
fn a_dependent_whose_token_is_lost_or_damaged_is_reloaded_once() {
    let (redis, db) = (Redis::start(), Db::new());
    offer_afresh(&redis, db, 1);
    let harms: [&[&str]; 3] = [&[], &["SET", "nonsense"], &["RPUSH", "a list"]];
    for (round, harm) in harms.into_iter().enumerate() {
        for key in token_keys(&redis) {
            redis.run(&["DEL", &key]);
            if let [command, argument] = harm {
                redis.run(&[command, &key, argument]);
            }
        }
        (0..3).for_each(|_| _ = offer_afresh(&redis, db, 1));
        assert_eq!(db.passes("offer"), 2 + round, "{harm:?}");
    }
}

#[test]
fn a_damaged_list_of_dependencies_makes_a_bad_entry() {
    let (redis, db) = (Redis::start(), Db::new());
    offer_afresh(&redis, db, 1);
    let hash = "stampede:v1:offer(1)";
    let list: String = redis.query(&["HGET", hash, "v0:deps"]);
    redis.run(&["HSET", hash, "v0:deps", &(list + "\n?")]);
    (0..3).for_each(|_| _ = offer_afresh(&redis, db, 1));
    assert_eq!(db.passes("offer"), 2);
}

#[test]
fn what_is_made_from_a_copy_that_may_have_missed_its_notice_ends_within_the_gap_window() {
    #[stampede_cached(ttl = "1h", distributed, skip(db))]
    async fn listing(db: Db) -> Vec<u32> {
        let mut prices = Vec::new();
        for id in 0..100 {
            prices.push(price(db, id).await);
        }
        prices
    }
    let (redis, db) = (Redis::start(), Db::new());
    let (writer, proxy) = (Simulated::on(&redis), Proxy::start(redis.port()));
    let config = Config::new().redis(redis.url_through(&proxy));
    let reader = Simulated::with(config.gap_window(std::time::Duration::from_secs(1)));
    (0..100).for_each(|id| _ = reader.run(async { price(db, id).await }));
    proxy.cut();
    (0..100).for_each(|id| edit_in(&writer, db, id));
    redis.run(&["DEL", "stampede:v1:#log"]);
    proxy.heal();
    await_health(&reader);

    reader.run(async { listing(db).await });
    let fresh = Simulated::on(&redis);
    for process in [&fresh, &reader] {
        wait_until("the old copies have ended", || {
            process.run(async { listing(db).await }) == [2; 100]
        });
    }
}

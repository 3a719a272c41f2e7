//! Several processes that share a Redis.

use std::time::Duration;

use harness::{Cluster, Deployment, Direction, Proxy, Redis, wait_until, wait_within};

use crate::support::{App, Db, PRODUCTS, ROWS, config, server, url_at};

const DELETE_1: &str = "DELETE FROM products WHERE id = 1";

fn notices(redis: &Redis) -> u64 {
    redis.query(&["XLEN", "stampede:v1:#log"])
}

#[test]
fn the_fleet_is_told_once_and_a_process_that_starts_costs_it_nothing() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let first = App::in_fleet(&redis.url(), &db.url);
    first.keep(&ROWS);
    let others = [(); 3].map(|()| App::in_fleet(&redis.url(), &db.url));
    let feedless = App::with(config().redis(redis.url()));
    for app in others.iter().chain([&feedless]) {
        assert!(app.keep(&ROWS).is_empty());
    }
    let before = notices(&redis);
    db.sql(DELETE_1);
    for app in &others {
        app.catch_up();
    }
    // The table, its id, its shelf, and the column that is not watched.
    assert_eq!(notices(&redis) - before, 4);
    assert_eq!(others[2].keep(&ROWS), ROWS[..1]);
    db.sql("DELETE FROM products WHERE id = 2");
    wait_until("a process with no feed hears", || {
        feedless.keep(&ROWS) == ROWS[1..2]
    });
}

#[test]
fn catch_up_waits_for_the_log() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let proxy = Proxy::start(redis.port());
    let _leader = App::in_fleet(&redis.url(), &db.url);
    let app = App::in_fleet(&redis.url_through(&proxy), &db.url);
    let lost = app.lost_to(&ROWS, || {
        proxy.hold_from(Direction::ToClient, "what");
        db.sql(DELETE_1)
    });
    assert_eq!(lost, ROWS[..1]);
}

#[test]
fn another_process_takes_over_from_one_that_ends_or_loses_the_database() {
    let (server, redis) = (server(), Redis::start());
    let proxy = Proxy::start(server.port());
    let first = App::in_fleet(&redis.url(), &server.url());
    let second = App::in_fleet(&redis.url(), &url_at(proxy.port()));
    second.keep(&ROWS);
    drop(first);
    server.sql(DELETE_1);
    wait_until("the second reads", || second.keep(&ROWS) == ROWS[..1]);

    let _third = App::in_fleet(&redis.url(), &server.url());
    proxy.silence();
    server.sql("DELETE FROM products WHERE id = 2");
    wait_until("the third reads", || second.keep(&ROWS) == ROWS[1..2]);
}

#[test]
fn writes_while_no_process_ran_are_followed_before_start_returns() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let start = || App::in_fleet(&redis.url(), &db.url);
    start().keep(&ROWS);
    db.sql(DELETE_1);
    assert_eq!(start().keep(&ROWS), ROWS[..1]);

    // Redis may evict the cursor and keep the values.
    redis.run(&["DEL", &redis.keys("*#feed:*")[0]]);
    db.sql("DELETE FROM products WHERE id = 2");
    assert_eq!(start().keep(&ROWS), ROWS);
}

#[test]
fn each_fleet_has_its_own_cursor() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let start = |prefix| {
        let app = App::with(config().redis(redis.url()).prefix(prefix));
        app.follow(&db.url).unwrap()
    };
    start("away").keep(&ROWS);
    assert_eq!(start("here").lost_to(&ROWS, || db.sql(DELETE_1)), ROWS[..1]);
    assert_eq!(start("away").keep(&ROWS), ROWS[..1]);
}

#[test]
fn each_process_follows_while_redis_is_down_and_its_return_costs_nothing() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let apps = [(); 2].map(|()| App::in_fleet(&redis.url(), &db.url));
    apps.iter().for_each(|app| drop(app.keep(&ROWS)));
    redis.kill();
    db.sql(DELETE_1);
    for app in &apps {
        app.catch_up();
        assert_eq!(app.keep(&ROWS), ROWS[..1]);
    }
    redis.restart();
    wait_until("the cursor is back", || redis.keys("*#feed:*").len() == 1);
    for app in &apps {
        wait_until("Redis is back", || app.health().redis == Some(true));
        app.catch_up();
        assert!(app.keep(&ROWS[1..]).is_empty());
    }
}

#[test]
fn on_a_cluster_the_cursor_waits_for_every_master_to_acknowledge() {
    let (db, cluster) = (Db::with(PRODUCTS), Cluster::start());
    let app = App::in_fleet(&cluster.url(), &db.url);
    let rows = Vec::from_iter((10..30).map(|id| format!("products/id/{id}")));
    let rows = Vec::from_iter(rows.iter().map(String::as_str));
    app.keep(&rows);
    // Only the master that has the cursor still takes commands.
    let others = cluster.nodes().iter();
    for node in others.filter(|node| node.query::<Vec<String>>(&["KEYS", "*#feed:*"]).is_empty()) {
        node.run(&["ACL", "SETUSER", "default", "resetkeys"]);
    }
    db.sql("INSERT INTO products SELECT generate_series(10, 29)");
    app.catch_up();
    drop(app);
    for node in cluster.nodes() {
        node.run(&["ACL", "SETUSER", "default", "allkeys"]);
    }
    assert_eq!(App::in_fleet(&cluster.url(), &db.url).keep(&rows), rows);
}

#[test]
fn a_process_that_redis_has_lost_notices_for_reads_for_itself() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let proxy = Proxy::start(redis.port());
    let leader = App::in_fleet(&redis.url(), &db.url);
    let app = App::in_fleet(&redis.url_through(&proxy), &db.url);
    let lost = app.lost_to(&ROWS, || {
        proxy.hold(Direction::ToServer);
        // Until then, its last read of the log could still be answered.
        wait_until("it reads no more", || {
            redis.info("blocked_clients").unwrap() == "1" && proxy.held() > 1
        });
        db.sql(DELETE_1);
        leader.catch_up();
        redis.run(&["DEL", "stampede:v1:#log"]);
        proxy.heal();
    });
    assert_eq!(lost, ROWS[..1]);
}

#[test]
fn what_redis_undoes_by_going_back_is_invalidated_again() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    let app = App::in_fleet(&redis.url(), &db.url);
    app.keep(&ROWS);
    redis.run(&["SAVE"]);
    db.sql(DELETE_1);
    app.catch_up();
    redis.restart_from_snapshot();
    wait_until("the old value has gone again", || {
        App::with(config().redis(redis.url())).keep(&ROWS) == ROWS[..1]
    });
}

#[test]
fn a_process_that_started_without_redis_makes_up_for_it_and_waits_for_no_leader() {
    let (db, redis) = (Db::with(PRODUCTS), Redis::start());
    App::in_fleet(&redis.url(), &db.url).keep(&ROWS);
    db.sql(DELETE_1);
    let proxy = Proxy::start(redis.port());
    proxy.cut();
    let app = App::in_fleet(&redis.url_through(&proxy), &db.url);
    // The process that has ended keeps its lease for the rest of the test.
    let (now, _): (u64, u64) = redis.query(&["TIME"]);
    let (key, ends) = (&redis.keys("*#feed:*")[0], (now + 55) * 1000);
    redis.run(&["HSET", key, "ends", &ends.to_string()]);
    let before = notices(&redis);
    proxy.heal();
    wait_until("Redis is back", || app.health().redis == Some(true));
    // Otherwise it would read only once the leader is overdue, after 3 s.
    wait_within(Duration::from_secs(2), "it tells the fleet", || {
        notices(&redis) > before
    });
    app.catch_up();
    assert_eq!(app.keep(&ROWS), ROWS[..1]);
}

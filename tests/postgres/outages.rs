//! One process, while its database is away or goes back in time.

use std::time::Duration;

use harness::{Proxy, wait_until, wait_within};
use stampede_cached::Error;

use crate::support::{App, Db, PRODUCTS, ROWS, config, server, url_at};

const DELETE_1: &str = "DELETE FROM products WHERE id = 1";

#[test]
fn start_succeeds_without_the_database_and_what_was_cached_meanwhile_goes() {
    let server = server();
    let proxy = Proxy::start(server.port());
    proxy.cut();
    let app = App::on(&url_at(proxy.port()));
    assert_eq!(app.health().postgres, Some(false));
    assert!(app.cause().contains("PostgreSQL is unavailable"));
    assert!(matches!(app.try_catch_up(), Err(Error::Postgres(_))));
    app.keep(&ROWS);
    server.sql(DELETE_1);
    proxy.heal();
    app.catch_up();
    assert!(app.keep(&ROWS).contains(&ROWS[0]));
    assert_eq!(app.health().postgres, Some(true));
}

#[test]
fn a_write_between_a_load_and_the_start_is_not_missed() {
    let (db, app) = (Db::with(PRODUCTS), App::with(config()));
    app.keep(&ROWS);
    db.sql(DELETE_1);
    assert!(app.follow(&db.url).unwrap().keep(&ROWS).contains(&ROWS[0]));
}

#[test]
fn a_silent_connection_is_noticed_and_replaced() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let app = App::on(&url_at(proxy.port()));
    app.keep(&ROWS);
    proxy.silence();
    server.sql(DELETE_1);
    let is_noticed = || app.cause().contains("has not answered");
    wait_within(
        Duration::from_secs(10),
        "the silence is noticed",
        is_noticed,
    );
    assert!(app.health().feed_lag.unwrap() >= Duration::from_secs(3));
    proxy.heal();
    wait_until("the feed is back", || app.health().postgres == Some(true));
    assert_eq!(app.keep(&ROWS), ROWS[..1]);
}

#[test]
fn a_restart_costs_nothing_and_a_crash_every_watched_table() {
    let server = server();
    let app = App::on(&server.url());
    let lost = app.lost_to(&ROWS, || {
        server.restart();
        server.sql(DELETE_1)
    });
    assert_eq!(lost, ROWS[..1]);
    let lost = app.lost_to(&ROWS, || {
        server.crash();
        server.restart();
    });
    assert_eq!(lost, ROWS);
}

#[test]
fn a_prepared_transaction_that_outlives_a_crash_is_followed() {
    let server = server();
    server.sql("ALTER SYSTEM SET max_prepared_transactions = 1");
    server.restart();
    server.sql(&format!("BEGIN; {DELETE_1}; PREPARE TRANSACTION 'late'"));
    server.crash();
    server.restart();
    let app = App::on(&server.url());
    assert_eq!(
        app.lost_to(&ROWS, || server.sql("COMMIT PREPARED 'late'")),
        ROWS
    );
    assert!(app.lost_to(&ROWS, || ()).is_empty());
}

#[test]
fn a_failover_that_loses_commits_invalidates_every_watched_table() {
    let primary = server();
    let proxy = Proxy::start(primary.port());
    let app = App::on(&url_at(proxy.port()));
    let standby = primary.start_standby(&[]);
    standby.promote();
    primary.sql(DELETE_1);
    let lost = app.lost_to(&ROWS, || {
        // Its transaction ids overtake those of the old primary.
        standby.sql("DO $$ BEGIN FOR n IN 1..100 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$");
        proxy.forward_to(standby.port());
        proxy.reset();
    });
    assert_eq!(lost, ROWS);
    let lost = app.lost_to(&ROWS, || standby.sql(DELETE_1));
    assert_eq!(lost, ROWS[..1]);
}

#[test]
fn a_restored_copy_is_a_new_epoch_whatever_its_outbox_holds() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let app = App::on(&url_at(proxy.port()));
    let copy = crate::support::server();
    // What a dump brings along: the epoch, and rows from a server with higher transaction ids.
    let epoch = server.sql("SELECT format('%L, %L', origin, id) FROM stampede.epoch");
    copy.sql(&format!(
        "INSERT INTO stampede.epoch VALUES ({epoch});
         INSERT INTO stampede.outbox (xid, relation) VALUES ('9000000', 'public.products')"
    ));
    let lost = app.lost_to(&ROWS, || {
        copy.sql("DO $$ BEGIN FOR n IN 1..100 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END $$");
        proxy.forward_to(copy.port());
        proxy.reset();
    });
    assert_eq!(lost, ROWS);
    assert_eq!(app.lost_to(&ROWS, || copy.sql(DELETE_1)), ROWS[..1]);
}

#[test]
fn whoever_has_missed_pruned_rows_invalidates_their_table() {
    let server = server();
    let proxy = Proxy::start(server.port());
    let app = App::on(&url_at(proxy.port()));
    let prune = "SELECT stampede.prune('0 s')";
    let lost = app.lost_to(&ROWS, || {
        proxy.cut();
        server.sql(DELETE_1);
        // The second replaces the row that the first has left.
        server.sql(prune);
        server.sql(prune);
        proxy.heal();
    });
    assert_eq!(lost, ROWS);

    // A transaction that is older than the cursor's newest.
    let long = Db::at(&server.url());
    long.sql("BEGIN; DELETE FROM products WHERE id = 2");
    server.sql("DELETE FROM products WHERE id = 3");
    let lost = app.lost_to(&ROWS, || {
        proxy.cut();
        long.sql("COMMIT");
        server.sql(prune);
        proxy.heal();
    });
    assert_eq!(lost, ROWS);
}

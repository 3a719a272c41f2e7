//! `Invalidation::after`: nothing parts a write from its invalidation.

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::support::*;

fn of_price(id: u32) -> Invalidation {
    Invalidation::new().key(price_key(id))
}

#[tokio::test(start_paused = true)]
async fn it_invalidates_after_the_write_and_gives_its_output_even_if_that_is_an_error() {
    let (_caches, db) = (isolate(), db());
    let write = async move {
        // A read during the write must not outlive it.
        price(db, 1).await;
        db.edit(1);
        Err::<(), _>("the reply to the commit was lost")
    };
    let output = of_price(1).after(write).await;
    assert_eq!(output, Err("the reply to the commit was lost"));
    assert_eq!(price(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_panics_invalidates_and_its_caller_gets_the_panic() {
    let (_caches, db) = (isolate(), db());
    price(db, 1).await;
    let write = async move {
        db.edit(1);
        panic!("after the commit");
    };
    let caller = tokio::spawn(of_price(1).after(write)).await;
    let panic = caller.unwrap_err().into_panic();
    assert_eq!(panic.downcast_ref(), Some(&"after the commit"));
    assert_eq!(price(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_caller_stops_nothing_and_shutdown_waits_for_its_write() {
    let (_caches, db) = (isolate(), db());
    price(db, 1).await;
    let write = sleep(SECOND).map(move |()| db.edit(1));
    assert!(of_price(1).after(write).now_or_never().is_none());
    let began = tokio::time::Instant::now();
    shutdown(10 * SECOND).await.unwrap();
    assert_eq!(began.elapsed(), SECOND);
    assert_eq!(price(db, 1).await, 1);
}

#[tokio::test(start_paused = true)]
async fn shutdown_waits_for_a_write_whose_task_has_yet_to_start() {
    let (_caches, db) = (isolate(), db());
    price(db, 1).await;
    tokio::spawn(of_price(1).after(sleep(SECOND).map(move |()| db.edit(1))));
    shutdown(10 * SECOND).await.unwrap();
    assert_eq!(price(db, 1).await, 1);
}

#[test]
fn the_fleet_hears_of_a_write_whose_client_hung_up_before_the_process_ended() {
    let (redis, db) = (Redis::start(), db());
    let [writer, reader] = [(); 2].map(|()| Simulated::on(&redis));
    assert_eq!(reader.run(async { offer(db, 1).await }), 0);
    writer.run(async {
        let (commit, committed) = oneshot::channel();
        let write = committed.map(move |_| db.edit(1));
        assert!(of_price(1).after(write).now_or_never().is_none());
        let early = shutdown(Duration::from_millis(10)).await.unwrap_err();
        assert!(early.to_string().contains("1 writes unfinished"), "{early}");
        commit.send(()).unwrap();
        shutdown(10 * SECOND).await.unwrap();
    });
    drop(writer);
    wait_until("the new price arrives", || {
        reader.run(async { offer(db, 1).await }) == 1
    });
}

#[test]
fn a_write_during_an_outage_gives_its_output_and_is_replayed() {
    let (redis, db) = (Redis::start(), db());
    let (proxy, reader) = (Proxy::start(redis.port()), Simulated::on(&redis));
    let writer = Simulated::with(Config::new().redis(redis.url_through(&proxy)));
    assert_eq!(reader.run(async { offer(db, 1).await }), 0);
    proxy.cut();
    let write = async move { (db.edit(1), "committed").1 };
    let output = writer.run(async { of_price(1).after(write).await });
    assert_eq!(output, "committed");
    proxy.heal();
    wait_until("the new price arrives", || {
        reader.run(async { offer(db, 1).await }) == 1
    });
}

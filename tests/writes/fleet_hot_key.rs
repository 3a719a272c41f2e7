//! `stale_if_invalidated`, when the invalidations come from another process.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use tokio::sync::Semaphore;

use crate::support::*;

static LOADS: AtomicU32 = AtomicU32::new(0);
/// Each load takes one of these to end.
static ANSWERS: Semaphore = Semaphore::const_new(0);

#[stampede_cached(
    name = "scores",
    ttl = "1h",
    distributed,
    stale_if_invalidated = "1h",
    replica_lag = "0s"
)]
async fn scores() -> u32 {
    let load = LOADS.fetch_add(1, SeqCst) + 1;
    ANSWERS.acquire().await.unwrap().forget();
    load
}

#[test]
fn one_load_runs_at_a_time_and_its_overruled_value_stays_out_of_redis() {
    let redis = Redis::start();
    let [reader, writer] = [(); 2].map(|()| Simulated::on(&redis));
    let read = || {
        let (load, outcome) = reader.run(async { scores().detailed().await });
        (load, outcome.source)
    };
    let invalidate = || {
        writer.run(async { scores().invalidate().await }).unwrap();
        catch_up(&reader, &writer);
    };
    ANSWERS.add_permits(1);
    assert_eq!(read(), (1, Source::Loaded));

    invalidate();
    wait_until("a reload runs", || {
        assert_eq!(read(), (1, Source::Stale));
        LOADS.load(SeqCst) == 2
    });
    for _ in 0..10 {
        invalidate();
        assert_eq!(read(), (1, Source::Stale));
    }
    assert_eq!(LOADS.load(SeqCst), 2);

    ANSWERS.add_permits(1);
    wait_until("it takes the old one's place", || {
        read() == (2, Source::Stale)
    });
    assert_eq!(writer.run(async { scores().peek().await }), None);
    ANSWERS.add_permits(1);
    wait_until("the next load lands", || read() == (3, Source::Memory));
    assert_eq!(writer.run(async { scores().await }), 3);
}

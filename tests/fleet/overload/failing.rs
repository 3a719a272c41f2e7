//! While an `Origin` is failing, an expired value in Redis stands in like one in memory.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use futures_util::future::join_all;
use harness::Redis;
use stampede_cached::{Origin, Source, stampede_cached};
use tokio::sync::Semaphore;

use super::{Simulated, ms, stats, until};

static DB: Origin = Origin::new("postgres", 8);
static IS_DOWN: AtomicBool = AtomicBool::new(false);
static RELOADS: AtomicU32 = AtomicU32::new(0);
static ANSWERS: Semaphore = Semaphore::const_new(0);

const STORED: u32 = 100;

/// A stored key hangs once the origin is down, and any other fails. No caller's wait ends by itself.
#[stampede_cached(
    ttl_for = |version| if *version == 1 { ms(300) } else { ms(3_600_000) },
    ttl = "1h",
    stale_if_error = "1h",
    wait_timeout = "10m",
    transient = |_| true,
    distributed,
    origin = DB
)]
async fn price(id: u32) -> Result<u32, String> {
    if !IS_DOWN.load(SeqCst) {
        return Ok(1);
    }
    if id >= STORED {
        return Err("refused".into());
    }
    RELOADS.fetch_add(1, SeqCst);
    ANSWERS.acquire().await.unwrap().forget();
    Ok(2)
}

#[test]
fn stand_ins_from_redis_come_at_once_and_their_keys_reload_slowly() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| Simulated::on(&redis));
    let read_all = async || join_all((0..STORED).map(async |id| price(id).detailed().await)).await;
    a.run(read_all());
    IS_DOWN.store(true, SeqCst);
    std::thread::sleep(ms(400));

    b.run(async {
        for id in STORED..STORED + 5 {
            price(id).await.unwrap_err();
        }
        assert!(stats().origin.unwrap().failing);
        for _ in 0..2 {
            for (version, outcome) in read_all().await {
                assert_eq!((version, outcome.source), (Ok(1), Source::Stale));
            }
        }
        until(|| RELOADS.load(SeqCst) > 0 && stats().queued_loads >= 90).await;
        assert_eq!(RELOADS.load(SeqCst), 1);

        ANSWERS.add_permits(1);
        until(|| RELOADS.load(SeqCst) >= 3).await;
        assert_eq!(stats().origin.unwrap().running_loads, 2);
        ANSWERS.add_permits(1000);
        until(|| stats().active_flights == 0).await;
        assert!(!stats().origin.unwrap().failing);
    });
    for (version, outcome) in a.run(read_all()) {
        assert_eq!((version, outcome.source), (Ok(2), Source::Redis));
    }
    assert_eq!(RELOADS.load(SeqCst), STORED);
}

//! An origin that never answers, and callers that give up.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;
use harness::{Deployment, Redis};
use stampede_cached::stampede_cached;

use super::{Simulated, stats, until};

static RUNNING: AtomicUsize = AtomicUsize::new(0);

struct Running;

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, SeqCst);
    }
}

/// The short lease makes renewals frequent, as a long outage would.
#[stampede_cached(name = "hung", ttl = "1h", distributed, lease = "1500ms")]
async fn hung(_id: usize) -> u8 {
    RUNNING.fetch_add(1, SeqCst);
    let _running = Running;
    std::future::pending().await
}

#[test]
fn loads_leases_and_redis_commands_stay_flat() {
    /// New keys, whose callers give up once all their loads have begun.
    const WAVE: usize = 200;
    const WAVES: usize = 5;
    let redis = Redis::start();
    let process = Simulated::on(&redis);
    let commands = || -> f64 {
        let total = redis.info("total_commands_processed").unwrap();
        total.parse().unwrap()
    };
    let (mut ids, mut costs) = (0.., Vec::new());
    for _ in 0..4 {
        let before = commands();
        for _ in 0..WAVES {
            process.run(async {
                let calls = join_all(ids.by_ref().take(WAVE).map(async |id| hung(id).await));
                let begun = stats().loads + WAVE as u64;
                tokio::select! {
                    _ = calls => panic!("the origin has answered"),
                    () = until(|| stats().loads == begun) => {}
                }
                // A load hears a moment late that its caller has left, so two waves may count.
                until(|| stats().active_flights <= 2 * WAVE).await;
            });
            assert!((1..=2 * WAVE).contains(&RUNNING.load(SeqCst)));
        }
        costs.push(commands() - before);
    }
    assert!(costs[3] < 1.5 * costs[0], "{costs:?}");
    let dropped = process.run(async { stats().dropped_loads });
    assert!(dropped as usize >= (4 * WAVES - 2) * WAVE, "{dropped}");
    harness::wait_until("only the loads that go on have keys", || {
        redis.keys("stampede:v1:hung(*").len() <= 2 * WAVE
    });
}

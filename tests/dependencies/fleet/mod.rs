//! The same across processes, each a runtime with caches and connections of its own.

mod faults;
mod races;
mod sizes;
mod stored;

#[allow(dead_code, reason = "tests/fleet uses the rest")]
#[path = "../../fleet/support/simulated.rs"]
mod simulated;

use harness::{Direction, Proxy, Redis, wait_until};
use simulated::Simulated;
use stampede_cached::Config;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::support::*;

#[stampede_cached(name = "price", ttl = "1h", distributed, on_timeout = "wait", skip(db), tags = [row_tag(id)])]
async fn price(db: Db, id: u32) -> u32 {
    db.read(id).await
}

/// Gives its price, after the point "offer".
#[stampede_cached(name = "offer", ttl = "1h", distributed, on_timeout = "wait", skip(db))]
async fn offer(db: Db, id: u32) -> u32 {
    let price = price(db, id).await;
    db.pass("offer").await;
    price
}

#[stampede_cached(name = "marker", ttl = "1h")]
async fn marker() {}

/// A process whose connections go through a proxy.
fn behind_a_proxy(redis: &Redis) -> (Proxy, Simulated) {
    let proxy = Proxy::start(redis.port());
    let process = Simulated::with(Config::new().redis(redis.url_through(&proxy)));
    (proxy, process)
}

/// Returns when `listener` has applied all that `speaker` has sent.
fn catch_up(listener: &Simulated, speaker: &Simulated) {
    listener.run(async { marker().await });
    speaker.run(async { marker().invalidate().await }).unwrap();
    wait_until("the notices arrive", || {
        listener.run(async { marker().peek().await }).is_none()
    });
}

/// What `process` gets of an offer, and from where.
fn offer_in(process: &Simulated, db: Db, id: u32) -> (u32, Source) {
    let (value, outcome) = process.run(async { offer(db, id).detailed().await });
    (value, outcome.source)
}

impl Simulated {
    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> JoinHandle<T> {
        self.run(async { Handle::current() }).spawn(work)
    }
}

/// What a process with empty memory gets of an offer.
fn offer_afresh(redis: &Redis, db: Db, id: u32) -> u32 {
    offer_in(&Simulated::on(redis), db, id).0
}

fn edit_in(process: &Simulated, db: Db, id: u32) {
    db.edit(id);
    process
        .run(async { price(db, id).invalidate().await })
        .unwrap();
}

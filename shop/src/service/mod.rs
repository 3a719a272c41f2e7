//! One instance of the shop, from its start to its end.

pub mod cached;
mod catalogue;
pub mod database;
mod plain;
mod routes;

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::ensure;
use axum::serve::ListenerExt;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

pub use catalogue::CacheKind;
use catalogue::Catalogue;
pub use routes::IN_FLIGHT_METRIC;
use routes::Shop;

/// The product on the front page.
const DEAL: i32 = 1;

/// Generous, because the drill's Redis competes for its cores with everything else.
const REDIS_TIMEOUT: Duration = Duration::from_secs(1);

/// After SIGTERM, requests and edits get this long to end, and then the cache does.
const GRACE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    #[arg(long)]
    database: String,
    #[arg(long)]
    redis: String,
    #[arg(long)]
    ttl_millis: u64,
    #[arg(long, value_enum, default_value = "attribute")]
    cache: CacheKind,
    /// Load the products from 1 to this before listening.
    #[arg(long)]
    warm: Option<i32>,
}

static TTL: OnceLock<Duration> = OnceLock::new();

/// A real shop would write `ttl = "5m"`. This one is told, so that the drill can scale it.
fn ttl() -> Duration {
    *TTL.get().expect("the ttl is set at start-up")
}

/// Without this, the recorder keeps every histogram sample until the next scrape.
async fn keep_up(prometheus: PrometheusHandle) {
    loop {
        tokio::time::sleep(Duration::from_secs(5)).await;
        prometheus.run_upkeep();
    }
}

/// Prints the address of its listener once it is ready, and serves until SIGTERM.
#[tokio::main]
pub async fn run(options: Options) -> anyhow::Result<()> {
    TTL.get_or_init(|| Duration::from_millis(options.ttl_millis));
    let prometheus = PrometheusBuilder::new()
        .set_buckets(&[0.001, 0.01, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0])?
        .install_recorder()?;
    tokio::spawn(keep_up(prometheus.clone()));
    let catalogue = Catalogue::connect(options.cache, &options.database, &options.redis).await?;
    if let Some(last) = options.warm {
        let is_attribute = options.cache == CacheKind::Attribute;
        ensure!(is_attribute, "--warm needs --cache attribute");
        let report = cached::warm_products(&catalogue.db, &Vec::from_iter(1..=last)).await;
        ensure!(report.failed == 0, "warming failed: {report:?}");
    }

    let stop = CancellationToken::new();
    let app = routes::router(Shop {
        catalogue,
        prometheus,
    });
    let mut terminate = signal(SignalKind::terminate())?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    let server = axum::serve(listener, app).with_graceful_shutdown(stop.clone().cancelled_owned());
    let server = tokio::spawn(server.into_future());

    terminate.recv().await;
    stop.cancel();
    if timeout(GRACE, server).await.is_err() {
        eprintln!("requests were still open after {GRACE:?}");
    }
    // Last, so that it waits for every edit and its invalidation.
    Ok(stampede_cached::shutdown(GRACE).await?)
}

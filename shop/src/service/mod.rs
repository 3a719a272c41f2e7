//! One instance of the shop: `/deal`, `/products/{id}` and `/metrics`.

pub mod cached;
pub mod database;
mod plain;

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use axum::{Json, Router};
use metrics::{Gauge, gauge};
use metrics_exporter_prometheus::PrometheusBuilder;
use sqlx::PgPool;
use tokio::net::TcpListener;

use database::Lookup;
use plain::PlainCache;

/// The product on the front page.
const DEAL: i32 = 1;

/// Generous, because the drill's Redis competes for its cores with everything else.
const REDIS_TIMEOUT: Duration = Duration::from_secs(1);

pub const IN_FLIGHT_METRIC: &str = "http_requests_in_flight";

#[derive(clap::Args)]
pub struct Options {
    #[arg(long)]
    database: String,
    #[arg(long)]
    redis: String,
    #[arg(long)]
    ttl_millis: u64,
    /// Use a plain ttl cache instead of the attribute.
    #[arg(long)]
    plain: bool,
    /// Load the products from 1 to this before listening.
    #[arg(long, conflicts_with = "plain")]
    warm: Option<i32>,
}

static TTL: OnceLock<Duration> = OnceLock::new();

/// A real shop would write `ttl = "5m"`. This one is told, so that the drill can scale it.
fn ttl() -> Duration {
    *TTL.get().expect("the ttl is set at start-up")
}

#[derive(Clone)]
struct Shop {
    db: PgPool,
    plain: Option<PlainCache>,
}

/// Prints the address of its listener once it is ready, and serves until it is killed.
#[tokio::main]
pub async fn run(options: Options) -> anyhow::Result<()> {
    TTL.get_or_init(|| Duration::from_millis(options.ttl_millis));
    let prometheus = PrometheusBuilder::new()
        .set_buckets(&[0.001, 0.01, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0])?
        .install_recorder()?;
    let db = database::connect(&options.database)
        .await
        .context("cannot connect to PostgreSQL")?;
    let plain = if options.plain {
        let cache = PlainCache::connect(&options.redis).await;
        Some(cache.context("cannot connect to Redis")?)
    } else {
        stampede_cached::Config::new()
            .redis(options.redis)
            .prefix("shop")
            .timeout(REDIS_TIMEOUT)
            .install()
            .await?;
        None
    };
    if let Some(last) = options.warm {
        let report = cached::warm_products(&db, 1..=last).await;
        ensure!(report.failed == 0, "warming failed: {report:?}");
    }

    let scrape = async move |State(shop): State<Shop>| {
        let busy = f64::from(shop.db.size()) - shop.db.num_idle() as f64;
        gauge!("db_pool_busy_connections").set(busy);
        prometheus.render()
    };
    let app = Router::new()
        .route("/deal", get(deal))
        .route("/products/{id}", get(product))
        .layer(middleware::from_fn_with_state(
            gauge!(IN_FLIGHT_METRIC),
            count_in_flight,
        ))
        .route("/metrics", get(scrape))
        .with_state(Shop { db, plain });
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    println!("{}", listener.local_addr()?);
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, app).await?)
}

async fn deal(State(shop): State<Shop>) -> Response {
    respond(match &shop.plain {
        Some(cache) => cache.product(&shop.db, DEAL).await,
        None => cached::deal(&shop.db).await,
    })
}

async fn product(State(shop): State<Shop>, Path(id): Path<i32>) -> Response {
    respond(match &shop.plain {
        Some(cache) => cache.product(&shop.db, id).await,
        None => cached::product(&shop.db, id).await,
    })
}

fn respond(lookup: Lookup) -> Response {
    match lookup {
        Ok(Some(product)) => Json(product).into_response(),
        Ok(None) => StatusCode::NOT_FOUND.into_response(),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, error.to_string()).into_response(),
    }
}

async fn count_in_flight(State(gauge): State<Gauge>, request: Request, next: Next) -> Response {
    /// Counts down on drop, since a client that hangs up cancels its handler.
    struct InFlight(Gauge);
    impl Drop for InFlight {
        fn drop(&mut self) {
            self.0.decrement(1);
        }
    }
    gauge.increment(1);
    let _in_flight = InFlight(gauge);
    next.run(request).await
}

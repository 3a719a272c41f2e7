//! The shop's HTTP interface.

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use metrics::{Gauge, gauge};
use metrics_exporter_prometheus::PrometheusHandle;
use serde::Serialize;
use serde_json::{Value, json};

use super::catalogue::Catalogue;
use super::database::Lookup;

pub const IN_FLIGHT_METRIC: &str = "http_requests_in_flight";

#[derive(Clone)]
pub struct Shop {
    pub catalogue: Catalogue,
    pub prometheus: PrometheusHandle,
}

pub fn router(shop: Shop) -> Router {
    let in_flight = middleware::from_fn_with_state(gauge!(IN_FLIGHT_METRIC), count_in_flight);
    Router::new()
        .route("/deal", get(deal))
        .route("/products/{id}", get(product))
        .route("/products/{id}/price", put(set_price))
        .route("/categories/{id}", get(category))
        .layer(in_flight)
        .route("/health", get(health))
        .route("/outdated", get(outdated))
        .route("/metrics", get(scrape))
        .with_state(shop)
}

async fn deal(State(shop): State<Shop>) -> Response {
    respond(shop.catalogue.deal().await)
}

async fn product(State(shop): State<Shop>, Path(id): Path<i32>) -> Response {
    respond(shop.catalogue.product(id).await)
}

async fn category(State(shop): State<Shop>, Path(id): Path<i32>) -> Response {
    let page = shop.catalogue.category(id).await;
    respond(page.map(|page| Some(page).filter(|page| !page.is_empty())))
}

async fn set_price(
    State(shop): State<Shop>,
    Path(id): Path<i32>,
    Json(cents): Json<i32>,
) -> Response {
    if cents < 0 {
        let reason = "a price is a number of cents, 0 or more";
        return (StatusCode::UNPROCESSABLE_ENTITY, reason).into_response();
    }
    let found = shop.catalogue.set_price(id, cents).await;
    respond(found.map(|found| found.then_some(cents)))
}

/// Always a 200: an instance serves without Redis, and a restart would only empty its cache.
async fn health() -> Json<Value> {
    let health = stampede_cached::health();
    Json(json!({
        "redis": health.redis,
        "cause": health.cause,
        "pending_invalidations": health.pending_invalidations,
    }))
}

/// What `stampede override products --verify 0.01` has found in this instance, by function.
async fn outdated() -> Json<Value> {
    let findings = stampede_cached::stats().into_iter().map(|it| {
        let found =
            json!({ "verified": it.verified, "outdated": it.outdated, "keys": it.outdated_keys });
        (it.name, found)
    });
    Json(findings.collect())
}

async fn scrape(State(shop): State<Shop>) -> String {
    let db = &shop.catalogue.db;
    gauge!("db_pool_busy_connections").set(f64::from(db.size()) - db.num_idle() as f64);
    shop.prometheus.render()
}

fn respond(lookup: Lookup<Option<impl Serialize>>) -> Response {
    match lookup {
        Ok(Some(found)) => Json(found).into_response(),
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

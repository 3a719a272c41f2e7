//! What one request's trace shows of the cache, through OpenTelemetry's SDK. Needs `redis-server`.

use std::collections::HashMap;
use std::time::Duration;

use harness::{Deployment, PATIENCE, Redis};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::{InMemorySpanExporter, SdkTracerProvider, SpanData};
use stampede_cached::{Config, Invalidation, stampede_cached, stats};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::{Instrument, Level, info_span};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// How long the slow steps take at least.
const SLOW: Duration = Duration::from_millis(50);

static STOCK_GATE: Semaphore = Semaphore::const_new(0);
static NEWS_GATE: Semaphore = Semaphore::const_new(1);

#[stampede_cached(name = "page", ttl = "1h", tags = ["private tag"])]
async fn page(user: &str) -> String {
    price(user).await
}

/// Nothing stays in memory, so a second call is answered by Redis.
#[stampede_cached(name = "price", ttl = "1h", distributed, capacity = 0)]
async fn price(user: &str) -> String {
    sleep(SLOW).instrument(info_span!("query")).await;
    format!("the price for {user}")
}

#[stampede_cached(name = "stock", ttl = "1h")]
async fn stock(user: &str) -> Result<(), String> {
    drop(STOCK_GATE.acquire().await);
    Err(format!("no stock for {user}"))
}

#[stampede_cached(name = "news", ttl = "1ms", stale = "1h")]
async fn news() {
    NEWS_GATE.acquire().await.unwrap().forget();
}

#[stampede_cached(name = "rows", ttl = "1ms", stale = "1h", batch = ids, merge = 10, max_loads = 1)]
async fn rows(ids: &[u32]) -> HashMap<u32, ()> {
    sleep(SLOW).await;
    ids.iter().map(|id| (*id, ())).collect()
}

struct Trace(Vec<SpanData>);

impl Trace {
    /// A span's name and the attributes that the library gives it.
    fn label(span: &SpanData) -> String {
        let attributes = span.attributes.iter();
        let mut words: Vec<_> = attributes
            .map(|it| format!("{}={}", it.key, it.value))
            .collect();
        words.sort();
        words.insert(0, span.name.to_string());
        words.join(" ")
    }

    #[track_caller]
    fn find(&self, label: &str) -> &SpanData {
        let found = self.0.iter().find(|span| Self::label(span) == label);
        found.unwrap_or_else(|| panic!("no span is `{label}`"))
    }

    #[track_caller]
    fn duration(&self, label: &str) -> Duration {
        let span = self.find(label);
        span.end_time.duration_since(span.start_time).unwrap()
    }

    /// A span and all under it, in the order in which they started.
    fn outline(&self, span: &SpanData, indent: &str) -> String {
        let is_child = |it: &&SpanData| it.parent_span_id == span.span_context.span_id();
        let mut children: Vec<_> = self.0.iter().filter(is_child).collect();
        children.sort_by_key(|child| child.start_time);
        let deeper = format!("{indent}  ");
        let lines = children.iter().map(|child| self.outline(child, &deeper));
        format!(
            "\n{indent}{}{}",
            Self::label(span),
            lines.collect::<String>()
        )
    }
}

async fn until(holds: impl Fn() -> bool) {
    let poll = async {
        while !holds() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(PATIENCE, poll).await.unwrap();
}

fn count(function: &str, counter: fn(&stampede_cached::Stats) -> usize) -> usize {
    stats()
        .iter()
        .filter(|it| it.name == function)
        .map(counter)
        .sum()
}

#[tokio::test]
async fn a_trace_shows_each_cached_call_where_it_was_answered_and_where_the_time_went() {
    let exporter = InMemorySpanExporter::default();
    let provider = SdkTracerProvider::builder().with_simple_exporter(exporter.clone());
    let provider = provider.build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("test"));
    let layer = layer.with_location(false).with_threads(false);
    let layer = layer.with_target(false).with_tracked_inactivity(false);
    let levels = Targets::new().with_default(Level::INFO);
    let levels = levels.with_target("cached_runtime::engine::hit", Level::DEBUG);
    tracing_subscriber::registry()
        .with(layer)
        .with(levels)
        .init();
    let redis = Redis::start();
    let config = Config::new().redis(redis.url()).timeout(PATIENCE);
    config.install().await.unwrap();

    news().await;
    let other = async { stock("private").await };
    tokio::spawn(other.instrument(info_span!("other request")));
    until(|| count("stock", |it| it.waiters) == 1).await;
    tokio::spawn(async {
        until(|| count("stock", |it| it.waiters) == 2).await;
        sleep(SLOW).await;
        STOCK_GATE.add_permits(1);
    });
    let request = async {
        page("private").await;
        page("private").await;
        price("private").await;
        stock("private").await.unwrap_err();
        news().await;
        // Its refresh starts.
        tokio::task::yield_now().await;
        price("private").set("private".into()).await.unwrap();
        let write = sleep(SLOW).instrument(info_span!("write"));
        Invalidation::new().tag("private tag").after(write).await;
        page("private").invalidate().await.unwrap();
    };
    request.instrument(info_span!("request")).await;
    // The refresh behind the stale value outlasts the request.
    sleep(SLOW).await;
    NEWS_GATE.add_permits(1);
    let spans = || exporter.get_finished_spans().unwrap();
    until(|| spans().iter().any(|span| span.name == "request")).await;

    let trace = Trace(spans());
    let request = trace.find("request");
    let expected = "
request
  cache.call function=page result=value source=Loaded
    cache.load cause=Miss function=page
      cache.call function=price result=value source=Loaded
        cache.redis op=look
        cache.load cause=Miss function=price
          query
        cache.redis op=commit
  cache.call function=price result=value source=Redis
    cache.redis op=look
  cache.call function=stock result=error source=Joined
    cache.wait on=load
  cache.load cause=Stale function=news
  cache.set function=price
  write
  cache.invalidate functions=0 keys=0 tags=1
  cache.invalidate function=page functions=0 keys=1 tags=0";
    let outline = trace.outline(request, "");
    assert!(outline == expected, "{outline}");

    let hits = request.events.iter().filter(|it| it.name == "cache hit");
    let hits = hits.map(|hit| {
        let is_ours =
            |it: &&opentelemetry::KeyValue| matches!(it.key.as_str(), "function" | "source");
        let values = hit.attributes.iter().filter(is_ours);
        Vec::from_iter(values.map(|it| it.value.to_string())).join(" ")
    });
    assert_eq!(Vec::from_iter(hits), ["page Memory", "news Stale"]);

    assert!(trace.duration("cache.wait on=load") >= SLOW);
    assert!(trace.duration("cache.load cause=Miss function=price") >= SLOW);
    let invalidation = trace.find("cache.invalidate functions=0 keys=0 tags=1");
    assert!(invalidation.start_time >= trace.find("write").end_time);
    let refresh = trace.find("cache.load cause=Stale function=news");
    assert!(request.end_time + SLOW <= refresh.end_time);
    assert!(!format!("{:?}", trace.0).contains("private"));

    // The third call is merged into the second's run. Later it finds its id stale.
    let merged = async {
        rows(&[3]).await;
        sleep(SLOW).await;
        rows(&[3]).await;
    };
    tokio::join!(biased; rows(&[1]), rows(&[2]), merged.instrument(info_span!("merged")));
    until(|| spans().iter().any(|span| span.name == "merged")).await;
    let expected = "
merged
  cache.call function=rows result=value source=Loaded
    cache.wait on=permit
    cache.wait on=load
  cache.load cause=Stale function=rows";
    let trace = Trace(spans());
    let outline = trace.outline(trace.find("merged"), "");
    assert!(outline == expected, "{outline}");
}

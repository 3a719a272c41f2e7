//! What Prometheus and the log are told, and that `monitoring/` and the docs ask for no more.
//! Needs Redis. It is a binary of its own because it installs the global recorder.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use harness::{Deployment, PATIENCE, Redis, Scratch, wait_until};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use metrics_util::layers::FanoutBuilder;
use stampede_cached::testing::isolate;
use stampede_cached::{Cache, Config, stampede_cached, stats, warm};
use tokio::time::sleep;

const ALERTS: &str = include_str!("../monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../monitoring/dashboard.json");
const MANUAL: &str = include_str!("../docs/reference/monitoring.md");

/// The exporter as it comes, which renders histograms as summaries, and with buckets.
static EXPORTERS: LazyLock<[PrometheusHandle; 2]> = LazyLock::new(|| {
    let with_buckets = PrometheusBuilder::new().set_buckets(&[0.1, 1.0]).unwrap();
    let recorders = [PrometheusBuilder::new(), with_buckets].map(|it| it.build_recorder());
    let handles = recorders.each_ref().map(|recorder| recorder.handle());
    let both = recorders
        .into_iter()
        .fold(FanoutBuilder::default(), FanoutBuilder::add_recorder);
    metrics::set_global_recorder(both.build()).unwrap();
    handles
});

/// Empty caches and a log of their own. The recorder is the process's, so tests take turns.
fn observe() -> (impl Fn(&str) -> Vec<String>, impl Sized) {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    LazyLock::force(&EXPORTERS);
    let scratch = Scratch::create();
    let path = scratch.join("log");
    let subscriber = tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(Arc::new(std::fs::File::create(&path).unwrap()));
    let logging = tracing::subscriber::set_default(subscriber.finish());
    let lines_with = move |text: &str| {
        let log = std::fs::read_to_string(&path).unwrap();
        let lines = log.lines().filter(|line| line.contains(text));
        lines.map(String::from).collect()
    };
    (lines_with, (isolate(), logging, scratch, turn))
}

/// A metric's name with some labels, as in a scrape or a query.
#[derive(Debug)]
struct Series {
    name: String,
    labels: BTreeMap<String, String>,
}

impl Series {
    /// Reads the series that `text` starts with.
    fn parse(text: &str) -> Self {
        let end = text.find(|c: char| !c.is_ascii_lowercase() && c != '_');
        let (name, rest) = text.split_at(end.unwrap_or(text.len()));
        let braces = rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let labels = braces.into_iter().flat_map(|(labels, _)| labels.split(','));
        let labels = labels.map(|label| label.split_once('=').unwrap());
        let bare = |word: &str| word.trim_matches([' ', '~', '\\', '"']).to_owned();
        Self {
            name: name.into(),
            labels: labels
                .map(|(name, value)| (bare(name), bare(value)))
                .collect(),
        }
    }

    /// Every series of ours that a file names.
    fn all_in(text: &str) -> Vec<Self> {
        let starts = text.match_indices("cache_").map(|(at, _)| at);
        starts.map(|at| Self::parse(&text[at..])).collect()
    }
}

struct Scrape(Vec<(Series, f64)>);

impl Scrape {
    /// Waits for no publication.
    fn of(exporters: &[PrometheusHandle]) -> Self {
        let text: String = exporters.iter().map(PrometheusHandle::render).collect();
        let samples = text.lines().filter(|line| line.starts_with("cache_"));
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse().unwrap();
        Self(
            samples
                .map(|line| (Series::parse(line), value(line)))
                .collect(),
        )
    }

    fn now() -> Self {
        stats();
        Self::of(&EXPORTERS[..1])
    }

    /// The sum of what a selector picks, which must be something.
    #[track_caller]
    fn sum(&self, selector: &str) -> f64 {
        let Series { name, labels } = Series::parse(selector);
        let has_labels = |it: &Series| labels.iter().all(|(k, v)| it.labels.get(k) == Some(v));
        let picked = self
            .0
            .iter()
            .filter(|(it, _)| it.name == name && has_labels(it));
        let sum = picked.map(|(_, value)| *value).reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no {selector} in the scrape"))
    }
}

async fn join(redis: &Redis) {
    let config = Config::new().redis(redis.url()).timeout(PATIENCE);
    config.install().await.unwrap();
}

#[tokio::test]
async fn the_alerts_the_dashboard_and_the_manual_match_a_real_scrape() {
    #[stampede_cached(ttl = "1h", distributed, load_timeout = "10ms", fallback = ())]
    async fn account(how: &str) -> Result<(), ()> {
        match how {
            "private error" => Err(()),
            "private timeout" => std::future::pending().await,
            "private panic" => panic!("as the test asks"),
            _ => Ok(()),
        }
    }
    let (_, _guard) = observe();
    let redis = Redis::start();
    join(&redis).await;
    for how in [
        "private",
        "private error",
        "private timeout",
        "private panic",
    ] {
        let _ = std::panic::AssertUnwindSafe(account(how))
            .catch_unwind()
            .await;
    }
    stats();
    let scrape = Scrape::of(&*EXPORTERS);

    for file in [ALERTS, DASHBOARD, MANUAL] {
        let queries = Series::all_in(file);
        assert!(queries.len() >= 10);
        for Series { name, labels } in queries {
            scrape.sum(&name);
            // Prometheus adds `job`, and Grafana fills in `$function`.
            for (label, values) in labels.iter().filter(|(_, value)| !value.starts_with('$')) {
                for value in values.split('|') {
                    scrape.sum(&format!("{name}{{{label}={value}}}"));
                }
            }
        }
    }

    let text = EXPORTERS[0].render();
    for line in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
        let name = Series::parse(line).name;
        assert!(
            text.contains(&format!("# HELP {name} ")),
            "{name} has no help"
        );
        assert!(
            MANUAL.contains(&format!("| `{name}`")),
            "{name} is not in the manual"
        );
        assert!(DASHBOARD.contains(&name), "{name} is not on the dashboard");
    }
    serde_json::from_str::<serde_json::Value>(DASHBOARD).unwrap();
    for line in ALERTS
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(MANUAL.contains(line.1), "{} is not in the manual", line.1);
    }

    assert!(!text.contains("private"), "a label holds a key:\n{text}");
    let labels = scrape.0.iter().flat_map(|(series, _)| series.labels.keys());
    let expected = ["cause", "function", "kind", "le", "quantile", "result"];
    assert_eq!(
        labels.map(String::as_str).collect::<BTreeSet<_>>(),
        expected.into()
    );
}

#[tokio::test(start_paused = true)]
async fn requests_equal_calls_made_and_loads_equal_runs_of_the_body() {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[stampede_cached(name = "sums", ttl = "10s", stale = "1m")]
    async fn get(id: u32) -> Result<u32, ()> {
        RUNS.fetch_add(1, SeqCst);
        sleep(Duration::from_secs(1)).await;
        (id > 0).then_some(id).ok_or(())
    }
    let (_, _guard) = observe();
    let herd = |id, callers| join_all((0..callers).map(move |_| get(id)));
    herd(1, 100).await;
    herd(1, 30).await;
    herd(0, 5).await;
    sleep(Duration::from_secs(20)).await;
    herd(1, 7).await;
    warm([2, 3].map(get)).await;
    get(2).refresh().await.unwrap();

    let scrape = Scrape::now();
    for (selector, expected) in [
        ("cache_requests_total{function=sums}", 142),
        ("cache_requests_total{function=sums,result=miss}", 105),
        ("cache_requests_total{function=sums,result=hit}", 30),
        ("cache_requests_total{function=sums,result=stale}", 7),
        ("cache_coalesced_total{function=sums}", 103),
        ("cache_loads_total{function=sums}", RUNS.load(SeqCst)),
        ("cache_loads_total{function=sums,cause=miss,result=ok}", 1),
        (
            "cache_loads_total{function=sums,cause=miss,result=error}",
            1,
        ),
        ("cache_loads_total{function=sums,cause=stale}", 1),
        ("cache_loads_total{function=sums,cause=warm}", 2),
        ("cache_loads_total{function=sums,cause=refresh}", 1),
        ("cache_load_duration_seconds_count{function=sums}", 6),
        ("cache_load_duration_seconds_sum{function=sums}", 6),
        ("cache_wait_duration_seconds_count{function=sums}", 105),
        ("cache_wait_duration_seconds_sum{function=sums}", 105),
        ("cache_entries{function=sums}", 3),
    ] {
        assert_eq!(scrape.sum(selector).round(), expected as f64, "{selector}");
    }
}

#[tokio::test]
async fn the_loads_that_come_by_themselves_start_at_zero() {
    let (_, _guard) = observe();
    let cache = Cache::<u8, u8, ()>::builder("unused").ttl(Duration::from_secs(60));
    let _cache = cache.strategy("swr").build().unwrap();
    let scrape = Scrape::now();
    for cause in ["miss", "stale"] {
        for result in ["ok", "error", "timeout", "panic"] {
            let series =
                format!("cache_loads_total{{function=unused,cause={cause},result={result}}}");
            assert_eq!(scrape.sum(&series), 0.0);
        }
    }
}

#[tokio::test]
async fn hits_are_published_without_a_call_of_stats() {
    #[stampede_cached(name = "unasked", ttl = "1h")]
    async fn get() {}
    let (_, _guard) = observe();
    for _ in 0..4 {
        get().await;
    }
    let hits = "cache_requests_total{function=\"unasked\",result=\"hit\"} 3\n";
    wait_until("the hits are published", || {
        EXPORTERS[0].render().contains(hits)
    });
}

#[tokio::test]
async fn the_gauges_show_a_stuck_load_and_fall_to_zero_when_its_cache_is_gone() {
    let (_, _guard) = observe();
    let cache = Cache::<u8, u8, ()>::builder("gauges").ttl(Duration::from_secs(3600));
    let cache = cache.build().unwrap();
    cache.set(0, 0).await.unwrap();
    let gauges = || {
        let scrape = Scrape::now();
        [
            "running_loads",
            "waiters",
            "entries",
            "oldest_load_age_seconds",
        ]
        .map(|name| scrape.sum(&format!("cache_{name}{{function=gauges}}")))
    };
    let gate = Arc::new(tokio::sync::Notify::new());
    let call = |gate: Arc<tokio::sync::Notify>| {
        cache.get_or_load(1, || async move { gate.notified().map(|()| Ok(1)).await })
    };
    let look = async {
        sleep(Duration::from_millis(50)).await;
        let [loads, waiters, entries, oldest] = gauges();
        assert_eq!([loads, waiters, entries], [1.0, 3.0, 1.0]);
        assert!(oldest >= 0.04, "{oldest}");
        gate.notify_one();
    };
    tokio::join!(biased; join_all((0..3).map(|_| call(gate.clone()))), look);
    drop(cache);
    tokio::task::yield_now().await;
    wait_until("the gauges are zero", || gauges() == [0.0; 4]);
}

#[tokio::test]
async fn a_load_has_a_span_with_its_function_and_cause() {
    #[stampede_cached(name = "traced", ttl = "1h")]
    async fn get() {
        tracing::info!("querying");
    }
    let (log, _guard) = observe();
    get().await;
    get().await;
    get().refresh().await;
    let lines = log("querying");
    assert_eq!(lines.len(), 2);
    for (line, cause) in lines.iter().zip(["Miss", "Refresh"]) {
        let span = format!("cache.load{{function=\"traced\" cause={cause}}}");
        assert!(line.contains(&span), "{line}");
    }
}

#[tokio::test]
async fn a_redis_outage_is_logged_once_and_shown_by_the_gauges() {
    #[stampede_cached(ttl = "1h", distributed)]
    async fn get(id: u32) -> u32 {
        id
    }
    let (log, _guard) = observe();
    let redis = Redis::start();
    join(&redis).await;
    get(0).await;
    let state = || {
        let scrape = Scrape::now();
        [
            "cache_redis_breaker_open",
            "cache_redis_pending_invalidations",
        ]
        .map(|it| scrape.sum(it))
    };
    let errors = || Scrape::now().sum("cache_redis_errors_total{kind=connection}");
    assert_eq!(state(), [0.0, 0.0]);

    redis.kill();
    for id in 1..200 {
        assert_eq!(get(id).await, id);
    }
    get(0).invalidate().await.unwrap_err();
    let before = errors();
    wait_until("two more probes have failed", || errors() >= before + 2.0);
    assert_eq!(state(), [1.0, 1.0]);
    assert_eq!(log("WARN").len(), 1, "{:#?}", log(""));
    assert_eq!(log("Redis is unavailable").len(), 1);

    redis.restart();
    wait_until("Redis is in use again", || state() == [0.0, 0.0]);
    assert_eq!(log("Redis is back").len(), 1);
}

#[cfg(feature = "postgres")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn the_gauges_show_a_feed_that_falls_behind() {
    use stampede_cached::postgres::{Feed, SCHEMA};

    let (_, _guard) = observe();
    let state = || {
        let scrape = Scrape::now();
        ["cache_feed_lag_seconds", "cache_feed_faulty"].map(|it| scrape.sum(it))
    };
    assert_eq!(state(), [0.0, 0.0]);
    let server = harness::Postgres::start();
    server.sql(SCHEMA);
    let _feed = Feed::start(&server.url()).await.unwrap();
    wait_until("it is well", || {
        matches!(state(), [f64::MIN_POSITIVE..2.0, 0.0])
    });
    server.stop();
    wait_until("it is behind", || matches!(state(), [(2.0..), 1.0]));
}

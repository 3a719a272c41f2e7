#![cfg(feature = "metrics")]

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use harness::{Deployment, PATIENCE, Redis, wait_until};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use stampede_cached::{Cache, Config, Origin};

static THREADS: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// The recorder hangs on the function `stuck` while the test holds this.
static GATE: RwLock<()> = RwLock::new(());
static HUNG: AtomicUsize = AtomicUsize::new(0);
static HAS_LOADED: AtomicBool = AtomicBool::new(false);
static SAW_REDIS_ERRORS: AtomicBool = AtomicBool::new(false);
/// The load that hangs keeps one permit.
static DB: Origin = Origin::new("postgres", 2);

struct Hanging;

fn visit(key: &Key) {
    let thread = std::thread::current().name().unwrap_or_default().to_owned();
    let is_exporter = thread == "stampede-metrics";
    THREADS.lock().unwrap().push(thread);
    SAW_REDIS_ERRORS.fetch_or(key.name() == "cache_redis_errors_total", SeqCst);
    let is_stuck = key.labels().any(|label| label.value() == "stuck");
    let is_first_load =
        || key.name() == "cache_load_duration_seconds" && !HAS_LOADED.swap(true, SeqCst);
    if is_stuck && (is_exporter || is_first_load()) {
        HUNG.fetch_add(1, SeqCst);
        drop(GATE.read());
    }
}

impl Recorder for Hanging {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        visit(key);
        Counter::noop()
    }
    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        visit(key);
        Gauge::noop()
    }
    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        visit(key);
        Histogram::noop()
    }
}

fn runtime() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.thread_name("caller").enable_all().build().unwrap()
}

fn cache(name: &str) -> Cache<u32, u32, ()> {
    let builder = Cache::builder(name).ttl(Duration::from_secs(3600));
    builder.distributed(true).origin(&DB).build().unwrap()
}

#[test]
fn a_recorder_that_hangs_holds_up_no_other_call_and_never_runs_on_the_redis_thread() {
    metrics::set_global_recorder(Hanging).unwrap();
    let (redis, callers, warmer) = (Redis::start(), runtime(), runtime());
    let config = Config::new().redis(redis.url()).timeout(PATIENCE);
    callers.block_on(config.install()).unwrap();
    wait_until("a round has ended", || {
        cache("first");
        SAW_REDIS_ERRORS.load(SeqCst)
    });
    let shut = GATE.write().unwrap();
    let stuck = cache("stuck");
    let warming = stuck.clone();
    warmer.spawn(async move {
        stampede_cached::warm([warming.get_or_load(0, || async { Ok(0) })]).await
    });
    wait_until("the thread and a load hang", || HUNG.load(SeqCst) >= 2);

    let calls = callers.spawn(async move {
        for cache in [stuck, cache("new")] {
            for _ in 0..2 {
                assert_eq!(cache.get_or_load(1, || async { Ok(7) }).await, Ok(7));
            }
            cache.invalidate(&1).await.unwrap();
        }
        redis.kill();
        assert_eq!(cache("new").get_or_load(2, || async { Ok(8) }).await, Ok(8));
        assert_eq!(stampede_cached::health().redis, Some(false));
    });
    wait_until("the calls have ended", || calls.is_finished());
    drop(shut);
    callers.block_on(calls).unwrap();
    let mut threads = THREADS.lock().unwrap().clone();
    threads.sort();
    threads.dedup();
    assert_eq!(threads, ["caller", "stampede-metrics"]);
}

//! What runs inside a member's process.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Instant, SystemTime};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use serde_json::{Value, json};
use stampede_cached::{Call, Config, Load, stampede_cached};
use tokio::sync::oneshot;

use super::protocol::{Event, MARK, Order, Stats};
use super::{Answer, Failure, Op, Product, Served, Setup, Source, Warmed, Warming};

/// A cached function, as the operations on it.
pub struct Function(Box<dyn Fn(Op) -> BoxFuture<'static, Value> + Send + Sync>);

impl Function {
    pub fn of<L: Load<Output = Answer> + Send + 'static>(function: fn(String) -> Call<L>) -> Self {
        Self::handled_by(move |op| apply(function, op))
    }

    pub fn handled_by<F>(handler: impl Fn(Op) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Value> + Send + 'static,
    {
        Self(Box::new(move |op| handler(op).boxed()))
    }
}

async fn apply<L>(function: fn(String) -> Call<L>, op: Op) -> Value
where
    L: Load<Output = Answer> + Send + 'static,
{
    let text = |answer: Answer| answer.map(|product| product.text);
    match op {
        Op::Call { keys, at_once } => {
            let calls = stream::iter(keys).map(|key| call(function, key).boxed());
            json!(calls.buffered(at_once).collect::<Vec<_>>().await)
        }
        Op::Peek(key) => json!(function(key).peek().await.map(|product| product.text)),
        Op::Set(key, text) => told(function(key.clone()).set(Product { key, text }).await),
        Op::Invalidate(key) => told(function(key).invalidate().await),
        Op::InvalidateEach(keys) => {
            let told = stream::iter(keys)
                .map(|key| async move { function(key).invalidate().await.is_ok() }.boxed());
            json!(
                told.buffered(64)
                    .filter(|told| std::future::ready(*told))
                    .count()
                    .await
            )
        }
        Op::InvalidateIf(key, text) => told(
            function(key)
                .invalidate_if(move |held| held.text == text)
                .await,
        ),
        Op::InvalidateAll => told(function(String::new()).invalidate_all().await),
        Op::Refresh(key) => json!(text(function(key).refresh().await)),
        Op::Bypass(key) => json!(text(function(key).bypass().await)),
        Op::Warm(Warming {
            keys,
            concurrency,
            older_than,
        }) => {
            let mut warming =
                stampede_cached::warm(keys.into_iter().map(function)).concurrency(concurrency);
            if let Some(age) = older_than {
                warming = warming.older_than(age);
            }
            let report = warming.await;
            json!(Warmed {
                loaded: report.loaded,
                already_fresh: report.already_fresh,
                failed: report.failed
            })
        }
        other => panic!("{other:?} is not for a function of one key"),
    }
}

async fn call<L>(function: fn(String) -> Call<L>, key: String) -> Served
where
    L: Load<Output = Answer> + Send + 'static,
{
    let start = Instant::now();
    let ended = std::panic::AssertUnwindSafe(function(key.clone()).detailed())
        .catch_unwind()
        .await;
    let took = start.elapsed();
    let Ok((answer, outcome)) = ended else {
        return Served {
            result: Err(Failure::Panic),
            source: Source::Loaded,
            age: took,
            took,
        };
    };
    let result = answer.map(|product| {
        assert_eq!(product.key, key, "served the value of another key");
        product.text
    });
    let source = serde_json::from_value(json!(format!("{:?}", outcome.source))).unwrap();
    Served {
        result,
        source,
        age: outcome.age,
        took,
    }
}

pub fn told<T: serde::Serialize>(result: Result<T, stampede_cached::Error>) -> Value {
    json!(result.map_err(|error| error.to_string()))
}

#[stampede_cached(name = "probe", ttl = "1h", strategy = "lock")]
async fn probe(number: u64) -> u64 {
    number
}

#[stampede_cached(name = "marker", ttl = "1h")]
async fn marker(number: u64) -> u64 {
    number
}

async fn run(function: &Function, op: Op) -> Value {
    match op {
        Op::InvalidateTag(tag) => told(stampede_cached::invalidate_tag(&tag).await),
        Op::WallClock => json!(SystemTime::now()),
        Op::Probe(number) => {
            json!(probe(number).detailed().await.1.source == stampede_cached::Source::Memory)
        }
        Op::Marker(number) => {
            json!(marker(number).detailed().await.1.source == stampede_cached::Source::Memory)
        }
        Op::InvalidateMarker(number) => told(marker(number).invalidate().await),
        Op::Stats => {
            let found = stampede_cached::stats()
                .into_iter()
                .find(|stats| stats.name == "product");
            json!(found.map_or_else(Stats::default, |stats| Stats {
                hits: stats.hits,
                misses: stats.misses,
                stale_served: stats.stale_served,
                loads: stats.loads,
                coalesced: stats.coalesced,
                bad_entries: stats.bad_entries,
                waiters: stats.waiters,
                active_flights: stats.active_flights,
            }))
        }
        op => function.0(op).await,
    }
}

const PLANNED_PANIC: &str = "the test asked for this panic";

static LOADS: Mutex<BTreeMap<u64, oneshot::Sender<Result<String, Failure>>>> =
    Mutex::new(BTreeMap::new());

/// The body of a cached function: asks the test's origin.
pub async fn load(key: String) -> Answer {
    Ok(load_many(vec![key]).await?.into_values().next().unwrap())
}

/// The body of a batch function.
pub async fn load_many(keys: Vec<String>) -> Result<HashMap<String, Product>, Failure> {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let (id, (sender, ended)) = (NEXT.fetch_add(1, Ordering::Relaxed), oneshot::channel());
    LOADS.lock().unwrap().insert(id, sender);
    emit(&Event::Load {
        id,
        keys: keys.clone(),
    });
    let result = ended.await.unwrap();
    assert!(result != Err(Failure::Panic), "{PLANNED_PANIC}");
    let text = result?;
    Ok(keys
        .into_iter()
        .map(|key| {
            (
                key.clone(),
                Product {
                    key,
                    text: text.clone(),
                },
            )
        })
        .collect())
}

fn emit(event: &Event) {
    let line = format!("{MARK}{}\n", json!(event));
    let _ = io::stdout().write_all(line.as_bytes());
}

struct LogWriter;

impl Write for LogWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        emit(&Event::Log(
            String::from_utf8_lossy(line).trim_end().to_owned(),
        ));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn config(setup: &Setup) -> Config {
    let mut config = match &setup.url {
        Some(url) => Config::new().redis(url),
        None => Config::from_env().unwrap(),
    };
    if let Some(timeout) = setup.timeout {
        config = config.timeout(timeout);
    }
    if let Some(window) = setup.gap_window {
        config = config.gap_window(window);
    }
    if let Some(bytes) = setup.max_value_size {
        config = config.max_value_size(bytes);
    }
    #[cfg(feature = "redis-tls")]
    if let Some(file) = &setup.ca_file {
        config = config.tls_ca(std::fs::read(file).unwrap());
    }
    config
}

/// Obeys the test until it ends this process.
pub fn serve(function: Function, setup: &Setup) -> ! {
    std::panic::set_hook(Box::new(|panic| {
        if !panic.to_string().contains(PLANNED_PANIC) {
            emit(&Event::Panic(panic.to_string()));
        }
    }));
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::DEBUG)
        .with_writer(|| LogWriter)
        .init();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()
        .unwrap();
    // The link to Redis must not depend on the runtime that made it, so that one is dropped.
    let installer = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap();
    installer
        .block_on(async { config(setup).install().await })
        .unwrap();
    drop(installer);

    let function = Arc::new(function);
    let mut tasks = HashMap::new();
    for line in io::stdin().lines() {
        match serde_json::from_str(&line.unwrap()).unwrap() {
            Order::Run { id, op } => {
                let function = function.clone();
                let task = async move {
                    emit(&Event::Done {
                        id,
                        reply: run(&function, op).await,
                    })
                };
                tasks.insert(id, runtime.spawn(task));
            }
            Order::Cancel { id } => {
                let task = tasks.remove(&id).unwrap();
                task.abort();
                // The next order finds the future gone.
                let _ = runtime.block_on(task);
            }
            Order::EndLoad { id, after, result } => {
                let load = LOADS.lock().unwrap().remove(&id).unwrap();
                runtime.spawn(async move {
                    if !after.is_zero() {
                        tokio::time::sleep(after).await;
                    }
                    load.send(result)
                });
            }
        }
    }
    std::process::exit(0)
}

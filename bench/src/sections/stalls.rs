//! The longest call while a large cache grows, is cleared or is swept, and what it leaves behind.
//!
//! The runtime has one thread, so a call also waits for whatever the cache does in the background.

use std::collections::HashMap;
use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use stampede_cached::Cache;

use crate::child;
use crate::gauges::{MEGABYTE, thread_time};
use crate::report::{Report, count, digits, row};
use crate::sample::one_thread;
use crate::subjects::TTL;

const ENTRIES: u64 = 3_000_000;
const TAGS: u64 = 1_000_000;
const PATIENCE: Duration = Duration::from_secs(120);

/// The count of a value's references shows how many the cache has yet to free.
type Value = Arc<()>;
type Numbers = Cache<u64, Value, Infallible>;

pub fn run(report: &mut Report) -> Result<()> {
    let sizes = [ENTRIES / 10, ENTRIES];
    let [few, many] = sizes.map(|size| child::measure::<9>(&["stalls", &size.to_string()]));
    let (few, many) = (few?, many?);
    let cells = |at: usize| [digits(few[at]), digits(many[at])];
    let mut rows = Vec::from_iter(["growing", "cleared", "swept"].iter().enumerate().map(
        |(nth, phase)| {
            let name = format!("The longest call while {phase}, ms");
            row(
                &name,
                [&few, &many].map(|figures| both(&figures[nth * 2..])),
            )
        },
    ));
    rows.extend([
        row("Filling a `HashMap` of that size, ms", cells(6)),
        row("Still allocated once all have expired, MB", cells(7)),
        row(
            "A later entry, from its expiry until it is freed, s",
            cells(8),
        ),
    ]);
    report.table(
        "A large cache, by its entries",
        &row("measure", sizes.map(count)),
        &rows,
    );

    let sizes = [TAGS / 10, TAGS];
    let [few, many] = sizes.map(|size| child::measure::<3>(&["tags", &size.to_string()]));
    let (few, many) = (few?, many?);
    report.table(
        "A cache with a tag for each entry, by its entries",
        &row("measure", sizes.map(count)),
        &[
            row(
                "The longest call while growing, ms",
                [both(&few), both(&many)],
            ),
            row(
                "Still allocated once it is dropped, MB",
                [digits(few[2]), digits(many[2])],
            ),
        ],
    );
    Ok(())
}

fn both(times: &[f64]) -> String {
    format!("{} ({})", digits(times[0]), digits(times[1]))
}

/// The longest time between two laps, on the clock and on the processor.
struct Laps {
    last: (Instant, Duration),
    longest: [Duration; 2],
}

impl Laps {
    fn start() -> Self {
        let (last, longest) = ((Instant::now(), thread_time()), Default::default());
        Self { last, longest }
    }

    fn lap(&mut self) {
        let now = (Instant::now(), thread_time());
        self.longest[0] = self.longest[0].max(now.0 - self.last.0);
        self.longest[1] = self.longest[1].max(now.1 - self.last.1);
        self.last = now;
    }

    fn milliseconds(&self) -> [f64; 2] {
        self.longest.map(|time| time.as_secs_f64() * 1e3)
    }
}

async fn call(cache: &Numbers, key: u64, value: &Value) {
    let value = value.clone();
    let Ok(_) = cache.get_or_load(key, async || Ok(value)).await;
}

async fn grow(cache: &Numbers, entries: u64, value: &Value) -> Laps {
    let mut laps = Laps::start();
    for key in 0..entries {
        call(cache, key, value).await;
        laps.lap();
    }
    laps
}

/// Takes turns with the cache's own tasks until they have freed every copy of `value`.
async fn until_freed(value: &Value, mut laps: Laps) -> Result<Laps> {
    let start = Instant::now();
    while Arc::strong_count(value) > 1 {
        ensure!(start.elapsed() < PATIENCE, "the values are never freed");
        tokio::task::yield_now().await;
        laps.lap();
    }
    Ok(laps)
}

pub fn measure(entries: u64) -> Result<Vec<f64>> {
    let (runtime, value) = (one_thread()?, Value::default());
    let numbers = |ttl| {
        Numbers::builder("large")
            .capacity(entries as usize)
            .ttl(ttl)
    };
    let (cache, start) = (numbers(TTL).build()?, Instant::now());
    let growing = runtime.block_on(grow(&cache, entries, &value));
    let time_to_fill = start.elapsed();
    let cleared = runtime.block_on(async {
        let laps = Laps::start();
        cache.invalidate_all().await?;
        until_freed(&value, laps).await
    })?;

    // All expire at one moment, and whatever comes after it lives for a second.
    let expiry = Instant::now() + time_to_fill;
    let ttl_for = move |_: &Value| {
        let left = expiry.checked_duration_since(Instant::now());
        left.unwrap_or(Duration::from_secs(1))
    };
    let cache = numbers(TTL).ttl_for(ttl_for).build()?;
    let mut swept = None;
    let left = allocation_counter::measure(|| {
        swept = Some(runtime.block_on(async {
            for key in 0..entries {
                cache.set(key, value.clone()).await?;
            }
            until_freed(&value, Laps::start()).await
        }));
    });
    let swept = swept.expect("the closure has run")?;
    let start = Instant::now();
    runtime.block_on(async {
        call(&cache, 0, &value).await;
        until_freed(&value, Laps::start()).await
    })?;
    let later_entry = start.elapsed().as_secs_f64() - 1.0;

    let (mut map, start) = (HashMap::new(), Instant::now());
    (0..entries).for_each(|key| _ = map.insert(key, !key));
    let map_time = black_box((start.elapsed().as_secs_f64() * 1e3, map)).0;
    let phases = [growing, cleared, swept].map(|laps| laps.milliseconds());
    let rest = [map_time, left.bytes_current as f64 / MEGABYTE, later_entry];
    Ok([phases.as_flattened(), &rest].concat())
}

pub fn measure_tags(entries: u64) -> Result<Vec<f64>> {
    let (runtime, value, mut growing) = (one_thread()?, Value::default(), None);
    let builder = Numbers::builder("tagged")
        .capacity(entries as usize)
        .ttl(TTL);
    let cache = builder.tags(|key| vec![format!("row:{key}")]).build()?;
    let left = allocation_counter::measure(|| {
        growing = Some(runtime.block_on(async {
            let laps = grow(&cache, entries, &value).await;
            drop(cache);
            until_freed(&value, Laps::start()).await.map(|_| laps)
        }));
    });
    let [wall, processor] = growing.expect("the closure has run")?.milliseconds();
    Ok(vec![wall, processor, left.bytes_current as f64 / MEGABYTE])
}

//! Kinds of hit on a hot key, each beside a simpler one that is timed just before it.

use std::collections::HashMap;

use anyhow::Result;
use serde::Serialize;
use stampede_cached::stampede_cached;

use crate::hit_timer::{HitTimer, Workloads};
use crate::keys::{numbers, uuids};
use crate::report::{Report, Target, row};
use crate::sample::{interleave, one_thread};
use crate::subjects::{origin, subject};

/// It makes the same key as the `T` in it, but has no `Hash`, and so no witness.
#[derive(Serialize)]
#[serde(transparent)]
struct Unhashed<T>(T);

#[derive(Serialize, Hash)]
struct Page {
    tenant: u64,
    number: u32,
}

fn page(tenant: u64) -> Page {
    Page { tenant, number: 3 }
}

/// A [`HitTimer`] for a cached function whose argument is made from the key.
macro_rules! taking {
    ($argument:ty, |$key:ident: &$type:ty| $make:expr) => {{
        #[stampede_cached(ttl = "1h", skip(raw), name = concat!("calls-", line!()))]
        async fn function(argument: $argument, raw: $type) -> u64 {
            let _ = argument;
            origin(&raw)
        }
        subject!(|$key: &$type| function($make, *$key))
    }};
}

#[stampede_cached(ttl = "1h")]
fn synchronous(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", batch = ids)]
async fn batch(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|id| (*id, origin(id))).collect()
}

#[stampede_cached(ttl = "1h")]
async fn by_text(key: &str) -> u64 {
    origin(key)
}

#[stampede_cached(ttl = "1h", key = Unhashed(key))]
async fn by_unhashed_text(key: &str) -> u64 {
    origin(key)
}

type Timer<'a> = &'a dyn Fn() -> Result<f64>;

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let runtime = one_thread()?;
    let (ids, texts) = (Workloads::new(numbers).hot, Workloads::new(uuids).hot);
    let time = |cache: &dyn HitTimer<u64>| {
        cache.fill(&runtime, &ids[..1]);
        cache.time(&runtime, &ids, 1)
    };
    let time_text = |cache: &dyn HitTimer<str>| {
        cache.fill(&runtime, &texts[..1]);
        cache.time(&runtime, &texts, 1)
    };
    let plain: Timer = &|| time(&taking!(u64, |key: &u64| *key));
    // Each kind, the hit that it is compared with, and the most that their ratio may be.
    let kinds: [(&str, Timer, Timer, Option<f64>); _] = [
        (
            "an integer key, against one with no witness",
            plain,
            &|| time(&taking!(Unhashed<u64>, |key: &u64| Unhashed(*key))),
            Some(1.05),
        ),
        (
            "a string key, against one with no witness",
            &|| time_text(&subject!(|key: &str| by_text(key))),
            &|| time_text(&subject!(|key: &str| by_unhashed_text(key))),
            Some(1.05),
        ),
        (
            "a struct key, against one with no witness",
            &|| time(&taking!(Page, |key: &u64| page(*key))),
            &|| time(&taking!(Unhashed<Page>, |key: &u64| Unhashed(page(*key)))),
            Some(1.5),
        ),
        (
            "a synchronous function, against an async one",
            &|| time(&subject!(|key: &u64| async { synchronous(*key) })),
            plain,
            None,
        ),
        (
            "a batch of one id, against a plain call",
            &|| {
                time(&subject!(|key: &u64| async move {
                    batch(&[*key]).await.into_values().sum()
                }))
            },
            plain,
            None,
        ),
    ];
    let results = interleave(rounds * 3, &kinds, |(_, kind, simpler, _)| {
        let (simpler, kind) = (simpler()?, kind()?);
        Ok([kind, kind / simpler])
    })?;
    let mut rows = Vec::new();
    for ((name, _, _, most), cells) in kinds.iter().zip(&results) {
        let measure = format!("The time of a hit on {name}");
        match *most {
            Some(most) => report.target(&measure, cells[1].median(), Target::AtMost(most)),
            None => rows.push(row(name, cells)),
        }
    }
    let header = ["kind", "nanoseconds", "ratio"];
    report.table("Other kinds of hit, on a hot key", &header, &rows);
    Ok(())
}

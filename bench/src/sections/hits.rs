//! The cost of a hit, beside every peer.

use anyhow::{Context, Result};
use cached::macros::{cached, concurrent_cached};
use stampede_cached::stampede_cached;

use crate::hit_timer::{HitTimer, Workloads};
use crate::keys::Key;
use crate::report::{Report, row};
use crate::sample::{Samples, all_cores, cores, interleave};
use crate::subjects::maps::{DashMap, Papaya, PapayaOfRecords, QuickWithClock};
use crate::subjects::peers::{Amalgam, Foyer, Moka, QuickCache};
use crate::subjects::{OURS, Subject, origin, subject};

/// Twice the keys, so that no shard of any cache overflows. The attributes repeat it.
const CAPACITY: usize = 200_000;

#[stampede_cached(ttl = "1h", capacity = 200_000)]
async fn ours_by_id(key: u64) -> u64 {
    origin(&key)
}

#[stampede_cached(ttl = "1h", capacity = 200_000)]
async fn ours_by_name(key: &str) -> u64 {
    origin(key)
}

#[cached(ttl_secs = 3600, max_size = 200_000, sync_writes = "by_key")]
async fn cached_by_id(key: u64) -> u64 {
    origin(&key)
}

#[cached(ttl_secs = 3600, max_size = 200_000, sync_writes = "by_key")]
async fn cached_by_name(key: &str) -> u64 {
    origin(key)
}

#[concurrent_cached(ttl_secs = 3600, max_size = 200_000)]
async fn concurrent_by_id(key: u64) -> u64 {
    origin(&key)
}

#[concurrent_cached(ttl_secs = 3600, max_size = 200_000)]
async fn concurrent_by_name(key: &str) -> u64 {
    origin(key)
}

/// What a contender offers, which decides the ratios that it counts for.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Ours,
    TtlAndCoalescing,
    Ttl,
    Coalescing,
    Map,
}

pub struct Contender<K: ?Sized> {
    pub name: &'static str,
    class: Class,
    pub cache: Box<dyn HitTimer<K>>,
}

pub fn by_id() -> Vec<Contender<u64>> {
    contenders(
        subject!(|key: &u64| ours_by_id(*key)),
        subject!(|key: &u64| cached_by_id(*key)),
        subject!(|key: &u64| concurrent_by_id(*key)),
    )
}

pub fn by_name() -> Vec<Contender<str>> {
    contenders(
        subject!(|key: &str| ours_by_name(key)),
        subject!(|key: &str| cached_by_name(key)),
        subject!(|key: &str| concurrent_by_name(key)),
    )
}

/// Ours comes first.
fn contenders<K: Key + ?Sized>(
    ours: impl Subject<K>,
    cached: impl Subject<K>,
    concurrent: impl Subject<K>,
) -> Vec<Contender<K>> {
    use Class::{Coalescing, Map, Ours, Ttl, TtlAndCoalescing as Both};
    let new = |name, class, cache| Contender { name, class, cache };
    vec![
        new(OURS, Ours, Box::new(ours)),
        new("cached, by key", Both, Box::new(cached)),
        new("moka", Both, Box::new(Moka::new(CAPACITY))),
        new("amalgam-cache", Both, Box::new(Amalgam::new(CAPACITY))),
        new("cached, concurrent", Ttl, Box::new(concurrent)),
        new(QUICK, Coalescing, Box::new(QuickCache::new(CAPACITY))),
        new("foyer", Coalescing, Box::new(Foyer::new(CAPACITY))),
        new("papaya and a clock", Map, Box::new(Papaya::new())),
        new(
            "papaya of records, and a clock",
            Map,
            Box::new(PapayaOfRecords::new()),
        ),
        new("dashmap and a clock", Map, Box::new(DashMap::new())),
        new(
            "quick_cache and a clock",
            Map,
            Box::new(QuickWithClock::new(CAPACITY)),
        ),
    ]
}

const QUICK: &str = "quick_cache";

const HOT: usize = 0;
const HOT_PARALLEL: usize = 1;
const ZIPF: usize = 2;
const ZIPF_PARALLEL: usize = 3;

struct Results<K: ?Sized> {
    contenders: Vec<Contender<K>>,
    columns: [String; 4],
    nanoseconds: Vec<[Samples; 4]>,
}

impl<K: Key + ?Sized> Results<K> {
    fn measure(
        report: &mut Report,
        keys: &str,
        rounds: usize,
        contenders: Vec<Contender<K>>,
    ) -> Result<Self> {
        let (runtime, workloads) = (all_cores()?, Workloads::<K>::new());
        for contender in &contenders {
            contender.cache.fill(&runtime, &workloads.every_key);
        }
        let nanoseconds = interleave(rounds, &contenders, |Contender { name, cache, .. }| {
            let time = |keys, threads| cache.time(&runtime, keys, threads).context(*name);
            Ok([
                time(&workloads.hot, 1)?,
                time(&workloads.hot, cores())?,
                time(&workloads.zipf, 1)?,
                time(&workloads.zipf, cores())?,
            ])
        })?;
        let columns = [
            "hot key, 1 thread".to_owned(),
            format!("hot key, {} threads", cores()),
            "Zipf, 1 thread".to_owned(),
            format!("Zipf, {} threads", cores()),
        ];
        let rows = contenders.iter().zip(&nanoseconds);
        report.table(
            &format!("Nanoseconds per hit on each thread, {keys} keys"),
            &row("cache", &columns),
            &Vec::from_iter(rows.map(|(contender, cells)| row(contender.name, cells))),
        );
        Ok(Self {
            contenders,
            columns,
            nanoseconds,
        })
    }

    fn ours(&self, column: usize) -> f64 {
        self.nanoseconds[0][column].median()
    }

    /// How many times faster we are than the fastest of the chosen contenders.
    fn lead(&self, column: usize, chosen: impl Fn(&Contender<K>) -> bool) -> f64 {
        let rows = self.contenders.iter().zip(&self.nanoseconds);
        rows.filter(|(contender, _)| chosen(contender))
            .map(|(_, cells)| cells[column].median() / self.ours(column))
            .fold(f64::INFINITY, f64::min)
    }
}

/// On a shared host each core's speed jumps between two levels, which makes a ratio of medians
/// erratic. So this compares the totals of many alternating samples.
fn gain_from_threads(cache: &dyn HitTimer<u64>, rounds: usize) -> Result<f64> {
    let (runtime, hot) = (all_cores()?, Workloads::new().hot);
    let (mut alone, mut together) = (0.0, 0.0);
    for _ in 0..rounds * 5 {
        alone += 1.0 / cache.time(&runtime, &hot, 1)?;
        together += cores() as f64 / cache.time(&runtime, &hot, cores())?;
    }
    Ok(together / alone)
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let ids = Results::measure(report, "`u64`", rounds, by_id())?;
    for column in [HOT, HOT_PARALLEL, ZIPF, ZIPF_PARALLEL] {
        let workload = &ids.columns[column];
        report.ratio(
            &format!(
                "Hits a second, {workload}, against the fastest peer with a ttl and coalescing"
            ),
            ids.lead(column, |peer| peer.class == Class::TtlAndCoalescing),
        );
        report.ratio(
            &format!("Hits a second, {workload}, against {QUICK}"),
            ids.lead(column, |peer| peer.name == QUICK),
        );
    }
    report.ratio(
        &format!("Hits a second on a hot key, from 1 thread to {}", cores()),
        gain_from_threads(&*ids.contenders[0].cache, rounds)?,
    );

    let names = Results::measure(report, "24-byte `&str`", rounds, by_name())?;
    let has_ttl =
        |peer: &Contender<str>| matches!(peer.class, Class::TtlAndCoalescing | Class::Ttl);
    let leads = (0..names.columns.len()).map(|column| names.lead(column, has_ttl));
    report.ratio(
        "Hits a second with `&str` keys, against the fastest peer with a ttl, at worst",
        leads.fold(f64::INFINITY, f64::min),
    );
    Ok(())
}

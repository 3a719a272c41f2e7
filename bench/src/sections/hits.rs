//! The cost of a hit, beside every peer.

use anyhow::{Context, Result};
use cached::macros::{cached, concurrent_cached};
use stampede_cached::stampede_cached;

use crate::hit_timer::{HitTimer, Workloads};
use crate::keys::{Key, Sequence, numbers, urls, uuids};
use crate::report::{Report, Target, row};
use crate::sample::{Samples, all_cores, interleave};
use crate::subjects::peers::{Amalgam, Foyer, Moka, QuickCache};
use crate::subjects::{OURS, Subject, origin, subject};

/// Twice the keys, so that no shard of any cache overflows. The attributes repeat it.
const CAPACITY: usize = 200_000;
const QUICK: &str = "quick_cache";

const COLUMNS: [&str; 4] = [
    "hot key, 1 thread",
    "hot key, 2 threads",
    "Zipf, 1 thread",
    "Zipf, 2 threads",
];
const HOT: usize = 0;
const HOT_PARALLEL: usize = 1;
const ZIPF: usize = 2;
const ZIPF_PARALLEL: usize = 3;

struct Contender<K: ?Sized> {
    name: &'static str,
    /// It has both a ttl and coalescing, as we do.
    is_alike: bool,
    cache: Box<dyn HitTimer<K>>,
}

/// Every cache, ours first. Each use has functions of its own, so that kinds of key do not share one.
macro_rules! contenders {
    ($key:ident: &$type:ty => $argument:expr, $($parameter:tt)*) => {{
        #[stampede_cached(ttl = "1h", capacity = 200_000, name = concat!("hits-", line!()))]
        async fn ours($key: $($parameter)*) -> u64 {
            origin::<$type>(&$key)
        }
        #[cached(ttl_secs = 3600, max_size = 200_000, sync_writes = "by_key")]
        async fn by_key($key: $($parameter)*) -> u64 {
            origin::<$type>(&$key)
        }
        #[concurrent_cached(ttl_secs = 3600, max_size = 200_000)]
        async fn concurrent($key: $($parameter)*) -> u64 {
            origin::<$type>(&$key)
        }
        with_peers(
            subject!(|$key: &$type| ours($argument)),
            subject!(|$key: &$type| by_key($argument)),
            subject!(|$key: &$type| concurrent($argument)),
        )
    }};
}

fn with_peers<K: Key + ?Sized>(
    ours: impl Subject<K>,
    cached: impl Subject<K>,
    concurrent: impl Subject<K>,
) -> Vec<Contender<K>> {
    let new = |name, is_alike, cache| Contender {
        name,
        is_alike,
        cache,
    };
    vec![
        new(OURS, false, Box::new(ours)),
        new(QUICK, false, Box::new(QuickCache::new(CAPACITY))),
        new("cached, by key", true, Box::new(cached)),
        new("moka", true, Box::new(Moka::new(CAPACITY))),
        new("amalgam-cache", true, Box::new(Amalgam::new(CAPACITY))),
        new("cached, concurrent", false, Box::new(concurrent)),
        new("foyer", false, Box::new(Foyer::new(CAPACITY))),
    ]
}

/// Nanoseconds per hit, by contender and column. Ours is first, and quick_cache second.
struct Results {
    nanoseconds: Vec<[Samples; 4]>,
    are_alike: Vec<bool>,
}

impl Results {
    fn measure<K: Key + ?Sized>(
        report: &mut Report,
        (keys, sequence): (&str, Sequence<K>),
        rounds: usize,
        contenders: Vec<Contender<K>>,
    ) -> Result<Self> {
        let (runtime, workloads) = (all_cores()?, Workloads::new(sequence));
        for contender in &contenders {
            contender.cache.fill(&runtime, &workloads.every_key);
        }
        let nanoseconds = interleave(rounds, &contenders, |Contender { name, cache, .. }| {
            let time = |keys, threads| cache.time(&runtime, keys, threads).context(*name);
            Ok([
                time(&workloads.hot, 1)?,
                time(&workloads.hot, 2)?,
                time(&workloads.zipf, 1)?,
                time(&workloads.zipf, 2)?,
            ])
        })?;
        let rows = contenders.iter().zip(&nanoseconds);
        report.table(
            &format!("Nanoseconds per hit on each thread, {keys}"),
            &row("cache", COLUMNS),
            &Vec::from_iter(rows.map(|(contender, cells)| row(contender.name, cells))),
        );
        Ok(Self {
            nanoseconds,
            are_alike: contenders.iter().map(|it| it.is_alike).collect(),
        })
    }

    /// Our time as a multiple of quick_cache's.
    fn against_quick(&self, column: usize) -> f64 {
        let times = &self.nanoseconds;
        times[0][column].over(&times[1][column]).median()
    }

    /// How many times faster we are than the fastest peer that is alike, in the worse of two columns.
    fn lead(&self, columns: [usize; 2]) -> f64 {
        let peers = self.nanoseconds.iter().zip(&self.are_alike);
        let peers = peers.filter_map(|(times, is_alike)| is_alike.then_some(times));
        peers
            .flat_map(|times| columns.map(|at| times[at].over(&self.nanoseconds[0][at]).median()))
            .fold(f64::INFINITY, f64::min)
    }
}

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let all = contenders!(key: &u64 => *key, u64);
    let ids = Results::measure(report, ("`u64` keys", numbers), rounds, all)?;
    let all = contenders!(key: &str => key, &str);
    let uuids = Results::measure(report, ("UUIDs as text", uuids), rounds, all)?;
    let all = contenders!(key: &str => key, &str);
    let urls = Results::measure(report, ("URLs of 90 bytes", urls), rounds, all)?;

    for (keys, results) in [("a UUID as text", uuids), ("a URL of 90 bytes", urls)] {
        report.target(
            &format!("The time of a hit on {keys}, Zipf, against {QUICK}"),
            results.against_quick(ZIPF),
            Target::AtMost(1.3),
        );
    }
    for (threads, columns, least) in [
        ("1 thread", [HOT, ZIPF], 4.0),
        ("2 threads", [HOT_PARALLEL, ZIPF_PARALLEL], 8.0),
    ] {
        report.target(
            &format!("Hits a second, {threads}, against the best peer with a ttl and coalescing"),
            ids.lead(columns),
            Target::AtLeast(least),
        );
    }
    Ok(())
}

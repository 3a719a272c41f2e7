//! What happens in each incident, and when.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use harness::PATIENCE;

use super::query_log;
use super::record::Record;
use super::stage::{CATEGORY_SIZE, Fleet, Stage};
use super::traffic::{self, Page, Schedule, Traffic};
use crate::service::IN_FLIGHT_METRIC;

/// The requests that meet the expired hot key.
pub const HERD: usize = 10_000;

/// Requests a second that the healthy database can answer with no cache: 70% of its limit.
const UNCACHED_RATE: u32 = 450;

#[derive(Clone, Copy, PartialEq)]
pub enum Incident {
    HotKey = 1,
    MassExpiry,
    Deploy,
    DatabaseDown,
    RedisDown,
    SlowDatabase,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    NoCache,
    Plain,
    Defaults,
    Limited,
    Attribute,
    Warmed,
    Followed,
}

#[derive(Clone, Copy)]
pub struct Scale {
    /// Requests a second, over all instances.
    pub rate: u32,
    /// The products from 1 to this are on sale.
    pub products: i32,
    /// The products from 1 to this are ever asked for.
    pub catalogue: i32,
    pub ttl: Duration,
    /// In the incident of the slow database, clients give up after this long.
    pub client_timeout: Duration,
}

impl Scale {
    /// When a server is down. It outlasts the longest ttl that jitter can draw.
    pub fn outage(self) -> Range<Duration> {
        self.ttl.mul_f64(0.2)..self.ttl.mul_f64(1.8)
    }

    /// When the database is slow.
    pub fn slowdown(self) -> Range<Duration> {
        self.ttl.mul_f64(0.2)..self.ttl.mul_f64(1.2)
    }
}

impl Incident {
    pub const ALL: [Self; 6] = [
        Self::HotKey,
        Self::MassExpiry,
        Self::Deploy,
        Self::DatabaseDown,
        Self::RedisDown,
        Self::SlowDatabase,
    ];

    pub fn number(self) -> u8 {
        self as u8
    }

    pub fn variants(self) -> &'static [Variant] {
        match self {
            Self::Deploy => &[Variant::Plain, Variant::Attribute, Variant::Warmed],
            Self::SlowDatabase => &[
                Variant::NoCache,
                Variant::Plain,
                Variant::Defaults,
                Variant::Limited,
                Variant::Attribute,
            ],
            _ => &[Variant::Plain, Variant::Attribute],
        }
    }

    /// This incident's scale, from that of the run.
    pub fn scale(self, run: Scale) -> Scale {
        let all = Scale {
            products: run.catalogue,
            ..run
        };
        match self {
            Self::HotKey => Scale { products: 1, ..run },
            // Long enough to load them all before the first expires.
            Self::MassExpiry => Scale {
                ttl: 3 * run.ttl,
                ..all
            },
            // A ttl in which nothing expires.
            Self::Deploy => Scale {
                ttl: 30 * run.ttl,
                ..all
            },
            Self::DatabaseDown | Self::RedisDown => run,
            Self::SlowDatabase => Scale {
                rate: UNCACHED_RATE,
                ..all
            },
        }
    }

    /// How long the traffic lasts.
    pub fn length(self, scale: Scale) -> Duration {
        scale.ttl.mul_f64(match self {
            Self::HotKey => 1.8,
            Self::MassExpiry => 1.6,
            Self::Deploy => 0.03,
            Self::DatabaseDown => 2.3,
            Self::RedisDown => 2.8,
            Self::SlowDatabase => return scale.slowdown().end + 4 * scale.client_timeout,
        })
    }

    /// Whether the pages on sale are in the cache when the traffic starts.
    pub fn starts_cached(self) -> bool {
        !matches!(self, Self::Deploy | Self::SlowDatabase)
    }

    pub fn play(self, stage: &Stage, variant: Variant, scale: Scale) -> anyhow::Result<Record> {
        let deployed = SystemTime::now();
        let fleet = stage.deploy(variant, scale)?;
        let (pages, schedule) = self.requests(scale);
        if self.starts_cached() {
            let prime = traffic::prime(&fleet.client, pages.into_iter());
            stage.runtime.block_on(prime)?;
        }

        let timeout = match self {
            Self::SlowDatabase => scale.client_timeout,
            _ => PATIENCE,
        };
        let traffic = Traffic::start(&stage.runtime, &fleet.client, schedule, timeout);
        let mut herd = 0;
        match self {
            Self::HotKey => herd = gather_herd(stage, &fleet, &traffic, scale)?,
            Self::MassExpiry | Self::Deploy => {}
            Self::DatabaseDown => {
                traffic.wait_until(scale.outage().start);
                stage.postgres.stop();
                traffic.wait_until(scale.outage().end);
                stage.postgres.restart();
            }
            Self::RedisDown => {
                traffic.wait_until(scale.outage().start);
                stage.redis.kill();
                traffic.wait_until(scale.outage().end);
                stage.redis.restart();
            }
            Self::SlowDatabase => stage.slow_down(traffic.zero, scale.slowdown())?,
        }
        let zero = traffic.zero;
        let samples = traffic.finish(&stage.runtime)?;
        let redis_errors = fleet.metric("cache_redis_errors_total")?;
        if redis_errors > 0 && self != Self::RedisDown {
            eprintln!(
                "  {redis_errors} Redis errors, so sharing was cut short. Is the machine overloaded?"
            );
        }
        drop(fleet);

        // Warming is part of a deploy, so its queries count. Those of priming do not.
        let since = if self.starts_cached() { zero } else { deployed };
        Ok(Record {
            variant,
            samples,
            queries: query_log::parse(&stage.postgres.log(), since, zero)?,
            herd,
        })
    }

    /// The pages that load what is on sale, and the traffic.
    fn requests(self, scale: Scale) -> (Vec<Page>, Schedule) {
        let length = self.length(scale);
        if self != Self::HotKey {
            let categories = (scale.products - 1) / CATEGORY_SIZE + 1;
            let pages = (1..=categories).map(Page::Category).collect();
            return (pages, traffic::browsing(scale, length));
        }
        let mut schedule = traffic::steady(scale.rate, length, |_| Page::Deal);
        schedule.extend([(scale.ttl, Page::Deal); HERD]);
        schedule.sort_by_key(|(at, _)| *at);
        (vec![Page::Deal], schedule)
    }
}

/// Holds the database from just before the hot key expires until the whole herd waits inside the
/// instances, and gives their number. A small machine cannot deliver them within one query's 200 ms.
fn gather_herd(
    stage: &Stage,
    fleet: &Fleet,
    traffic: &Traffic,
    scale: Scale,
) -> anyhow::Result<usize> {
    // Below `wait_timeout`, after which the attribute would start a second load.
    const LONGEST_HOLD: Duration = Duration::from_secs(8);
    traffic.wait_until(scale.ttl - Duration::from_secs(1));
    stage.hold_queries(|| {
        traffic.wait_until(scale.ttl);
        let mut most = 0;
        while most < HERD && traffic.elapsed() < scale.ttl + LONGEST_HOLD {
            std::thread::sleep(Duration::from_millis(10));
            most = most.max(fleet.metric(IN_FLIGHT_METRIC)?);
        }
        Ok(most)
    })?
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = match self {
            Self::HotKey => "A hot key expires",
            Self::MassExpiry => "Products expire together",
            Self::Deploy => "A deploy on an empty cache",
            Self::DatabaseDown => "The database is down",
            Self::RedisDown => "Redis is killed",
            Self::SlowDatabase => "The database is slow",
        };
        write!(f, "{}. {title}", self.number())
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoCache => "no cache",
            Self::Plain => "plain ttl",
            Self::Defaults => "attribute, defaults",
            Self::Limited => "attribute, Origin",
            Self::Attribute => "attribute",
            Self::Warmed => "attribute, warmed",
            Self::Followed => "attribute, with the feed",
        })
    }
}

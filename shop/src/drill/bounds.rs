//! What the attribute must achieve in each incident.

use std::collections::{HashMap, HashSet};
use std::fmt;

use super::incidents::{HERD, Incident, Variant};
use super::record::{Played, Record};
use super::stage::INSTANCES;
use super::table::count;
use crate::service::cached::JITTER;

pub struct Bound {
    incident: Incident,
    pub holds: bool,
    /// What was measured, and what is allowed.
    finding: String,
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.holds { "ok" } else { "FAILED" };
        write!(
            f,
            "{verdict:<6} {}. {}",
            self.incident.number(),
            self.finding
        )
    }
}

pub fn check(played: &Played) -> Vec<Bound> {
    let Played {
        incident, scale, ..
    } = *played;
    let bound = |what: &str, measured: usize, holds, limit: String| Bound {
        incident,
        holds,
        finding: format!("{what}: {} ({limit})", count(measured)),
    };
    let exactly =
        |what: &str, n, wanted| bound(what, n, n == wanted, format!("must be {}", count(wanted)));
    let at_most =
        |what: &str, n, most| bound(what, n, n <= most, format!("at most {}", count(most)));
    let at_least =
        |what: &str, n, least| bound(what, n, n >= least, format!("at least {}", count(least)));

    let (plain, ours) = (
        played.record(Variant::Plain),
        played.record(Variant::Attribute),
    );
    let none_failed = || exactly("Failed requests", ours.failed(), 0);
    let none_cached_failed = || {
        let what = "Failed requests for a product that was cached before";
        exactly(what, ours.failed_on_sale(scale), 0)
    };
    match incident {
        Incident::HotKey => vec![
            at_least("Requests waiting at once", ours.herd, HERD),
            exactly("Queries in the whole fleet", ours.queries.len(), 1),
            none_failed(),
        ],
        Incident::MassExpiry => vec![
            at_most(
                "Queries in the busiest second, against a fifth of the plain cache's",
                ours.busiest_second(),
                plain.busiest_second() / 5,
            ),
            none_failed(),
        ],
        Incident::Deploy => {
            let warmed = played.record(Variant::Warmed);
            let before_traffic = warmed.queries_within(f64::MIN..0.0).len();
            vec![
                exactly("Repeated queries, cold", repeats(ours), 0),
                exactly("Repeated queries, warmed", repeats(warmed), 0),
                exactly(
                    "Queries before the traffic, warmed",
                    before_traffic,
                    scale.products as usize,
                ),
                exactly("Failed requests, warmed", warmed.failed(), 0),
            ]
        }
        Incident::DatabaseDown => vec![
            at_least(
                "Failed requests of the plain cache, which show the outage",
                plain.failed_on_sale(scale),
                1,
            ),
            none_cached_failed(),
        ],
        Incident::RedisDown => {
            let ttl = scale.ttl.as_secs_f64();
            let (killed, back) = (scale.outage().start, scale.outage().end);
            let mut bounds = vec![none_cached_failed()];
            for (when, from, to, rechecks) in [
                ("during the outage", killed, back, 0),
                ("after it", back, incident.length(scale), ours.rechecks),
            ] {
                let span = from.as_secs_f64()..to.as_secs_f64();
                let queries = ours.queries_within(span.clone()).iter();
                let pairs = scale.products as usize * INSTANCES;
                bounds.push(at_most(
                    &format!("Queries {when}, against one per product on sale, instance and ttl"),
                    queries.filter(|q| q.product <= scale.products).count(),
                    (pairs as f64 * (span.end - span.start) / ttl).round() as usize,
                ));
                let early = early_repeats(ours, ttl * (1.0 - JITTER));
                bounds.push(at_most(
                    &format!("Queries {when} that an instance repeated within the shortest ttl, against rechecks"),
                    early.filter(|at| span.contains(at)).count(),
                    rechecks,
                ));
            }
            bounds
        }
    }
}

/// Queries for a product that any instance had queried before.
fn repeats(record: &Record) -> usize {
    let products: HashSet<_> = record.queries.iter().map(|query| query.product).collect();
    record.queries.len() - products.len()
}

/// The times of queries for a product that the same instance had queried less than `gap` before.
fn early_repeats(record: &Record, gap: f64) -> impl Iterator<Item = f64> {
    let mut latest = HashMap::new();
    record.queries.iter().filter_map(move |query| {
        let previous = latest.insert((query.instance, query.product), query.at)?;
        (query.at - previous < gap).then_some(query.at)
    })
}

//! What the attribute must achieve in each incident.

use std::collections::{HashMap, HashSet};
use std::fmt;

use super::incidents::{HERD, Incident, Variant};
use super::record::{Played, Record, rows};
use super::stage::INSTANCES;
use super::table::count;
use crate::service::cached::JITTER;

/// When Redis comes back empty, each value in memory ends within so many seconds: `gap_window`.
const GAP_WINDOW: f64 = 60.0;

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

pub fn check(played: &Played, timed: bool) -> Vec<Bound> {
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
    let absorbed = |record: &Record, run: &str| {
        let what = |what| format!("{what}{run}");
        let mut bounds = vec![
            exactly(&what("Failed requests"), record.failed(), 0),
            at_most(
                &what("Queries in the busiest second"),
                record.busiest_second(),
                160,
            ),
        ];
        let p99 = record.p99().as_millis() as usize;
        bounds.extend(timed.then(|| at_most(&what("The p99 in ms"), p99, 599)));
        bounds
    };
    match incident {
        Incident::HotKey => vec![
            at_least("Requests waiting at once", ours.herd, HERD),
            exactly("Queries in the whole fleet", ours.queries.len(), 1),
            none_failed(),
        ],
        Incident::MassExpiry => {
            let mut bounds = absorbed(ours, "");
            bounds.push(at_most(
                "Queries in the busiest second, against a fifth of the plain cache's",
                ours.busiest_second(),
                plain.busiest_second() / 5,
            ));
            bounds
        }
        Incident::Deploy => {
            let warmed = played.record(Variant::Warmed);
            let before_traffic = rows(warmed.queries_within(f64::MIN..0.0)).count();
            let mut bounds = absorbed(ours, ", cold");
            bounds.push(exactly("Rows read twice, cold", repeats(ours), 0));
            bounds.extend(absorbed(warmed, ", warmed"));
            bounds.extend([
                exactly("Rows read twice, warmed", repeats(warmed), 0),
                exactly(
                    "Rows before the traffic, warmed",
                    before_traffic,
                    scale.products as usize,
                ),
            ]);
            bounds
        }
        Incident::DatabaseDown => vec![
            at_least(
                "Failed requests of the plain cache, which show the outage",
                plain.failed_on_sale(scale),
                1,
            ),
            none_cached_failed(),
            at_most("Queries in the busiest second", ours.busiest_second(), 200),
        ],
        Incident::RedisDown => {
            let ttl = scale.ttl.as_secs_f64();
            let (killed, back) = (scale.outage().start, scale.outage().end);
            let mut bounds = vec![none_cached_failed()];
            for (when, from, to) in [
                ("during the outage", killed, back),
                ("after it", back, incident.length(scale)),
            ] {
                let span = from.as_secs_f64()..to.as_secs_f64();
                let (rows, seconds) = (
                    rows(ours.queries_within(span.clone())),
                    span.end - span.start,
                );
                let pairs = scale.products as usize * INSTANCES;
                bounds.push(at_most(
                    &format!("Rows {when}, against one per product on sale, instance and ttl"),
                    rows.filter(|(_, id)| *id <= scale.products).count(),
                    (pairs as f64 * seconds / ttl).round() as usize,
                ));
            }
            let window = back.as_secs_f64()..back.as_secs_f64() + GAP_WINDOW;
            let early = early_repeats(ours, ttl * (1.0 - JITTER));
            let early = early.filter(|(at, _)| *at >= killed.as_secs_f64());
            let (mut reloads, others): (Vec<_>, Vec<_>) =
                early.partition(|(at, _)| window.contains(at));
            let mut seen = HashSet::new();
            let twice = reloads.iter().filter(|(_, id)| !seen.insert(*id)).count();
            reloads.retain(|(_, id)| *id <= scale.products);
            let in_second_from = |start: &(f64, i32)| {
                let second = start.0..start.0 + 1.0;
                reloads.iter().filter(|(at, _)| second.contains(at)).count()
            };
            bounds.extend([
                exactly(
                    "Rows that an instance read again within the shortest ttl, outside the minute after the outage",
                    others.len(),
                    0,
                ),
                exactly("Rows read early more than once in that minute", twice, 0),
                at_most(
                    "Rows on sale read early in its busiest second, against a fifth of them",
                    reloads.iter().map(in_second_from).max().unwrap_or(0),
                    (scale.products as usize).div_ceil(5),
                ),
            ]);
            bounds
        }
        Incident::SlowDatabase => {
            let uncached = played.record(Variant::NoCache).failed();
            let what = "Failed requests with no cache, which show the overload";
            let mut bounds = vec![at_least(what, uncached, 1)];
            for (variant, most) in [
                (Variant::Defaults, uncached * 5 / 4),
                (Variant::Limited, uncached),
                (Variant::Attribute, uncached),
            ] {
                let record = played.record(variant);
                let late = record.last_failure() - scale.slowdown().end.as_secs_f64();
                bounds.extend([
                    at_most(
                        &format!("Failed requests, {variant}"),
                        record.failed(),
                        most,
                    ),
                    at_most(
                        &format!("Milliseconds from the recovery to the last failure, {variant}"),
                        (late.max(0.0) * 1e3) as usize,
                        4 * scale.client_timeout.as_millis() as usize,
                    ),
                ]);
            }
            bounds
        }
    }
}

/// Reads of a product that any instance had read before.
fn repeats(record: &Record) -> usize {
    let mut seen = HashSet::new();
    rows(&record.queries)
        .filter(|(_, id)| !seen.insert(*id))
        .count()
}

/// Each read of a product that the same instance had read less than `gap` before: its time and id.
fn early_repeats(record: &Record, gap: f64) -> impl Iterator<Item = (f64, i32)> {
    let mut latest = HashMap::new();
    rows(&record.queries).filter_map(move |(query, id)| {
        let previous = latest.insert((query.instance, id), query.at)?;
        (query.at - previous < gap).then_some((query.at, id))
    })
}

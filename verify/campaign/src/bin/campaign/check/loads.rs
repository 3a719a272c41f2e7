//! Guarantee 1: a load that runs beside another, or while its value is fresh, needs a cause.

use std::collections::{HashMap, HashSet};

use super::index::{Deed, Index, MARGIN};
use super::replica::LAG;
use super::{Report, Rule};
use crate::history::{Act, Answer, FaultKind, Pid, Span, Time, micros};
use crate::policy::{Function, JITTER, Key, LEASE, TIMEOUT, Tagging, Target};

/// How long a flight may wait for other processes before its own load begins.
const LONGEST_WAIT: u64 = 3 * micros(LEASE);
/// How often a process checks on Redis and its log.
const PROBE: u64 = 1_000_000;
/// Redis dates a value earlier than its process does, by the time that the lease took to arrive.
const BACKDATING: u64 = 100_000;

pub fn check(index: &Index<'_>, report: &mut Report) {
    for (&key, loads) in &index.loads {
        let upstream = changes_upstream(index, key);
        for (place, second) in loads.iter().enumerate() {
            let is_rival = |first: &&Deed| {
                let shared = key.0.is_distributed() || first.began.process == second.began.process;
                shared && second.began.at < spares_until(index, key, first)
            };
            let rivals: Vec<_> = loads[..place].iter().filter(is_rival).collect();
            report.judged(Rule::OneLoad);
            match rivals.iter().find(|first| {
                let in_vain = |one, other| has_waited_in_vain(index, key, &upstream, one, other);
                let is_excused = has_cause(index, key, first, second)
                    || has_cause_in_parts(index, key, &upstream, first, second)
                    || has_outlived_the_lag(index, key, &upstream, first, second)
                    || in_vain(first, second)
                    // The one without the lease may be the first to reach its body.
                    || (second.began.at < first.end && in_vain(second, first));
                !is_excused
            }) {
                Some(first) => {
                    let text = format!(
                        "load {} began though {} was running or fresh",
                        second.began.id, first.began.id
                    );
                    report.violation(
                        Rule::OneLoad,
                        key,
                        Span(first.began.at, second.began.at),
                        text,
                    );
                }
                None if rivals.is_empty() => {}
                None => report.count("second loads with a cause", 1),
            }
        }
    }
}

/// Until when a load makes another one needless.
fn spares_until(index: &Index<'_>, key: Key, load: &Deed) -> Time {
    // XFetch may refresh at any age.
    if load.ok != Some(true) || key.0 == Function::Xfetch {
        return load.end;
    }
    let asked = index.before(load.began.process, load.began.at, BACKDATING);
    let shortest = micros(key.0.policy().ttl.mul_f64(1.0 - JITTER));
    load.end + shortest.saturating_sub(load.began.at - asked)
}

fn has_cause(index: &Index<'_>, key: Key, first: &Deed, second: &Deed) -> bool {
    let (one, other) = (first.began.process, second.began.process);
    // A load's lease, and the tokens that fence it, are older than its body.
    let since = |allowance| {
        Span(
            index.before(one, first.began.at, allowance),
            second.began.at,
        )
    };
    let changed = |lookback, listener| {
        index.changes_of(key).iter().any(|change| {
            let is_tag = matches!(change.began.target, Target::Tag(_));
            let lookback = if is_tag && key.0.is_distributed() {
                LONGEST_WAIT
            } else {
                lookback
            };
            change.began.at <= second.began.at
                && reach(index, change, listener).meets(since(lookback))
        })
    };
    let overlaps = second.began.at < first.end;
    if !key.0.is_distributed() {
        // A process ends its values early when it learns of a gap in the log, or first reaches a log
        // that is younger than itself.
        let met_gap = || {
            let losses = index.faults.iter().filter(|fault| fault.lost_log);
            let opening = Span(index.start, index.start);
            losses.map(|loss| loss.span).chain([opening]).any(|loss| {
                let noticed = index.in_touch_by(one, loss.1 + 2 * PROBE);
                Span(loss.0, noticed).meets(since(MARGIN))
            })
        };
        return changed(MARGIN, Some(one)) || (!overlaps && met_gap());
    }
    // Without Redis a process still shares its own loads.
    if one == other && overlaps && !changed(LONGEST_WAIT, Some(one)) {
        return false;
    }
    let span = since(micros(TIMEOUT));
    let lost_key = index.faults_during(span).any(|fault| match fault.kind {
        FaultKind::Flush | FaultKind::Evict => true,
        FaultKind::Damage => fault.key == Some(key),
        _ => false,
    });
    // A flight reads its tags' tokens before it waits, so it may stamp its value with lost ones.
    let lost_tags = key.0.policy().tagging == Tagging::Early
        && index
            .faults_during(since(LONGEST_WAIT))
            .any(|fault| matches!(fault.kind, FaultKind::Flush | FaultKind::Evict));
    lost_key
        || lost_tags
        || changed(micros(TIMEOUT), None)
        || index.was_cut_off(one, span)
        || index.was_cut_off(other, span)
}

/// Whether the first load began within the replica lag of a change, and the second after that.
fn has_outlived_the_lag(
    index: &Index<'_>,
    key: Key,
    upstream: &[Deed],
    first: &Deed,
    second: &Deed,
) -> bool {
    // An inherited end is by the clock of whichever process loaded the part.
    let is_listener = |process: &&Pid| key.0.is_nested() || **process == first.began.process;
    // Redis dates an end earlier than its process does, by the time that the lease took to arrive.
    let latest = index.in_touch_by(second.began.process, second.began.at) + micros(TIMEOUT);
    second.began.at >= first.end
        && upstream.iter().any(|change| {
            let mut listeners = index.gone.keys().filter(is_listener);
            change.began.at + LAG <= latest
                && listeners.any(|it| first.began.at < reach(index, change, Some(*it)).1 + LAG)
        })
}

/// The changes that may invalidate a value of this key.
fn changes_upstream(index: &Index<'_>, key: Key) -> Vec<Deed> {
    let (mut seen, mut keys, mut changes) = (HashSet::new(), vec![key], HashMap::new());
    while let Some(key) = keys.pop() {
        if !seen.insert(key) {
            continue;
        }
        let flows_outwards =
            |change: &&Deed| matches!(change.began.act, Act::Invalidate | Act::Set);
        let own = index.changes_of(key).iter().filter(flows_outwards);
        changes.extend(own.map(|change| (change.began.id, *change)));
        // The ids of a run share their dependencies.
        let run = match key.0.is_batch() {
            true => key.0.keys().collect(),
            false => vec![key],
        };
        let calls = run.into_iter().flat_map(Key::recipe);
        keys.extend(calls.flat_map(Key::with_company));
    }
    if key.0 == Function::Summary {
        let all = index.deeds.values();
        let tags = all.filter(|deed| matches!(deed.began.target, Target::Tag(_)));
        changes.extend(tags.map(|change| (change.began.id, *change)));
    }
    changes.into_values().collect()
}

fn has_cause_in_parts(
    index: &Index<'_>,
    key: Key,
    upstream: &[Deed],
    first: &Deed,
    second: &Deed,
) -> bool {
    if !key.0.is_nested() {
        return false;
    }
    let (one, other) = (first.began.process, second.began.process);
    let span = Span(first.began.at, second.began.at);
    let is_hit = upstream.iter().any(|change| {
        let mut listeners = [one, other].into_iter();
        change.began.at <= span.1
            && listeners.any(|listener| reach(index, change, Some(listener)).meets(span))
    });
    if is_hit || (one == other && second.began.at < first.end) {
        return is_hit;
    }
    // A copy from before a gap in the log ends early, and so does what is made from it.
    let longest_life = micros(Function::Lasting.policy().ttl.mul_f64(1.0 + JITTER));
    let follows_gap = index
        .faults
        .iter()
        .any(|fault| fault.lost_log && Span(fault.span.0, fault.span.1 + longest_life).meets(span));
    // An inline caller that leaves takes its commit along.
    let was_cancelled = || {
        let commit = Span(first.end, index.after(one, first.end, MARGIN));
        index.calls.iter().any(|call| {
            (call.process, &call.answer, call.keys[0]) == (one, &Answer::Cancelled, key)
                && commit.meets(Span(call.span.1, call.span.1))
        })
    };
    follows_gap || (key.0 == Function::Summary && was_cancelled())
}

/// A waiter loads without a lease once two loads that it waited for have ended without a value.
fn has_waited_in_vain(
    index: &Index<'_>,
    key: Key,
    upstream: &[Deed],
    first: &Deed,
    second: &Deed,
) -> bool {
    let (waiter, at) = (second.began.process, second.began.at);
    let wait = Span(index.before(waiter, at, LONGEST_WAIT), at);
    let held = || {
        let leases = index.leases_of(key).iter();
        leases.filter(|(holder, lease)| *holder != waiter && lease.meets(wait))
    };
    let undoes = |change: &&Deed| held().any(|(_, lease)| reach(index, change, None).meets(*lease));
    // A holder that was cut off gives its lease up once it is back.
    let lapsed = held().filter(|(holder, lease)| {
        (lease.length() >= micros(LEASE) || index.was_cut_off(*holder, *lease)) && lease.1 <= at
    });
    let is_lost = index
        .faults_during(wait)
        .any(|fault| matches!(fault.kind, FaultKind::Flush | FaultKind::Evict));
    let losses = upstream.iter().filter(undoes).count() + lapsed.count() + usize::from(is_lost);
    waiter != first.began.process && losses >= 2
}

/// How far back a process reads after a failover, with the time between its last read and the fault.
const REREAD: u64 = 6_000_000;

/// When a change may take effect: in Redis, or in the process `listener`.
fn reach(index: &Index<'_>, change: &Deed, listener: Option<Pid>) -> Span {
    let author = change.began.process;
    // `refresh` does not say whether Redis heard of it.
    let may_be_replayed = change.began.act == Act::Refresh && index.may_fail(author, change.span());
    let stored = match change.ok {
        Some(true) if !may_be_replayed => change.end,
        // The replay comes with the next probe.
        _ => index.in_touch_by(author, change.end + PROBE),
    };
    let Some(listener) = listener else {
        return Span(change.began.at, stored);
    };
    // After a failover, a process reads the log's last seconds again.
    let failovers = index
        .faults_during(Span(change.began.at, stored + REREAD))
        .filter(|fault| matches!(fault.kind, FaultKind::Failover | FaultKind::KillMaster));
    let last_read = failovers.map(|fault| fault.span.1).fold(stored, Time::max);
    Span(change.began.at, index.in_touch_by(listener, last_read))
}

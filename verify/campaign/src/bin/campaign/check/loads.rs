//! Guarantee 1: a load that runs beside another, or while its value is fresh, needs a cause.

use super::index::{Deed, Index, MARGIN};
use super::{Report, Rule};
use crate::history::{Act, FaultKind, Pid, Span, Time, micros};
use crate::policy::{Function, JITTER, Key, LEASE, TIMEOUT, Target};

/// How long a flight may wait for other processes before its own load begins.
const LONGEST_WAIT: u64 = 3 * micros(LEASE);
/// How often a process checks on Redis and its log.
const PROBE: u64 = 1_000_000;
/// Redis dates a value earlier than its process does, by the time that the lease took to arrive.
const BACKDATING: u64 = 100_000;

pub fn check(index: &Index<'_>, report: &mut Report) {
    for (&key, loads) in &index.loads {
        for (place, second) in loads.iter().enumerate() {
            let is_rival = |first: &&Deed| {
                let shared = key.0.is_distributed() || first.began.process == second.began.process;
                shared && second.began.at < spares_until(index, key, first)
            };
            let rivals: Vec<_> = loads[..place].iter().filter(is_rival).collect();
            report.judged(Rule::OneLoad);
            match rivals
                .iter()
                .find(|first| !has_cause(index, key, first, second))
            {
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
        // A process rechecks its values when it learns of a gap in the log, or first reaches a log
        // that is younger than itself.
        let rechecks = || {
            let losses = index.faults.iter().filter(|fault| fault.lost_log);
            let opening = Span(index.start, index.start);
            losses.map(|loss| loss.span).chain([opening]).any(|loss| {
                let noticed = index.in_touch_by(one, loss.1 + 2 * PROBE);
                Span(loss.0, noticed).meets(since(MARGIN))
            })
        };
        return changed(MARGIN, Some(one)) || (!overlaps && rechecks());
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
    let lost_tags = key.0.policy().tagged
        && index
            .faults_during(since(LONGEST_WAIT))
            .any(|fault| matches!(fault.kind, FaultKind::Flush | FaultKind::Evict));
    lost_key
        || lost_tags
        || changed(micros(TIMEOUT), None)
        || index.was_cut_off(one, span)
        || index.was_cut_off(other, span)
}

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
    let heard = listener.map_or(stored, |listener| index.in_touch_by(listener, stored));
    Span(change.began.at, heard)
}

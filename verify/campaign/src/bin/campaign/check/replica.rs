//! The replica lag: a value that lacks a write ends when the lag is over, and a body that heeds
//! `just_invalidated()` makes none.

use super::index::{Deed, Index};
use super::values::due;
use super::{BEHIND, Report, Rule};
use crate::history::{Act, Answer, Call, FaultKind, Span, Time, micros};
use crate::policy::{Key, REPLICA_LAG, Reads};

/// The lag, and the margin that a fleet adds to it.
pub const LAG: u64 = micros(REPLICA_LAG) + 50_000;
/// How much later a value may end if the write that it lacks is one of a burst.
const BURST: u64 = 1_250_000;

pub fn check(index: &Index<'_>, report: &mut Report) {
    for call in &index.calls {
        let Answer::Values(values) = &call.answer else {
            continue;
        };
        for (&key, value) in call.keys.iter().zip(values) {
            let Some(outer) = index.deeds.get(&value.maker) else {
                continue;
            };
            let parts = index.parts_of(value.maker).iter().copied();
            for (key, id) in parts.chain([(key, value.maker)]) {
                let load = index.deeds.get(&id).filter(|it| it.began.act == Act::Load);
                if let Some(load) = load.filter(|_| key.0.reads() != Reads::Primary) {
                    check_load(index, call, outer, (key, load), report);
                }
            }
        }
    }
}

/// `outer` is the load that gave the call its value: `load`, or one that used it.
fn check_load(
    index: &Index<'_>,
    call: &Call,
    outer: &Deed,
    (key, load): (Key, &Deed),
    report: &mut Report,
) {
    report.judged(Rule::ReplicaLag);
    // A load that began earlier is a matter for guarantee 2.
    let missed = index.binding_changes_of(key).filter(|change| {
        change.began.at <= load.began.at && index.version_of(change, key) > load.began.version
    });
    for change in missed {
        report.count(BEHIND, 1);
        if let Some(end) =
            end(index, call, outer, (key, load), change).filter(|end| *end < call.span.0)
        {
            let text = format!(
                "{:?} in {} got {}, {} ms too late for {}, which lacks the write of {}",
                call.read,
                call.process,
                outer.began.id,
                (call.span.0 - end) / 1000,
                load.began.id,
                change.began.id,
            );
            report.violation(
                Rule::ReplicaLag,
                key,
                Span(change.began.at, call.span.0),
                text,
            );
        }
    }
}

/// Until when the call's process may serve what the load read. `None` if nothing is promised.
fn end(
    index: &Index<'_>,
    call: &Call,
    outer: &Deed,
    (key, load): (Key, &Deed),
    change: &Deed,
) -> Option<Time> {
    let loader = load.began.process;
    let here = due(index, call.process, true, change)?;
    let there = due(index, loader, true, change)?;
    // Redis may lose the mark before the notice arrives, or the log before the loader starts.
    let joined = index.joined.get(&loader).copied().unwrap_or_default();
    let until_known = Span(change.began.at, there.max(joined));
    let is_lost = index
        .faults_during(until_known)
        .any(|fault| fault.lost_log || matches!(fault.kind, FaultKind::Evict | FaultKind::Damage));
    if is_lost || (joined > change.began.at && index.was_cut_off(loader, Span(joined, joined))) {
        return None;
    }
    if key.0.reads() == Reads::Either {
        return Some(here);
    }
    // Another change may have reached the loader after this one, also one that began earlier.
    let is_in_burst = index.changes_of(key).iter().any(|other| {
        other.began.id != change.began.id
            && other.began.at <= load.began.at
            && due(index, loader, true, other).is_none_or(|heard| heard >= change.began.at)
    });
    let lag = LAG + if is_in_burst { BURST } else { 0 };
    // A load that outlasts the lag still answers its waiters.
    let answered = index.in_touch_by(outer.began.process, outer.end);
    Some(index.in_touch_by(call.process, answered.max(here.max(there) + lag)))
}

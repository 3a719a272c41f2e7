//! What calls were given: guarantees 2, 4 and 7.

use std::collections::HashMap;

use super::dependencies::is_late_tag;
use super::index::{Deed, Index};
use super::{Report, Rule, STALE};
use crate::history::{Act, Answer, Call, Pid, Read, Span, Time, Value, micros};
use crate::policy::{Function, JITTER, Key, STALE_IF_INVALIDATED, Target};

/// Redis counts whole milliseconds.
const ROUNDING: u64 = 2000;

/// From `due` on, a process must give no value that is older than `change`.
#[derive(Clone, Copy)]
pub struct Duty {
    pub due: Time,
    pub change: Deed,
}

pub fn check(index: &Index<'_>, report: &mut Report) {
    let mut duties = HashMap::new();
    for call in &index.calls {
        let values = match &call.answer {
            Answer::Values(values) => &values[..],
            Answer::Broken(cause) => {
                report.violation(
                    Rule::Genuine,
                    call.keys[0],
                    call.span,
                    format!("a call in {} panicked: {cause}", call.process),
                );
                continue;
            }
            _ => continue,
        };
        for (&key, value) in call.keys.iter().zip(values) {
            let duties = duties
                .entry((call.process, key))
                .or_insert_with(|| duties_of(index, call.process, key, report));
            check_value(index, call, key, *value, duties, report);
        }
    }
}

fn check_value(
    index: &Index<'_>,
    call: &Call,
    key: Key,
    value: Value,
    duties: &[Duty],
    report: &mut Report,
) {
    let is_its_maker = |deed: &&Deed| {
        deed.began.target == Target::Key(key)
            && deed.began.version == Some(value.version)
            && (deed.began.act == Act::Set || deed.began.act == Act::Load && deed.ok == Some(true))
    };
    let got = || {
        format!(
            "{:?} in {} got version {} of {}",
            call.read, call.process, value.version, value.maker
        )
    };
    report.judged(Rule::Genuine);
    let Some(maker) = index.deeds.get(&value.maker).filter(is_its_maker) else {
        return report.violation(
            Rule::Genuine,
            key,
            call.span,
            format!("{}, which no load of this key returned", got()),
        );
    };
    let since = Span(maker.began.at, call.span.0);

    let policy = key.0.policy();
    let life = micros(policy.ttl.mul_f64(1.0 + JITTER) + policy.stale);
    report.judged(Rule::Age);
    if call.span.0 > maker.born + life + ROUNDING {
        let age = (call.span.0 - maker.born) / 1000;
        report.violation(
            Rule::Age,
            key,
            since,
            format!(
                "{}, {age} ms old where {} ms is the most",
                got(),
                life / 1000
            ),
        );
    }

    if call.read == Read::Refresh {
        report.judged(Rule::Refresh);
        if maker.began.at < call.span.0 {
            report.violation(
                Rule::Refresh,
                key,
                since,
                format!("{}, which began before it", got()),
            );
        }
    }

    // Each change is judged by itself, so a later one extends nothing. A body gets no such window.
    let may_be_stale = key.0 == Function::Board && call.read == Read::Get && call.within.is_none();
    let window = if may_be_stale {
        micros(STALE_IF_INVALIDATED)
    } else {
        0
    };
    let is_overruled = |duty: &Duty| duty.due < call.span.0 && is_older(maker, &duty.change);
    if may_be_stale && duties.iter().any(is_overruled) {
        report.count(STALE, 1);
    }
    let mut due = duties
        .iter()
        .filter(|duty| duty.due + window < call.span.0)
        .peekable();
    if due.peek().is_some() {
        report.judged(Rule::Invalidation);
    }
    if let Some(Duty { change, due }) = due.find(|duty| is_older(maker, &duty.change)) {
        let (began, late) = (change.began, (call.span.0 - due) / 1000);
        let text = format!(
            "{}, {late} ms after {:?} {} in {} was due to hold there",
            got(),
            began.act,
            began.id,
            began.process
        );
        report.violation(Rule::Invalidation, key, since, text);
    }
}

/// Two changes that overlap may take effect in either order.
pub fn is_older(maker: &Deed, change: &Deed) -> bool {
    match maker.began.act {
        Act::Set => maker.end < change.began.at,
        _ => maker.began.at < change.began.at,
    }
}

fn duties_of(index: &Index<'_>, process: Pid, key: Key, report: &mut Report) -> Vec<Duty> {
    let changes = index.binding_changes_of(key);
    let binding = changes.filter(|change| !is_late_tag(key, change));
    let duty = |change: &Deed| {
        let due = due(index, process, key.0.is_distributed(), change);
        report.count(
            if due.is_some() {
                "invalidations owed to a process and key"
            } else {
                "invalidations void by a loss in Redis or a kill"
            },
            1,
        );
        Some(Duty {
            due: due?,
            change: *change,
        })
    };
    binding.filter_map(duty).collect()
}

/// When a change must hold in a process; `None` where guarantee 2 ends.
pub fn due(index: &Index<'_>, process: Pid, is_in_redis: bool, change: &Deed) -> Option<Time> {
    let author = change.began.process;
    let stored = match change.ok {
        Some(true) => change.end,
        _ => index.in_touch_by(author, change.end),
    };
    if index.was_rolled_back(author, Span(change.began.at, stored)) {
        return (process == author && !is_in_redis).then_some(change.end);
    }
    if process == author {
        return Some(change.end);
    }
    // A process that dies takes its unreplayed invalidations along.
    let was_sent = change.ok == Some(true) || stored < index.gone[&author];
    let heard = index.in_touch_by(process, stored);
    let mut faults = index.faults_during(Span(change.began.at, heard));
    (was_sent && !faults.any(|fault| fault.lost_log)).then_some(heard)
}

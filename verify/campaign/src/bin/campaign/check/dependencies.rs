//! Guarantee 9: no call gets a value that was made from an invalidated one.

use std::collections::HashMap;

use super::index::{Deed, Index};
use super::values::{Duty, due, is_older};
use super::{DROPPED, Report, Rule};
use crate::history::{Act, Answer, Id, Pid, Span, Time};
use crate::policy::{Key, Tagging, Target};

/// The first change that a process must not serve a value after, and the part that it hit.
#[derive(Clone, Copy)]
struct Hit {
    duty: Duty,
    key: Key,
    part: Id,
}

struct Judge<'a> {
    index: &'a Index<'a>,
    /// Of each value in each process.
    hits: HashMap<(Pid, Id), Option<Hit>>,
    duties: HashMap<(Pid, Key), Vec<Duty>>,
}

pub fn check(index: &Index<'_>, report: &mut Report) {
    let mut judge = Judge {
        index,
        hits: HashMap::new(),
        duties: HashMap::new(),
    };
    for call in index.calls.iter().filter(|call| call.keys[0].0.is_nested()) {
        let Answer::Values(values) = &call.answer else {
            continue;
        };
        for (&key, value) in call.keys.iter().zip(values) {
            let Some(maker) = index.deeds.get(&value.maker) else {
                continue;
            };
            report.judged(Rule::Dependencies);
            let hit = judge.first_hit(call.process, key, maker);
            if let Some(Hit {
                duty: Duty { due, change },
                key: inner,
                part,
            }) = hit.filter(|hit| hit.duty.due < call.span.0)
            {
                let text = format!(
                    "{:?} in {} got {}, made from {part} of {inner:?}, {} ms after {:?} {} of {:?} was due to hold there",
                    call.read,
                    call.process,
                    value.maker,
                    (call.span.0 - due) / 1000,
                    change.began.act,
                    change.began.id,
                    change.began.target,
                );
                let since = Span(change.began.at.min(maker.began.at), call.span.0);
                report.violation(Rule::Dependencies, key, since, text);
            }
        }
    }
    report.count(DROPPED, judge.hits.values().flatten().count() as u64);
}

impl Judge<'_> {
    /// By its late tag or by its parts. Changes of the value itself are for guarantee 2.
    fn first_hit(&mut self, process: Pid, key: Key, maker: &Deed) -> Option<Hit> {
        let id = maker.began.id;
        // What was `set` has neither.
        if maker.began.act != Act::Load || !key.0.is_nested() {
            return None;
        }
        if let Some(hit) = self.hits.get(&(process, id)) {
            return *hit;
        }
        let mut hits = vec![self.hit(process, key, maker, |change| is_late_tag(key, change))];
        for &(inner, part) in self.index.parts_of(id) {
            if let Some(part) = self.index.deeds.get(&part) {
                hits.push(self.hit(process, inner, part, |change| !is_late_tag(inner, change)));
                hits.push(self.first_hit(process, inner, part));
            }
        }
        let first = hits.into_iter().flatten().min_by_key(|hit| hit.duty.due);
        self.hits.insert((process, id), first);
        first
    }

    fn hit(
        &mut self,
        process: Pid,
        key: Key,
        maker: &Deed,
        counts: impl Fn(&Deed) -> bool,
    ) -> Option<Hit> {
        let index = self.index;
        let duties = self.duties.entry((process, key)).or_insert_with(|| {
            // What is made from a local value may be in Redis, so a failover can undo any change.
            let duty = |change: &Deed| {
                let due: Time = due(index, process, true, change)?;
                let change = *change;
                Some(Duty { due, change })
            };
            index.binding_changes_of(key).filter_map(duty).collect()
        });
        let applies = |duty: &&Duty| counts(&duty.change) && is_older(maker, &duty.change);
        let duty = *duties.iter().filter(applies).min_by_key(|duty| duty.due)?;
        let part = maker.began.id;
        Some(Hit { duty, key, part })
    }
}

pub fn is_late_tag(key: Key, change: &Deed) -> bool {
    key.0.policy().tagging == Tagging::Late && matches!(change.began.target, Target::Tag(_))
}

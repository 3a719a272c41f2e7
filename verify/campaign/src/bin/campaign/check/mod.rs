//! Reads a history for each guarantee.

mod dependencies;
mod excerpt;
mod index;
mod limits;
mod loads;
mod replica;
#[cfg(test)]
mod tests;
mod values;
mod waits;

use std::collections::{BTreeMap, HashMap};

use index::Index;

use crate::history::{Act, Event, FaultKind, Span};
use crate::policy::Key;

pub const CALLS: &str = "calls";
pub const COMMITS: &str = "commits";
pub const REFUSED: &str = "refused commits";
pub const OVERLAPS: &str = "faults that overlapped a load";
pub const BEHIND: &str = "values that lacked a write, from the replica";
pub const STALE: &str = "invalidated values that `stale_if_invalidated` served";
pub const DROPPED: &str = "values that a process had to drop with a part or a late tag";
pub const AT_THE_LIMIT: &str = "queries that took the origin's last permit";
pub const MERGED: &str = "queries for the ids of several calls";
/// A machine that is always starved excuses everything, and such a run must not pass.
pub const UNEXCUSED: &str = "calls with no outage or long stall near them";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    OneLoad,
    Refresh,
    Invalidation,
    Stuck,
    Age,
    Outage,
    Capacity,
    Genuine,
    Dependencies,
    ReplicaLag,
    Origin,
    Merge,
    Expiry,
}

impl Rule {
    pub fn name(self) -> &'static str {
        match self {
            Self::OneLoad => "1 one load",
            Self::Refresh => "1 refresh loads anew",
            Self::Invalidation => "2 invalidation wins",
            Self::Stuck => "3 nobody is stuck",
            Self::Age => "4 age is bounded",
            Self::Outage => "5 Redis is never the outage",
            Self::Capacity => "6 memory is bounded",
            Self::Genuine => "7 a bad entry is a miss",
            Self::Dependencies => "9 dependencies",
            Self::ReplicaLag => "the replica lag",
            Self::Origin => "the origin's limits",
            Self::Merge => "the size of a merged run",
            Self::Expiry => "every key expires",
        }
    }
}

pub struct Violation {
    pub rule: Rule,
    pub text: String,
    place: Option<(Key, Span)>,
}

/// Adds up over rounds.
#[derive(Default)]
pub struct Report {
    pub counts: BTreeMap<&'static str, u64>,
    /// Those that overlapped a load.
    pub faults: BTreeMap<FaultKind, u64>,
    /// How many cases each rule was applied to.
    pub judged: BTreeMap<Rule, u64>,
    pub violations: Vec<Violation>,
}

impl Report {
    fn count(&mut self, what: &'static str, count: u64) {
        *self.counts.entry(what).or_default() += count;
    }

    fn judged(&mut self, rule: Rule) {
        *self.judged.entry(rule).or_default() += 1;
    }

    fn violation(&mut self, rule: Rule, key: Key, span: Span, text: String) {
        let (text, place) = (format!("{key:?}: {text}"), Some((key, span)));
        self.violations.push(Violation { rule, text, place });
    }

    fn general_violation(&mut self, rule: Rule, text: String) {
        self.violations.push(Violation {
            rule,
            text,
            place: None,
        });
    }

    /// Checks one round, and describes the first violations of each rule.
    pub fn check(&mut self, events: &[Event]) -> String {
        const SHOWN: usize = 2;
        let (index, known) = (Index::new(events), self.violations.len());
        self.tally(events, &index);
        loads::check(&index, self);
        values::check(&index, self);
        waits::check(&index, self);
        dependencies::check(&index, self);
        replica::check(&index, self);
        limits::check(&index, self);

        let found = &mut self.violations[known..];
        found.sort_by_key(|violation| (violation.rule, violation.place.map(|(_, span)| span)));
        let mut text = String::new();
        for of_rule in found.chunk_by(|one, other| one.rule == other.rule) {
            text += &format!(
                "VIOLATED {} times: {}\n",
                of_rule.len(),
                of_rule[0].rule.name()
            );
            for violation in of_rule.iter().step_by(of_rule.len().div_ceil(SHOWN)) {
                text += &format!(
                    "{}\n{}",
                    violation.text,
                    excerpt::excerpt(events, &index, violation)
                );
            }
        }
        text
    }

    fn tally(&mut self, events: &[Event], index: &Index<'_>) {
        let mut bad = HashMap::new();
        for event in events {
            match *event {
                Event::Commit { id, landed, .. } if index.deeds[&id].began.act == Act::Load => {
                    self.count(if landed { COMMITS } else { REFUSED }, 1);
                }
                Event::Stats {
                    process,
                    function,
                    entries,
                    bad_entries,
                } => {
                    bad.insert((process, function), bad_entries);
                    self.judged(Rule::Capacity);
                    if entries > function.policy().capacity {
                        self.general_violation(
                            Rule::Capacity,
                            format!("{function:?} holds {entries} entries in {process}"),
                        );
                    }
                }
                Event::NoExpiry { ref key } => {
                    self.general_violation(Rule::Expiry, format!("{key} has no expiry"))
                }
                Event::Gone {
                    process,
                    crashed: true,
                    ..
                } => {
                    self.general_violation(Rule::Stuck, format!("{process} crashed"));
                }
                _ => {}
            }
        }
        self.count("bad entries met", bad.values().sum());
        self.count(CALLS, index.calls.len() as u64);
        let loads = || index.loads.values().flatten();
        self.count("loads", loads().count() as u64);
        self.count("changes", (index.deeds.len() - loads().count()) as u64);
        self.count("faults", index.faults.len() as u64);
        for fault in &index.faults {
            let hit = |process| fault.victim.is_none_or(|victim| victim == process);
            if loads().any(|load| hit(load.began.process) && load.span().meets(fault.span)) {
                self.count(OVERLAPS, 1);
                *self.faults.entry(fault.kind).or_default() += 1;
            }
        }
    }
}

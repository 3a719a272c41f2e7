//! A round's history, arranged for the questions that the checks ask.

use std::collections::HashMap;

use crate::history::{
    Act, Began, Call, Event, Fault, FaultKind, Id, Pid, Query, Span, Time, micros,
};
use crate::policy::{Key, LEASE, TIMEOUT};

/// How long one message, or any short step, may take while no heartbeat is late.
pub const MARGIN: u64 = 250_000;
/// How long a process may take to catch up after it can reach Redis again.
pub const CATCH_UP: u64 = 3_000_000;

/// A load or a change.
#[derive(Clone, Copy)]
pub struct Deed {
    pub began: Began,
    /// When it ended, or else when its process did.
    pub end: Time,
    /// `None` if it never ended.
    pub ok: Option<bool>,
    /// No later than this, the clock of its value had started.
    pub born: Time,
}

impl Deed {
    pub fn span(&self) -> Span {
        Span(self.began.at, self.end)
    }
}

/// What got in the way of one process.
#[derive(Default)]
struct Hindrances {
    /// When it, Redis or the proxies did not run. Sorted and apart.
    stalls: Vec<Span>,
    /// When it may have been unable to reach Redis.
    outages: Vec<Span>,
    /// Those, and when the log's slot was on the move, which cuts a process off from the log alone.
    log_outages: Vec<Span>,
}

#[derive(Default)]
pub struct Index<'a> {
    /// When the first call began.
    pub start: Time,
    pub calls: Vec<&'a Call>,
    pub deeds: HashMap<Id, Deed>,
    pub faults: Vec<Fault>,
    pub joined: HashMap<Pid, Time>,
    pub gone: HashMap<Pid, Time>,
    /// In order of their start.
    pub queries: Vec<&'a Query>,
    parts: HashMap<Id, &'a [(Key, Id)]>,
    versions: HashMap<Id, &'a [(Key, u64)]>,
    /// In order of their start.
    pub loads: HashMap<Key, Vec<Deed>>,
    changes: HashMap<Key, Vec<Deed>>,
    /// The holder, and the time until the lease was renewed, released or due to run out.
    leases: HashMap<Key, Vec<(Pid, Span)>>,
    hindrances: HashMap<Pid, Hindrances>,
}

impl<'a> Index<'a> {
    pub fn new(events: &'a [Event]) -> Self {
        let mut index = Self::default();
        let (mut stalls, mut lease_marks) = (Vec::new(), Vec::new());
        for event in events {
            match *event {
                Event::Call(ref call) => index.calls.push(call),
                Event::Began(began) => {
                    let deed = Deed {
                        began,
                        end: Time::MAX,
                        ok: None,
                        born: Time::MAX,
                    };
                    index.deeds.insert(began.id, deed);
                }
                Event::Ended { id, at, ok } => {
                    let deed = index.deeds.get_mut(&id).expect("an end follows its start");
                    (deed.end, deed.ok) = (at, Some(ok));
                    if deed.began.act == Act::Set {
                        deed.born = at;
                    }
                }
                Event::Born { id, at } => {
                    index
                        .deeds
                        .get_mut(&id)
                        .expect("a birth follows its load")
                        .born = at;
                }
                Event::MadeFrom { id, ref parts } => drop(index.parts.insert(id, parts)),
                Event::Wrote { id, ref versions } => drop(index.versions.insert(id, versions)),
                Event::Query(ref query) => index.queries.push(query),
                Event::Joined { process, at } => drop(index.joined.insert(process, at)),
                Event::Stall { process, span } => stalls.push((process, span)),
                Event::Fault(fault) => index.faults.push(fault),
                Event::Gone { process, at, .. } => drop(index.gone.insert(process, at)),
                Event::Leased { key, holder, at } => lease_marks.push((at, key, Some(holder))),
                Event::Released { key, at } => lease_marks.push((at, key, None)),
                Event::Stats { .. } | Event::Commit { .. } | Event::NoExpiry { .. } => {}
            }
        }
        index.start = index
            .calls
            .iter()
            .map(|call| call.span.0)
            .min()
            .unwrap_or(0);
        index.queries.sort_by_key(|query| query.span);
        index.file_deeds();
        index.file_leases(lease_marks);
        for &process in index.gone.keys() {
            let hindrances = Hindrances::new(process, &stalls, &index.faults);
            index.hindrances.insert(process, hindrances);
        }
        index
    }

    fn file_deeds(&mut self) {
        for deed in self.deeds.values_mut() {
            let gone = self.gone[&deed.began.process];
            (deed.end, deed.born) = (deed.end.min(gone), deed.born.min(gone));
            let file = match deed.began.act {
                Act::Load => &mut self.loads,
                _ => &mut self.changes,
            };
            for key in deed.began.target.keys() {
                file.entry(key).or_default().push(*deed);
            }
        }
        for deeds in self.loads.values_mut().chain(self.changes.values_mut()) {
            deeds.sort_by_key(|deed| deed.began.at);
        }
    }

    fn file_leases(&mut self, mut marks: Vec<(Time, Key, Option<Pid>)>) {
        marks.sort_by_key(|(at, ..)| *at);
        for (at, key, holder) in marks {
            let leases = self.leases.entry(key).or_default();
            if let Some((_, last)) = leases.last_mut() {
                last.1 = last.1.min(at);
            }
            leases.extend(holder.map(|holder| (holder, Span(at, at + micros(LEASE)))));
        }
    }

    pub fn loads_of(&self, key: Key) -> &[Deed] {
        self.loads.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn changes_of(&self, key: Key) -> &[Deed] {
        self.changes.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The invalidations and `set`s that have returned.
    pub fn binding_changes_of(&self, key: Key) -> impl Iterator<Item = &Deed> {
        self.changes_of(key).iter().filter(|change| {
            matches!(change.began.act, Act::Invalidate | Act::Set) && change.ok.is_some()
        })
    }

    pub fn parts_of(&self, load: Id) -> &'a [(Key, Id)] {
        self.parts.get(&load).copied().unwrap_or_default()
    }

    /// What a change wrote to a key that is read from the replica.
    pub fn version_of(&self, change: &Deed, key: Key) -> Option<u64> {
        let versions = self.versions.get(&change.began.id)?;
        versions.iter().find(|it| it.0 == key).map(|it| it.1)
    }

    pub fn leases_of(&self, key: Key) -> &[(Pid, Span)] {
        self.leases.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn stalls(&self, process: Pid) -> &[Span] {
        &self.hindrances[&process].stalls
    }

    fn outages(&self, process: Pid) -> &[Span] {
        &self.hindrances[&process].outages
    }

    /// When a process has had `allowance` of running time since `from`.
    pub fn after(&self, process: Pid, from: Time, allowance: u64) -> Time {
        let stalls = self.stalls(process);
        let mut end = from + allowance;
        for stall in &stalls[stalls.partition_point(|stall| stall.1 < from)..] {
            if stall.0 > end {
                break;
            }
            end += stall.1 - stall.0.max(from);
        }
        end
    }

    /// When a process last had `allowance` of running time left before `to`.
    pub fn before(&self, process: Pid, to: Time, allowance: u64) -> Time {
        let mut start = to.saturating_sub(allowance);
        for stall in self
            .stalls(process)
            .iter()
            .rev()
            .filter(|stall| stall.0 < to)
        {
            if stall.1 < start {
                break;
            }
            start = start.saturating_sub(stall.1.min(to) - stall.0);
        }
        start
    }

    /// When a process must have exchanged with Redis what was ready at `from`: one message later,
    /// or after an outage when it has caught up.
    pub fn in_touch_by(&self, process: Pid, from: Time) -> Time {
        let mut by = self.after(process, from, MARGIN);
        for outage in &self.hindrances[&process].log_outages {
            if outage.0 <= by {
                by = by.max(self.after(process, outage.1, CATCH_UP));
            }
        }
        by
    }

    /// Whether a process may have been without Redis at some time in `span`.
    pub fn was_cut_off(&self, process: Pid, span: Span) -> bool {
        let lasts = |outage: &Span| Span(outage.0, self.after(process, outage.1, CATCH_UP));
        self.outages(process)
            .iter()
            .any(|outage| lasts(outage).meets(span))
    }

    /// Whether Redis may have refused a write of this process in `span`, or not answered it.
    pub fn may_fail(&self, process: Pid, span: Span) -> bool {
        self.was_cut_off(process, span)
            || self
                .faults_during(span)
                .any(|fault| fault.kind == FaultKind::Evict)
    }

    pub fn faults_during(&self, span: Span) -> impl Iterator<Item = &Fault> {
        self.faults
            .iter()
            .filter(move |fault| fault.span.meets(span))
    }

    /// Whether a failover may have undone a write that was made in `span`.
    pub fn was_rolled_back(&self, process: Pid, span: Span) -> bool {
        // The replica is one message behind.
        self.faults_during(Span(span.0, self.after(process, span.1, MARGIN)))
            .any(|fault| matches!(fault.kind, FaultKind::Failover | FaultKind::KillMaster))
    }
}

impl Hindrances {
    fn new(process: Pid, stalls: &[(Option<Pid>, Span)], faults: &[Fault]) -> Self {
        let concerns = |whom: Option<Pid>| whom.is_none_or(|whom| whom == process);
        // A server that is stopped on purpose stops no worker: that is what guarantee 5 says.
        let is_injected = |whom: Option<Pid>, span: Span| {
            let pause =
                |fault: &Fault| fault.kind == FaultKind::PauseRedis && fault.span.meets(span);
            whom.is_none() && faults.iter().any(pause)
        };
        let stalls = stalls.iter().filter(|(whom, _)| concerns(*whom));
        let long = |span: &Span| span.length() > micros(TIMEOUT) / 2;
        // One late heartbeat this long may have been a timeout. A run of short ones is no excuse.
        let mut outages: Vec<_> = stalls.clone().map(|(_, span)| *span).filter(long).collect();
        let cuts_off = |fault: &&Fault| {
            use FaultKind::{Burst, Damage, Evict, Flush, Reshard};
            concerns(fault.victim)
                && !matches!(fault.kind, Flush | Evict | Damage | Reshard | Burst)
        };
        outages.extend(faults.iter().filter(cuts_off).map(|fault| fault.span));
        let moves = faults
            .iter()
            .filter(|fault| fault.kind == FaultKind::Reshard);
        let log_outages = merge(moves.map(|fault| fault.span).chain(outages.iter().copied()));
        let stalls = stalls.filter(|(whom, span)| !is_injected(*whom, *span));
        Self {
            stalls: merge(stalls.map(|(_, span)| *span)),
            outages,
            log_outages,
        }
    }
}

/// The union of some spans, sorted.
pub fn merge(spans: impl Iterator<Item = Span>) -> Vec<Span> {
    let mut spans: Vec<_> = spans.collect();
    spans.sort();
    spans.dedup_by(|next, last| {
        let joins = next.0 <= last.1;
        if joins {
            last.1 = last.1.max(next.1);
        }
        joins
    });
    spans
}

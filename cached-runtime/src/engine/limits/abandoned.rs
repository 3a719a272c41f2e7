//! Bounds the loads whose callers have all left.
//!
//! Such a load goes on, so that a slow key lands at last. But each adds to the backlog of an origin
//! that is already slow. So they never outnumber the most loads that callers awaited at once since
//! there last were none, which is about what the origin would have with no cache.
//!
//! Once one has had to be shed, they *drain*: those that end are not replaced, for as long as the
//! shedding goes on. Otherwise an origin that has recovered would go on serving only loads whose
//! callers have just left. They also drain when they keep failing, as behind a pool whose own
//! timeout ends them before they reach the bound.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crate::base::clock::{self, Time};
use crate::base::sync::{Mutex, MutexGuard};
use crate::base::{Signal, Striped};

/// This many are always allowed.
const FLOOR: usize = 16;
/// They drain after this many have failed in a row.
const FAILURES: u32 = 5;

/// Orders loads for shedding: those of one caller first, and among them the youngest.
pub(crate) type Rank = (bool, Reverse<(Time, u64)>);

#[derive(Default)]
pub(crate) struct AbandonedLoads {
    /// A load may end on another thread than it began on, so only the sum means anything.
    awaited: Striped<AtomicIsize>,
    /// There are abandoned loads. Only then is `most_awaited` kept.
    has_loads: AtomicBool,
    most_awaited: AtomicUsize,
    /// Many functions never have one.
    state: OnceLock<Box<Mutex<State>>>,
}

#[derive(Default)]
struct State {
    loads: BTreeMap<Rank, Arc<Signal>>,
    /// Tells loads of one age apart.
    serial: u64,
    /// While they drain: when that was last called for.
    draining: Option<Time>,
    /// How many there may be meanwhile.
    room: usize,
    failures: u32,
}

impl AbandonedLoads {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.get_or_init(Box::default).lock()
    }

    fn awaited(&self) -> usize {
        let sum: isize = self.awaited.iter().map(|part| part.load(Relaxed)).sum();
        sum.try_into().unwrap_or(0)
    }

    /// Callers await one more load.
    #[inline]
    pub(crate) fn add_awaited(&self) {
        self.awaited.own().fetch_add(1, Relaxed);
        if self.has_loads.load(Relaxed) {
            self.most_awaited.fetch_max(self.awaited(), Relaxed);
        }
    }

    #[inline]
    pub(crate) fn remove_awaited(&self) {
        self.awaited.own().fetch_sub(1, Relaxed);
    }

    /// Adds a load that still counts as awaited. That may shed one, whose signal is then raised.
    pub(crate) fn add(
        &self,
        had_several_callers: bool,
        opened: Time,
        signal: &Arc<Signal>,
    ) -> Rank {
        let mut state = self.state();
        if state.loads.is_empty() {
            self.most_awaited.store(self.awaited(), Relaxed);
            self.has_loads.store(true, Relaxed);
        }
        state.serial += 1;
        let rank = (had_several_callers, Reverse((opened, state.serial)));
        state.loads.insert(rank, signal.clone());
        // None has been shed during this load's whole life.
        state.draining.take_if(|last| opened >= *last);
        if state.draining.is_none() {
            state.room = self.most_awaited.load(Relaxed);
        }
        if state.loads.len() > state.room.max(FLOOR)
            && let Some((_, shed)) = state.loads.pop_first()
        {
            state.draining = Some(clock::now());
            drop(state);
            shed.raise(0);
        }
        rank
    }

    /// Notes how an abandoned load ended.
    pub(crate) fn report(&self, has_values: bool) {
        let mut state = self.state();
        state.failures = if has_values {
            0
        } else {
            state.failures.saturating_add(1)
        };
        if state.failures >= FAILURES {
            (state.draining, state.room) = (Some(clock::now()), state.loads.len());
        }
    }

    pub(crate) fn is_shed(&self, rank: Rank) -> bool {
        !self.state().loads.contains_key(&rank)
    }

    pub(crate) fn remove(&self, rank: Rank) {
        let mut state = self.state();
        if state.loads.remove(&rank).is_some() {
            state.room = state.room.saturating_sub(1);
            self.has_loads.store(!state.loads.is_empty(), Relaxed);
        }
    }
}
